"""The renewal equations of a semi-Markov process without cycles.

States are taken in order. Those who enter a state in one cell of a mesh, or at one of its nodes,
form a cohort; each cohort's exits are summed back onto the mesh and feed the later states. Cells
are halved until the answer settles. Where every hazard is a step and the mesh holds every sum of
jump times, the first pass is exact.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from math import isqrt

import numpy as np

from msengine._types import Booleans, Floats, Integers
from msengine.numerics import compiled
from msengine.numerics._times import snap
from msengine.predict._fixed_waits import gone_after_fixed_waits, has_fixed_waits
from msengine.predict._mesh import abrupt_times, graded_times, is_pure_step
from msengine.predict._process import Move, Process
from msengine.predict._query import Chunk, Start

TOLERANCE = 3e-6
_MOST_CELLS = 6_000
_MOST_CELLS_IF_LINEAR = 20_000
_MOST_STEPS_FOR_A_MEAN = 10**9
_VALUES_PER_BLOCK = 400_000
_NEGLIGIBLE = 1e-14


class NotSolvable(Exception):
    """The process has a cycle, or too many jumps or profiles for a mesh."""


@dataclass(frozen=True)
class _Problem:
    process: Process
    start: Start
    times: Floats
    order: list[int]
    integrated: bool

    def is_last_wait(self, state: int) -> bool:
        """One way out, to a state that is never left: then only the asked times matter.

        For time spent that needs a wait whose law is the same at every entry: the area under the
        exits is then the area under the entries, delayed by the wait.
        """
        moves = self.process.leaving(state)
        last = len(moves) == 1 and not self.process.leaving(moves[0].target)
        return last and (not self.integrated or moves[0].is_same_at_every_entry)


def solve_renewal(
    process: Process, start: Start, times: Floats, integrated: bool, for_a_mean: bool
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
    if quadratic and for_a_mean:
        # Each profile costs cells squared, while one set of sampled paths serves a whole mean.
        most = min(most, isqrt(_MOST_STEPS_FOR_A_MEAN // process.profiles))
    nodes = np.unique(np.r_[nodes[nodes <= times[-1]], times])
    only_steps = all(is_pure_step(move) for move in process.moves)
    # Without an exact mesh, only the entries into a state that is a last wait need be exact.
    exact = only_steps and (complete or not quadratic)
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
    process = problem.process
    asked = np.searchsorted(nodes, problem.times)
    net = np.zeros((process.states, profiles.size, 2 * nodes.size - 1))
    net[:, :, 0] = problem.start.distribution[:, None]
    result = np.zeros((process.states, profiles.size, asked.size))
    for state in problem.order:
        mass, moves = net[state].copy(), process.leaving(state)
        if problem.is_last_wait(state):
            # Those in the state from the start may have waited already, so they are followed apart.
            later, mass[:, 1:] = np.pad(mass[:, 1:], ((0, 0), (1, 0))), 0
            if problem.integrated:
                later[:, 1::2], later[:, ::2] = _areas(nodes, np.cumsum(later, axis=1)), 0
            gone = _gone_by(problem, moves[0], profiles, nodes, later)
            result[state] -= gone
            result[moves[0].target] += gone
        exits = _exits(
            problem.start, moves, profiles, nodes, level, mass, _exit_slots(moves, nodes)
        )
        for move, flow in zip(moves, exits, strict=True):
            net[state] -= flow
            net[move.target] += flow
    occupation = np.cumsum(net, axis=2)
    if problem.integrated:
        spent = np.cumsum(_areas(nodes, occupation), axis=2)
        result += np.pad(spent, ((0, 0), (0, 0), (1, 0)))[:, :, asked]
    else:
        result += occupation[:, :, 2 * asked]
    return np.moveaxis(result, 0, 2)


def _exit_slots(moves: list[Move], nodes: Floats) -> Integers:
    """The slots in which anyone can leave along these moves."""
    if all(is_pure_step(move) and not move.reset for move in moves):
        return 2 * np.flatnonzero(np.isin(nodes, np.concatenate([move.jumps for move in moves])))
    return np.arange(1, 2 * nodes.size - 1, 1 if any(move.jumps.size for move in moves) else 2)


def _areas(nodes: Floats, by_slot: Floats) -> Floats:
    return np.diff(nodes) * (by_slot[..., :-1:2] + by_slot[..., 1::2]) / 2


def _gone_by(
    problem: _Problem, move: Move, profiles: Integers, nodes: Floats, mass: Floats
) -> Floats:
    """How much of the `mass` that enters a last wait has left it by each asked time."""
    asked = np.searchsorted(nodes, problem.times)
    gone = np.zeros((profiles.size, asked.size))
    if has_fixed_waits(move):
        gone += gone_after_fixed_waits(nodes[asked], move, profiles, nodes, mass[:, 1::2])
        mass = mass * (np.arange(mass.shape[1]) % 2 == 0)
    flow = _exits(problem.start, [move], profiles, nodes, 0, mass, np.unique(2 * asked))[0]
    return gone + np.cumsum(flow, axis=1)[:, 2 * asked]


def _exits(
    start: Start,
    moves: list[Move],
    profiles: Integers,
    nodes: Floats,
    level: int,
    mass: Floats,
    ends: Integers,
) -> Floats:
    """The flow along each move of the `mass` that enters in each slot, gathered in the slots `ends`."""
    flows = np.zeros((len(moves), *mass.shape))
    cohorts = np.flatnonzero(mass.max(axis=0) > _NEGLIGIBLE / mass.shape[1])
    began, mass = (nodes[cohorts // 2] + nodes[(cohorts + 1) // 2]) / 2, mass[:, cohorts]
    entered = np.where(cohorts == 0, start.entered[moves[0].origin], began)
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
