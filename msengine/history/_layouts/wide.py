"""One row per subject, with a time and a status for each state."""

from dataclasses import replace
from typing import Literal, Self

import numpy as np
from pydantic import model_validator

from msengine._text import listing
from msengine._types import Booleans, Floats, Integers
from msengine.history._layout import NO_MOVE, Layout, Stays
from msengine.history._layouts.between import seen_between
from msengine.history._layouts.bounds import StateTimes
from msengine.history._layouts.labels import state_position
from msengine.history._layouts.unused import warn_of_unused_follow_up
from msengine.history._records import Records
from msengine.spec._data import Outcome
from msengine.spec._graph import Graph
from msengine.spec._section import Column, KeyProblem, Name
from msengine.spec._sightings import Coarsening, SeenOutcome


class StateEntry(SeenOutcome):
    """When a state was entered. Without a status, a time is an event and an empty one is none."""

    @model_validator(mode="after")
    def _one_status(self) -> Self:
        if self.event and self.censored:
            raise ValueError("give `event` (1 means it happened) or `censored`, not both.")
        return self


class WideKeys(Coarsening):
    columns: dict[Name, StateEntry]
    """For every state but the initial one: when it was entered, or when that was censored. An empty
    time means never. Where every time that is given is an event, the status may be left out."""
    last_seen: Column | None = None
    """The end of follow-up, at which empty times are censored. Else the subject's latest time."""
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
        initial = graph.states.index(unlisted[0])
        given = _read_times(records, keys, graph, listed, initial)
        if given.after or keys.scans or keys.rounded:
            return seen_between(records, keys, graph, given)
        times, happened, entry = given.time, given.happened, given.entry
        stays = _follow(records, keys, graph, times, happened.copy(), initial)
        if keys.unknown_state == "censor":
            _check_follow_up(records, graph, stays, times, happened, entry)
        if keys.entry:
            return replace(_from_entry(records, stays, entry), common_origin=initial)
        if graph.absorbing.sum() == 1:
            final = int(np.argmax(graph.absorbing))
            stays.follow_up = {(final,): (times[:, final], happened[:, final])}
        return stays


def _read_times(
    records: Records, keys: WideKeys, graph: Graph, listed: list[int], initial: int
) -> StateTimes:
    """The time of the initial state is infinite."""
    names = [outcome.time for outcome in keys.columns.values()]
    names += filter(None, (keys.last_seen, keys.entry))
    names += [outcome.after for outcome in keys.columns.values() if outcome.after]
    values = dict(zip(names, records.times(*names), strict=True))
    times = np.full((len(records), len(graph.states)), np.nan)
    happened = np.zeros(times.shape, dtype=bool)
    after = {}
    for state, outcome in zip(listed, keys.columns.values(), strict=True):
        times[:, state] = values[outcome.time]
        if outcome.after:
            # With neither time, the subject was never seen free of the state.
            neither = np.isnan(values[outcome.after]) & np.isnan(times[:, state])
            after[state] = outcome.after, np.where(neither, 0.0, values[outcome.after])
        happened[:, state] = _happened(records, outcome, times[:, state])
    last_seen = values[keys.last_seen] if keys.last_seen else np.full(len(records), np.nan)
    end = np.fmax(np.fmax.reduce(times, axis=1), last_seen)
    # If the latest time is a move to a living state, nothing says how long the subject stayed there.
    ends = (times == end[:, None]) & (graph.absorbing | ~happened)
    end_known = ends.any(axis=1) | ~np.isnan(last_seen)
    for state, outcome in zip(listed, keys.columns.values(), strict=True):
        never = np.isnan(times[:, state]) & ~happened[:, state]
        problem = f"no time in '{outcome.time}', and no end of follow-up"
        records.reject(never & ~end_known, problem, "Fill it in, or give `data.last_seen`")
        text = f"an empty '{outcome.time}' means never, up to the end of follow-up"
        records.count("empty_time", never, text)
        times[never, state] = end[never]
        records.require_times({outcome.time: times[:, state]})
    if keys.last_seen:
        records.require_times({keys.last_seen: last_seen}, ~np.isnan(last_seen))
    if keys.entry:
        records.require_times({keys.entry: values[keys.entry]})
    times = np.where(np.isin(range(len(graph.states)), listed), np.nan_to_num(times), np.inf)
    entry = values[keys.entry] if keys.entry else np.zeros(len(records))
    return StateTimes(np.arange(len(records)), times, happened, entry, initial, after)


def _happened(records: Records, outcome: Outcome, time: Floats) -> Booleans:
    if outcome.event or outcome.censored:
        return records.happened(outcome)
    if not np.isnan(time).any():
        text = f"'{outcome.time}' has no status and is never empty, so every subject has the event."
        records.remark(f"{text} If some times are censored, give `event` or `censored`.", True)
    return ~np.isnan(time)


def _check_follow_up(
    records: Records, graph: Graph, stays: Stays, times: Floats, happened: Booleans, entry: Floats
) -> None:
    absorbed = np.where(happened & graph.absorbing, times, np.inf).min(axis=1)
    end = np.minimum(absorbed, np.where(np.isfinite(times), times, 0).max(axis=1))
    used = np.nan_to_num(entry)
    np.maximum.at(used, stays.row, stays.stop)
    unused = np.maximum(end - used, 0)
    warn_of_unused_follow_up(records, np.arange(len(records)), end - entry, unused)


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
