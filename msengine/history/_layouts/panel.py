"""One row per visit, with the state that was seen."""

from dataclasses import replace

import numpy as np
import pandas as pd

from msengine._types import Booleans, Floats, Integers
from msengine.files._cells import code
from msengine.history._layout import Layout, Stays
from msengine.history._layouts.labels import state_position
from msengine.history._recorded import (
    reachable,
    reject_unreachable,
    require_room,
    runs_of_doubt,
    shortest_paths,
    stays_through,
)
from msengine.history._records import Records, ledger_of
from msengine.history._visits import Visits, unseen_reach
from msengine.spec._graph import Graph
from msengine.spec._section import Column, KeyProblem, Name, Names, Section


class PanelKeys(Section):
    time: Column
    """The time of the visit."""
    state: Column
    """The state seen then: its name, a key of `labels`, or its number from 1."""
    exact: Names
    """The states that are entered at the time given, as in `[dead]`. It may be `[]`."""
    labels: dict[Name, Names] = {}
    """The state that a label in the data stands for, or the several of which it means one."""


class PanelLayout(Layout):
    """A row is a visit, at which a subject's state was seen."""

    name = "panel"
    Keys = PanelKeys
    needs_id = True

    def read(self, records: Records, keys: PanelKeys, graph: Graph) -> Stays:
        require_room(records, len(records), graph)
        exact = _marked(keys.exact, graph, "exact")
        (time,) = records.times(keys.time)
        records.require_times({keys.time: time})
        possible = _read_states(records, keys, graph, exact)
        visits = _in_order(records, time, possible, exact)
        visits = _from_a_known_state(records, _each_time_once(records, visits))
        _reject_visits_after_the_end(records, visits, graph)
        reject_unreachable(records, _with_entries(visits, graph), graph)
        visits = visits.take(ledger_of(records).usable()[visits.row])
        if ledger_of(records).spec.missing == "drop":
            visits = _from_a_known_state(records, _complete(records, visits, graph))
        absorbed = np.roll(_absorbed(visits, graph), 1) & ~visits.first
        records.count("absorbed", visits.row[absorbed], "time in an absorbing state is not at risk")
        visits = _with_entries(visits.take(~absorbed), graph)
        # The last visit starts no interval, so nothing is asked of its covariates.
        row = np.where(visits.last & ~visits.first, np.roll(visits.row, 1), visits.row)
        visits, state = replace(visits, row=row), _recorded_states(visits, graph)
        return stays_through(visits, graph, visits.subject, row, visits.time, state)


def _marked(states: list[str], graph: Graph, *key: str) -> Booleans:
    positions = [state_position(state, graph, key) for state in states]
    return np.isin(np.arange(len(graph.states)), positions)


def _read_states(records: Records, keys: PanelKeys, graph: Graph, exact: Booleans) -> Booleans:
    single = np.eye(len(graph.states), dtype=bool)
    meanings = dict(zip(graph.states, single, strict=True))
    for label, states in keys.labels.items():
        meanings[label] = own = _marked(states, graph, "labels", label)
        if not own.any():
            raise KeyProblem(("labels", label), "list the states that it stands for.")
        if own.sum() > 1 and (final := own & exact & graph.absorbing).any():
            problem = f"'{graph.states[np.argmax(final)]}' is `exact`, so it is never in doubt"
            raise KeyProblem(("labels", label), f"{problem}. Take it out of one of the two.")
    found = ledger_of(records).table.choices(keys.state, meanings).categories
    unnamed = {*map(code, found)} - {*map(code, meanings)}
    numbers = [str(at + 1) for at in range(len(graph.states))]
    # Numbers are positions only where nothing else in the spec or the column names a state.
    named = {*map(code, found)} & {code(label) for label, own in meanings.items() if own.sum() == 1}
    numbered = any(code(state).isdigit() for state in graph.states)
    if unnamed and "0" not in unnamed and unnamed & {*numbers} and not (named or numbered):
        meanings = dict(zip(numbers, single, strict=True)) | meanings
        reading = ", ".join(f"{n} {s}" for n, s in zip(numbers, graph.states, strict=True))
        records.remark(f"'{keys.state}' is read as {reading} (`labels`).")
    remedy = "Add it to `states`, or map it, as in `data.labels: {LABEL: STATE}` or `[STATE, ...]`."
    which = records.lookup(keys.state, {label: at for at, label in enumerate(meanings)}, remedy)
    records.reject(np.isnan(which), f"no state in '{keys.state}'", "Fill it in or remove the row")
    return np.array([*meanings.values()])[np.nan_to_num(which).astype(np.int64)]


