"""The Kolmogorov forward equations, dP/dt = P Q(t), for any mixture of hazards.

Between nodes, constant rates are crossed exactly. Smooth ones are crossed by a fourth-order
product of two exponentials that needs only increments of the cumulative hazards, on a mesh that
is refined until each cell agrees with its two halves.
"""

from collections.abc import Iterator

import numpy as np

from msengine._errors import MsengineError
from msengine._types import Floats, Integers
from msengine.numerics._times import snap
from msengine.predict._process import Process
from msengine.predict._propagate import propagate
from msengine.predict._query import Chunk, Start

_CELL_TOLERANCE = 1e-10
_MOST_REFINEMENTS = 80
_MOST_EXTRA_CELLS = 200_000
_VALUES_PER_CHUNK = 2_000_000


def solve_forward(
    process: Process, start: Start, times: Floats, integrated: bool
) -> Iterator[Chunk]:
    """Occupation, or time spent if `integrated`, at ascending `times`, by chunks of profiles."""
    jumps = np.unique(
        np.concatenate([[], *(transition.jumps for transition in process.transitions)])
    )
    begin = float(snap(np.array([start.time]), jumps)[0])
    times, back = np.unique(np.maximum(snap(times, jumps), begin), return_inverse=True)
    smooth = not all(
        transition.hazard.is_piecewise_constant() for transition in process.transitions
    )
    extra = np.linspace(begin, times[-1], 17) if smooth else np.empty(0)
    nodes = np.concatenate(
        [[begin], times, extra, *(transition.nodes() for transition in process.transitions)]
    )
    # The first cell is empty, so that the start can be reported like any other time.
    nodes = np.r_[begin, np.unique(nodes[(nodes >= begin) & (nodes <= times[-1])])]
    limit = nodes.size + _MOST_EXTRA_CELLS
    everyone = np.arange(process.profiles)
    shared = all(
        transition.factorised(everyone, np.zeros(everyone.size))
        for transition in process.transitions
    )
    done = 0
    while done < process.profiles:
        per_profile = times.size * process.states
        if not shared:
            per_profile += nodes.size * len(process.transitions) * (8 if smooth else 3)
        # One profile goes first, and settles most of the mesh for the others.
        size = max(_VALUES_PER_CHUNK // per_profile, 1) if done or not smooth else 1
        profiles = np.arange(done, min(done + size, process.profiles))
        for _ in range(_MOST_REFINEMENTS):
            occupation, spent, errors = _cross(process, profiles, start, nodes, times, smooth)
            finer = _refine(nodes, errors)
            if finer.size == nodes.size or finer.size > limit:
                break
            nodes = finer
        if errors.sum() > 1e-6 and (finer.size > nodes.size):
            raise MsengineError(
                "the forward equations did not reach their accuracy: a hazard changes too wildly. "
                "Ask for earlier times or less extreme covariates."
            )
        yield Chunk(profiles, (spent if integrated else occupation)[:, back], float(errors.sum()))
        done += profiles.size


def _cross(
    process: Process, profiles: Integers, start: Start, nodes: Floats, times: Floats, smooth: bool
) -> tuple[Floats, Floats, Floats]:
    transitions, cells, quarters = process.transitions, nodes.size - 1, 4 if smooth else 1
    widths = np.diff(nodes)
    points = nodes[:-1, None] + widths[:, None] * np.minimum(
        np.arange(1, quarters + 2) / quarters, 1
    )
    points[:, -2:] = nodes[1:, None]
    before = np.zeros(points.shape, dtype=bool)
    before[:, :-1] = (points[:, :-1] == nodes[1:, None]) & (widths > 0)[:, None]
    t, before = np.r_[nodes[0], points.ravel()][None], np.r_[False, before.ravel()][None]

    risk = np.ones((profiles.size, len(transitions)))
    steps = []
    for k, transition in enumerate(transitions):
        own, rows = transition, profiles
        if factorised := transition.factorised(profiles, np.zeros(profiles.size)):
            (own, risk[:, k]), rows = factorised, profiles[:1]
        cumulative = own.cumulative(t, rows, np.zeros(1), before)
        steps.append(own.increments(cumulative).reshape(-1, cells, quarters + 1))
    stacked = (
        np.stack(np.broadcast_arrays(*steps), -1) if transitions else np.zeros((1, cells, 2, 0))
    )
    flows = _fourth_order(stacked[:, :, :-1]) if smooth else stacked[:, :, :-1]

    slots = np.full(cells, -1)
    slots[np.searchsorted(nodes[1:], times)] = np.arange(times.size)
    occupation, spent = np.empty((2, profiles.size, times.size, process.states))
    errors = np.zeros(cells)
    origin = np.array([transition.origin for transition in transitions], dtype=np.int64)
    target = np.array([transition.target for transition in transitions], dtype=np.int64)
    flows, jumps = np.ascontiguousarray(flows), np.ascontiguousarray(stacked[:, :, -1])
    initial = np.array(start.distribution, dtype=float)
    propagate(initial, origin, target, flows, jumps, risk, widths, slots, occupation, spent, errors)
    return occupation, spent, errors


def _fourth_order(quarters: Floats) -> Floats:
    """From the increments over a cell's quarters, the six parts that `propagate` takes.

    exp((7 A - B) / 6) exp((7 B - A) / 6) matches the Magnus series of two half-steps A and B to
    fourth order. Clipping keeps each a generator, so probabilities stay in [0, 1].
    """
    a, b, c, d = np.moveaxis(quarters, 2, 0)
    parts = []
    for first, second in ((a + b, c + d), (a, b), (c, d)):
        shift = np.clip((first - second) / 6, -first, second)
        parts += [first + shift, second - shift]
    return np.stack(parts, axis=2)


def _refine(nodes: Floats, errors: Floats) -> Floats:
    added = [nodes[1:]]
    for cell in np.flatnonzero(errors > _CELL_TOLERANCE):
        low, high = nodes[cell : cell + 2]
        if high - low > 1e-13 * high and high > 1e-280:
            pieces = int(min(1.3 * (errors[cell] / _CELL_TOLERANCE) ** 0.2 + 1, 16))
            added.append(np.linspace(low, high, pieces + 1)[1:-1])
            if low == 0:  # where a Weibull hazard may be infinite
                added.append(high / pieces * 0.5 ** np.arange(1, pieces + 1))
    return np.r_[nodes[0], np.unique(np.concatenate(added))]
