"""A model's averaged curves without its subjects' covariates."""

from dataclasses import replace

import numpy as np

from msengine._errors import DataError
from msengine._types import Floats
from msengine.estimate._model import Model
from msengine.estimate._refits import OnColumns
from msengine.estimate._summarised import plain_design
from msengine.formula._profiles import Profiles, design_matrix
from msengine.hazards import Hazard, PiecewiseConstant, Stratified
from msengine.hazards._tailed import Tailed


def on_risk_scores(model: Model) -> Model | None:
    """The same model on one risk score per transition, if every hazard has one."""
    population = model.population
    if population is None or not model.columns:
        return model.risk_score_model
    everyone, columns, transitions = np.arange(population.rows.size), dict[str, Floats](), []
    for fitted in model.transitions:
        design = fitted.design
        if design.formula.uses_entry_time:
            return None
        if design.columns:
            try:
                x = design_matrix(design, population, everyone, np.zeros(everyone.size))
            except DataError:  # the fit itself cannot average over its subjects
                return None
            if (scored := _scored(fitted.hazard, x, len(design.strata_levels))) is None:
                return None
            names = [f"score {len(columns) + at}" for at in range(scored[1].shape[1])]
            columns |= dict(zip(names, scored[1].T, strict=True))
            fitted = replace(fitted, hazard=scored[0], design=plain_design(names))
        transitions.append(fitted)
    scores = Profiles(columns, everyone, population.weights, states=population.states)
    return replace(model, transitions=tuple(transitions), cohort=None, resampled=scores)


def _scored(hazard: Hazard, x: Floats, strata: int) -> tuple[Hazard, Floats] | None:
    if isinstance(hazard, Tailed):
        head, tail = hazard.head.as_score(x), hazard.tail.as_score(x)
        if head is None or tail is None:
            return None
        early, late = OnColumns(head[0], np.array([0])), OnColumns(tail[0], np.array([1]))
        return Tailed(early, late, hazard.start), np.c_[head[1], tail[1]]
    if not strata:
        found = hazard.as_score(x)
        return None if found is None else (found[0], found[1][:, None])
    hazards: list[Hazard] = [PiecewiseConstant(np.zeros(1))] * strata
    scores, stratum = np.empty(len(x)), x[:, -1]
    for level in np.unique(stratum).astype(int):
        if (found := hazard.as_score(x[stratum == level])) is None:
            return None
        hazards[level], scores[stratum == level] = found
    return Stratified(hazards), np.c_[scores, stratum]
