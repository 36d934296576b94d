"""The profile log-likelihood in theta = (shape, effects), with the scales maximised out.

Exposure up to a time tau is the sum of sign * exp(z b) * min(end, tau)^shape over the `ends`: each
row's stop with a plus, and its start with a minus. A change point is the position of the last end
at or before it, so everything is a running sum over the ends in order.
"""

from typing import NamedTuple

import numpy as np

from msengine.numerics import compiled
from msengine.plugin import Booleans, Floats, Integers

# Under delayed entry the best shape can be 0, where exposures would be lost to cancellation.
LEAST_SHAPE = 1e-3


class Ends(NamedTuple):
    """In ascending order. `values` is (ends, 1 + terms): log time, then the covariates."""

    values: Floats
    sign: Floats
    events_so_far: Floats
    can_change: Floats
    observed: Floats


def make_ends(start: Floats, stop: Floats, event: Floats, z: Floats) -> Ends:
    late = np.flatnonzero(start > 0)
    times = np.r_[stop, start[late]]
    order = np.argsort(times)
    times, rows = times[order], np.r_[np.arange(stop.size), late][order]
    is_stop = order < stop.size
    happened = event[rows] * is_stop.astype(float)
    values, events_so_far = np.column_stack([np.log(times), z[rows]]), np.cumsum(happened)
    last_of_time = np.flatnonzero(np.diff(times, append=np.inf))
    can_change = np.zeros(times.size)
    can_change[last_of_time] = np.diff(events_so_far[last_of_time], prepend=0) > 0
    # Rounding piles events onto the first time; a segment of that alone would only fit the pile.
    can_change[np.argmax(can_change)] = 0
    return Ends(values, 2.0 * is_stop - 1, events_so_far, can_change, happened @ values)


def merged_ends(start: Floats, stop: Floats, event: Booleans, risk: Floats, width: float) -> Ends:
    """Far fewer ends, for known effects: `sign` carries the risks.

    Ends without an event merge where no event parts them and their logs share a cell of `width`.
    """
    times, which, counts = np.unique(stop[event], return_inverse=True, return_counts=True)
    parts = [
        (2 * np.arange(times.size) + 1, np.log(times), np.bincount(which, risk[event]), counts)
    ]
    for own, signed in ((stop[~event], risk[~event]), (start[start > 0], -risk[start > 0])):
        if own.size:
            order = np.argsort(own, kind="stable")  # quick where they come sorted
            logs, signed, gap = np.log(own[order]), signed[order], times.searchsorted(own[order])
            firsts = np.flatnonzero(np.diff(gap + np.floor(logs / width), prepend=-np.inf))
            total = np.add.reduceat(signed, firsts)
            mean = np.add.reduceat(signed * logs, firsts) / total
            parts.append((2 * gap[firsts], mean, total, np.zeros(firsts.size, np.int64)))
    position, logs, sign, happened = (np.concatenate(part) for part in zip(*parts, strict=True))
    order = np.argsort(position, kind="stable")
    return Ends(
        logs[order].reshape(-1, 1),
        sign[order],
        np.cumsum(happened[order], dtype=float),
        ((happened > 0) & (position > 1))[order].astype(float),
        np.array([happened @ logs]),
    )


def log_chance_of_event(hazard: Floats) -> tuple[Floats, Floats]:
    """log(1 - exp(-hazard)), for an event within a span with this hazard; and its derivative."""
    chance = -np.expm1(-hazard)
    return np.log(chance), np.exp(-hazard) / chance


@compiled
def evaluate(
    ends: Ends,
    cuts: Integers,
    theta: Floats,
    gradient: Floats,
    information: Floats,
    exposure: Floats,
) -> float:
    """The log-likelihood. Fills in its derivatives, and each segment's exposure."""
    size, width = ends.values.shape
    # Moments of (1, log time, covariates): `later` over the ends after the current one, without
    # the time; `segment` over the current segment's exposure.
    later, segment = np.zeros((width + 1, width + 1)), np.zeros((width + 1, width + 1))
    point, events = np.ones(width + 1), ends.events_so_far[-1]
    value = events * (np.log(theta[0]) - 1) - ends.observed[0]
    for a in range(width):
        value += theta[a] * ends.observed[a]
        gradient[a] = ends.observed[a]
        for b in range(width):
            information[a, b] = 0.0
    gradient[0] += events / theta[0]
    information[0, 0] = events / theta[0] ** 2
    high = size - 1
    for piece in range(cuts.size, -1, -1):
        low = cuts[piece - 1] if piece else -1
        segment[:] = 0.0
        _add_boundary(segment, later, ends.values[high, 0], theta[0], 1.0)
        if width == 1:  # three sums in registers, for the bootstrap's sake
            risks = masses = first = second = 0.0
            for at in range(high, low, -1):
                log_time = ends.values[at, 0]
                mass = ends.sign[at] * np.exp(theta[0] * log_time)
                risks, masses = risks + ends.sign[at], masses + mass
                first, second = first + mass * log_time, second + mass * log_time**2
            later[0, 0] += risks
            segment[0, 0] += masses
            segment[1, 0] += first
            segment[1, 1] += second
        else:
            for at in range(high, low, -1):
                predictor = 0.0
                for a in range(width):
                    point[a + 1] = ends.values[at, a]
                    predictor += theta[a] * point[a + 1] * (a > 0)
                risk = ends.sign[at] * np.exp(predictor)
                mass = risk * np.exp(theta[0] * point[1])
                for a in range(width + 1):
                    for b in range(a + 1):
                        segment[a, b] += mass * point[a] * point[b]
                        later[a, b] += risk * point[a] * point[b]
        if piece:
            _add_boundary(segment, later, ends.values[low, 0], theta[0], -1.0)
        count = ends.events_so_far[high] - (ends.events_so_far[low] if piece else 0.0)
        exposure[piece] = total = segment[0, 0]
        value += count * np.log(count / total)
        for a in range(width):
            mean = segment[a + 1, 0] / total
            gradient[a] -= count * mean
            for b in range(a + 1):
                information[a, b] += (
                    count * (segment[a + 1, b + 1] - mean * segment[b + 1, 0]) / total
                )
                information[b, a] = information[a, b]
        high = low
    return value


