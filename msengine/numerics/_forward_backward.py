"""The likelihood of a Markov process that is seen at visits, and its gradient by the adjoint."""

from typing import NamedTuple

import numpy as np

from msengine._types import Booleans, Floats, Integers
from msengine.numerics._compile import compiled

_FASTEST, _MOST_TERMS = 300.0, 900  # the moves expected in one step, and the series for as many
_TOLERANCE = 1e-11


class Chain(NamedTuple):
    """Subject s has the gaps from `subjects[s]`, and gap g has the steps from `gaps[g]`.

    A gap runs from one visit to the next, which sees one of the states that are `possible`. A path
    can only pass through the states that are `active`. Where the visit is an `entry`, the gap's
    last step is that move. A move that is not `hidden` can be made in no other step.
    """

    origin: Integers
    target: Integers
    hidden: Booleans
    initial: Floats
    weights: Floats
    subjects: Integers
    gaps: Integers
    active: Booleans
    possible: Booleans
    entry: Booleans


@compiled
def forward_backward(chain: Chain, values: Floats) -> tuple[Floats, Floats, Floats]:
    """Each subject's log-likelihood, its derivatives in `values`, and the weighted moves expected.

    `values` is (transitions, steps): increments of the cumulative hazards or, at an entry, rates.
    A step's matrix exponential is summed by uniformisation, which equal rates do not trouble.
    """
    origin, target, hidden, initial, weights, subjects, gaps, active, possible, entry = chain
    (count, states), edges = initial.shape, origin.size
    loglik, adjoint, moves = np.zeros(count), np.zeros(values.shape), np.zeros(edges)
    longest = np.max(gaps[subjects[1:]] - gaps[subjects[:-1]])
    tape = np.empty((_MOST_TERMS + 16 * longest, states))
    marks, sums = np.zeros(longest + 1, np.int64), np.empty(longest)
    stays, seen = np.empty((longest, states)), np.empty(longest)
    now, back, term = np.empty(states), np.empty(states), np.empty(states)
    earlier, by_stay = np.empty(states), np.empty(states)
    flows, flow, by_flow = np.empty(edges, np.int64), np.empty(edges), np.empty(edges)
    for subject in range(count):
        first, total, used = gaps[subjects[subject]], 0.0, 0
        for i in range(states):
            now[i] = initial[subject, i]
        for gap in range(subjects[subject], subjects[subject + 1]):
            inside, kinds = 0, 0
            for i in range(states):
                inside += active[gap, i]
                now[i] *= active[gap, i]
            for k in range(edges):
                if hidden[k] and active[gap, origin[k]] and active[gap, target[k]]:
                    flows[kinds], kinds = k, kinds + 1
            for step in range(gaps[gap], gaps[gap + 1]):
                at = step - first
                if used + _MOST_TERMS > len(tape):
                    tape = np.concatenate((tape, tape))
                for i in range(states):
                    tape[used, i], stays[at, i] = now[i], 0.0
                if entry[gap] and step == gaps[gap + 1] - 1:
                    now[:] = 0.0
                    for k in range(edges):
                        if possible[gap, target[k]]:
                            now[target[k]] += tape[used, origin[k]] * values[k, step]
                else:
                    for k in range(edges):
                        stays[at, origin[k]] += values[k, step]
                    fastest = 0.0
                    for i in range(states):
                        fastest = max(fastest, stays[at, i] * active[gap, i])
                    for i in range(states):
                        stays[at, i] = (fastest - stays[at, i]) * active[gap, i]
                    for j in range(kinds):
                        flow[j] = values[flows[j], step]
                    total -= fastest
                    bound, least, n = 1.0, 1.0, 0
                    if inside > 1 and not fastest < _FASTEST:
                        total = -np.inf
                    # The least likely end takes a move per active state, and needs its digits too.
                    while inside > 1 and bound > _TOLERANCE * least and total > -np.inf:
                        n, used = n + 1, used + 1
                        share = 1.0 / n
                        for i in range(states):
                            tape[used, i] = tape[used - 1, i] * stays[at, i] * share
                        for j in range(kinds):
                            k = flows[j]
                            tape[used, target[k]] += tape[used - 1, origin[k]] * flow[j] * share
                        for i in range(states):
                            now[i] += tape[used, i]
                        bound *= fastest * share
                        least = min(least, bound) if n < inside else least
                used += 1
                marks[at + 1], sums[at] = used, now.sum()
                for i in range(states):
                    now[i] /= sums[at]
            for i in range(states):
                now[i] *= possible[gap, i]
            seen[gap - subjects[subject]] = chance = now.sum()
            for i in range(states):
                now[i] /= chance
            for step in range(gaps[gap], gaps[gap + 1]):
                total += np.log(sums[step - first])
            total += np.log(chance)
        loglik[subject] = total if np.isfinite(total) else -np.inf
        if not np.isfinite(total):
            continue

        back[:] = 1.0
        for gap in range(subjects[subject + 1] - 1, subjects[subject] - 1, -1):
            kinds = 0
            for k in range(edges):
                if hidden[k] and active[gap, origin[k]] and active[gap, target[k]]:
                    flows[kinds], kinds = k, kinds + 1
            for i in range(states):
                back[i] *= possible[gap, i] / seen[gap - subjects[subject]]
            for step in range(gaps[gap + 1] - 1, gaps[gap] - 1, -1):
                at = step - first
                for i in range(states):
                    back[i] /= sums[at]
                    term[i], by_stay[i] = back[i], 0.0
                if entry[gap] and step == gaps[gap + 1] - 1:
                    back[:] = 0.0
                    for k in range(edges):
                        adjoint[k, step] = tape[marks[at], origin[k]] * term[target[k]]
                        back[origin[k]] += values[k, step] * term[target[k]]
                        moves[k] += weights[subject] * adjoint[k, step] * values[k, step]
                else:
                    for j in range(kinds):
                        flow[j], by_flow[j] = values[flows[j], step], 0.0
                    for n in range(marks[at + 1] - marks[at] - 1, 0, -1):
                        row, share = marks[at] + n - 1, 1.0 / n
                        for i in range(states):
                            earlier[i] = term[i] * share
                            by_stay[i] += tape[row, i] * earlier[i]
                            term[i] = back[i] + stays[at, i] * earlier[i]
                        for j in range(kinds):
                            k = flows[j]
                            by_flow[j] += tape[row, origin[k]] * earlier[target[k]]
                            term[origin[k]] += flow[j] * earlier[target[k]]
                    for i in range(states):
                        if marks[at + 1] - marks[at] == 1:  # one active state, so no series
                            by_stay[i] = tape[marks[at], i] * back[i]
                        back[i] = term[i]
                    for k in range(edges):
                        adjoint[k, step] = -by_stay[origin[k]]
                    for j in range(kinds):
                        adjoint[flows[j], step] += by_flow[j]
                        moves[flows[j]] += weights[subject] * by_flow[j] * flow[j]
                for i in range(states):
                    back[i] *= active[gap, i]
    return loglik, adjoint, moves
