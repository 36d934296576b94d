"""Nonparametric state occupation with standard errors."""

from dataclasses import replace

import numpy as np

from msengine._types import Floats
from msengine.history._cohort import Cohort
from msengine.numerics._product_integral import aalen_johansen, influence
from msengine.numerics._times import count_up_to, snap


def occupation_with_errors(
    cohort: Cohort,
    times: Floats,
    jackknife: bool,
    fixed_initial: bool = True,
    from_state: int | None = None,
) -> tuple[Floats, Floats]:
    """The Aalen-Johansen estimate and its standard error, each as (time, state)."""
    moves = cohort.move_times()
    at_risk, events = cohort.counts(moves)
    origin, target = np.array(cohort.graph.edges, dtype=np.int64).T.copy()
    increments = np.divide(events, at_risk[:, origin], out=np.zeros_like(events), where=events > 0)
    initial, starters = cohort.initial(), cohort.weights[cohort.first_row] * cohort.starters()
    if from_state is not None:
        initial, fixed_initial = np.eye(initial.size)[from_state], True
    effective, size = at_risk, starters.sum()
    if not cohort.has_whole_weights:
        squares = replace(cohort, weights=cohort.weights**2).counts(moves)[0]
        effective, size = at_risk**2 / np.maximum(squares, 1e-300), size**2 / (starters @ starters)
    covariance = (np.diag(initial) - np.outer(initial, initial)) / size * (not fixed_initial)
    occupation, variance = aalen_johansen(
        initial, covariance, origin, target, increments, effective
    )
    steps = np.searchsorted(moves, snap(times, moves), side="right")
    if not jackknife:
        return occupation[steps], np.sqrt(variance[steps])

    rows, clusters = cohort.rows, int(cohort.cluster.max()) + 1
    first, last = (count_up_to(moves, ends) for ends in (rows.start, rows.stop))
    table = np.column_stack([first, last, rows.origin, rows.target, cohort.cluster[rows.subject]])
    leverage = np.divide(occupation[:-1], at_risk, out=np.zeros_like(at_risk), where=at_risk > 0)
    sweep = origin, target, increments, leverage, table, cohort.weights[rows.row]
    orders = np.argsort(-last), np.argsort(-first)
    shares = np.zeros((clusters, initial.size))
    np.add.at(
        shares,
        (cohort.cluster, cohort.first_state),
        starters / starters.sum() * (not fixed_initial),
    )
    shares -= np.outer(shares.sum(axis=1), initial)
    copies = cohort.copies()
    per_cluster = np.ones(clusters) if copies is None else np.bincount(cohort.cluster, copies)
    for step in np.unique(steps).tolist():
        values, from_start = influence(step, *sweep, *orders, clusters)
        variance[step] = (1 / per_cluster) @ (values + shares @ from_start) ** 2
    return occupation[steps], np.sqrt(variance[steps])
