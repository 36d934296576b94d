"""Finding the change points. The likelihood jumps at event times, so they are scanned."""

from dataclasses import dataclass

import numpy as np

from msengine.numerics import compiled
from msengine.plugin import Floats, Integers
from msengine_aft_changepoint._likelihood import Ends, exposure_moments, newton

_MOST_ON_THE_GRID = 250
_SHAPE_FACTORS = np.geomspace(1 / 3, 3, 15)
# Newton's method is run on each of this many ends in all, to check neighbours of the optimum.
_POLISHING_BUDGET = 300_000


@dataclass(frozen=True)
class Rules:
    """Entries of theta before `first_free` are held: it is 1 where the shape is fixed."""

    least_events: int
    first_free: int


@dataclass(frozen=True)
class Solution:
    cuts: Integers
    theta: Floats
    loglik: float


def fit_at(ends: Ends, cuts: Integers, theta: Floats, rules: Rules) -> Solution:
    theta, cuts = theta.copy(), np.sort(cuts).astype(np.int64)
    return Solution(
        cuts, theta, newton(ends, cuts, theta, rules.first_free, np.empty((theta.size, theta.size)))
    )


def add_one(ends: Ends, solution: Solution, rules: Rules) -> Solution | None:
    """One more change point, with the earlier ones moved too; None if there is no room."""
    cuts, theta = np.append(solution.cuts, 0), solution.theta.copy()
    loglik = _add_and_settle(ends, cuts, theta, rules.least_events, rules.first_free)
    return Solution(cuts, theta, loglik) if loglik > -np.inf else None


def stepwise(ends: Ends, theta: Floats, count: int, rules: Rules) -> list[Solution]:
    """The fits with 0 to `count` change points, or as many as there is room for."""
    fits = [fit_at(ends, np.empty(0), theta, rules)]
    while len(fits) <= count and (more := add_one(ends, fits[-1], rules)):
        fits.append(more)
    return fits


