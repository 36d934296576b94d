"""What is known of each patient of a running trial at a cut-off."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from msengine._types import Booleans, Floats, Integers
from msengine.history._cohort import Cohort
from msengine.history._cut_back import cut_back, has_entered, last_known
from msengine.history._layout import NO_MOVE
from msengine.history._visits import Visits

UNKNOWN = -1


@dataclass(frozen=True)
class Present:
    """Patients are along the first axis. Times count from each one's `entry`, a calendar time.

    Attributes
    ----------
    subject, row
        The position in the cohort, and the table row with the latest covariates.
    so_far
        The time from entry to the cut-off.
    history
        (patients, states): when each state was first recorded, or infinity.
    state, known_until
        The last state that is known, and the last time at which it is.
    after, by, previous
        It was entered in (after, by], or at `by` if the two are equal, from the state `previous`.
    checks, allowed
        (patients, checks) and (patients, checks, states): later times at which the state is known
        to be one of several, such as any living one. They are padded with minus infinity.
    alive_until
        The last contact.
    recorded_until
        Where the record of states ends. A later death is no event of an endpoint such as PFS.
    """

    subject: Integers
    row: Integers
    entry: Floats
    so_far: Floats
    history: Floats
    state: Integers
    known_until: Floats
    after: Floats
    by: Floats
    previous: Integers
    checks: Floats
    allowed: Booleans
    alive_until: Floats
    recorded_until: Floats

    @property
    def size(self) -> int:
        return self.state.size

    def take(self, which: Integers | Booleans) -> Self:
        return type(self)(*(getattr(self, field.name)[which] for field in fields(self)))

    def scaled(self, factor: float) -> Self:
        """In another unit of time."""
        times = {f.name: getattr(self, f.name) for f in fields(self)}
        return replace(self, **{n: t * factor for n, t in times.items() if t.dtype.kind == "f"})


def present_states(cohort: Cohort, cutoff: float, keys: object = None) -> Present:
    """Of those who had entered by a calendar time. Whatever the data say of later is left out.

    `keys` are the layout's, as for `cut_back`. Weights play no part.
    """
    assert cohort.calendar is not None
    subject = np.flatnonzero(has_entered(cohort, cutoff))
    entry = cohort.calendar.enrolled[cohort.first_row[subject]]
    cohort = cut_back(cohort, cutoff, keys)
    present = _as_recorded(cohort, subject, entry, np.maximum(cutoff - entry, 0))
    visits = cohort.visits
    present = _with_survival(present, cohort) if visits is None else _as_seen(present, visits)
    # A death may be known where the record of states has ended.
    history, dead = present.history, np.flatnonzero(cohort.graph.absorbing[present.state])
    unrecorded = dead[np.isinf(history[dead, present.state[dead]])]
    history[unrecorded, present.state[unrecorded]] = present.by[unrecorded]
    return present


def newcomers(first_states: Integers, states: int) -> Present:
    """Patients who have yet to enter. Their calendar times are the caller's to draw."""
    size, zero = first_states.size, np.zeros(first_states.size)
    history = np.where(first_states[:, None] == np.arange(states), 0.0, np.inf)
    unknown, checks = np.full(size, UNKNOWN), _no_checks(size, states)
    return Present(
        unknown, unknown, zero, zero, history, first_states, zero, zero, zero, unknown, *checks,
        zero, zero,
    )  # fmt: skip


def joined(parts: Sequence[Present]) -> Present:
    most = max(part.checks.shape[1] for part in parts)

    def padded(part: Present) -> Present:
        checks, allowed = _no_checks(part.size, part.history.shape[1], most)
        own = np.s_[:, : part.checks.shape[1]]
        checks[own], allowed[own] = part.checks, part.allowed
        return replace(part, checks=checks, allowed=allowed)

    parts = [padded(part) for part in parts]
    return Present(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(Present)))


def _no_checks(size: int, states: int, most: int = 0) -> tuple[Floats, Booleans]:
    return np.full((size, most), -np.inf), np.ones((size, most, states), dtype=bool)