@compiled
def _add_boundary(
    segment: Floats, later: Floats, log_time: float, shape: float, sign: float
) -> None:
    """Those still at risk at a boundary count with its time in place of their own."""
    mass = sign * np.exp(shape * log_time)
    for a in range(len(segment)):
        for b in range(a + 1):
            factor = (log_time if a == 1 else 1.0) * (log_time if b == 1 else 1.0)
            segment[a, b] += mass * factor * later[0 if a == 1 else a, 0 if b == 1 else b]


@compiled
def newton(
    ends: Ends, cuts: Integers, theta: Floats, first_free: int, information: Floats
) -> float:
    """Maximise over `theta[first_free:]`, in place. Returns the log-likelihood."""
    width = theta.size
    gradient, exposure, step = np.empty(width), np.empty(cuts.size + 1), np.zeros(width)
    value = evaluate(ends, cuts, theta, gradient, information, exposure)
    for _ in range(50):
        gain = _solve(information, gradient, first_free, step)
        if theta[0] < LEAST_SHAPE and step[0] < 0:
            step[0] = 0.0
            gain = _solve(information, gradient, 1, step)
        if not gain > 1e-13 * (1 + ends.events_so_far[-1]):
            break
        length = min(1.0, 0.7 * theta[0] / abs(step[0]))
        for attempt in range(25):
            for a in range(width):
                theta[a] += step[a] * (length if attempt == 0 else -length)
            trial = evaluate(ends, cuts, theta, gradient, information, exposure)
            if trial >= value - 1e-10 and trial < np.inf:
                break
            length /= 2
        value = trial
    return value if value < np.inf else -np.inf


@compiled
def _solve(matrix: Floats, right: Floats, first: int, solution: Floats) -> float:
    """Gaussian elimination on the free block; a pivot of the wrong sign is turned. Returns x'b."""
    width, work = right.size, matrix.copy()
    for a in range(first, width):
        solution[a] = right[a]
    for a in range(first, width):
        work[a, a] = max(abs(work[a, a]), 1e-9)
        for b in range(a + 1, width):
            factor = work[b, a] / work[a, a]
            solution[b] -= factor * solution[a]
            for c in range(a + 1, width):
                work[b, c] -= factor * work[a, c]
    gain = 0.0
    for a in range(width - 1, first - 1, -1):
        for b in range(a + 1, width):
            solution[a] -= work[a, b] * solution[b]
        solution[a] /= work[a, a]
        gain += solution[a] * right[a]
    return gain


@compiled
def exposure_moments(ends: Ends, theta: Floats) -> Floats:
    """Up to each end: the exposure, its gradient in theta, and its second derivative in the shape.

    Row 0 is time 0; row k + 1 is end k.
    """
    size, width = ends.values.shape
    moments, risk, power, later = (
        np.zeros((size + 1, width + 2)),
        np.empty(size),
        np.empty(size),
        np.zeros(width),
    )
    for at in range(size - 1, -1, -1):
        predictor, log_time = 0.0, ends.values[at, 0]
        for a in range(1, width):
            predictor += theta[a] * ends.values[at, a]
        risk[at] = ends.sign[at] * (np.exp(predictor) if width > 1 else 1.0)
        power[at] = np.exp(theta[0] * log_time)
        mass = power[at] * later[0]
        moments[at + 1, 0], moments[at + 1, 1], moments[at + 1, -1] = (
            mass,
            mass * log_time,
            mass * log_time**2,
        )
        later[0] += risk[at]
        for a in range(1, width):
            moments[at + 1, a + 1] = power[at] * later[a]
            later[a] += risk[at] * ends.values[at, a]
    done = np.zeros(width + 2)
    for at in range(size):
        mass = risk[at] * power[at]
        done[0] += mass
        done[-1] += mass * ends.values[at, 0] ** 2
        for a in range(width):
            done[a + 1] += mass * ends.values[at, a]
        for a in range(width + 2):
            moments[at + 1, a] += done[a]
    return moments