def search_widely(ends: Ends, count: int, start: Solution, rules: Rules) -> Solution | None:
    """The best of `start` and of the exact optima, by dynamic programming, over a range of shapes.

    A change of shape can stand in for a change point, which is what traps a search by single moves.
    """
    candidates = np.flatnonzero(ends.can_change)
    grid = candidates[
        np.unique(np.linspace(0, candidates.size - 1, _MOST_ON_THE_GRID).round().astype(int))
    ]
    found = {tuple(start.cuts): start} if start.cuts.size == count else {}
    rough: list[tuple[float, Integers, Floats]] = []
    for factor in (1.0,) if rules.first_free else _SHAPE_FACTORS:
        theta = start.theta * np.r_[factor, np.ones(start.theta.size - 1)]
        if (best := _best_on_grid(ends, grid, count, theta, rules)) is not None:
            rough.append((*best, theta))
    for _, cuts, theta in sorted(rough, key=lambda entry: -entry[0])[
        : max(_POLISHING_BUDGET // len(ends.sign), 2)
    ]:
        if tuple(cuts) not in found:
            key, loglik = (
                tuple(cuts),
                _settle(ends, cuts, theta, rules.least_events, rules.first_free),
            )
            found[key] = Solution(cuts, theta, loglik)
    usable = [solution for solution in found.values() if solution.loglik > -np.inf]
    return _polish(ends, max(usable, key=lambda s: s.loglik), rules) if usable else None


def _best_on_grid(
    ends: Ends, grid: Integers, count: int, theta: Floats, rules: Rules
) -> tuple[float, Integers] | None:
    rows = np.r_[0, grid + 1, len(ends.sign)]
    exposure, events = exposure_moments(ends, theta)[rows, 0], np.r_[0.0, ends.events_so_far][rows]
    counts, spans = events - events[:, None], exposure - exposure[:, None]
    with np.errstate(divide="ignore", invalid="ignore"):
        scores = np.where(
            (counts >= rules.least_events) & (spans > 0), counts * np.log(counts / spans), -np.inf
        )
    best, previous = scores[0], []
    for _ in range(count):
        previous.append((totals := best[:, None] + scores).argmax(axis=0))
        best = totals.max(axis=0)
    if not np.isfinite(best[-1]):
        return None
    chosen = [rows.size - 1]
    for links in reversed(previous):
        chosen.append(links[chosen[-1]])
    return best[-1] + events[-1] * np.log(theta[0]) + theta @ ends.observed, rows[chosen[:0:-1]] - 1


def profile(
    ends: Ends, solution: Solution, which: int, points: int, rules: Rules, near: bool = False
) -> list[Solution]:
    """Fits with one change point elsewhere: spread over its range, or the `near`est ones."""
    others = np.delete(solution.cuts, which) if which < solution.cuts.size else solution.cuts
    candidates = np.flatnonzero(ends.can_change)
    bounds = np.r_[0, ends.events_so_far[others], ends.events_so_far[-1]]
    candidates = candidates[
        np.abs(ends.events_so_far[candidates, None] - bounds).min(axis=1) >= rules.least_events
    ]
    if near:
        candidates = candidates[
            np.argsort(np.abs(candidates - solution.cuts[which]), kind="stable")[:points]
        ]
    elif candidates.size > points:
        spread = candidates[np.linspace(0, candidates.size - 1, points).round().astype(int)]
        candidates = np.union1d(spread, solution.cuts[which : which + 1])
    return [fit_at(ends, np.append(others, cut), solution.theta, rules) for cut in candidates]


def _polish(ends: Ends, solution: Solution, rules: Rules) -> Solution:
    points, improved = _POLISHING_BUDGET // (len(ends.sign) * solution.cuts.size), True
    while improved:
        improved = False
        for which in range(solution.cuts.size):
            for other in profile(ends, solution, which, points, rules, near=True):
                if other.loglik > solution.loglik + 1e-7:
                    solution, improved = other, True
    return solution


@compiled
def _add_and_settle(
    ends: Ends, cuts: Integers, theta: Floats, least: int, first_free: int
) -> float:
    """`cuts` has a spare last entry, which becomes the new change point."""
    others, information = cuts[:-1].copy(), np.empty((theta.size, theta.size))
    newton(ends, others, theta, first_free, information)
    place = _scan(
        ends, exposure_moments(ends, theta), others, theta, information, least, first_free
    )[0]
    if place < 0:
        return -np.inf
    _insert(others, place, cuts)
    return _settle(ends, cuts, theta, least, first_free)


@compiled
def _settle(ends: Ends, cuts: Integers, theta: Floats, least: int, first_free: int) -> float:
    """Move each change point in turn to its best place anywhere, until none gains by moving."""
    information, others, trial = np.empty((theta.size, theta.size)), cuts[1:].copy(), cuts.copy()
    value, which, unmoved = newton(ends, cuts, theta, first_free, information), 0, 0
    moments = exposure_moments(ends, theta)
    while unmoved < cuts.size and value > -np.inf:
        for at in range(others.size):
            others[at] = cuts[at + (at >= which)]
        unmoved += 1
        places = _scan(ends, moments, others, theta, information, least, first_free)
        for attempt in range(2):
            place = places[attempt]
            if place >= 0 and place != cuts[which]:
                _insert(others, place, trial)
                moved, curvature = theta.copy(), information.copy()
                better = newton(ends, trial, moved, first_free, curvature)
                if better > value + 1e-7:
                    value, information, unmoved = better, curvature, 0
                    for at in range(cuts.size):
                        cuts[at] = trial[at]
                    for at in range(theta.size):
                        theta[at] = moved[at]
                    moments = exposure_moments(ends, theta)
                    break
        which = (which + 1) % cuts.size
    return value


@compiled
def _insert(others: Integers, place: int, cuts: Integers) -> None:
    cuts[-1] = place
    for at in range(others.size - 1, -1, -1):
        cuts[at] = others[at]
        if others[at] > place:
            cuts[at], cuts[at + 1] = place, others[at]


@compiled
def _scan(
    ends: Ends,
    moments: Floats,
    others: Integers,
    theta: Floats,
    information: Floats,
    least: int,
    first_free: int,
) -> tuple[int, int]:
    """The best further change point with a Newton step's gain in theta added, and without it."""
    width, total = theta.size, ends.events_so_far[-1]
    # A segment's terms: its log-likelihood, minus its gradient, and its information on the shape.
    whole = np.zeros(width + 2)
    for piece in range(others.size + 1):
        low, high = _bounds(others, piece, len(ends.sign))
        _add_segment(whole, moments, ends.events_so_far, low, high, 1.0)
    best, plain_best, place, plain_place = -np.inf, -np.inf, -1, -1
    for piece in range(others.size + 1):
        low, high = _bounds(others, piece, len(ends.sign))
        before, without = ends.events_so_far[low] if piece else 0.0, whole.copy()
        _add_segment(without, moments, ends.events_so_far, low, high, -1.0)
        for at in range(low + 1, high):
            left = ends.events_so_far[at] - before
            right = ends.events_so_far[high] - ends.events_so_far[at]
            if not (ends.can_change[at] and min(left, right) >= least):
                continue
            # `_add_segment` for both halves, in scalars: the bootstrap spends most of its time here.
            early = left / (moments[at + 1, 0] - moments[low + 1, 0])
            late = right / (moments[high + 1, 0] - moments[at + 1, 0])
            value = plain = without[0] + left * np.log(early) + right * np.log(late)
            for a in range(first_free, width):
                first = early * (moments[at + 1, a + 1] - moments[low + 1, a + 1])
                second = late * (moments[high + 1, a + 1] - moments[at + 1, a + 1])
                slope = ends.observed[a] - without[a + 1] - first - second
                curvature = information[a, a]
                if a == 0:
                    slope += total / theta[0]
                    curvature = without[-1] + total / theta[0] ** 2
                    curvature += early * (moments[at + 1, -1] - moments[low + 1, -1])
                    curvature += late * (moments[high + 1, -1] - moments[at + 1, -1])
                    curvature -= first**2 / left + second**2 / right
                value += slope**2 / (2 * max(curvature, 1e-9))
            if best + 1e-9 < value < np.inf:
                best, place = value, at
            if plain_best + 1e-9 < plain < np.inf:
                plain_best, plain_place = plain, at
    return place, plain_place if plain_place != place else -1


@compiled
def _bounds(cuts: Integers, piece: int, size: int) -> tuple[int, int]:
    return cuts[piece - 1] if piece else -1, cuts[piece] if piece < cuts.size else size - 1


@compiled
def _add_segment(
    terms: Floats, moments: Floats, events_so_far: Floats, low: int, high: int, sign: float
) -> None:
    count = events_so_far[high] - (events_so_far[low] if low >= 0 else 0.0)
    rate = count / (moments[high + 1, 0] - moments[low + 1, 0])
    terms[0] += sign * count * np.log(rate)
    for a in range(1, terms.size):
        terms[a] += sign * rate * (moments[high + 1, a] - moments[low + 1, a])
    terms[-1] -= sign * (rate * (moments[high + 1, 1] - moments[low + 1, 1])) ** 2 / count
