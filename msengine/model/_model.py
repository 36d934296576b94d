"""One group's fitted model, as plain data."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import xarray as xr

from msengine._notes import Note
from msengine._types import Floats
from msengine.data._design import Design
from msengine.data._history import Cohort
from msengine.hazards import Hazard
from msengine.plugin._estimator import Coefficients
from msengine.spec._graph import Graph


@dataclass(frozen=True, eq=False)
class FittedTransition:
    """What was found for one transition. `estimator` is None for a typed hazard."""

    name: str
    estimator: str | None
    clock: str
    hazard: Hazard = field(repr=False)
    events: int | None = None
    details: xr.Dataset = field(default_factory=xr.Dataset, repr=False)
    notes: tuple[Note, ...] = field(default=(), repr=False)
    _coefficients: tuple[Coefficients, ...] = field(default=(), repr=False)
    _design: Design = field(default_factory=Design, repr=False)


@dataclass(frozen=True, eq=False)
class Model:
    graph: Graph
    endpoints: Mapping[str, tuple[int, ...]]
    initial: Floats
    transitions: tuple[FittedTransition, ...]
    seed: int
    subjects: int | None = None
    follow_up: float | None = None
    cohort: Cohort | None = None

    @property
    def designs(self) -> list[Design]:
        return [transition._design for transition in self.transitions]

    @property
    def columns(self) -> list[str]:
        """The covariates that a prediction needs."""
        return list(dict.fromkeys(column for design in self.designs for column in design.columns))
