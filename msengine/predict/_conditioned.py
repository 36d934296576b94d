"""Sampling a subject's path given the states seen at visits, on any graph and either clock.

It is a Gibbs step by uniformisation (Rao and Teh, 2013). Times at which nothing happened are added
to the present path's moves; the states at all those times are then drawn anew, by filtering forward
and sampling backward. On a reset clock a state is told apart by when it was entered.
"""

from typing import NamedTuple

import numpy as np

from msengine._types import Booleans, Floats, Integers
from msengine.numerics._compile import compiled, compiled_borrowing

# Times on offer between two visits: enough for moves to shift freely, and a bound on the cost.
_FEWEST_TIMES, _MOST_TIMES = 6.0, 300.0
_OFFER, _QUIET_VISIT, _VISIT = 0, 1, 2


class Rates(NamedTuple):
    """Cumulative hazards (profiles, transitions, knots), linear between each transition's knots.

    The `knots` are padded with infinity after `sizes` of them.
    """

    edges: Integers
    reset: Booleans
    exact: Booleans
    knots: Floats
    sizes: Integers
    gathered: Floats


class Seen(NamedTuple):
    """Visits, of which subject i has those from `bounds[i]` on and `entered` its first state then."""

    bounds: Integers
    entered: Floats
    time: Floats
    possible: Booleans
    entry: Booleans
    hides_moves: Booleans
    profile: Integers


class Steps(NamedTuple):
    """Each subject's first state and then its moves, from `bounds[i]` on."""

    bounds: Integers
    time: Floats
    state: Integers


@compiled
def redraw(rates: Rates, seen: Seen, old: Steps, rng: np.random.Generator) -> Steps:
    """`old` may be empty. A subject whose visits no path can explain gets no steps."""
    bounds, times, states = np.zeros(seen.bounds.size, np.int64), [0.0], [0]
    for subject in range(seen.bounds.size - 1):
        when, kind, visit, density = _offers(rates, seen, subject, old, rng)
        forward = _filter(rates, seen, subject, when, kind, visit, density)
        path = _sample_back(rates, seen, subject, when, kind, visit, density, forward, rng)
        for at in range(path.size):
            if at == 0 or path[at] != path[at - 1]:
                times.append(when[at])
                states.append(path[at])
        bounds[subject + 1] = len(times) - 1
    return Steps(bounds, np.array(times)[1:], np.array(states)[1:])


@compiled_borrowing
def _count_below(ascending: Floats, value: float) -> int:
    """NumPy's searches, sorts and array arithmetic would each add seconds to the first fit."""
    low, high = 0, ascending.size
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if ascending[middle] < value else (low, middle)
    return low


@compiled_borrowing
def _piece(rates: Rates, k: int, clock: float) -> int:
    return min(max(_count_below(rates.knots[k], clock) - 1, 0), rates.sizes[k] - 2)


@compiled_borrowing
def _slope(rates: Rates, profile: int, k: int, piece: int) -> float:
    rise = rates.gathered[profile, k, piece + 1] - rates.gathered[profile, k, piece]
    return rise / (rates.knots[k, piece + 1] - rates.knots[k, piece])


@compiled_borrowing
def _rate(rates: Rates, profile: int, k: int, time: float, entered: float) -> float:
    return _slope(rates, profile, k, _piece(rates, k, time - entered if rates.reset[k] else time))


@compiled_borrowing
def _leaving(rates: Rates, profile: int, state: int, time: float, entered: float) -> float:
    total = 0.0
    for k in range(len(rates.edges)):
        if rates.edges[k, 0] == state:
            total += _rate(rates, profile, k, time, entered)
    return total


@compiled_borrowing
def _gathered(rates: Rates, profile: int, state: int, time: float, entered: float) -> float:
    total = 0.0
    for k in range(len(rates.edges)):
        if rates.edges[k, 0] == state:
            clock = time - entered if rates.reset[k] else time
            piece = _piece(rates, k, clock)
            rest = (clock - rates.knots[k, piece]) * _slope(rates, profile, k, piece)
            total += rates.gathered[profile, k, piece] + rest
    return total


@compiled
def _density(rates: Rates, profile: int, low: float, high: float) -> float:
    """A rate of offers above that of leaving any state between two visits."""
    totals, most = np.zeros(rates.exact.size), 0.0
    for k in range(len(rates.edges)):
        fastest = 0.0
        for piece in range(
            0 if rates.reset[k] else _piece(rates, k, low), _piece(rates, k, high) + 1
        ):
            fastest = max(fastest, _slope(rates, profile, k, piece))
        totals[rates.edges[k, 0]] += fastest
        most = max(most, totals[rates.edges[k, 0]])
    return min(max(1.5 * most, _FEWEST_TIMES / (high - low)), _MOST_TIMES / (high - low))


