"""Moves at time 0, which have a chance and no rate. Covariates scale it as they do the hazard."""

import numpy as np

from msengine._types import Floats
from msengine.hazards import Hazard
from msengine.history._transition_data import TransitionData
from msengine.numerics import PartialLikelihood, RiskSets


def fit_time_zero(hazard: Hazard, zero: TransitionData, later: TransitionData) -> Floats:
    """(2, strata): a time, and the multiple of the cumulative hazard by then that acts at time 0.

    For proportional hazards any time gives the same, which is the first step of R's `survfit`.
    Time 0 stands for a hazard of 1, where no later event tells profiles apart.
    """
    table = np.zeros((2, max(len(zero.strata), 1)))
    for stratum in np.unique(zero.stratum[zero.event]):
        own = zero.take(zero.stratum == stratum)
        times = later.stop[later.event & (later.stratum == stratum)]
        if times.size and own.terms:
            share = np.clip(own.weights @ own.event / own.weights.sum(), 0.25, 0.5)
            table[0, stratum] = np.quantile(times, share, method="inverted_cdf")
        risk = np.maximum(_gathered(hazard, table[0, stratum], own.hazard_x), 1e-100)
        sets = RiskSets(own.start, own.stop, own.event)
        efron = PartialLikelihood(sets, np.log(risk), own.weights)
        table[1, stratum] = efron.baseline_increments()[0]
    return table


def intensity_at_zero(table: Floats, hazard: Hazard, x: Floats) -> Floats:
    """Per row of `x`; exp(-intensity) of subjects do not make the move at time 0."""
    strata = x[:, -1].astype(np.int64) if table.shape[1] > 1 else np.zeros(len(x), np.int64)
    intensity = np.zeros(len(x))
    for stratum in np.unique(strata):
        time, multiple = table[:, stratum]
        intensity[strata == stratum] = multiple * _gathered(hazard, time, x[strata == stratum])
    return intensity


def _gathered(hazard: Hazard, time: float, x: Floats) -> Floats:
    gathered = hazard.cumulative(np.array([[time]]), x)[:, 0] if time else 1.0
    return np.broadcast_to(gathered, len(x))
