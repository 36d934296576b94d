"""Where time is cut, for the effects and for the baseline, and how tied events fall between."""

import numpy as np
from scipy.special import xlogy

from msengine.numerics import Exposure
from msengine.plugin import Booleans, Floats, TransitionData

_MOST_PIECES, _LEAST_EVENTS, _MANY_TIES = 200, 5, 5


def even_cuts(times: Floats, count: int) -> Floats:
    """Cut these ascending event times into at most `count` groups of about one size."""
    cuts = np.unique(times[np.maximum(np.arange(1, count) * times.size // count - 1, 0)])
    return cuts[cuts < times.max(initial=0.0)]


def before_ties(times: Floats, cuts: Floats) -> Floats:
    """Tied events stand for all the time since the last ones, so a cut in that time moves back."""
    padded = np.r_[0.0, times, np.full(_MANY_TIES, np.nan)]
    after = np.searchsorted(times, cuts * (1 + 1e-12), "right") + 1
    are_tied, last = padded[after] == padded[after + _MANY_TIES - 1], padded[after - 1]
    return np.where(are_tied & (last > np.r_[0.0, cuts][:-1] * (1 + 1e-12)), last, cuts)


def spread_ties(data: TransitionData, piece_start: Floats) -> Floats:
    """The stops, with tied events leaving as early, on average, as they do by Efron's rule."""
    times, which, tied = np.unique(data.stop[data.event], return_inverse=True, return_counts=True)
    since = np.maximum(np.r_[0.0, times][which], np.maximum(data.start, piece_start)[data.event])
    stop = data.stop.copy()
    stop[data.event] -= (times[which] - since) * (1 - 1 / tied[which]) / 2
    return stop


def baseline_cuts(data: TransitionData, times: Floats, cuts: Floats) -> Floats:
    """The effects' `cuts` and more, among these ascending event times.

    Of a fine grid, those stay at which the crude rate changes, or the rate would be mostly noise.
    Time is also cut after each wave of tied events. What is left is cut evenly, into pieces whose
    bias in a curve is small beside its error.
    """
    grid = _divided(times, cuts, max(_LEAST_EVENTS, times.size / _MOST_PIECES))
    edges = grid * (1 + 1e-12)
    counted = data.weights * (data.event & (data.stop >= times[0]))
    events = np.bincount(np.searchsorted(edges, data.stop), counted, grid.size + 1)
    worth = counted.sum() / (counted @ counted) if data.needs_sandwich else 1.0
    exposure = Exposure(data.start, data.stop, edges).per_interval(data.weights)
    changes = grid[_changes(events * worth, exposure, np.isin(grid, cuts))]
    distinct, tied = np.unique(times, return_counts=True)
    waves = distinct[:-1][tied[:-1] >= max(_MANY_TIES, np.sqrt(times.size))]
    changes = np.union1d(changes, waves[~np.isclose(waves[:, None], cuts, 1e-12, 0).any(axis=1)])
    return _divided(times, changes, max(2 * np.sqrt(times.size), times.size / _MOST_PIECES))


def finest_cuts(times: Floats, cuts: Floats) -> Floats:
    """These cuts, and one at each event, or at every few where the events are many."""
    return _divided(times, cuts, max(1.0, times.size / _MOST_PIECES))


def _divided(times: Floats, cuts: Floats, least: float) -> Floats:
    """These cuts, and as many between them as leave about `least` events in each piece."""
    parts = np.split(times, np.searchsorted(times, cuts * (1 + 1e-12), "right"))
    return np.unique(np.concatenate([cuts, *(even_cuts(t, int(t.size / least)) for t in parts)]))


def _changes(events: Floats, exposure: Floats, is_given: Booleans) -> list[int]:
    """Which cuts between these cells make the best partition, by penalised likelihood."""
    events, exposure = np.r_[0, events.cumsum()], np.r_[0, exposure.cumsum()]
    price, earliest = 1.5 * np.log(max(events[-1], 2.0)), 0
    best, begins = np.zeros(events.size), np.zeros(events.size, dtype=np.int64)
    for end, must_cut in enumerate([*is_given, True], 1):
        count, time = events[end] - events[earliest:end], exposure[end] - exposure[earliest:end]
        heights = best[earliest:end] + xlogy(count, count / time.clip(1e-100)) - price
        best[end], begins[end] = heights.max(), earliest + heights.argmax()
        earliest = end if must_cut else earliest
    kept, at = [], int(begins[-1])
    while at:
        kept.append(at - 1)
        at = int(begins[at])
    return kept[::-1]
