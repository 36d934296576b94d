"""The Aalen-Johansen estimator from counts, and its two variances."""

import numpy as np

from msengine._types import Floats, Integers
from msengine.numerics._compile import compiled


@compiled
def aalen_johansen(
    initial: Floats,
    initial_covariance: Floats,
    origin: Integers,
    target: Integers,
    increments: Floats,
    effective_at_risk: Floats,
) -> tuple[Floats, Floats]:
    """Occupation at the start and after each time, with its Greenwood-type variance.

    Given the past, those at risk in a state leave it as a multinomial draw. So the covariance C
    becomes M' C M plus that draw's covariance, weighted by the squared occupation.
    """
    states, moves = initial.size, origin.size
    occupation, variance = np.empty((2, len(increments) + 1, states))
    covariance, copy, row = initial_covariance.copy(), np.empty((states, states)), np.empty(states)
    for s in range(states):
        occupation[0, s], variance[0, s] = initial[s], covariance[s, s]
    for time in range(len(increments)):
        before, after, steps = occupation[time], occupation[time + 1], increments[time]
        for s in range(states):
            after[s] = before[s]
        for _ in range(2):  # C M, transposed, twice
            for a in range(states):
                for b in range(states):
                    copy[b, a] = covariance[a, b]
            for k in range(moves):
                for a in range(states if steps[k] > 0 else 0):
                    copy[target[k], a] += covariance[a, origin[k]] * steps[k]
                    copy[origin[k], a] -= covariance[a, origin[k]] * steps[k]
            covariance, copy = copy, covariance
        for state in range(states):
            row[:] = 0.0
            for k in range(moves):
                if origin[k] == state:
                    row[target[k]] += steps[k]
                    row[state] -= steps[k]
            if row[state] < 0:
                for s in range(states):
                    after[s] += before[state] * row[s]
                row[state] += 1
                weight = before[state] ** 2 / effective_at_risk[time, state]
                for a in range(states):
                    covariance[a, a] += weight * row[a]
                    for b in range(states):
                        covariance[a, b] -= weight * row[a] * row[b]
        for s in range(states):
            after[s] = min(max(after[s], 0.0), 1.0)
            variance[time + 1, s] = max(covariance[s, s], 0.0)
    return occupation, variance


@compiled
def influence(
    steps: int,
    origin: Integers,
    target: Integers,
    increments: Floats,
    leverage: Floats,
    rows: Integers,
    weights: Floats,
    by_last: Integers,
    by_first: Integers,
    clusters: int,
) -> tuple[Floats, Floats]:
    """Each cluster's infinitesimal jackknife value for the occupation after so many `steps`.

    One sweep backwards carries the transition matrix to that time, which is returned too.
    `leverage` is occupation over the number at risk; `rows` has the columns first, last, origin,
    target and cluster, and is taken in order of falling `last` and of falling `first`.
    """
    states = leverage.shape[1]
    onward, change = np.eye(states), np.zeros((states, states))
    expected, values = np.zeros((states, states)), np.zeros((clusters, states))
    ended = begun = 0
    for time in range(steps - 1, -2, -1):
        while ended < by_last.size and rows[by_last[ended], 1] > time:
            row = by_last[ended]
            state, to, cluster = rows[row, 2], rows[row, 3], rows[row, 4]
            for s in range(states):
                values[cluster, s] += weights[row] * expected[state, s]
                if to >= 0 and rows[row, 1] == time + 1:
                    gain = onward[to, s] - onward[state, s]
                    values[cluster, s] += weights[row] * leverage[time, state] * gain
            ended += 1
        while begun < by_first.size and rows[by_first[begun], 0] > time:
            row = by_first[begun]
            for s in range(states):
                values[rows[row, 4], s] -= weights[row] * expected[rows[row, 2], s]
            begun += 1
        if time < 0:
            break
        for k in range(origin.size):
            for s in range(states if increments[time, k] > 0 else 0):
                change[origin[k], s] += increments[time, k] * (
                    onward[target[k], s] - onward[origin[k], s]
                )
        for k in range(origin.size):
            for s in range(states if increments[time, k] > 0 else 0):
                onward[origin[k], s] += change[origin[k], s]
                expected[origin[k], s] += leverage[time, origin[k]] * change[origin[k], s]
                change[origin[k], s] = 0.0
    return values, onward
