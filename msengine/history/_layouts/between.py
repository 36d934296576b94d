"""From bounds on when each state was entered to visits, on a graph without cycles."""

from dataclasses import replace

import numpy as np

from msengine._types import Booleans, Floats, Integers
from msengine.history._layouts.bounds import Bounds, StateTimes, bounds_of, enters_too_late
from msengine.history._recorded import (
    INSTANT,
    SeenStays,
    reject_unreachable,
    require_room,
    stays_through,
)
from msengine.history._records import Records, ledger_of
from msengine.history._visits import Visits, unseen_reach
from msengine.spec._graph import Graph
from msengine.spec._sightings import Coarsening


def seen_between(
    records: Records,
    keys: Coarsening,
    graph: Graph,
    given: StateTimes,
    recorded_until: Floats | None = None,
) -> SeenStays:
    """The visits, and the history as recorded, which leaves out moves after `recorded_until`."""
    require_room(records, given.time.size * 2, graph)
    if "unknown_state" in keys.model_fields_set:
        records.remark("`unknown_state` is not used: the fit allows for every possible state.")
    bounds = bounds_of(records, keys, graph, given)
    problem = "entry after the end of follow-up"
    records.reject(given.row[enters_too_late(keys, given)], problem, "Correct the times")
    _check_order(records, graph, given, bounds)
    timed = _separate_ties(records, graph, given, bounds)
    visits = _visits(records, graph, given, bounds, timed)
    reject_unreachable(records, visits, graph)
    usable = ledger_of(records).usable()
    visits = visits.take(usable[visits.row])
    at, time, state = _sightings(graph, given, bounds, recorded_until)
    keep = usable[given.row[at]]
    row = given.row[at[keep]]
    stays = stays_through(visits, graph, at[keep], row, time[keep], state[keep])
    known = np.full((len(records), len(graph.states)), np.nan)
    known[given.row] = np.where(
        timed & (bounds.found <= bounds.entry[:, None]), bounds.found, np.nan
    )
    stays.entered = known[stays.row, stays.origin]
    if bounds.entry.any():
        stays.common_origin = given.initial
    elif not graph.absorbing[np.arange(len(graph.states)) != given.initial].all():
        stays.follow_up = _survival(records, graph, given, bounds)
    return stays


def _check_order(records: Records, graph: Graph, given: StateTimes, bounds: Bounds) -> None:
    found, row = bounds.found, given.row
    final = np.where(graph.absorbing, found, np.inf)
    later = np.isfinite(found) & (found > final.min(axis=1)[:, None])
    problem = "an event after a state that no transition leaves"
    records.reject(row[(later & ~graph.absorbing).any(axis=1)], problem, "Correct it")
    second = np.isfinite(final) & (np.arange(len(graph.states)) != final.argmin(axis=1)[:, None])
    text = "a second absorbing state, reached after the first, is not used"
    records.count("after_absorption", row[second.any(axis=1)], text)
    found[second] = np.inf
    for state in range(len(graph.states)):
        apart = ~(graph.reaches[state] | graph.reaches[:, state])
        apart[state] = False
        both = np.isfinite(found[:, state]) & (found[:, apart] == found[:, [state]]).any(axis=1)
        problem = "two states at one visit, of which neither leads to the other"
        records.reject(row[both], problem, "Keep one")


def _separate_ties(records: Records, graph: Graph, given: StateTimes, bounds: Bounds) -> Booleans:
    """Put what is known at the time of an exact move just before it. Returns which moves are exact."""
    clear, found = bounds.clear, bounds.found
    pinned = (clear >= found) & (found > bounds.entry[:, None]) & ~bounds.exact
    timed = np.isfinite(found) & (bounds.exact | pinned & graph.absorbing)
    for state, (column, _) in given.after.items():
        text = f"'{column}' equals the time of the event, which is taken as exact"
        records.count("exact_time", given.row[pinned[:, state]], text, not graph.absorbing[state])
    moments = np.where(timed, found, np.inf)
    for state in np.flatnonzero(~graph.absorbing).tolist():
        ahead = moments[:, graph.reaches[state]]
        own = np.isfinite(found[:, state]) & (found[:, state] > bounds.entry)
        found[own, state] *= 1 - INSTANT * (ahead[own] == found[own, state, None]).sum(axis=1)
        if not bounds.exact[state]:
            first = np.minimum(ahead.min(axis=1, initial=np.inf), found[:, state])
            clear[:, state] = np.minimum(clear[:, state], first * (1 - INSTANT))
    clear[timed] = found[timed]
    # Whoever is seen to enter a state has not been absorbed before.
    living = np.where(np.isfinite(found) & ~graph.absorbing, found, 0)
    for state in np.flatnonzero(graph.absorbing).tolist():
        alive = np.where(living < found[:, [state]], living, 0).max(axis=1)
        clear[:, state] = np.maximum(clear[:, state], alive)
    clear[:, given.initial] = 0
    return timed