def _as_recorded(cohort: Cohort, subject: Integers, entry: Floats, so_far: Floats) -> Present:
    rows, everyone, states = cohort.rows, np.arange(cohort.size), len(cohort.graph.states)
    history = np.full((cohort.size, states), np.inf)
    history[everyone, cohort.first_origin] = 0.0
    history[everyone, cohort.first_state] = cohort.first_time
    np.minimum.at(history, (rows.subject, rows.origin), np.fmin(rows.entered, rows.start))
    moved = rows.target != NO_MOVE
    np.minimum.at(history, (rows.subject[moved], rows.target[moved]), rows.stop[moved])

    row, state, end = cohort.first_row.copy(), cohort.first_state.copy(), cohort.first_time.copy()
    after, by = np.zeros(cohort.size), end.copy()
    last = rows.take(np.roll(rows.first, -1))
    whose, since = last.subject, np.where(last.target == NO_MOVE, last.entered, last.stop)
    row[whose], state[whose], end[whose] = last.row, last.ends_in, last.stop
    after[whose], by[whose] = np.nan_to_num(since), np.where(np.isnan(since), last.start, since)
    by[cohort.graph.sources[state]] = 0.0
    unknown, checks = np.full(cohort.size, UNKNOWN), _no_checks(cohort.size, states)
    return Present(
        subject, row, entry, so_far, history, state, end, after, by, unknown, *checks, end, end
    )


def _with_survival(present: Present, cohort: Cohort) -> Present:
    """Survival may be followed after the state is no longer known."""
    final = cohort.graph.absorbing
    if (states := tuple(np.flatnonzero(final).tolist())) not in cohort.follow_up:
        return present
    time, reached = (values[cohort.first_row] for values in cohort.follow_up[states])
    living = ~final[present.state]
    died, later = living & reached, living & ~reached & (time > present.known_until)
    return replace(
        present,
        state=np.where(died, states[0], present.state),
        known_until=np.where(died, time, present.known_until),
        after=np.where(died, time, present.after),
        by=np.where(died, time, present.by),
        checks=np.where(later, time, -np.inf)[:, None],
        allowed=np.tile(~final, (present.size, 1, 1)),
        alive_until=np.where(died | later, time, present.alive_until),
    )


def _as_seen(present: Present, visits: Visits) -> Present:
    known, known_until = last_known(visits)
    state, position = visits.possible[known].argmax(axis=1), np.arange(visits.time.size)
    first, last = np.flatnonzero(visits.first), np.flatnonzero(visits.last)
    single = visits.possible.sum(axis=1) == 1
    # The last visit that rules the state out, and the first after it that shows it.
    elsewhere = ~visits.possible[position, state[visits.subject]]
    before = np.maximum.accumulate(np.where(elsewhere | visits.first, position, 0))[known]
    shown = np.minimum.accumulate(np.where(single, position, position.size)[::-1])[::-1]
    moved = elsewhere[before]
    found = np.minimum(shown[np.minimum(before + 1, known)], known)
    after = np.where(visits.entry[found], visits.time[found], visits.time[before])
    from_start = np.minimum(present.by, visits.time[first])

    checks, allowed = _no_checks(
        present.size, visits.exact.size, int((last - known).max(initial=0))
    )
    doubtful = np.flatnonzero(position > known[visits.subject])
    slot = visits.subject[doubtful], doubtful - known[visits.subject[doubtful]] - 1
    checks[slot], allowed[slot] = visits.time[doubtful], visits.possible[doubtful]
    return replace(
        present,
        row=visits.row[last],
        state=state,
        known_until=known_until,
        after=np.where(moved, after, np.minimum(present.after, from_start)),
        by=np.where(moved, visits.time[found], from_start),
        previous=np.where(moved & single[before], visits.possible[before].argmax(axis=1), UNKNOWN),
        checks=checks,
        allowed=allowed,
        alive_until=visits.time[last],
    )
