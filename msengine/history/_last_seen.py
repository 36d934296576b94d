"""Histories as recorded at visits: each move on the day that it was seen."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from msengine._errors import MsengineWarning
from msengine._types import Floats, Integers
from msengine.history._cohort import Cohort
from msengine.history._history import History
from msengine.history._layout import NO_MOVE
from msengine.history._recorded import shortest_paths
from msengine.history._rules import Episodes


def warn_as_recorded(what: str) -> None:
    warnings.warn(
        f"{what} takes each move to happen on the day that it was recorded, so it describes the "
        "records and not the disease. For states seen at visits, use `turnbull` or `prevalence`.",
        MsengineWarning,
        stacklevel=3,
    )


class RecordedHistory(History):
    """The history of states seen at visits, which says so whenever it is asked for an estimate."""

    def counts(self, *arguments: Any, **keywords: Any) -> xr.Dataset:
        warn_as_recorded("`counts`")
        return super().counts(*arguments, **keywords)

    def aalen_johansen(self, *arguments: Any, **keywords: Any) -> xr.Dataset:
        warn_as_recorded("`aalen_johansen`")
        return super().aalen_johansen(*arguments, **keywords)

    def landmark(self, time: float, state: str) -> History:
        warn_as_recorded("`landmark`")
        return super().landmark(time, state)


def is_delayed(cohort: Cohort, states: tuple[int, ...]) -> bool:
    """Whether entry into these states can be recorded at another time than it happened."""
    return cohort.visits is not None and not cohort.visits.exact[list(states)].all()


def entry_intervals(cohort: Cohort, states: tuple[int, ...]) -> tuple[Floats, Floats]:
    """Per subject, the (after, by] in which some states were entered. Unseen, `by` is infinite."""
    visits = cohort.visits
    assert visits is not None
    inside = np.isin(np.arange(visits.exact.size), states)
    begun, by = visits.time[visits.first], np.full(cohort.size, np.inf)
    there = ~visits.possible[:, ~inside].any(axis=1)
    np.minimum.at(by, visits.subject[there], visits.time[there])
    onward = inside | cohort.graph.reaches[inside].any(axis=0)
    clear = ~visits.possible[:, onward].any(axis=1) & (visits.time < by[visits.subject])
    after = np.nextafter(begun, -np.inf)
    np.maximum.at(after, visits.subject[clear], visits.time[clear])
    # An exact entry dates the event, unless one of the other states may have come before it.
    unseen = cohort.graph.reaches[inside & ~visits.exact].any(axis=0)
    dated = visits.entry & (visits.time == by[visits.subject]) & ~(visits.possible @ unseen)
    after[visits.subject[dated]] = np.nextafter(visits.time[dated], -np.inf)
    return after, by


def seen_states(cohort: Cohort) -> Integers:
    """Each visit's state. A label of several shows none (`NO_MOVE`), unless it rules out the one
    last seen: then it shows the nearest that it allows."""
    visits = cohort.visits
    assert visits is not None
    known = visits.possible.sum(axis=1) == 1
    state = np.where(known, visits.possible.argmax(axis=1), NO_MOVE)
    state[visits.first & ~known] = cohort.first_state[~known[visits.first]]
    doubtful = np.flatnonzero(state == NO_MOVE)
    before = carried_forward(state)[doubtful]
    moved = ~visits.possible[doubtful, before]
    length = shortest_paths(cohort.graph, visits.exact)[0][before[moved]]
    state[doubtful[moved]] = np.where(visits.possible[doubtful[moved]], length, np.inf).argmin(1)
    return state


def carried_forward(state: Integers) -> Integers:
    return state[np.maximum.accumulate(np.where(state == NO_MOVE, 0, np.arange(state.size)))]


def last_seen(cohort: Cohort) -> Cohort:
    """Panel data with each state held until another is seen."""
    assert cohort.visits is not None
    return from_records(cohort, cohort.visits.subject, cohort.visits.time, seen_states(cohort))


def from_records(cohort: Cohort, subject: Integers, time: Floats, state: Integers) -> Cohort:
    """These subjects with another history, from records sorted by subject and time.

    A record without a state (`NO_MOVE`) only extends the follow-up. The graph gains the moves that
    skip a state.
    """
    state = carried_forward(state)
    latest = np.r_[(np.diff(subject) != 0) | (np.diff(time) > 0), True]
    subject, time, state = subject[latest], time[latest], state[latest]
    first = np.diff(subject, prepend=-1) != 0
    needed = first | np.roll(first, -1) | (state != np.roll(state, 1))
    subject, time, state, first = subject[needed], time[needed], state[needed], first[needed]
    at = np.flatnonzero(~first[1:] & ~cohort.graph.absorbing[state[:-1]])
    origin, moved = state[at], state[at + 1] != state[at]
    rows = Episodes(
        subject[at],
        cohort.first_row[subject[at]],
        time[at],
        time[at + 1],
        origin,
        np.where(moved, state[at + 1], NO_MOVE),
        time[at],
    )
    seen = np.zeros(cohort.graph.index.shape, dtype=bool)
    seen[origin[moved], rows.target[moved]] = True
    skips = [(a, b) for a, b in np.argwhere(seen & (cohort.graph.index < 0)).tolist()]
    return replace(
        cohort,
        graph=replace(cohort.graph, edges=(*cohort.graph.edges, *skips)),
        rows=rows,
        first_time=time[first],
        first_state=state[first],
        first_origin=state[first],
        follow_up={},
        visits=None,
    )
