"""One row per subject, with one event or competing causes."""

from typing import Protocol, Self

import numpy as np
from pydantic import model_validator

from msengine._text import listing
from msengine._types import Floats, Integers
from msengine.files._cells import code
from msengine.history._layout import NO_MOVE, Layout, Stays
from msengine.history._layouts.between import seen_between
from msengine.history._layouts.bounds import StateTimes
from msengine.history._layouts.labels import censoring_labels, state_position
from msengine.history._records import Records, ledger_of
from msengine.spec._data import Outcome, Status, require_one_status
from msengine.spec._graph import Graph
from msengine.spec._section import Column, KeyProblem, Name, Names
from msengine.spec._sightings import Coarsening


class StatusKeys(Protocol):
    """The keys that say how a row ends."""

    @property
    def event(self) -> Status | None: ...
    @property
    def censored(self) -> Status | None: ...
    @property
    def causes(self) -> dict[str, list[str]] | None: ...


class SurvivalKeys(Coarsening):
    time: Column
    """Time from the origin to the event or to censoring."""
    event: Status | None = None
    """Yes means the event happened. With competing causes: the state, or its number from 1."""
    censored: Status | None = None
    """Yes means censored."""
    causes: dict[Name, Names] | None = None
    """For each state, the values of `event` that lead to it. Others mean censored."""
    entry: Column | None = None
    """When observation began, for delayed entry."""
    after: Column | None = None
    """When the subject was last seen free of the event, which then lies in (after, time]. An empty
    time is a censoring at `after`, so a single event needs no status."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.after or self.event or self.censored or self.causes:
            check_status_keys(self)
        return self


class SurvivalLayout(Layout):
    """A row is a subject, with one event or competing causes."""

    name = "survival"
    Keys = SurvivalKeys

    def read(self, records: Records, keys: SurvivalKeys, graph: Graph) -> Stays:
        records.require_one_row_each()
        columns = [*filter(None, (keys.time, keys.entry, keys.after))]
        times = dict(zip(columns, records.times(*columns), strict=True))
        stop = times[keys.time]
        if keys.after:
            stop = np.where(np.isnan(stop), times[keys.after], stop)
        start = times[keys.entry] if keys.entry else np.zeros(len(records))
        records.require_times({keys.time: stop} | ({keys.entry: start} if keys.entry else {}))
        if any(origin != 0 for origin, _ in graph.edges):
            raise KeyProblem(
                ("layout",),
                f"with one row and one time per subject, every transition leaves the first state, "
                f"'{graph.states[0]}'. List the initial state first, or use another layout.",
            )
        row, target = np.arange(len(records)), _targets(records, keys, graph, times[keys.time])
        if not (keys.after or keys.scans or keys.rounded):
            return Stays(row, start, stop, np.zeros_like(target), target)
        states = np.arange(len(graph.states))
        given = StateTimes(row, np.outer(stop, states > 0), target[:, None] == states, start)
        if keys.after:
            given.after = dict.fromkeys(range(1, states.size), (keys.after, times[keys.after]))
        return seen_between(records, keys, graph, given)


def _targets(records: Records, keys: SurvivalKeys, graph: Graph, time: Floats) -> Integers:
    if len(graph.states) == 2 and not (keys.event or keys.censored):
        if not np.isnan(time).any():
            text = f"'{keys.time}' is never empty, so every subject has the event."
            records.remark(f"{text} If some times are censored, give `event` or `censored`.", True)
        return np.where(np.isnan(time), NO_MOVE, 1)
    target = read_targets(records, keys, graph, keys.time)
    problem = f"an event, but no time in '{keys.time}'"
    records.reject(np.isnan(time) & (target != NO_MOVE), problem, "Fill it in")
    return target


def check_status_keys(keys: StatusKeys) -> None:
    require_one_status(keys.event, keys.censored)
    if keys.causes and (keys.event is None or keys.event.values):
        raise KeyProblem(("causes",), "needs `event` to be a plain column name.")


def read_targets(records: Records, keys: StatusKeys, graph: Graph, time: str) -> Integers:
    """The state that each row moves to from the first, at the time in the column `time`."""
    if len(graph.states) == 2 and not keys.causes:
        outcome = Outcome(time=time, event=keys.event, censored=keys.censored)
        return np.where(records.happened(outcome), 1, NO_MOVE)
    return _causes(records, keys, graph)


def _causes(records: Records, keys: StatusKeys, graph: Graph) -> Integers:
    example = f"`causes: {{{graph.states[1]}: [1], ...}}`"
    if keys.event is None or keys.event.values:
        raise KeyProblem(("event",), f"with competing causes, give a column here and {example}.")
    column = keys.event.column
    named = [value for values in keys.causes.values() for value in values] if keys.causes else []
    found = list(ledger_of(records).table.choices(column, named or graph.states).categories)
    if keys.causes:
        meanings = _listed_causes(records, keys.causes, graph, found)
    else:
        meanings = censoring_labels(graph) | {s: at or NO_MOVE for at, s in enumerate(graph.states)}
        known = {code(label) for label in meanings}
        numbered = any(code(state).isdigit() for state in graph.states)
        if not numbered and not all(code(label) in known for label in found):
            meanings = {str(at): at or NO_MOVE for at in range(len(graph.states))}
            reading = listing(f"{at} {state}" for at, state in enumerate(graph.states) if at)
            records.remark(f"'{column}' is read as 0 censored, {reading} (`causes`).")
    target = records.lookup(column, meanings, f"Say what the values mean, as in {example}.")
    records.reject(np.isnan(target), f"no status in '{column}'", "Fill it in")
    return np.nan_to_num(target, nan=NO_MOVE).astype(np.int64)


def _listed_causes(
    records: Records, causes: dict[str, list[str]], graph: Graph, found: list[str]
) -> dict[str, int]:
    listed: dict[str, int] = {}
    for state, values in causes.items():
        for value in values:
            if code(value) in listed:
                raise KeyProblem(("causes", state), f"'{value}' is given twice. Keep one.")
            listed[code(value)] = state_position(state, graph, ("causes", state))
    others = [label for label in found if code(label) not in listed]
    if others:
        records.remark(
            f"Read as censored, being under no cause: {listing(others)}.", len(others) > 1
        )
    return dict.fromkeys(others, NO_MOVE) | listed
