"""Finding plugins, and what each one offers."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from importlib.metadata import entry_points
from typing import Any

import pluggy
from pydantic import BaseModel

from msengine._errors import PluginError
from msengine._text import suggestion
from msengine.history._layout import Layout
from msengine.history._layouts import BUILT_IN
from msengine.plugin._estimator import Estimator
from msengine.plugin._hooks import PROJECT, Hooks, hookimpl
from msengine.plugin._trial_test import TrialTest

# For each kind of offer: its base class, and the attribute that holds its pydantic model.
_KINDS: dict[str, tuple[type, str]] = {
    "estimator": (Estimator, "Options"),
    "layout": (Layout, "Keys"),
    "trial_test": (TrialTest, "Options"),
}


class _Core:
    @hookimpl
    def msengine_layouts(self) -> list[type[Layout]]:
        return BUILT_IN


@dataclass(frozen=True)
class Offer:
    item: Any
    plugin: str


@dataclass
class Registry:
    """Offers by kind and name, and why each plugin that did not load failed."""

    offers: dict[str, dict[str, Offer]] = field(default_factory=lambda: {k: {} for k in _KINDS})
    failures: dict[str, str] = field(default_factory=dict)
    versions: dict[str, str] = field(default_factory=dict)

    def add(self, plugin: object, name: str) -> list[tuple[str, str]]:
        """Take all of a plugin's offers, or none of them."""
        found: dict[tuple[str, str], Offer] = {}
        for kind, item in _offers(plugin, name):
            other = found.get((kind, item.name)) or self.offers[kind].get(item.name)
            if other:
                raise _NameClash(
                    f"the plugins '{other.plugin}' and '{name}' both offer the {kind} "
                    f"'{item.name}'. Uninstall one, or rename its {kind}."
                )
            found[kind, item.name] = Offer(item, name)
        for (kind, item_name), offer in found.items():
            self.offers[kind][item_name] = offer
        return list(found)

    def find(self, kind: str, name: str) -> Any:
        """`ValueError` says what else there is."""
        if name not in self.offers[kind]:
            broken = "".join(
                f" The plugin '{p}' failed to load: {why}" for p, why in self.failures.items()
            )
            raise ValueError(
                f"no installed plugin offers the {kind.replace('_', ' ')} '{name}'. "
                f"{suggestion(name, self.offers[kind])}{broken}"
            )
        return self.offers[kind][name].item


class _NameClash(PluginError):
    pass


def _offers(plugin: object, name: str) -> Iterator[tuple[str, Any]]:
    # A manager per plugin keeps one plugin's fault from hiding the others' offers.
    manager = pluggy.PluginManager(PROJECT)
    manager.add_hookspecs(Hooks)
    try:
        manager.register(plugin, name)
        manager.check_pending()
        for kind, (base, model) in _KINDS.items():
            for offered in getattr(manager.hook, f"msengine_{kind}s")():
                for item in offered:
                    item = item() if isinstance(item, type) else item
                    named = isinstance(getattr(item, "name", None), str)
                    if not (isinstance(item, base) and named):
                        raise TypeError(f"{type(item).__name__} must be a named {base.__name__}")
                    if not issubclass(getattr(item, model), BaseModel):
                        raise TypeError(f"{type(item).__name__}.{model} must be a pydantic model")
                    yield kind, item
    except Exception as problem:
        raise PluginError(f"the plugin '{name}' is broken: {problem}.") from problem


_loading = threading.RLock()


def registry() -> Registry:
    with _loading:
        return _installed()


@cache
def _installed() -> Registry:
    found = Registry()
    found.add(_Core(), PROJECT)
    for point in sorted(entry_points(group=PROJECT), key=lambda point: (point.name, point.value)):
        try:
            found.add(point.load(), point.name)
        except _NameClash:
            raise
        except (Exception, SystemExit) as problem:
            cause = problem.__cause__ or problem
            found.failures[point.name] = f"{type(cause).__name__}: {cause}"
        else:
            found.versions[point.name] = point.dist.version if point.dist else ""
    return found


@contextmanager
def registered(plugin: object) -> Iterator[None]:
    """Use a plugin that is not installed, for the length of a ``with`` block.

    Parameters
    ----------
    plugin
        A module or object with hooks, or an estimator or its class.

    Raises
    ------
    PluginError
        If the plugin is broken, or one of its names is taken.

    Examples
    --------
    >>> from msengine.hazards import PiecewiseConstant
    >>> from msengine.plugin import Estimate
    >>> class Crude(Estimator):
    ...     name = "crude"
    ...
    ...     def fit(self, data, options, rng):
    ...         return Estimate(PiecewiseConstant([data.crude_rate]))
    >>> import pandas as pd
    >>> import msengine as ms
    >>> spec = {
    ...     "data": {"layout": "survival", "time": "time", "event": "died"},
    ...     "states": ["alive", "dead"],
    ...     "transitions": {"alive -> dead": "crude"},
    ... }
    >>> with registered(Crude):
    ...     ms.fit(spec, pd.DataFrame({"time": [1, 2, 3, 6, 8], "died": 1}))
    <msengine.Fit
      alive -> dead: crude>
    """
    name = getattr(plugin, "__name__", type(plugin).__name__)
    if isinstance(plugin, Estimator) or (
        isinstance(plugin, type) and issubclass(plugin, Estimator)
    ):
        plugin = _OneEstimator(plugin)
    added = registry().add(plugin, name)
    try:
        yield
    finally:
        for kind, item_name in added:
            del registry().offers[kind][item_name]


@dataclass(eq=False)
class _OneEstimator:
    estimator: object

    @hookimpl
    def msengine_estimators(self) -> list[object]:
        return [self.estimator]
