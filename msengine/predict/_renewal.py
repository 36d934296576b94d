"""The renewal equations of a semi-Markov process without cycles.

States are taken in order. Those who enter a state in one cell of a mesh, or at one of its nodes,
form a cohort; each cohort's exits are summed back onto the mesh and feed the later states. Cells
are halved until the answer settles. Where every hazard is a step and the mesh holds every sum of
jump times, the first pass is exact.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from msengine._types import Booleans, Floats, Integers
from msengine.numerics import compiled
from msengine.numerics._times import snap
from msengine.predict._fixed_waits import exits_after_fixed_waits, has_fixed_waits
from msengine.predict._mesh import abrupt_times, graded_times, is_pure_step
from msengine.predict._process import Move, Process
from msengine.predict._query import Chunk, Start

TOLERANCE = 3e-6
_MOST_CELLS = 6_000
_MOST_CELLS_IF_LINEAR = 20_000
_VALUES_PER_BLOCK = 400_000
_NEGLIGIBLE = 1e-14


class NotSolvable(Exception):
    """The process has a cycle, or too many jumps for a mesh."""


@dataclass(frozen=True)
class _Problem:
    process: Process
    start: Start
    times: Floats
    order: list[int]
    integrated: bool

    def is_last_wait(self, state: int) -> bool:
        """One way out, to a state that is never left: then only the asked times matter."""
        moves = self.process.leaving(state)
        return not self.integrated and len(moves) == 1 and not self.process.leaving(moves[0].target)


def solve_renewal(
    process: Process, start: Start, times: Floats, integrated: bool
) -> Iterator[Chunk]:
    """Raises `NotSolvable` at once, or gives the chunks."""
    if (order := process.order()) is None:
        raise NotSolvable
    nodes, complete = abrupt_times(process, start, times[-1], order)
    times = np.maximum(snap(times, nodes), start.time)
    problem = _Problem(process, start, times, order, integrated)
    entered = {move.target for move in process.moves}
    quadratic = any(state in entered and not problem.is_last_wait(state) for state in order)
    most = _MOST_CELLS if quadratic else _MOST_CELLS_IF_LINEAR
    nodes = np.unique(np.r_[nodes[nodes <= times[-1]], times])
    only_steps = all(is_pure_step(move) for move in process.moves)
    # Without an exact mesh, only the entries into a state that is a last wait need be exact.
    exact = only_steps and (complete or not (quadratic or integrated))
    if not exact:
        nodes = np.unique(np.r_[nodes, snap(graded_times(process, start, times), nodes)])
    if quadratic and nodes.size > (2 * most if exact else most):
        raise NotSolvable
    return _chunks(problem, nodes, exact, most)


def _chunks(problem: _Problem, nodes: Floats, exact: bool, most: int) -> Iterator[Chunk]:
    everyone = np.arange(problem.process.profiles)
    size = max(8 * _VALUES_PER_BLOCK // (max(nodes.size, most) * problem.process.states), 1)
    span = problem.times[-1] - problem.start.time
    unit = span if problem.integrated and span else 1.0
    for profiles in np.split(everyone, range(size, everyone.size, size)):
        mesh, error = nodes, 0.0
        best = plain = _pass(problem, profiles, mesh, 0)
        for level in range(1, 1 if exact else 12):
            mesh = np.unique(np.r_[mesh, (mesh[1:] + mesh[:-1]) / 2])
            coarser, plain = plain, _pass(problem, profiles, mesh, level)
            earlier, best = best, plain + (plain - coarser) / 3  # the error is of second order
            error = float(np.abs(best - earlier).max())
            if error <= TOLERANCE * unit or mesh.size > most:
                break
        yield Chunk(profiles, best, error)


def _pass(problem: _Problem, profiles: Integers, nodes: Floats, level: int) -> Floats:
    """Slot 0 is the start; slot 2i - 1 is the open cell before node i, and slot 2i that node."""
    process, start = problem.process, problem.start
    slot_times = np.empty(2 * nodes.size - 1)
    slot_times[::2], slot_times[1::2] = nodes, (nodes[1:] + nodes[:-1]) / 2
    net = np.zeros((process.states, profiles.size, slot_times.size))
    net[:, :, 0] = start.distribution[:, None]
    for state in problem.order:
        mass = net[state].copy()
        moves = process.leaving(state)
        if problem.is_last_wait(state) and has_fixed_waits(moves[0]):
            flow = exits_after_fixed_waits(problem.times, moves[0], profiles, nodes, mass[:, 1::2])
            net[state] -= flow
            net[moves[0].target] += flow
            mass[:, 1::2] = 0
        slots = np.flatnonzero(mass.max(axis=0) > _NEGLIGIBLE / slot_times.size)
        entered = np.where(slots == 0, start.entered[state], slot_times[slots])
        exits = _exits(
            problem, moves, profiles, nodes, level, slot_times[slots], entered, mass[:, slots]
        )
        for move, flow in zip(moves, exits, strict=True):
            net[state] -= flow
            net[move.target] += flow
    occupation = np.cumsum(net, axis=2)
    asked = np.searchsorted(nodes, problem.times)
    if not problem.integrated:
        return np.moveaxis(occupation[:, :, 2 * asked], 0, 2)
    areas = np.diff(nodes) * (occupation[:, :, :-1:2] + occupation[:, :, 1::2]) / 2
    return np.moveaxis(
        np.pad(np.cumsum(areas, axis=2), ((0, 0), (0, 0), (1, 0)))[:, :, asked], 0, 2
    )


def _exits(
    problem: _Problem,
    moves: list[Move],
    profiles: Integers,
    nodes: Floats,
    level: int,
    began: Floats,
    entered: Floats,
    mass: Floats,
) -> Floats:
    """The flow along each move in each slot, from cohorts that are followed since `began`."""
    flows = np.zeros((len(moves), profiles.size, 2 * nodes.size - 1))
    if problem.is_last_wait(moves[0].origin):
        ends = np.unique(2 * np.searchsorted(nodes, problem.times))
    else:
        ends = np.arange(1, flows.shape[2], 1 if any(move.jumps.size for move in moves) else 2)
    waits = _own_waits(moves, nodes[-1] - nodes[0], level)
    shared = all(move.factorised(profiles, np.full(profiles.size, nodes[-1])) for move in moves)
    per_cohort = (ends.size + waits.size) * (1 if shared else profiles.size) + profiles.size
    size = max(_VALUES_PER_BLOCK // (per_cohort * len(moves)), 1)
    for block in (
        np.split(np.arange(began.size), range(size, began.size, size)) if began.size else ()
    ):
        later = ends[nodes[(ends + 1) // 2] > began[block[0]]]
        if not later.size:
            break
        t, slots = _followed_to(nodes, later, began[block], entered[block, None] + waits)
        steps, risk = _increments(
            moves, profiles, entered[block], t, slots % 2 == 1, began[block], shared
        )
        _spread(steps, risk, np.ascontiguousarray(mass[:, block]), slots, flows)
    return flows


def _own_waits(moves: list[Move], span: float, level: int) -> Floats:
    """Times since entry at which to look at a cohort, to tell competing moves apart there."""
    waits = [np.empty(0)]
    for move in moves if len(moves) > 1 else ():
        if move.reset:
            waits.append(move.hazard.breaks())
            if not move.hazard.is_piecewise_constant():
                waits.append(span * np.linspace(0, 1, 24 * 2**level + 1)[1:] ** 8 / 4)
    return np.unique(np.concatenate(waits))


def _followed_to(
    nodes: Floats, ends: Integers, began: Floats, own: Floats
) -> tuple[Floats, Integers]:
    """The end of each step of each cohort, and the slot that the step's exits fall in."""
    t, slots = nodes[(ends + 1) // 2][None], ends[None]
    if own.size:
        own = np.clip(own, np.nextafter(nodes[0], np.inf), nodes[-1])
        rows = (began.size, ends.size)
        t = np.c_[own, np.broadcast_to(t, rows)]
        slots = np.c_[2 * np.searchsorted(nodes, own) - 1, np.broadcast_to(slots, rows)]
        order = np.argsort(t, axis=1, kind="stable")
        t, slots = np.take_along_axis(t, order, 1), np.take_along_axis(slots, order, 1)
    return np.maximum(t, began[:, None]), np.array(
        np.broadcast_to(slots, (began.size, t.shape[1])), order="C"
    )


def _increments(
    moves: list[Move],
    profiles: Integers,
    entered: Floats,
    t: Floats,
    before: Booleans,
    began: Floats,
    shared: bool,
) -> tuple[Floats, Floats]:
    """Increments as (moves, 1 or profiles, cohorts, steps); multipliers as (moves, profiles, cohorts)."""
    before = np.c_[np.zeros(began.size, dtype=bool), before & (t > began[:, None])]
    t = np.c_[began, t]
    each, since = np.repeat(profiles, began.size), np.tile(entered, profiles.size)
    risk, steps = np.ones((len(moves), profiles.size, began.size)), []
    for k, move in enumerate(moves):
        if shared and (factorised := move.factorised(each, since)):
            risk[k] = factorised[1].reshape(risk[k].shape)
            gathered = factorised[0].cumulative(t, each[: began.size], entered, before)
        else:
            gathered = move.cumulative(
                np.tile(t, (profiles.size, 1)), each, since, np.tile(before, (profiles.size, 1))
            )
        # Snapping to a jump can put a time a hair past one that follows it.
        gathered = np.maximum.accumulate(gathered, axis=1) if move.jumps.size else gathered
        steps.append(move.increments(gathered).reshape(-1, began.size, t.shape[1] - 1))
    return np.ascontiguousarray(np.broadcast_arrays(*steps)), risk


@compiled
def _spread(steps: Floats, risk: Floats, mass: Floats, slots: Integers, flows: Floats) -> None:
    """Add each cohort's exits to `flows`, sharing them in proportion to the increments."""
    moves, profiles, cohorts = risk.shape
    for profile in range(profiles):
        own = profile if steps.shape[1] > 1 else 0
        for cohort in range(cohorts):
            left = mass[profile, cohort]
            for step in range(steps.shape[3] if left > 0 else 0):
                total = 0.0
                for k in range(moves):
                    total += steps[k, own, cohort, step] * risk[k, profile, cohort]
                if total > 0:
                    leaving = -left * np.expm1(-total)
                    left -= leaving
                    for k in range(moves):
                        share = steps[k, own, cohort, step] * risk[k, profile, cohort] / total
                        flows[k, profile, slots[cohort, step]] += leaving * share
