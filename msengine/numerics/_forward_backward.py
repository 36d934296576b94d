"""The likelihood of a Markov process that is seen at visits, and its gradient by the adjoint."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from msengine._types import Booleans, Floats, Integers
from msengine.numerics._compile import compiled

_FASTEST = 300.0  # the moves expected in one step
_TOLERANCE = 1e-11
_LANES, _STEPS_AT_ONCE = 64, 2**12


class Chain(NamedTuple):
    """Independent runs of steps, each from its `initial` distribution, with the longest first.

    Run r has `lengths[r]` steps from `starts[r]`. Each step is in a `gap` from one visit to the
    next, and a path can only pass through the states that are `active` there. The step that
    `closes` a gap ends in one of the states that are `possible`. Where that visit is an `entry`,
    the step is that move. A move that is not `hidden` can be made in no other step.
    """

    origin: Integers
    target: Integers
    hidden: Booleans
    initial: Floats
    weights: Floats
    starts: Integers
    lengths: Integers
    gap: Integers
    closes: Booleans
    active: Booleans
    possible: Booleans
    entry: Booleans


class _Tape(NamedTuple):
    """The forward pass of some runs, by step, then state or transition, then run.

    With the runs side by side on the last axis, the loops over them use vector instructions.
    """

    stays: Floats
    flows: Floats
    kept: Floats  # what each state's chance was multiplied by after the step
    waits: Floats  # 0 at an entry, and otherwise 1
    steps: NDArray[np.uint64]
    marks: Integers  # where each step's series begins
    live: Integers  # how many runs have the step


@compiled
def forward_backward(chain: Chain, values: Floats, adjoint: Floats) -> tuple[Floats, Floats]:
    """Each run's log-likelihood, and the weighted moves expected, to be summed by row.

    `values` is (transitions, steps): increments of the cumulative hazards or, at an entry, rates.
    The derivatives in them are put in `adjoint`; if that is empty, there is no backward pass.
    They and the moves mean nothing where a log-likelihood is -inf.
    A step's matrix exponential is summed by uniformisation, which equal rates do not trouble.
    """
    (count, states), edges = chain.initial.shape, chain.origin.size
    loglik, moves, first = np.zeros(count), np.zeros((edges, _LANES)), np.int64(0)
    while first < count:
        length = chain.lengths[first]
        lanes = max(1, min(_LANES, _STEPS_AT_ONCE // length, count - first))
        tape = _Tape(
            np.zeros((length, states, lanes)),
            np.zeros((length, edges, lanes)),
            np.zeros((length, states, lanes)),
            np.empty((length, lanes)),
            np.empty((length, lanes), np.uint64),
            np.zeros(length + 1, np.int64),
            np.zeros(length, np.int64),
        )
        own = loglik[first : first + lanes]
        _load(chain, values, first, tape, own)
        series = _forward(chain, first, tape, own)
        if adjoint.size:
            _backward(chain, tape, series, chain.weights[first : first + lanes], adjoint, moves)
        first += lanes
    return loglik, moves


@compiled
def _terms(fastest: float, states: float) -> int:
    """The least likely end takes a move per active state, and needs its digits too."""
    bound, least, n = 1.0, 1.0, 0
    while bound > _TOLERANCE * least:
        n += 1
        bound *= fastest / n
        if n < states:
            least = min(least, bound)
    return n


@compiled
def _load(chain: Chain, values: Floats, first: np.int64, tape: _Tape, loglik: Floats) -> None:
    """Fills `tape` for the runs from `first`, and takes each step's fastest rate from `loglik`."""
    origin, _, hidden, _, _, starts, lengths, gap_of, closes, active, possible, entry = chain
    stays, flows, kept, waits, steps, marks, live = tape
    (length, states, lanes), runs = stays.shape, stays.shape[2]
    gaps, inside = np.empty(lanes, np.uint64), np.empty((states, lanes))
    fastest, widths = np.empty(lanes), np.empty(lanes)
    for at in range(length):
        while lengths[first + runs - 1] <= at:
            runs -= 1
        for r in range(runs):
            steps[at, r] = starts[first + r] + at
            gaps[r], fastest[r], widths[r] = gap_of[steps[at, r]], 0.0, 0.0
            waits[at, r] = 1.0 - (closes[steps[at, r]] & entry[gaps[r]])
        for i in range(states):
            for r in range(runs):
                passed, seen = active[gaps[r], i], possible[gaps[r], i]
                inside[i, r], kept[at, i, r] = passed, seen if closes[steps[at, r]] else passed
        for k in range(origin.size):
            a, never = origin[k], 1.0 - hidden[k]
            for r in range(runs):
                flows[at, k, r] = values[k, steps[at, r]]
            for r in range(runs):
                stays[at, a, r] -= flows[at, k, r] * waits[at, r]
            for r in range(runs):
                flows[at, k, r] *= 1.0 - never * waits[at, r]
        for i in range(states):
            for r in range(runs):
                fastest[r] = max(fastest[r], -stays[at, i, r] * inside[i, r])
            for r in range(runs):
                widths[r] += inside[i, r]
        for i in range(states):
            for r in range(runs):
                stays[at, i, r] = (stays[at, i, r] + fastest[r]) * inside[i, r]
        top, widest = 0.0, 1.0
        for r in range(runs):
            loglik[r] -= fastest[r]
            if widths[r] > 1 and fastest[r] < _FASTEST:
                top, widest = max(top, fastest[r]), max(widest, widths[r])
            elif widths[r] > 1:
                loglik[r] = -np.inf
        live[at], marks[at + 1] = runs, marks[at] + _terms(top, widest) + 1


