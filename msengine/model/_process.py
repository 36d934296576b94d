"""A fitted model and some covariate profiles as a process that the solvers take."""

from dataclasses import dataclass

import numpy as np

from msengine._types import Floats, Integers
from msengine.estimate._model import Model
from msengine.formula._design import Design
from msengine.formula._profiles import Profiles, design_matrix
from msengine.predict._process import (
    NO_COVARIATES,
    DesignRows,
    FixedCovariates,
    Period,
    Process,
    Transition,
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


def _covariates(design: Design, profiles: Profiles) -> DesignRows:
    if design.uses_entry_time:
        return _CovariatesAtEntry(design, profiles)
    if not design.columns:
        return NO_COVARIATES
    everyone = np.arange(profiles.rows.size)
    return FixedCovariates(design_matrix(design, profiles, everyone, np.zeros(everyone.size)))


def transitions_of(model: Model, periods: dict[float, Profiles]) -> list[Transition]:
    transitions = []
    for fitted, edge in zip(model.transitions, model.graph.edges, strict=True):
        design = fitted.design
        own = list(periods.items()) if design.columns else [(0.0, periods[0.0])]
        schedule = tuple(Period(start, _covariates(design, profiles)) for start, profiles in own)
        transitions.append(
            Transition(fitted.name, *edge, fitted.hazard, fitted.clock == "reset", schedule)
        )
    return transitions


def process_of(model: Model, periods: dict[float, Profiles]) -> Process:
    transitions = as_intensities(transitions_of(model, periods))
    return Process(len(model.graph.states), transitions, periods[0.0].rows.size)
