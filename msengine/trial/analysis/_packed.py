"""From patients' times to risk tables, by sorting one integer per patient.

A key is the bits of a time, whose last two are given over to the arm and to censoring. Floats of 0
or more sort like their bits, so one sort orders the patients and brings their arm and status
along, with no index to follow. A time loses under 1e-15 of its value. No other module reads a key.
"""

from collections.abc import Callable, Sequence

import numpy as np

from msengine._types import Booleans, Floats, Integers
from msengine.numerics import compiled
from msengine.plugin._risk_tables import RiskTables

_TREATED, _CENSORED, _TIME = 1, 2, ~3
# A patient who has not entered yet, and sorts last.
ABSENT = np.int64(np.iinfo(np.int64).max)

_FULLEST_BUCKET = 40


class Observed:
    """What is known of each trial's patients at its calendar time `when`.

    `time`, `calendar` and `entry` are (trials, patients), with the `control` patients first.
    `events` and `patients` count those that each trial has by then.
    """

    def __init__(
        self, time: Floats, calendar: Floats, entry: Floats, when: Floats, control: int
    ) -> None:
        self._keys = np.empty(entry.shape, dtype=np.int64)
        self.events, self.patients = _observe(
            time, calendar, entry, when, control, self._keys, self._keys.view(np.float64)
        )

    def censor_earlier(self, earlier: Callable[[Floats, Booleans], Floats]) -> None:
        """Replace the censoring times t by `earlier(t, whose)`; `whose` masks the patients."""
        censored = (self._keys & _CENSORED > 0) & (self._keys != ABSENT)
        keys = self._keys[censored]
        times = earlier((keys & _TIME).view(np.float64), censored).view(np.int64)
        self._keys[censored] = (times & _TIME) | (keys & ~_TIME)

    def pooled_tables(self) -> RiskTables:
        """Of all patients. It sorts them in place, so nothing more can be asked afterwards."""
        return _tabulate([self._keys])

    def tables(self, strata: Sequence[Sequence[slice]]) -> RiskTables:
        """A table per trial and stratum, each of the patients in these positions."""
        return _tabulate(
            [np.concatenate([self._keys[:, part] for part in parts], axis=1) for parts in strata]
        )


@compiled
def _observe(
    time: Floats,
    calendar: Floats,
    entry: Floats,
    when: Floats,
    control: int,
    keys: Integers,
    as_floats: Floats,
) -> tuple[Integers, Integers]:
    """Fill `keys`, of which `as_floats` is a view; count each trial's events and patients."""
    events, patients = np.zeros(len(entry), dtype=np.int64), np.zeros(len(entry), dtype=np.int64)
    for trial in range(len(entry)):
        cut, own, floats = when[trial], keys[trial], as_floats[trial]
        times, days, entries = time[trial], calendar[trial], entry[trial]
        for at in range(own.size):
            floats[at] = times[at] if days[at] <= cut else min(times[at], cut - entries[at])
        happened = present = 0
        for at in range(own.size):
            key = (own[at] & _TIME) | (np.int64(days[at] > cut) << 1) | np.int64(at >= control)
            own[at] = key if entries[at] <= cut else ABSENT
            happened += days[at] <= cut
            present += entries[at] <= cut
        events[trial], patients[trial] = happened, present
    return events, patients


def _tabulate(keys: list[Integers]) -> RiskTables:
    """From each stratum's keys, shaped (trials, patients), which are sorted in place."""
    trials = len(keys[0])
    columns = np.empty((5, sum(part.size for part in keys) + 1))
    bounds = np.zeros(trials * len(keys) + 1, dtype=np.int64)
    follow_up, patients = np.zeros((2, 2, trials * len(keys)))
    for part in keys:
        sort_rows(part)
    joined = keys[0] if len(keys) == 1 else np.concatenate(keys, axis=1)
    edges = np.cumsum([0, *(part.shape[1] for part in keys)])
    times = columns.view(np.int64)[0]
    _sweep(joined, edges, columns, times, bounds, follow_up.view(np.int64), patients)
    used = columns[:, : bounds[-1]]
    return RiskTables(used[0], used[1:3], used[3:5], bounds, follow_up, trials, patients)


