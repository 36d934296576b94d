"""The `trial_tests` entry point. Installed metadata names this module, so it stays here."""

from msengine.trial.analysis._tests import msengine_trial_tests

__all__ = ["msengine_trial_tests"]
