"""Answering a question: from a model to a process, through a solver, to arrays."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from msengine._types import Floats, Integers
from msengine.data._design import Design
from msengine.data._profiles import Profiles, design_matrix
from msengine.model._model import Model
from msengine.model._question import Question
from msengine.numerics._times import snap
from msengine.predict._process import (
    NO_COVARIATES,
    Covariates,
    FixedCovariates,
    Move,
    Phase,
    Process,
    as_intensities,
)
from msengine.predict._solve import solve

_VALUES_PER_CHUNK = 2_000_000


@dataclass(frozen=True, eq=False)
class _CovariatesAtEntry:
    design: Design
    profiles: Profiles
    uses_entry_time = True

    def __call__(self, profiles: Integers, entered: Floats) -> Floats:
        which = profiles if self.profiles.rows.size > 1 else 0 * profiles
        return design_matrix(self.design, self.profiles, which, entered)


def _covariates(design: Design, profiles: Profiles) -> Covariates:
    if design.formula.uses_entry_time:
        return _CovariatesAtEntry(design, profiles)
    if not design.columns:
        return NO_COVARIATES
    everyone = np.arange(profiles.rows.size)
    return FixedCovariates(design_matrix(design, profiles, everyone, np.zeros(everyone.size)))


def moves_of(model: Model, phases: dict[float, Profiles]) -> list[Move]:
    moves = []
    for fitted, edge in zip(model.transitions, model.graph.edges, strict=True):
        design = fitted._design
        own = list(phases.items()) if design.columns else [(0.0, phases[0.0])]
        schedule = tuple(Phase(start, _covariates(design, profiles)) for start, profiles in own)
        moves.append(Move(fitted.name, *edge, fitted.hazard, fitted.clock == "reset", schedule))
    return moves


def process_of(model: Model, phases: dict[float, Profiles]) -> Process:
    moves = as_intensities(moves_of(model, phases))
    return Process(len(model.graph.states), moves, phases[0.0].rows.size)


@dataclass(frozen=True)
class Curves:
    """`values` is (profile, time, column), with one profile for an average."""

    values: Floats
    method: str
    error: float


def state_curves(
    question: Question, absorbing: Sequence[int] = (), integrated: bool = False
) -> Curves:
    """The chance of being in each state, or the time spent there, with some made absorbing."""
    model = question.model
    times, back = np.unique(question.times, return_inverse=True)
    averaged = question.profiles.weights is not None
    size = 1 if averaged else question.profiles.rows.size
    values = np.zeros((size, times.size, len(model.graph.states)))
    method, error = "", 0.0
    for part, share in by_initial_state(question):
        process = process_of(model, part.phases).stopped_in(absorbing)
        weights = part.profiles.weights
        method, chunks = solve(process, part.start, times, integrated, weights, model.seed)
        for chunk in chunks:
            if weights is None:
                values[chunk.profiles] = chunk.values
            else:
                values += share * np.tensordot(
                    weights[chunk.profiles] / weights.sum(), chunk.values, 1
                )
            error = max(error, chunk.error)
    values = np.clip(values, 0, None if integrated else 1)
    return Curves(
        values if np.array_equal(times, question.times) else values[:, back], method, error
    )


def by_initial_state(question: Question) -> Iterator[tuple[Question, float]]:
    """Covariates go with the initial state, so each state is averaged over its own subjects."""
    states, distribution = question.profiles.states, question.start.distribution
    if states is None:
        yield question, 1.0
        return
    for state in np.flatnonzero(distribution):
        members = np.flatnonzero(states == state) if state in states else np.arange(states.size)
        phases = {time: profiles.take(members) for time, profiles in question.phases.items()}
        start = replace(question.start, distribution=np.eye(distribution.size)[state])
        yield replace(question, start=start, phases=phases), float(distribution[state])


def endpoint_curves(question: Question, integrated: bool = False) -> Curves:
    """The chance of not yet having reached each endpoint, or the time spent before it."""
    solved: dict[tuple[int, ...], Curves] = {}
    model, columns = question.model, []
    for states in model.endpoints.values():
        can_leave = any(a in states and b not in states for a, b in model.graph.edges)
        absorbing = states if can_leave else ()
        if absorbing not in solved:
            solved[absorbing] = state_curves(question, absorbing, integrated)
        columns.append(np.delete(solved[absorbing].values, states, axis=2).sum(axis=2))
    worst = max(solved.values(), key=lambda curves: curves.error)
    return replace(worst, values=np.clip(np.stack(columns, axis=2), 0, None if integrated else 1))


def incidence_curves(question: Question) -> Curves:
    """The chance of having been in each state."""
    plain = state_curves(question)
    values, error = plain.values.copy(), plain.error
    for state in np.flatnonzero(~question.model.graph.absorbing).tolist():
        stopped = state_curves(question, [state])
        values[:, :, state], error = stopped.values[:, :, state], max(error, stopped.error)
    return Curves(values, plain.method, error)


def hazard_curves(question: Question, cumulative: bool) -> Curves:
    """Each transition's hazard on its own clock."""
    weights, size = question.profiles.weights, question.profiles.rows.size
    moves = moves_of(question.model, question.phases)
    values = np.zeros((size if weights is None else 1, question.times.size, len(moves)))
    curve: Callable[[Move, Floats, Integers, float], Floats] = _gathered if cumulative else _rate
    step = max(_VALUES_PER_CHUNK // question.times.size, 1)
    for k, move in enumerate(moves):
        entered = float(question.start.entered[move.origin])
        for rows in np.split(np.arange(size), range(step, size, step)):
            found = curve(move, question.times[None], rows, entered)
            found = np.broadcast_to(found, (rows.size, question.times.size))
            if weights is None:
                values[rows, :, k] = found
            else:
                values[0, :, k] += weights[rows] @ found / weights.sum()
    return Curves(values, "", 0.0)


def _gathered(move: Move, t: Floats, rows: Integers, entered: float) -> Floats:
    if move.reset:
        return move.cumulative(t + entered, rows, np.array([entered]))
    return move.cumulative(snap(t, move.jumps), rows, np.zeros(1), entry_time=entered)


def _rate(move: Move, t: Floats, rows: Integers, entered: float) -> Floats:
    result = np.zeros((1, 1))
    for phase in move.phases:
        rate = move.hazard.rate(t, phase.covariates(rows, np.full(rows.size, entered)))
        current = (t + entered * move.reset > phase.start) | (phase.start == 0)
        result = np.where(current, rate, result)
    return result
