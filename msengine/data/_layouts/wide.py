"""One row per subject, with a time and a status for each state."""

from dataclasses import replace
from typing import Literal

import numpy as np

from msengine._text import listing
from msengine._types import Booleans, Floats, Integers
from msengine.data._layout import NO_MOVE, Layout, Stays
from msengine.data._layouts.labels import state_position
from msengine.data._records import Records
from msengine.spec._data import Outcome
from msengine.spec._graph import Graph
from msengine.spec._section import Column, KeyProblem, Name, Section


class WideKeys(Section):
    columns: dict[Name, Outcome]
    """For every state but the initial one: when it was entered, or when that was censored."""
    entry: Column | None = None
    """When observation began, for delayed entry."""
    unknown_state: Literal["censor", "carry_forward"] = "censor"
    """Where one possible move is censored before the others: censor there, or go on without it."""


class WideLayout(Layout):
    """A row is a subject, with a time and a status per state."""

    name = "wide"
    Keys = WideKeys

    def read(self, records: Records, keys: WideKeys, graph: Graph) -> Stays:
        records.require_one_row_each()
        listed = [state_position(state, graph, ("columns", state)) for state in keys.columns]
        unlisted = [state for state in graph.states if state not in keys.columns]
        if len(unlisted) != 1:
            problem = f"list every state but the initial one; not listed: {listing(unlisted)}."
            raise KeyProblem(("columns",), problem)
        if graph.recurrent.any():
            problem = "one time per state cannot describe returns to a state. Use `intervals`."
            raise KeyProblem(("layout",), problem)
        names = [outcome.time for outcome in keys.columns.values()] + [keys.entry] * bool(
            keys.entry
        )
        values = records.times(*map(str, names))
        records.require_times(dict(zip(map(str, names), values, strict=True)))
        times = np.full((len(records), len(graph.states)), np.inf)
        happened = np.zeros(times.shape, dtype=bool)
        for state, own, outcome in zip(listed, values, keys.columns.values(), strict=False):
            times[:, state], happened[:, state] = np.nan_to_num(own), records.happened(outcome)
        initial = graph.states.index(unlisted[0])
        stays = _follow(records, keys, graph, times, happened.copy(), initial)
        if keys.entry:
            return replace(_from_entry(records, stays, values[-1]), common_origin=initial)
        if graph.absorbing.sum() == 1:
            final = int(np.argmax(graph.absorbing))
            stays.follow_up = {(final,): (times[:, final], happened[:, final])}
        return stays


def _follow(
    records: Records, keys: WideKeys, graph: Graph, times: Floats, pending: Booleans, initial: int
) -> Stays:
    """Walk every subject through their events in order of time; `pending` ones are still unused."""
    row = np.arange(len(records))
    state, now = np.full(row.size, initial), np.zeros(row.size)
    parts: list[list[Floats]] = []
    while row.size:
        own, possible = times[row], graph.index[state] >= 0
        if parts:
            spent = pending[row] & ~possible & (own <= now[:, None])
            text = "an event at the time of a move, which does not lead to it, is part of that move"
            records.count("simultaneous_events", row[spent.any(axis=1)], text)
            pending[row] &= ~spent
        event_times = np.where(pending[row], own, np.inf)
        stop = event_times.min(axis=1)
        # Of events at one time, the first listed of those that can follow; else any, to be refused.
        target = np.argmax((event_times == stop[:, None]) * (1 + possible), axis=1)
        censoring = possible & ~pending[row]
        first_lost = np.maximum(np.where(censoring, own, np.inf).min(axis=1), now)
        last_lost = np.maximum(np.where(censoring, own, -np.inf).max(axis=1), now)
        wanted = np.where(np.isfinite(stop), stop, last_lost)
        absorbed, unknown = graph.absorbing[state], first_lost < wanted
        moves = np.isfinite(stop) & ~absorbed
        text = "one possible move is censored before the subject is last seen in the state"
        records.count(
            "unknown_state", row[unknown], f"{text} (`unknown_state: {keys.unknown_state}`)"
        )
        if keys.unknown_state == "censor":
            text = "a later event is left unused (`unknown_state: carry_forward` uses it)"
            records.count("unused_events", row[unknown & moves], text, warning=True)
            wanted, moves = np.minimum(wanted, first_lost), moves & ~unknown
        _check_after_the_end(records, graph, row[absorbed], pending[row[absorbed]])
        part = row, now, wanted, state, np.where(moves, target, NO_MOVE)
        parts.append([column[~absorbed] for column in part])
        row, state, now = row[moves], target[moves], stop[moves]
        pending[row, state] = False
    row, start, stop, origin, target = map(np.concatenate, zip(*parts, strict=True))
    return Stays(row, start, stop, origin, target)


def _check_after_the_end(records: Records, graph: Graph, row: Integers, pending: Booleans) -> None:
    goes_on = (pending & ~graph.absorbing).any(axis=1)
    records.reject(row[goes_on], "an event after a state that no transition leaves", "Correct it")
    text = "a second absorbing state, reached after the first, is not used"
    records.count("after_absorption", row[pending.any(axis=1) & ~goes_on], text)


def _from_entry(records: Records, stays: Stays, entry: Floats) -> Stays:
    """Moves before entry only say where the subject starts."""
    last = np.zeros(len(records))
    np.maximum.at(last, stays.row, stays.stop)
    records.reject(entry > last, "entry after the end of follow-up", "Correct the times")
    begin = entry[stays.row]
    seen = stays.stop >= begin
    start = np.maximum(stays.start, begin)
    columns = stays.row, start, stays.stop, stays.origin, stays.target, stays.start
    row, start, stop, origin, target, entered = (column[seen] for column in columns)
    return Stays(row, start, stop, origin, target, entered)
