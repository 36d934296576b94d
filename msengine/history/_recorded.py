"""Visits checked against the graph, and the history that they record if taken at face value."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import shortest_path

from msengine._errors import DataError
from msengine._text import listing
from msengine._types import Booleans, Floats, Integers
from msengine.history._layout import NO_MOVE, Stays
from msengine.history._records import Records, ledger_of
from msengine.history._visits import Visits, unseen_reach
from msengine.spec._graph import Graph

MOST_VISITS_BY_STATES = 200_000_000
# "Just before" a time, as a share of it: above rounding noise, and far below what data can tell.
INSTANT = 1e-6


@dataclass(kw_only=True)
class SeenStays(Stays):
    """The history as recorded, with the `visits` that are fitted. Their subjects are the ledger's."""

    visits: Visits


def require_room(records: Records, visits: int, graph: Graph) -> None:
    if visits * len(graph.states) > MOST_VISITS_BY_STATES:
        raise DataError(
            f"{ledger_of(records).table.name}: {visits:,} visits times {len(graph.states)} states "
            f"is more than {MOST_VISITS_BY_STATES:,}. Use fewer subjects or merge states."
        )


def runs_of_doubt(visits: Visits) -> list[Integers]:
    """The visits with several possible states: those first in a run of such, those second, ..."""
    position = np.arange(visits.time.size)
    doubtful = (visits.possible.sum(axis=1) > 1) & ~visits.first
    depth = (position - np.maximum.accumulate(np.where(doubtful, 0, position)))[doubtful]
    ordered = position[doubtful][np.argsort(depth, kind="stable")]
    return np.split(ordered, np.cumsum(np.bincount(depth)))[1:-1]


def reachable(visits: Visits, graph: Graph) -> Booleans:
    """`possible`, without those of several states that the earlier visits rule out."""
    unseen, states = unseen_reach(graph, visits.exact), visits.possible.copy()
    for at in runs_of_doubt(visits):
        states[at] &= states[at - 1] @ unseen
    return states


def reject_unreachable(records: Records, visits: Visits, graph: Graph) -> None:
    before = np.roll(reachable(visits, graph), 1, axis=0)
    onward = before @ unseen_reach(graph, visits.exact)
    onward[visits.entry] = onward[visits.entry] @ (graph.index >= 0)
    stuck = np.flatnonzero(~visits.first & ~(onward & visits.possible).any(axis=1))
    stuck = stuck[np.unique(visits.subject[stuck], return_index=True)[1]]
    pairs, kind = np.unique(
        np.c_[before[stuck], visits.possible[stuck]], axis=0, return_inverse=True
    )
    for at, pair in enumerate(pairs):
        was, now = np.split(pair, 2)
        origin, target = (
            listing(f"'{graph.states[s]}'" for s in np.flatnonzero(own)) for own in (was, now)
        )
        problem = f"a visit in {target}, which cannot be reached from {origin}"
        remedy = "Correct the states or add a transition"
        if graph.reaches[was][:, now].any():
            problem += " without entering an exact state on the way"
            remedy = "Record when that state was entered"
        these = stuck[kind.ravel() == at]
        records.reject(visits.row[np.r_[these - 1, these]], problem, remedy)


def shortest_paths(graph: Graph, exact: Booleans) -> tuple[Floats, Integers]:
    """Between each two states: the length, and the last state but one. Exact ones are avoided."""
    cost = (graph.index >= 0) * np.where(exact, float(len(exact)), 1.0)
    length, before = shortest_path(cost, return_predecessors=True)
    return length, before.astype(np.int64)


def stays_through(
    visits: Visits, graph: Graph, subject: Integers, row: Integers, time: Floats, state: Integers
) -> SeenStays:
    """Stays from each sighting of a state to the next, sorted by subject and time.

    A move is made when it is seen. Skipped states are passed just before, along a shortest path.
    """
    first = np.diff(subject, prepend=-1) != 0
    alone = np.flatnonzero(first & np.roll(first, -1))
    ends = np.flatnonzero(~first)
    begins, ends = np.r_[ends - 1, alone], np.r_[ends, alone]
    row, start, stop = row[begins], time[begins], time[ends]
    origin, target = state[begins], state[ends]
    step = np.minimum(INSTANT * stop, (stop - start) / len(graph.states))
    before = shortest_paths(graph, visits.exact)[1]
    passed: list[tuple[Integers, Floats, Floats, Integers, Integers]] = []
    while True:
        via = before[origin, target]
        if not (at := np.flatnonzero((via >= 0) & (via != origin))).size:
            break
        passed.append((row[at], stop[at] - step[at], stop[at], via[at], target[at]))
        stop[at] -= step[at]
        target[at] = via[at]
    direct = row, start, stop, origin, np.where(origin == target, NO_MOVE, target)
    row, start, stop, origin, target = map(np.concatenate, zip(direct, *passed, strict=True))
    return SeenStays(row, start, stop, origin, target, visits=visits)