@compiled
def _forward(chain: Chain, first: np.int64, tape: _Tape, loglik: Floats) -> Floats:
    """Completes `loglik`, and returns the terms of each series. An entry has only the second."""
    origin, target, hidden, initial = chain.origin, chain.target, chain.hidden, chain.initial
    stays, flows, kept, waits, _, marks, live = tape
    length, states, lanes = stays.shape
    series, now = np.empty((marks[length], states, lanes)), np.empty((states, lanes))
    sums, chance, share = np.empty(lanes), np.ones(lanes), np.empty(lanes)
    for i in range(states):
        for r in range(lanes):
            now[i, r] = initial[first + r, i]
    for at in range(length):
        runs, used = live[at], marks[at]
        for i in range(states):
            for r in range(runs):
                series[used, i, r] = now[i, r]
            for r in range(runs):
                now[i, r] *= waits[at, r]
        for row in range(used + 1, marks[at + 1]):
            n = row - used
            for r in range(runs):
                share[r] = 1.0 if n == 1 else waits[at, r] * (1.0 / n)
            for i in range(states):
                for r in range(runs):
                    series[row, i, r] = series[row - 1, i, r] * stays[at, i, r] * share[r]
            for k in range(origin.size):
                a, b = origin[k], target[k]
                for r in range(runs if hidden[k] or n == 1 else 0):
                    series[row, b, r] += series[row - 1, a, r] * flows[at, k, r] * share[r]
            for i in range(states):
                for r in range(runs):
                    now[i, r] += series[row, i, r]
        sums.fill(0.0)
        for i in range(states):
            for r in range(runs):
                sums[r] += now[i, r] * kept[at, i, r]
        for i in range(states):
            for r in range(runs):
                kept[at, i, r] /= sums[r]
            for r in range(runs):
                now[i, r] *= kept[at, i, r]
        for r in range(runs):
            if 1e-100 < chance[r] * sums[r] < 1e100:
                chance[r] *= sums[r]
            else:
                loglik[r] += np.log(sums[r])
    for r in range(lanes):
        total = loglik[r] + np.log(chance[r])
        loglik[r] = total if np.isfinite(total) else -np.inf
    return series


@compiled
def _backward(
    chain: Chain, tape: _Tape, series: Floats, weights: Floats, adjoint: Floats, moves: Floats
) -> None:
    """Fills the runs' steps of `adjoint`, and adds to `moves`, which is (transitions, runs)."""
    origin, target, hidden = chain.origin, chain.target, chain.hidden
    stays, flows, kept, waits, steps, marks, live = tape
    (length, states, lanes), edges = stays.shape, origin.size
    back, term = np.empty((states, lanes)), np.ones((states, lanes))
    earlier, by_stay = np.empty((states, lanes)), np.empty((states, lanes))
    by_flow, share = np.empty((edges, lanes)), np.empty(lanes)
    for at in range(length - 1, -1, -1):
        runs = live[at]
        by_stay.fill(0.0)
        by_flow.fill(0.0)
        for i in range(states):
            for r in range(runs):
                back[i, r] = term[i, r] = term[i, r] * kept[at, i, r]
        for row in range(marks[at + 1] - 2, marks[at] - 1, -1):
            n = row - marks[at] + 1
            for r in range(runs):
                share[r] = 1.0 if n == 1 else waits[at, r] * (1.0 / n)
            for i in range(states):
                for r in range(runs):
                    earlier[i, r] = term[i, r] * share[r]
                for r in range(runs):
                    by_stay[i, r] += series[row, i, r] * earlier[i, r]
                for r in range(runs if n == 1 else 0):
                    back[i, r] *= waits[at, r]
                for r in range(runs):
                    term[i, r] = back[i, r] + stays[at, i, r] * earlier[i, r]
            for k in range(edges):
                a, b, those = origin[k], target[k], runs if hidden[k] or n == 1 else 0
                for r in range(those):
                    by_flow[k, r] += series[row, a, r] * earlier[b, r]
                for r in range(those):
                    term[a, r] += flows[at, k, r] * earlier[b, r]
        for k in range(edges):
            a, never = origin[k], 1.0 - hidden[k]
            for r in range(runs):
                moves[k, r] += weights[r] * by_flow[k, r] * flows[at, k, r]
            for r in range(runs):
                by_flow[k, r] -= (never * by_flow[k, r] + by_stay[a, r]) * waits[at, r]
            for r in range(runs):
                adjoint[k, steps[at, r]] = by_flow[k, r]
