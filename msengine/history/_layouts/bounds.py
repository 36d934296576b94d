"""From a time per state, with `after`, `scans` and `rounded`, to bounds on when it was entered."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from msengine._types import Booleans, Floats, Integers
from msengine.history._layouts.labels import state_position
from msengine.history._records import Records
from msengine.numerics._times import TIME_TOLERANCE, merge_close
from msengine.spec._graph import Graph
from msengine.spec._section import KeyProblem
from msengine.spec._sightings import Coarsening, Rounding, Schedule, scan_gaps

_BELOW = {"down": 0.0, "nearest": 0.5, "up": 1.0}
_FEWEST_TO_JUDGE = 5


@dataclass
class StateTimes:
    """What a table with one time per state says. `time` and `happened` are (subjects, states).

    `after` has, for some states, the column's name and its values.
    """

    row: Integers
    time: Floats
    happened: Booleans
    entry: Floats
    initial: int = 0
    after: Mapping[int, tuple[str, Floats]] = field(default_factory=dict)


@dataclass
class Bounds:
    """Each state was not entered by `clear`, and was by `found`, which is infinite for never.

    Both are (subjects, states). `recorded` is when the move or its censoring counts as seen.
    """

    clear: Floats
    found: Floats
    recorded: Floats
    entry: Floats
    exact: Booleans


def bounds_of(records: Records, keys: Coarsening, graph: Graph, given: StateTimes) -> Bounds:
    time = np.nan_to_num(given.time, posinf=0.0)
    clear, recorded = time.copy(), time
    if keys.rounded:
        clear, recorded = _unrounded(records, keys.rounded, given, time)
    exact = np.full(len(graph.states), keys.rounded is None) & ~graph.sources
    for state in _scanned(keys.scans, graph, given):
        assert keys.scans is not None
        exact[state] = False
        due = _last_clear_scan(keys.scans, graph, given, time, state)
        clear[:, state] = np.where(due < time[:, state], due, clear[:, state])
    for state in given.after:
        exact[state] = False
        after = _last_seen_clear(records, graph, given, time, state)
        seen = _step_around(keys.rounded, after)[0] if keys.rounded else after
        own_date = ~given.happened[:, state] & (after == time[:, state])
        clear[:, state] = np.where(own_date, clear[:, state], seen)
    joined = np.c_[clear, recorded, given.entry]
    joined = merge_close(np.nan_to_num(joined).ravel()).reshape(joined.shape)
    clear, recorded = np.split(joined[:, :-1], 2, axis=1)
    return Bounds(clear, np.where(given.happened, recorded, np.inf), recorded, joined[:, -1], exact)


def _step_around(rounded: Rounding, time: Floats) -> tuple[Floats, Floats]:
    low = time - rounded.to * _BELOW[rounded.direction]
    high = np.where(low + rounded.to > 0, low + rounded.to, rounded.to)
    return np.where(low > TIME_TOLERANCE * rounded.to, low, 0.0), high


def _unrounded(
    records: Records, rounded: Rounding, given: StateTimes, time: Floats
) -> tuple[Floats, Floats]:
    """Censoring is put in the middle of its step, as in a life table: either end would bias."""
    steps = time / rounded.to
    text = f"a time is no multiple of {rounded.to:g}. Check `rounded.to`"
    odd = (np.abs(steps - np.round(steps)) > 0.05).any(axis=1)
    records.count("not_rounded", given.row[odd], text, warning=True)
    low, high = _step_around(rounded, time)
    # Within the step of a move, nothing is known of the other states either.
    with_a_move = given.happened.copy()
    for state in range(time.shape[1]):
        with_a_move |= given.happened[:, [state]] & (time == time[:, [state]])
    never_followed = (time == 0) & (rounded.direction == "up")
    return np.where(with_a_move | never_followed, low, (low + high) / 2), high


def _scanned(scans: Schedule | None, graph: Graph, given: StateTimes) -> list[int]:
    if scans is None:
        return []
    entered = np.arange(len(graph.states)) != given.initial
    passing = entered & ~graph.absorbing
    states = np.flatnonzero(passing if passing.any() else entered).tolist()
    if scans.states:
        states = [state_position(state, graph, ("scans", "states")) for state in scans.states]
    if given.initial in states:
        problem = f"'{graph.states[given.initial]}' is never entered. Take it out."
        raise KeyProblem(("scans", "states"), problem)
    if not (states := [state for state in states if state not in given.after]):
        raise KeyProblem(("scans",), "stands in for `after`, which is given too. Keep one.")
    return states


def _scan_before(scans: Schedule, time: Floats) -> Floats:
    """The last scan strictly before each time since entry, or 0."""
    listed, gap = np.array([0.0, *scans.times]), scan_gaps(scans)[-1]
    time = time - TIME_TOLERANCE * np.maximum(np.abs(time), gap)
    within = listed[np.maximum(np.searchsorted(listed, time) - 1, 0)]
    return within + gap * np.floor(np.maximum(time - listed[-1], 0) / gap)


def _at_the_end(graph: Graph, given: StateTimes, time: Floats, state: int) -> Booleans:
    """Whether the subject had entered an absorbing state by this state's time."""
    return np.asarray((given.happened & graph.absorbing & (time <= time[:, [state]])).any(axis=1))


def _last_clear_scan(
    scans: Schedule, graph: Graph, given: StateTimes, time: Floats, state: int
) -> Floats:
    window = min(scan_gaps(scans)) / 4 if scans.window is None else scans.window
    own, happened = time[:, state], given.happened[:, state]
    died = _at_the_end(graph, given, time, state) & ~happened
    end = np.where(given.happened & graph.absorbing, time, np.inf).min(axis=1)
    since = np.where(died, end, own) - given.entry
    due = _scan_before(scans, since - window * happened)
    # A censoring is a clear scan if it has a date of its own, or one near a scan that was due.
    reach = window + 4 * TIME_TOLERANCE * np.maximum(own, max(scan_gaps(scans)))
    near = _scan_before(scans, since + reach) > np.maximum(since - reach, 0)
    is_a_scan = ~happened & ~died & (near | (own < time.max(axis=1)))
    return np.where(is_a_scan, own, given.entry + due)


def _last_seen_clear(
    records: Records, graph: Graph, given: StateTimes, time: Floats, state: int
) -> Floats:
    (column, after), own, row = given.after[state], time[:, state], given.row
    problem = f"'{column}' later than the time of the event or of censoring"
    records.reject(row[after > own], problem, "Correct the times")
    happened, empty = given.happened[:, state], np.isnan(after)
    died = _at_the_end(graph, given, time, state) & ~happened
    text = f"an empty '{column}' with an event means never seen free of it after entry"
    # Where no death at all has one, the column was probably filled in for progressions alone.
    unfilled = died.sum() >= _FEWEST_TO_JUDGE and empty[died].all()
    advice = ". Fill it in for deaths too" if unfilled else ""
    records.count("empty_after", row[empty & (happened | died)], text + advice, bool(unfilled))
    text = f"'{column}' is before entry, and is taken as the time of entry"
    records.count("after_before_entry", row[(after < given.entry) & (own > given.entry)], text)
    return np.where(empty, np.where(happened | died, 0.0, own), np.maximum(after, 0))
