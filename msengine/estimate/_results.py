"""Everything that a fit consists of."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from importlib.metadata import version
from typing import Any

from msengine._errors import MsengineError
from msengine._notes import Note
from msengine._version import __version__
from msengine.estimate._bootstrap import Bootstrap, Models
from msengine.estimate._model import Model
from msengine.history._cohort import Cohort
from msengine.plugin._registry import registry
from msengine.spec._data import FileSpec
from msengine.spec._model import ModelSpec


@dataclass(frozen=True)
class Results:
    """`models` is by group. A replicate is `quiet`: its predictions give no warnings.

    `name` stands for the fit in the spec that a trial's report repeats. One group's results are
    `part_of` the whole. `cache` keeps refits and draws, which are made when first needed.
    """

    spec: ModelSpec
    models: Models
    notes: tuple[Note, ...]
    bootstrap: Bootstrap
    versions: Mapping[str, str]
    quiet: bool = False
    name: str = "(a fitted model)"
    part_of: "tuple[Results, str] | None" = None
    cache: dict[object, Any] = field(default_factory=dict, init=False, compare=False)

    @property
    def first(self) -> Model:
        """For what all groups share, such as the graph."""
        return next(iter(self.models.values()))

    @property
    def file(self) -> FileSpec:
        return self.spec.data or FileSpec()

    @property
    def cohorts(self) -> dict[str | None, Cohort]:
        cohorts = {group: model.cohort for group, model in self.models.items() if model.cohort}
        if not cohorts:
            raise MsengineError(
                "this model holds no data. Fit it again, or save it with `include_data`."
            )
        return cohorts

    @property
    def all_notes(self) -> tuple[Note, ...]:
        fitted = (note for m in self.models.values() for t in m.transitions for note in t.notes)
        whole = (note for model in self.models.values() for note in model.notes)
        return (*self.notes, *whole, *fitted, *self.bootstrap.notes())

    def of_group(self, group: str) -> "Results":
        models: Models = {None: self.models[group]}
        return replace(
            self, models=models, bootstrap=self.bootstrap.of_group(group), part_of=(self, group)
        )

    def with_models(self, models: Models) -> "Results":
        """A replicate."""
        return replace(
            self, models=models, notes=(), bootstrap=Bootstrap(), quiet=True, part_of=None
        )


_library_version = cache(version)


def current_versions() -> dict[str, str]:
    libraries = {name: _library_version(name) for name in ("numpy", "scipy", "pandas", "numba")}
    plugins = {f"plugin {name}": number for name, number in registry().versions.items()}
    return {"msengine": __version__} | libraries | plugins