@compiled
def _offers(
    rates: Rates, seen: Seen, subject: int, old: Steps, rng: np.random.Generator
) -> tuple[Floats, Integers, Integers, Floats]:
    """The visits and the times on offer, in order: each one's kind, next visit and rate of offers."""
    first, fresh = seen.bounds[subject], old.time.size == 0
    when, kind, visit, density = [seen.time[first]], [_VISIT], [first], [1.0]
    step, last = (0, 0) if fresh else (old.bounds[subject], old.bounds[subject + 1] - 1)
    for at in range(first + 1, seen.bounds[subject + 1]):
        low, high, profile = seen.time[at - 1], seen.time[at], seen.profile[at - 1]
        rate, offered = 1.0, [0.0][:0]
        if seen.hides_moves[at]:
            rate = _density(rates, profile, low, high)
            count = rng.poisson(rate * (high - low)) + (rates.exact.size if fresh else 0)
            time = low
            for left in range(count, 0, -1):  # uniform times, in order
                time = high - (high - time) * rng.random() ** (1 / left)
                while step < last and old.time[step + 1] < time:
                    step += 1
                    if old.time[step] > low:
                        offered.append(old.time[step])
                busy = 0.0
                if not fresh:
                    since = seen.entered[subject] if step == old.bounds[subject] else old.time[step]
                    busy = min(_leaving(rates, profile, old.state[step], time, since) / rate, 0.99)
                if rng.random() >= busy and low < time < high:
                    offered.append(time)
            while step < last and old.time[step + 1] < high:
                step += 1
                if old.time[step] > low:
                    offered.append(old.time[step])
        offered.append(high)
        for time in offered:
            when.append(time)
            kind.append(_OFFER if time < high else _VISIT if seen.hides_moves[at] else _QUIET_VISIT)
            visit.append(at)
            density.append(rate)
    return np.array(when), np.array(kind), np.array(visit), np.array(density)


@compiled_borrowing
def _chances(
    rates: Rates,
    seen: Seen,
    state: int,
    since: float,
    time: float,
    kind: int,
    visit: int,
    density: float,
    moving: Floats,
) -> float:
    """The weight of staying in a state at one of the times; `moving` gets that of each move."""
    profile, total, so_far = seen.profile[visit - 1], 0.0, 1.0
    if kind == _QUIET_VISIT:
        before = _gathered(rates, profile, state, seen.time[visit - 1], since)
        so_far = np.exp(max(before - _gathered(rates, profile, state, time, since), -200.0))
    for k in range(len(rates.edges)):
        moving[k], target = 0.0, rates.edges[k, 1]
        if rates.edges[k, 0] == state and kind == _OFFER:
            share = _rate(rates, profile, k, time, since) / density
            moving[k], total = 0.0 if rates.exact[target] else share, total + share
        elif rates.edges[k, 0] == state and seen.entry[visit] and seen.possible[visit, target]:
            moving[k] = so_far * _rate(rates, profile, k, time, since)
    if kind == _OFFER:
        return 1 - min(total, 0.99)
    return so_far if seen.possible[visit, state] and not seen.entry[visit] else 0.0


@compiled
def _timed_states(rates: Rates) -> Booleans:
    timed = np.zeros(rates.exact.size, dtype=np.bool_)
    for k in range(len(rates.edges)):
        timed[rates.edges[k, 0]] |= rates.reset[k]
    return timed


@compiled
def _filter(
    rates: Rates,
    seen: Seen,
    subject: int,
    when: Floats,
    kind: Integers,
    visit: Integers,
    density: Floats,
) -> Floats:
    """(times, states, the time of entry): chances given what was seen so far."""
    timed, moving = _timed_states(rates), np.empty(len(rates.edges))
    forward = np.zeros((when.size, timed.size, when.size if timed.any() else 1))
    for state in range(timed.size):
        forward[0, state, 0] = seen.possible[visit[0], state]
    for at in range(1, when.size):
        for state in range(timed.size):
            for entry in range(at if timed[state] else 1):
                mass = forward[at - 1, state, entry]
                if mass > 0:
                    since = when[entry] if entry else seen.entered[subject]
                    forward[at, state, entry] += mass * _chances(
                        rates,
                        seen,
                        state,
                        since,
                        when[at],
                        kind[at],
                        visit[at],
                        density[at],
                        moving,
                    )
                    for k in range(moving.size):
                        target = rates.edges[k, 1]
                        slot = at if timed[target] else 0
                        forward[at, target, slot] += mass * moving[k]
        total = forward[at].sum()
        for state in range(timed.size if total > 0 else 0):
            for entry in range(forward.shape[2]):
                forward[at, state, entry] /= total
    return forward


@compiled
def _take_one(weights: Floats, share: float) -> tuple[int, int]:
    """The cell in which the running sum reaches this share. All the weights become 0."""
    left, cell = share * weights.sum(), (0, 0)
    for state in range(weights.shape[0]):
        for entry in range(weights.shape[1]):
            if left > 0 and weights[state, entry] > 0:
                left, cell = left - weights[state, entry], (state, entry)
            weights[state, entry] = 0.0
    return cell


@compiled
def _sample_back(
    rates: Rates,
    seen: Seen,
    subject: int,
    when: Floats,
    kind: Integers,
    visit: Integers,
    density: Floats,
    forward: Floats,
    rng: np.random.Generator,
) -> Integers:
    """The state from each of the times on."""
    timed, moving = _timed_states(rates), np.empty(len(rates.edges))
    path, weights = np.empty(when.size, np.int64), forward[-1].copy()
    if not weights.sum() > 0:
        return path[:0]
    for at in range(when.size - 1, -1, -1):
        now, entered = _take_one(weights, 1 - rng.random())
        path[at] = now
        for state in range(timed.size if at else 0):
            for entry in range(at if timed[state] else 1):
                mass = forward[at - 1, state, entry]
                if mass > 0:
                    since = when[entry] if entry else seen.entered[subject]
                    stay = _chances(
                        rates,
                        seen,
                        state,
                        since,
                        when[at],
                        kind[at],
                        visit[at],
                        density[at],
                        moving,
                    )
                    weight = stay if state == now and entry == entered else 0.0
                    for k in range(moving.size):
                        if rates.edges[k, 1] == now and (entered == at or not timed[now]):
                            weight += moving[k]
                    weights[state, entry] = mass * weight
    return path
