"""Compiled steps of the forward equations."""

import numpy as np

from msengine._types import Floats, Integers
from msengine.numerics import compiled

# A Taylor series is summed for total intensities up to this; more is taken in several steps.
_SERIES_REACH = 0.5
_MOST_SERIES_STEPS = 16


@compiled
def propagate(
    initial: Floats,
    origin: Integers,
    target: Integers,
    flows: Floats,
    jumps: Floats,
    risk: Floats,
    widths: Floats,
    slots: Integers,
    occupation: Floats,
    time_spent: Floats,
    errors: Floats,
) -> None:
    """Carry `initial` across the cells, and write what is reached at those with a slot.

    `flows` is (1 or profiles, cells, parts, transitions) and `jumps` the same without parts; each is
    multiplied by `risk` (profiles, transitions). A cell has one part of constant rates or six: two
    for a coarse crossing, which only sets the cell's entry in `errors`, and four for the real one.
    """
    states, transitions, parts = initial.size, origin.size, flows.shape[2]
    p, spent = np.empty(states), np.empty(states)
    coarse, coarse_spent = np.empty(states), np.empty(states)
    total, step, work = np.zeros(states), np.empty(transitions), np.empty((3, states))
    horizon = widths.sum()
    for profile in range(risk.shape[0]):
        own = profile if flows.shape[0] > 1 else 0
        for s in range(states):
            p[s], spent[s] = initial[s], 0.0
        for cell in range(widths.size):
            for part in range(parts):
                if parts > 1 and part == 0:
                    for s in range(states):
                        coarse[s], coarse_spent[s] = p[s], spent[s]
                largest = 0.0
                for k in range(transitions):
                    step[k] = flows[own, cell, part, k] * risk[profile, k]
                    largest = max(largest, step[k])
                if parts > 1 and part < 2:
                    _flow(coarse, coarse_spent, widths[cell] / 2, origin, target, step, work)
                elif largest > 0:
                    _flow(p, spent, widths[cell] / min(parts, 4), origin, target, step, work)
                else:
                    for s in range(states):
                        spent[s] += p[s] * widths[cell] / min(parts, 4)
            if parts > 1:
                for s in range(states):
                    gap = max(abs(coarse[s] - p[s]), abs(coarse_spent[s] - spent[s]) / horizon)
                    errors[cell] = max(errors[cell], gap)
            jumping = False
            for k in range(transitions):
                step[k] = jumps[own, cell, k] * risk[profile, k]
                total[origin[k]] += step[k]
                jumping |= step[k] > 0
            if jumping:
                # Everyone moves from where they were just before: no two moves at one time.
                for s in range(states):
                    if total[s] > 0:
                        leaving = -p[s] * np.expm1(-total[s])
                        p[s] = p[s] - leaving if total[s] < 1 else p[s] * np.exp(-total[s])
                        work[0, s], total[s] = leaving / total[s], 0.0
                for k in range(transitions):
                    if step[k] > 0:
                        p[target[k]] += work[0, origin[k]] * step[k]
            if slots[cell] >= 0:
                for s in range(states):
                    occupation[profile, slots[cell], s] = min(p[s], 1.0)
                    time_spent[profile, slots[cell], s] = spent[s]


@compiled
def _flow(
    p: Floats,
    spent: Floats,
    width: float,
    origin: Integers,
    target: Integers,
    step: Floats,
    work: Floats,
) -> None:
    """Multiply `p` by the matrix exponential of constant rates, and add its integral to `spent`."""
    fastest = 0.0
    for s in range(p.size):
        work[2, s] = 0.0
    for k in range(step.size):
        work[2, origin[k]] += step[k]
        fastest = max(fastest, work[2, origin[k]])
    if fastest > _SERIES_REACH * _MOST_SERIES_STEPS:
        _stiff_flow(p, spent, width, origin, target, step, fastest, work)
        return
    pieces = int(fastest / _SERIES_REACH) + 1
    for _ in range(pieces):
        _series(p, spent, width / pieces, origin, target, step, 1 / pieces, work)


@compiled
def _series(
    p: Floats,
    spent: Floats,
    width: float,
    origin: Integers,
    target: Integers,
    step: Floats,
    scale: float,
    work: Floats,
) -> None:
    mass = 0.0
    for s in range(p.size):
        work[0, s] = p[s]
        spent[s] += width * p[s]
        mass += p[s]
    for order in range(1, 30):
        for s in range(p.size):
            work[1, s] = 0.0
        share, area_share = scale / order, width / (order + 1)
        for k in range(step.size):
            moved = work[0, origin[k]] * step[k] * share
            work[1, origin[k]] -= moved
            work[1, target[k]] += moved
        size = 0.0
        for s in range(p.size):
            work[0, s] = work[1, s]
            p[s] += work[1, s]
            spent[s] += work[1, s] * area_share
            size += abs(work[1, s])
        if size <= 1e-17 * mass:
            break
    for s in range(p.size):
        p[s] = max(p[s], 0.0)


@compiled
def _stiff_flow(
    p: Floats,
    spent: Floats,
    width: float,
    origin: Integers,
    target: Integers,
    step: Floats,
    fastest: float,
    work: Floats,
) -> None:
    """Scaling and squaring. Only non-negative terms are added, so slow transitions survive fast ones."""
    states = p.size
    halvings = int(np.log2(fastest / _SERIES_REACH)) + 1
    matrix, mean = np.zeros((states, states)), np.zeros((states, states))
    for s in range(states):
        matrix[s, s] = 1.0
        _series(matrix[s], mean[s], 1.0, origin, target, step, 0.5**halvings, work)
    for _ in range(halvings):
        squared, averaged = np.zeros((states, states)), np.zeros((states, states))
        for a in range(states):
            mass = 0.0
            for via in range(states):
                averaged[a, via] += mean[a, via] / 2
                if matrix[a, via] > 0:
                    for b in range(states):
                        squared[a, b] += matrix[a, via] * matrix[via, b]
                        averaged[a, b] += matrix[a, via] * mean[via, b] / 2
                        mass += matrix[a, via] * matrix[via, b]
            for b in range(states):
                squared[a, b] /= mass
        matrix, mean = squared, averaged
    for s in range(states):
        work[0, s], p[s] = p[s], 0.0
    for a in range(states):
        for b in range(states):
            p[b] += work[0, a] * matrix[a, b]
            spent[b] += width * work[0, a] * mean[a, b]
