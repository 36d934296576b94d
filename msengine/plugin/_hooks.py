"""Hooks only register. Each returns classes, or instances of them."""

from collections.abc import Iterable
from typing import Any

import pluggy

PROJECT = "msengine"

hookspec = pluggy.HookspecMarker(PROJECT)
hookimpl = pluggy.HookimplMarker(PROJECT)


class Hooks:
    @hookspec
    def msengine_estimators(self) -> Iterable[Any] | None:
        """The `Estimator` subclasses that a plugin offers."""

    @hookspec
    def msengine_trial_tests(self) -> Iterable[Any] | None:
        """The `TrialTest` subclasses that a plugin offers."""

    @hookspec
    def msengine_layouts(self) -> Iterable[Any] | None:
        """The `Layout` subclasses that a plugin offers."""