@compiled
def _sweep(
    keys: Integers,
    edges: Integers,
    columns: Floats,
    times: Integers,
    bounds: Integers,
    follow_up: Integers,
    patients: Floats,
) -> None:
    # Whether a patient is an event is a coin toss to the processor, so the loop does not branch on
    # it: every patient rewrites the open row, and a new time moves on only past a row with events.
    row = table = 0
    for trial in range(len(keys)):
        for stratum in range(edges.size - 1):
            own = keys[trial, edges[stratum] : edges[stratum + 1]]
            present, treated = int(np.searchsorted(own, ABSENT)), 0
            for at in range(present):
                treated += own[at] & _TREATED
            patients[0, table], patients[1, table] = present - treated, treated
            previous, everyone, among, events, treated_events = -1, 0, 0, 0, 0
            for at in range(present):
                time, arm, event = (
                    own[at] & _TIME,
                    own[at] & _TREATED,
                    1 - ((own[at] & _CENSORED) >> 1),
                )
                new = int(time != previous)
                row += new & int(events > 0)
                keep = new - 1
                everyone = (everyone & keep) | ((present - at) & ~keep)
                among = (among & keep) | (treated & ~keep)
                events, treated_events = (
                    (events & keep) + event,
                    (treated_events & keep) + (event & arm),
                )
                slot = np.uint64(row)
                times[slot], columns[1, slot], columns[2, slot] = time, everyone - among, among
                columns[3, slot], columns[4, slot] = events - treated_events, treated_events
                treated -= arm
                previous = time
            row += events > 0
            for at in range(present - 1, -1, -1):
                arm = own[at] & _TREATED
                follow_up[arm, table] = max(follow_up[arm, table], own[at] & _TIME)
                if follow_up[1 - arm, table]:
                    break
            table += 1
            bounds[table] = row


def sort_rows(keys: Integers) -> None:
    """Sort each row in place. Keys are the bits of floats of 0 or more, or `ABSENT`."""
    if (done := _bucket_sort(keys)) < len(keys):
        keys[done:].sort(axis=1)


@compiled
def _bucket_sort(keys: Integers) -> int:
    """Returns the first row that is too bunched, as tied times are, and leaves it and the rest."""
    width = keys.shape[1]
    present, bucket = np.empty(width + 1, dtype=np.int64), np.empty(width, dtype=np.uint32)
    times, ends = present.view(np.float64), np.empty(2 * width + 2, dtype=np.uint32)
    for row in range(len(keys)):
        own, count, largest = keys[row], 0, 0
        for at in range(width):
            present[np.uint64(count)] = own[at]
            count += own[at] != ABSENT
        for at in range(count):
            largest = max(largest, present[at])
        present[count] = largest
        if not 1e-290 < times[count] < np.inf:
            return row
        scale = 2 * count / times[count]
        for at in range(count):
            bucket[at] = np.uint32(times[at] * scale)
        ends[: 2 * count + 2] = 0
        for at in range(count):
            ends[bucket[at]] += 1
        total = fullest = np.uint32(0)
        for at in range(2 * count + 1):
            size, ends[at] = ends[at], total
            total, fullest = np.uint32(total + size), max(fullest, size)
        if fullest > _FULLEST_BUCKET:
            return row
        for at in range(count):
            own[ends[bucket[at]]] = present[at]
            ends[bucket[at]] += 1
        own[count:] = ABSENT
        # A pass of swaps without branches settles most buckets, so insertion rarely has to move.
        carried = own[0]
        for at in range(1, count):
            own[at - 1], carried = min(carried, own[at]), max(carried, own[at])
        own[count - 1] = carried
        for at in range(1, count):
            if own[at] < own[at - 1]:
                key, place = own[at], at
                while place > 0 and own[place - 1] > key:
                    own[place] = own[place - 1]
                    place -= 1
                own[place] = key
    return len(keys)
