"""Checks for the authors of plugins."""

from msengine.testing._conformance import conformance_checks

__all__ = ["conformance_checks"]