def _in_order(records: Records, time: Floats, possible: Booleans, exact: Booleans) -> Visits:
    row = np.lexsort((time, records.subject))
    row = row[ledger_of(records).usable()[row]]
    no_entry = np.zeros(row.size, dtype=bool)
    return Visits(records.subject[row], row, time[row], possible[row], no_entry, exact)


def _each_time_once(records: Records, visits: Visits) -> Visits:
    again = ~visits.first & (visits.time == np.roll(visits.time, 1))
    other = again & (visits.possible != np.roll(visits.possible, 1, axis=0)).any(axis=1)
    for second, problem in ((other, "two states at one visit"), (again, "two rows for one visit")):
        records.reject(visits.row[second | np.roll(second, -1)], problem, "Keep one")
    return visits.take(ledger_of(records).usable()[visits.row])


def _from_a_known_state(records: Records, visits: Visits) -> Visits:
    """The likelihood is conditional on the first state, so that one has to be known."""
    known, position = visits.possible.sum(axis=1) == 1, np.arange(visits.time.size)
    begun = known[np.maximum.accumulate(np.where(known | visits.first, position, 0))]
    problem = "no visit at which the state is known"
    records.reject(visits.row[visits.last & ~begun], problem, "Give the first state")
    text = "a visit before the first at which the state is known is left out"
    records.count("unknown_first_state", visits.row[~begun], text, warning=True)
    return visits.take(begun)


def _absorbed(visits: Visits, graph: Graph) -> Booleans:
    return (visits.possible.sum(axis=1) == 1) & graph.absorbing[visits.possible.argmax(axis=1)]


def _reject_visits_after_the_end(records: Records, visits: Visits, graph: Graph) -> None:
    """A final state that is not exact can be seen again, as the last grade of a disease is."""
    was = np.roll(visits.possible.argmax(axis=1), 1)
    late = np.roll(_absorbed(visits, graph), 1) & ~visits.first
    late &= visits.exact[was] | ~visits.possible[np.arange(was.size), was]
    for state in np.unique(was[late]):
        problem = f"a visit after '{graph.states[state]}', which no transition leaves"
        records.reject(visits.row[late & (was == state)], problem, "Correct or remove the row")


def _with_entries(visits: Visits, graph: Graph) -> Visits:
    stayed = (np.roll(reachable(visits, graph), 1, axis=0) & visits.possible).any(axis=1)
    exact = (visits.possible.sum(axis=1) == 1) & visits.exact[visits.possible.argmax(axis=1)]
    return replace(visits, entry=exact & ~stayed & ~visits.first)


def _complete(records: Records, visits: Visits, graph: Graph) -> Visits:
    """As msm does. An exact entry cannot go: the next visit would be taken for it."""
    spared = visits.last | _with_entries(visits, graph).entry
    keep = np.ones(spared.size, dtype=bool)
    for column, as_levels in ledger_of(records).covariates.items():
        lacking = pd.isna(records.covariate(column, as_levels))[visits.row] & ~spared
        text = f"a visit with no value in '{column}' is left out (`missing: drop`)"
        records.count("missing_visits", visits.row[lacking & keep], text, warning=True)
        keep &= ~lacking
    return visits.take(keep)


def _recorded_states(visits: Visits, graph: Graph) -> Integers:
    """Of several states, the nearest to the last one that the later visits allow."""
    unseen, runs = unseen_reach(graph, visits.exact), runs_of_doubt(visits)
    allowed, goes_on = reachable(visits, graph), ~visits.last
    for run in reversed(runs):
        at = run[goes_on[run]]
        ahead = allowed[at + 1]
        ahead = np.where(visits.entry[at + 1, None], ahead @ (graph.index >= 0).T, ahead)
        allowed[at] &= ahead @ unseen.T
    length, state = shortest_paths(graph, visits.exact)[0], allowed.argmax(axis=1)
    for at in runs:
        was = state[at - 1]
        state[at] = np.where(allowed[at] & unseen[was], length[was], np.inf).argmin(axis=1)
    return np.asarray(state)
