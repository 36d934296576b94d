"""A fitted model and some covariate profiles as a process that the solvers take."""

from dataclasses import dataclass

import numpy as np

from msengine._types import Floats, Integers
from msengine.estimate._model import Model
from msengine.formula._design import Design
from msengine.formula._profiles import Profiles, design_matrix
from msengine.predict._process import (
    NO_COVARIATES,
    Covariates,
    FixedCovariates,
    Move,
    Phase,
    Process,
    as_intensities,
)


@dataclass(frozen=True, eq=False)
class _CovariatesAtEntry:
    design: Design
    profiles: Profiles
    uses_entry_time = True

    def __call__(self, profiles: Integers, entered: Floats) -> Floats:
        which = profiles if self.profiles.rows.size > 1 else 0 * profiles
        return design_matrix(self.design, self.profiles, which, entered)


def _covariates(design: Design, profiles: Profiles) -> Covariates:
    if design.formula.uses_entry_time:
        return _CovariatesAtEntry(design, profiles)
    if not design.columns:
        return NO_COVARIATES
    everyone = np.arange(profiles.rows.size)
    return FixedCovariates(design_matrix(design, profiles, everyone, np.zeros(everyone.size)))


def moves_of(model: Model, phases: dict[float, Profiles]) -> list[Move]:
    moves = []
    for fitted, edge in zip(model.transitions, model.graph.edges, strict=True):
        design = fitted._design
        own = list(phases.items()) if design.columns else [(0.0, phases[0.0])]
        schedule = tuple(Phase(start, _covariates(design, profiles)) for start, profiles in own)
        moves.append(Move(fitted.name, *edge, fitted.hazard, fitted.clock == "reset", schedule))
    return moves


def process_of(model: Model, phases: dict[float, Profiles]) -> Process:
    moves = as_intensities(moves_of(model, phases))
    return Process(len(model.graph.states), moves, phases[0.0].rows.size)
