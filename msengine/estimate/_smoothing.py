"""A fitted hazard as rates on pieces of time, from which moves can be imputed.

Steps must be smoothed, or moves could only ever be drawn at times that have one already.
"""

from dataclasses import dataclass

import numpy as np

from msengine._types import Floats
from msengine.hazards import Hazard
from msengine.numerics import Exposure

_SMOOTH_KNOTS, _MOST_PIECES = 100, 40
_LEAST_EVENTS, _KNOT_COST = 5, 0.5
# Visits wander about their dates, and the knots should still be able to follow the schedule.
_NEARLY = 0.9


@dataclass(frozen=True)
class AtRisk:
    """The rows that the hazard was fitted to, on its own clock."""

    start: Floats
    stop: Floats
    weights: Floats

    @property
    def exposure(self) -> float:
        return float(self.weights @ (self.stop - self.start))

    def at(self, times: Floats) -> Floats:
        def before(ends: Floats) -> Floats:
            order = np.argsort(ends)
            return np.r_[0.0, np.cumsum(self.weights[order])][np.searchsorted(ends[order], times)]

        return before(self.start) - before(self.stop)


@dataclass(frozen=True)
class Pieces:
    """The rate between two `knots` is the hazard's mean there, times a `factor`."""

    knots: Floats
    factor: Floats

    def cumulative(self, hazard: Hazard, x: Floats) -> Floats:
        with np.errstate(over="ignore"):
            values = np.minimum(hazard.cumulative(self.knots[None], x), 1e12)
        rises = np.diff(np.maximum.accumulate(values, axis=1)) * self.factor
        return np.pad(rises.cumsum(axis=1), ((0, 0), (1, 0)))


def pieces(
    hazard: Hazard, span: tuple[float, float], rows: AtRisk, looks: Floats | None, gap: float
) -> Pieces:
    """`looks` are the times of the visits that could reveal the move, usually `gap` apart."""
    (low, high), inner, jumps = span, hazard.breaks(), hazard.jump_times()
    if jumps.size and looks is not None and looks.size:
        inner = _best_knots(span, jumps, rows, looks, gap)
    elif jumps.size:
        count, kept = min(int(jumps.size ** (1 / 3)) + 1, _MOST_PIECES), [low]
        for time in np.quantile(jumps, np.arange(1, count) / count):
            if time - kept[-1] > gap:
                kept.append(time)
        inner = np.array(kept)
    elif not hazard.is_piecewise_constant():
        inner = np.r_[inner, low + (high - low) * np.linspace(0, 1, _SMOOTH_KNOTS)[:-1] ** 2]
    knots = np.unique(np.r_[low, inner[(inner > low) & (inner < high)], high])
    return Pieces(knots, _by_exposure(knots, jumps, rows))


def _best_knots(
    span: tuple[float, float], jumps: Floats, rows: AtRisk, looks: Floats, gap: float
) -> Floats:
    """The most likely cuts at times of visits, by dynamic programming.

    Pieces shorter than the gap are mostly noise. But where visits are far apart and staggered, as
    with one visit each, they resolve a shorter time, which narrows as a kernel's bandwidth does.
    """
    shortest = min(gap, float(np.ptp(np.quantile(looks, [0.25, 0.75]))) * jumps.size**-0.2)
    offered = np.quantile(looks, np.arange(1, _MOST_PIECES) / _MOST_PIECES, method="lower")
    times = np.unique(np.r_[span, offered])
    events = np.searchsorted(jumps, times, "right")
    within = Exposure(rows.start, rows.stop, times[1:-1]).per_interval(rows.weights)
    exposure = np.r_[0.0, np.cumsum(within)]
    best, previous = np.zeros(times.size), np.zeros(times.size, dtype=np.int64)
    for end in range(1, times.size):
        count, spent = events[end] - events[:end], exposure[end] - exposure[:end]
        allowed = (times[end] - times[:end] >= _NEARLY * shortest) & (count >= _LEAST_EVENTS)
        with np.errstate(divide="ignore", invalid="ignore"):
            scores = np.where(allowed, best[:end] + count * np.log(count / spent), -np.inf)
        previous[end], best[end] = scores.argmax(), scores.max() - _KNOT_COST
    chosen = [previous[-1]]
    while chosen[-1]:
        chosen.append(previous[chosen[-1]])
    return times[chosen]


def _by_exposure(knots: Floats, jumps: Floats, rows: AtRisk) -> Floats:
    """The factors that turn Nelson-Aalen's mean slopes into events over time at risk.

    A plain slope is ruled by the few at risk at a piece's thin end, and that error feeds itself.
    """
    size = knots.size - 1
    if not jumps.size or not rows.stop.size:
        return np.ones(size)
    piece = np.searchsorted(knots[1:-1], jumps)
    steps = np.bincount(piece, 1 / rows.at(jumps).clip(rows.weights.min()), size)
    exposure = Exposure(rows.start, rows.stop, knots[1:-1]).per_interval(rows.weights)
    known = (steps > 0) & (exposure > 0)
    events = np.bincount(piece, minlength=size)
    return np.divide(events * np.diff(knots), exposure * steps, out=np.ones(size), where=known)
