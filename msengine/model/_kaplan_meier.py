"""Kaplan-Meier curves of the endpoints, straight from the data."""

from dataclasses import dataclass

import numpy as np

from msengine._types import Floats, Integers
from msengine.data._cohort import Cohort
from msengine.numerics import RiskSets
from msengine.numerics._times import snap


@dataclass(frozen=True)
class KaplanMeier:
    """`survival` and its Greenwood `variance` hold from each of `times`, the first being 0."""

    times: Floats
    survival: Floats
    variance: Floats
    start: Floats
    stop: Floats
    copies: Integers

    def index(self, times: Floats) -> Integers:
        return np.searchsorted(self.times, snap(times, self.times), side="right") - 1

    def at_risk(self, times: Floats) -> Integers:
        """How many are under observation at each time, those who enter or leave then included."""
        begun = np.where(times > 0, np.nextafter(times, 0), 0)
        return self._count(self.start, begun) - self._count(self.stop, np.nextafter(times, -1))

    def _count(self, values: Floats, up_to: Floats) -> Integers:
        order = np.argsort(values)
        return np.r_[0, np.cumsum(self.copies[order])][
            np.searchsorted(values[order], up_to, "right")
        ]


def kaplan_meier(cohort: Cohort, endpoint: tuple[int, ...]) -> KaplanMeier:
    """Uses an endpoint's own follow-up where that goes on after the state became unknown."""
    if endpoint in cohort.follow_up:
        stop, event = (values[cohort.first_row] for values in cohort.follow_up[endpoint])
        weights = cohort.weights[cohort.first_row]
        at_zero = weights @ (event & (stop == 0)) / weights.sum()
        stop, event, weights = stop[stop > 0], event[stop > 0], weights[stop > 0]
        start = np.zeros_like(stop)
    else:
        rows = cohort.rows
        inside = np.isin(rows.origin, endpoint)
        reached_at = np.where(np.isin(cohort.first_state, endpoint), -np.inf, np.inf)
        arrives = np.isin(rows.ends_in, endpoint)
        np.minimum.at(
            reached_at, rows.subject[arrives], np.where(inside, rows.start, rows.stop)[arrives]
        )
        rows = rows.take(rows.start < reached_at[rows.subject])
        start, stop, event = rows.start, rows.stop, np.isin(rows.target, endpoint)
        weights, at_zero = cohort.weights[rows.row], cohort.initial()[list(endpoint)].sum()
    sets = RiskSets(start, stop, event)
    at_risk, events = sets.at_risk(weights), sets.at_event(weights)
    survival = np.cumprod(np.r_[1 - at_zero, np.maximum(1 - events / at_risk, 0)])
    # Greenwood's terms, with the effective number at risk where weights are not counts.
    effective = at_risk if cohort.has_whole_weights else at_risk**2 / sets.at_risk(weights**2)
    terms = events / (effective * np.maximum(at_risk - events, 1e-300))
    whole = cohort.has_whole_weights
    copies = (weights if whole else np.ones(weights.size)).astype(np.int64)
    size = cohort.weights[cohort.first_row].sum() if whole else cohort.size
    first_term = at_zero / (size * max(1 - at_zero, 1e-300))
    variance = survival**2 * np.cumsum(np.r_[first_term, np.minimum(terms, 1e100)])
    return KaplanMeier(np.r_[0.0, sets.times], survival, variance, start, stop, copies)
