"""The joint posterior of the change points, shape, effects and scales, given how many there are.

The scales integrate out exactly, and the effects by Laplace's method. What is left is tabulated
over grids of times and shapes, so that a Metropolis step costs a few look-ups at any sample size.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from msengine.numerics import compiled
from msengine.plugin import Floats, Integers
from msengine_aft_changepoint._fitting import Fitted
from msengine_aft_changepoint._likelihood import Ends, exposure_moments
from msengine_aft_changepoint._problem import Problem
from msengine_aft_changepoint._time_zero import TimeZero

_DRAWS, _STEPS_PER_DRAW = 4000, 40
_SHAPES, _WIDEST_LOG_SHAPE = 61, 3.0
# A segment without events must have expected so many, and counts as having half of one.
_LEAST_EXPECTED, _NO_EVENTS = 5, 0.5


@dataclass(frozen=True)
class Posterior:
    """A row per draw, in scaled time and covariates.

    Given the rest of a draw, the effects are normal about `effect_means`, with `effect_variances`.
    """

    change_points: Floats
    rates: Floats
    theta: Floats
    effect_means: Floats
    effect_variances: Floats
    smooth_shape: Floats
    """The shapes, each spread over its cell of the grid, for quantiles."""


class _Tables(NamedTuple):
    """Times run from 0 to the end of follow-up. Effects are in units of their standard errors."""

    events: Integers  # (times,), so far
    exposure: Floats  # (shapes, times, 1 + terms), so far, with its gradient in the effects
    by_shape: Floats  # (shapes, 1 + terms): what no change point alters, with its gradient
    by_time: Floats  # (times,): the log prior
    by_events: Floats  # (events + 1,): a segment's gamma function and prior
    earliest: int  # the events at the first event time


def sample_posterior(
    problem: Problem,
    fitted: Fitted,
    time_zero: TimeZero | None,
    unit: float | None,
    rng: np.random.Generator,
) -> Posterior:
    """The priors are flat in the times, the log shape and the effects.

    A segment needs one event, or none if several were to be expected, since `min_events` would rule
    out a true change that few events follow. Against slivers that fit noise, each log ratio of
    scales has a logistic prior, and each segment is weighted by the root of its events, as by
    Jeffreys' rule.
    """
    cuts = fitted.solution.cuts
    times, edges = _time_grid(problem, cuts, unit)
    thetas, shape_edges, root = _shape_grid(fitted)
    tables = _tabulate(problem, times, np.diff(edges), thetas, root, time_zero)
    if len(thetas) > 1:
        tables.by_shape[:, 0] += np.log(np.diff(shape_edges))

    start = np.searchsorted(tables.events, problem.ends.events_so_far[cuts])
    state = np.r_[len(thetas) // 2, 0, start, times.size + 1].astype(np.int64)
    chain = _metropolis(tables, state, _DRAWS, _STEPS_PER_DRAW * cuts.size + 10, rng)
    shape, bounds = chain[:, 0], chain[:, 1:]

    events = np.diff(tables.events[bounds])
    exposure = np.diff(tables.exposure[shape[:, None], bounds], axis=1)
    mean_z = exposure[..., 1:] / exposure[..., :1]
    expected = tables.by_shape[shape, 1:] - np.einsum("ds,dst->dt", events, mean_z)
    shift = expected + rng.standard_normal(expected.shape)
    growth = np.einsum("dst,dt->ds", mean_z, shift)
    growth += (shift**2).sum(axis=1, keepdims=True) / (2 * tables.events[-1])
    cell = bounds[:, 1:-1] - 1
    return Posterior(
        rng.uniform(edges[cell], edges[cell + 1]),
        rng.standard_gamma(np.maximum(events, _NO_EVENTS)) / exposure[..., 0] * np.exp(-growth),
        thetas[shape] + np.pad(shift @ root.T, ((0, 0), (1, 0))),
        thetas[shape, 1:] + expected @ root.T,
        (root**2).sum(axis=1),
        np.exp(rng.uniform(shape_edges[shape], shape_edges[shape + 1])),
    )


def _time_grid(problem: Problem, cuts: Integers, unit: float | None) -> tuple[Floats, Floats]:
    """Places for a change point, and the edges of the cells that they stand for.

    The likelihood jumps at each event, so cells end there: at all of those near the maximum, and
    at some elsewhere. More lie before and after the events, for a hazard that is about 0 there.
    """
    if not cuts.size:
        return np.empty(0), np.zeros(1)
    candidates = np.flatnonzero(problem.ends.can_change)
    last, found = candidates.size - 1, np.searchsorted(candidates, cuts)
    away = np.r_[0, np.geomspace(1, last + 1, 150).round()]
    ranks = np.r_[np.linspace(0, last, 600).round(), (found[:, None] + np.r_[away, -away]).ravel()]
    knots = problem.times(candidates[np.unique(ranks.clip(0, last)).astype(np.int64)])
    edges = np.interp(np.arange(3 * knots.size - 2) / 3, np.arange(knots.size), knots)
    even = np.linspace(knots[0], knots[-1], 300)[1:-1]
    sample, shares = problem.sample, np.geomspace(1e-4, 0.99, 30)
    outside = [
        knot + (end - knot) * shares
        for knot, end in ((knots[0], sample.start.min()), (knots[-1], sample.stop.max()))
        if abs(end - knot) > 1e-5 * knot
    ]
    edges = np.unique(np.concatenate([edges, even, [sample.stop[sample.event].min()], *outside]))
    if unit is None:
        return (edges[1:] + edges[:-1]) / 2, edges
    # Between rounded times, a change point would gain exposure without the events that go with it.
    times, own = np.unique(np.round(edges / unit).clip(1)) * unit, np.unique(sample.stop)
    nearest = own[np.searchsorted(own, times + unit / 2) - 1]
    times = np.where(abs(nearest - times) < unit / 2, nearest, times)
    return times, np.r_[times[0] - unit / 2, (times[1:] + times[:-1]) / 2, times[-1] + unit / 2]


def _shape_grid(fitted: Fitted) -> tuple[Floats, Floats, Floats]:
    """Each shape with the effects that go with it; the cells' edges in log shape; the effects' root.

    The grid reaches far, because a change of shape can stand in for a change point.
    """
    theta, covariance = fitted.solution.theta, fitted.covariance
    if not covariance[0, 0]:
        return theta[None], np.log(theta[[0, 0]]), np.linalg.cholesky(covariance[1:, 1:])
    steps = np.sinh(np.linspace(-3.2, 3.2, 2 * _SHAPES + 1))
    width = min(2 * np.sqrt(covariance[0, 0]) / theta[0], _WIDEST_LOG_SHAPE / steps[-1])
    logs = np.log(theta[0]) + width * steps
    thetas = theta + np.outer(np.exp(logs[1::2]) - theta[0], covariance[0] / covariance[0, 0])
    return thetas, logs[::2], np.linalg.cholesky(covariance)[1:, 1:]


def _tabulate(
    problem: Problem,
    times: Floats,
    widths: Floats,
    thetas: Floats,
    root: Floats,
    time_zero: TimeZero | None,
) -> _Tables:
    ends, total = problem.ends, int(problem.ends.events_so_far[-1])
    # The grid's times join the ends with a sign of 0, each after any that it ties with.
    logs = np.log(times)
    before = np.searchsorted(ends.values[:, 0], logs + 1e-10)
    added = np.pad(logs[:, None], ((0, 0), (0, len(root))))
    joined: Ends = ends._replace(
        values=np.insert(ends.values, before, added, axis=0), sign=np.insert(ends.sign, before, 0.0)
    )
    rows = np.r_[0, before + np.arange(times.size) + 1, joined.sign.size]
    exposure = np.empty((len(thetas), rows.size, 1 + len(root)))
    by_shape = np.empty((len(thetas), 1 + len(root)))
    with np.errstate(all="ignore"):  # a shape that overflows is never accepted
        for at, theta in enumerate(thetas):
            moments = exposure_moments(joined, theta)
            exposure[at] = np.c_[moments[rows, 0], moments[rows, 2:-1] @ root]
            value, slope = total * np.log(theta[0]) + theta @ ends.observed, ends.observed[1:]
            if time_zero:
                gain, more, _ = time_zero.gain(theta[1:])
                value, slope = value + gain, slope + more
            by_shape[at] = value, *(slope @ root)
        by_time = np.pad(np.log(widths), 1)
    counts = np.arange(total + 1).clip(_NO_EVENTS)
    by_events = gammaln(counts) + np.log(counts) / 2
    events = np.r_[0, np.r_[0, ends.events_so_far][before], total].astype(np.int64)
    earliest = int(np.unique(problem.sample.stop[problem.sample.event], return_counts=True)[1][0])
    return _Tables(events, exposure, by_shape, by_time, by_events, earliest)


@compiled
def _metropolis(
    tables: _Tables, state: Integers, draws: int, steps: int, rng: np.random.Generator
) -> Integers:
    """A state is positions in the grids: the shape, time 0, the change points, and the end."""
    chain, trial = np.empty((draws, state.size), np.int64), state.copy()
    count, shapes, times = state.size - 3, len(tables.by_shape), tables.events.size
    value = _log_density(tables, state)
    for draw in range(-draws // 20, draws):
        for _ in range(steps):
            for at in range(state.size):
                trial[at] = state[at]
            kind = rng.random()
            if shapes > 1 and (kind < 0.5 or not count):
                trial[0] += _jump(shapes / 2, rng.random())
            if count and kind > 0.1:
                at = 2 + int(rng.random() * count)
                place = trial[at] + _jump(times, rng.random())
                if not 0 < place < times - 1:
                    continue
                while trial[at - 1] > place:  # it may pass its neighbours
                    trial[at], at = trial[at - 1], at - 1
                while trial[at + 1] < place:
                    trial[at], at = trial[at + 1], at + 1
                trial[at] = place
            if 0 <= trial[0] < shapes:
                proposed = _log_density(tables, trial)
                if np.log(rng.random()) < proposed - value:
                    state, trial, value = trial, state, proposed
        for at in range(state.size):
            chain[max(draw, 0), at] = state[at]
    return chain


@compiled
def _jump(longest: float, uniform: float) -> int:
    """Either way, with a log-uniform length: short ones explore a mode, and long ones leave it."""
    length = int(np.exp(abs(2 * uniform - 1) * np.log(longest)))
    return length if uniform < 0.5 else -length


@compiled
def _log_density(tables: _Tables, state: Integers) -> float:
    shape, exposure = state[0], tables.exposure
    value, previous = tables.by_shape[shape, 0], 0.0
    for at in range(2, state.size):
        low, high = state[at - 1], state[at]
        events = tables.events[high] - tables.events[low]
        span = exposure[shape, high, 0] - exposure[shape, low, 0]
        if not span > 1e-12 * exposure[shape, high, 0]:
            return -np.inf
        # Rounding piles events onto the first time, which alone is no segment unless it is quiet.
        if not events or (tables.events[high] == tables.earliest and state.size > 3):
            expected = tables.events[-1] * span / exposure[shape, -1, 0]
            if events > 1 or expected < _LEAST_EXPECTED:
                return -np.inf
        value += tables.by_time[high] + tables.by_events[events] - events * np.log(span)
        rate = max(events, _NO_EVENTS) / span
        if previous:  # the prior, at the ratio's estimate
            value -= np.log(rate / previous + previous / rate + 2)
        previous = rate
    for term in range(1, exposure.shape[2]):
        score = tables.by_shape[shape, term]
        for at in range(2, state.size):
            low, high = state[at - 1], state[at]
            span = exposure[shape, high, 0] - exposure[shape, low, 0]
            mean = (exposure[shape, high, term] - exposure[shape, low, term]) / span
            score -= (tables.events[high] - tables.events[low]) * mean
        value += score**2 / 2
    return value