def _latest(graph: Graph, initial: int, found: Floats, time: Floats) -> Integers:
    """The last state known to have been entered by a time: of several at once, the furthest on."""
    furthest_first = np.argsort(-graph.reaches.sum(axis=0), kind="stable")
    entered = np.where(found <= time[:, None], found, -1.0)[:, furthest_first]
    return np.where(entered.max(axis=1) < 0, initial, furthest_first[entered.argmax(axis=1)])


def _last_visit(records: Records, graph: Graph, given: StateTimes, bounds: Bounds) -> Floats:
    clear, found = bounds.clear, bounds.found
    absorbed = np.where(graph.absorbing, found, np.inf).min(axis=1)
    end = whole = np.minimum(absorbed, np.where(np.isfinite(found), found, clear).max(axis=1))
    # An exact state is never entered unseen, so follow-up ends where it is no longer looked for.
    for state in np.flatnonzero(bounds.exact):
        then = _latest(graph, given.initial, found, clear[:, state])
        lost = np.isinf(found[:, state]) & graph.reaches[then, state]
        end = np.where(lost, np.minimum(end, clear[:, state]), end)
    text = (
        "follow-up after a state with exact times is censored is left unused. "
        "Give that state `after` to use it"
    )
    records.count("unused_follow_up", given.row[end < whole], text, warning=True)
    return np.maximum(end, bounds.entry)


def _visits(
    records: Records, graph: Graph, given: StateTimes, bounds: Bounds, timed: Booleans
) -> Visits:
    clear, found = bounds.clear, bounds.found
    end = _last_visit(records, graph, given, bounds)
    times = np.c_[bounds.entry, clear, found, end]
    times = np.sort(times.clip(bounds.entry[:, None], end[:, None]), axis=1)
    at, column = np.nonzero(np.diff(times, prepend=-1.0, axis=1) > 0)
    time, first = times[at, column], column == 0
    state = _latest(graph, given.initial, found[at], time)
    entry = timed[at, state] & (found[at, state] == time) & ~first
    possible = unseen_reach(graph, bounds.exact)[state] & (clear[at] < time[:, None])
    possible &= ~(entry | first)[:, None]
    possible[np.arange(at.size), state] = True
    row = given.row[at]
    visits = Visits(at, row, time, possible, entry, bounds.exact)
    # Without cycles, a visit between two others in its one state says nothing.
    same = (possible == np.roll(possible, 1, axis=0)).all(axis=1) & (possible.sum(axis=1) == 1)
    same &= ~first
    keep = np.flatnonzero(~(same & np.roll(same, -1)))
    keep = keep[np.argsort(records.subject[row[keep]], kind="stable")]
    return replace(visits, subject=records.subject[row]).take(keep)


def _sightings(
    graph: Graph, given: StateTimes, bounds: Bounds, until: Floats | None
) -> tuple[Integers, Floats, Integers]:
    """Whose they are, when, and in which state: at entry, at each move, and at the censoring."""
    entry, found = bounds.entry, np.where(np.isfinite(bounds.found), bounds.recorded, np.inf)
    if until is not None:
        found[given.time > until[:, None]] = np.inf
    moved = np.maximum(np.where(np.isfinite(found), found, 0).max(axis=1), entry)
    onward = graph.index[_latest(graph, given.initial, found, moved)] >= 0
    if entry.any() and graph.absorbing.any():
        # `Stays.follow_up` counts from time 0, so here the stays must carry all of survival.
        onward = onward.any(axis=1, keepdims=True) & graph.absorbing
    censored = np.where(onward, bounds.recorded, np.inf).min(axis=1)
    end = np.where(np.isfinite(censored), np.maximum(censored, moved), moved)
    times = np.sort(np.c_[entry, found, end].clip(entry[:, None], end[:, None]), axis=1)
    at, column = np.nonzero(np.diff(times, prepend=-1.0, axis=1) > 0)
    time = times[at, column]
    state = _latest(graph, given.initial, found[at], time)
    # A move at time 0 is seen from the initial state, so that the rules count it as one.
    again = np.flatnonzero((time == 0) & (graph.index[given.initial, state] >= 0))
    at, time = np.insert(at, again, at[again]), np.insert(time, again, 0.0)
    return at, time, np.insert(state, again, given.initial)


def _survival(
    records: Records, graph: Graph, given: StateTimes, bounds: Bounds
) -> dict[tuple[int, ...], tuple[Floats, Booleans]]:
    """Survival is followed beyond the time at which a living state was last known."""
    final = graph.absorbing
    died = bounds.found[:, final].min(axis=1)
    moved = np.where(np.isfinite(bounds.found), bounds.recorded, 0).max(axis=1)
    alive = np.maximum(bounds.recorded[:, final].min(axis=1), moved)
    time, reached = np.zeros(len(records)), np.zeros(len(records), dtype=bool)
    reached[given.row] = np.isfinite(died)
    time[given.row] = np.where(np.isfinite(died), died, alive)
    return {tuple(np.flatnonzero(final).tolist()): (time, reached)}
