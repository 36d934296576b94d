"""Each transition's hazard on its own clock. That of a population is the mean over those at risk."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from msengine._types import Floats, Integers
from msengine.model._beginnings import by_initial_state, from_the_origin
from msengine.model._curves import Curves
from msengine.model._process import moves_of, process_of
from msengine.model._question import Question
from msengine.numerics._times import snap
from msengine.predict._process import Move, Process
from msengine.predict._solve import chance_of_state, mean_entries

_VALUES_PER_CHUNK = 2_000_000
_CELLS, _MOST_JUMPS = 100, 100


def hazard_curves(question: Question, cumulative: bool) -> Curves:
    model, size = question.model, question.profiles.rows.size
    averaged = question.profiles.weights is not None
    values = np.zeros((1 if averaged else size, question.times.size, len(model.transitions)))
    curve = _gathered if cumulative else _rate
    for k, move in enumerate(moves_of(model, question.phases)):
        entered = float(question.start.entered[move.origin])
        if averaged and size > 1 and model.designs[k].columns:
            values[0, :, k] = (_mean_gathered if cumulative else _mean_rate)(question, k)
        else:
            for rows in _chunks(len(values), question.times.size):
                values[rows, :, k] = curve(move, question.times, rows, entered)
    return Curves(values, "", 0.0)


def _chunks(profiles: int, times: int) -> list[Integers]:
    step = max(_VALUES_PER_CHUNK // times, 1)
    return np.split(np.arange(profiles), range(step, profiles, step))


def _gathered(move: Move, t: Floats, rows: Integers, entered: float) -> Floats:
    if move.reset:
        return move.cumulative(t[None] + entered, rows, np.array([entered]))
    return move.cumulative(snap(t, move.jumps)[None], rows, np.zeros(1), entry_time=entered)


def _rate(move: Move, t: Floats, rows: Integers, entered: float) -> Floats:
    result = np.zeros((1, 1))
    for phase in move.phases:
        rate = move.hazard.rate(t[None], phase.covariates(rows, np.full(rows.size, entered)))
        current = (t + entered * move.reset > phase.start) | (phase.start == 0)
        result = np.where(current, rate, result)
    return result


def _mean_rate(question: Question, transition: int) -> Floats:
    times, back = np.unique(question.times, return_inverse=True)
    # At its very start a later state is empty; an instant on, it holds the first to arrive.
    when = np.maximum(times, question.start.time + 1e-9 * (question.model.follow_up or 1.0))
    sums = np.zeros((2, times.size))
    for process, rows, at_risk in _at_risk(question, transition, when):
        move = process.moves[transition]
        rates = _rate(move, times, rows, float(question.start.entered[move.origin]))
        sums += (at_risk * rates).sum(axis=0), at_risk.sum(axis=0)
    return (sums[0] / sums[1])[back]


def _mean_gathered(question: Question, transition: int) -> Floats:
    """Summed over cells that do not depend on the times asked for; each of those ends a part of one."""
    move = moves_of(question.model, question.phases)[transition]
    begin, before = 0.0 if move.reset else question.start.time, np.zeros(1)
    if begin > 0:
        earlier = replace(from_the_origin(question), times=np.array([begin]))
        before = _mean_gathered(earlier, transition)
    asked = snap(question.times, move.jumps)
    nodes = _nodes(move, begin, asked.max(), question.model.follow_up or 1.0)
    times, last_node = np.union1d(nodes, asked), np.searchsorted(nodes, asked, side="right") - 1
    low = np.searchsorted(times, np.r_[nodes[:-1], nodes[last_node]])
    high = np.searchsorted(times, np.r_[nodes[1:], asked])
    is_instant = times[high] - times[low] <= 1e-6 * times[high]
    sums = np.zeros((4, low.size))
    for process, rows, at_risk in _at_risk(question, transition, times):
        own = process.moves[transition]
        entered = float(question.start.entered[own.origin])
        steps = {}
        for rival in (m for m in process.leaving(own.origin) if m.reset == own.reset):
            gathered = np.minimum(_gathered(rival, times, rows, entered), 1e100)
            steps[rival] = gathered[:, high] - gathered[:, low]
        total = np.maximum(sum(steps.values()), 1e-300)
        # Those who arrive within a cell are at risk for half of it, and not at a jump.
        arrived = np.maximum(at_risk[:, high] - at_risk[:, low] * np.exp(-total), 0.0)
        weights = at_risk[:, low] + arrived * np.exp(np.minimum(total, 2) / 2) / 2 * ~is_instant
        leaving = -weights * np.expm1(-total)
        parts = (
            weights * np.exp(-total),
            leaving,
            leaving * steps[own] / total,
            weights * steps[own],
        )
        sums += np.sum(parts, axis=1)
    stay, leave, by_this_move, plain = sums
    with np.errstate(all="ignore"):
        exact = np.log1p(leave / stay) * by_this_move / leave
    cells = np.where(np.isfinite(exact), exact, plain / (stay + leave))
    return (
        before + np.r_[0.0, np.cumsum(cells[: nodes.size - 1])][last_node] + cells[nodes.size - 1 :]
    )


def _nodes(move: Move, begin: float, end: float, follow_up: float) -> Floats:
    doublings = np.log2(max(end / follow_up, 1.0))
    beyond = 2 ** (np.arange(1, min(int(16 * doublings), 1000) + 1) / 16)
    within = np.r_[0.5 ** np.arange(7, 20), np.linspace(0, 1, _CELLS + 1)]
    jumps = move.jumps if move.jumps.size <= _MOST_JUMPS else np.empty(0)
    nodes = np.r_[follow_up * np.r_[within, beyond], jumps * (1 - 1e-7), jumps, begin]
    nodes = np.unique(snap(nodes, move.jumps))
    return np.unique(np.r_[begin, nodes[(nodes > begin) & (nodes <= end)]])


def _at_risk(
    question: Question, transition: int, times: Floats
) -> Iterator[tuple[Process, Integers, Floats]]:
    """Some profiles at a time, with their weights at ascending times on the transition's clock."""
    model = question.model
    state, reset = model.graph.edges[transition][0], model.transitions[transition].clock == "reset"
    for part, share in by_initial_state(question):
        process, start = process_of(model, part.phases), part.start
        assert part.profiles.weights is not None
        weights = share * part.profiles.weights[:, None] / part.profiles.weights.sum()
        if reset:
            end = np.array([max(model.follow_up or 0.0, 2 * start.time)])
            chunks = _waiting(process, state, times, float(start.entered[state]))
            present = weights * mean_entries(process, start, end, state, model.seed)
        else:
            chunks, present = chance_of_state(process, start, times, state, model.seed), weights
        for rows, chance in chunks:
            # Where nobody would be at risk, the mean falls back to one over all subjects.
            yield process, rows, present[rows] * chance + 1e-250 * weights[rows]


def _waiting(
    process: Process, state: int, times: Floats, entered: float
) -> Iterator[tuple[Integers, Floats]]:
    """The chance of still being in a state so long after entering it."""
    for rows in _chunks(process.profiles, times.size):
        since = np.array([entered])
        gathered = (
            m.cumulative(times[None] + entered, rows, since) for m in process.leaving(state)
        )
        yield rows, np.exp(-sum(gathered, np.zeros((1, 1))))
