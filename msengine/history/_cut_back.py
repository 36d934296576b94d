"""A trial's data as they would have stood at an earlier calendar time."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from msengine._notes import Note
from msengine._text import counted, listing
from msengine._types import Booleans, Floats, Integers
from msengine.history._build import in_canonical_order
from msengine.history._cohort import Cohort
from msengine.history._layout import NO_MOVE
from msengine.history._layouts.bounds import scan_before, step_before
from msengine.history._recorded import INSTANT, reachable
from msengine.history._visits import Visits, unseen_reach
from msengine.numerics._times import TIME_TOLERANCE, snap
from msengine.spec._section import KeyProblem
from msengine.spec._sightings import Coarsening


def time_so_far(cohort: Cohort, cutoff: float) -> tuple[Floats, Floats]:
    """Per subject: the time from entry to the cut-off, and the latest that still counts as by then."""
    assert cohort.calendar is not None
    so_far = cutoff - cohort.calendar.enrolled[cohort.first_row]
    return so_far, so_far + cohort.calendar.leeway(cutoff)


def has_entered(cohort: Cohort, cutoff: float) -> Booleans:
    assert cohort.calendar is not None
    return np.maximum(cohort.first_time, cohort.calendar.on_entry) <= time_so_far(cohort, cutoff)[1]


def cut_back(cohort: Cohort, cutoff: float, keys: object = None) -> Cohort:
    """Those who had entered, in the same order, with what was known of them then.

    `keys` are the layout's. They say when the visits were that the data do not list.
    """
    cohort = cohort.take(np.flatnonzero(has_entered(cohort, cutoff)))
    so_far, latest = time_so_far(cohort, cutoff)
    so_far = np.maximum(snap(so_far, np.unique(cohort.rows.stop)), cohort.first_time)
    alive = known = so_far
    if (visits := cohort.visits) is not None:
        visits = _visits_by(cohort, visits, so_far, latest, keys)
        alive = known = visits.time[visits.last]
        if cohort.follow_up:
            known = last_known(visits)[1]
    rows = cohort.rows.take(cohort.rows.start <= latest[cohort.rows.subject])
    # The first of a subject's rows that go on is censored, and there is no other.
    later = rows.stop > latest[rows.subject]
    rows.stop = np.where(later, known[rows.subject], rows.stop)
    rows.target = np.where(later, NO_MOVE, rows.target)
    follow_up = {}
    for states, (time, reached) in cohort.follow_up.items():
        time, reached = time.copy(), reached.copy()
        later = time[cohort.first_row] > latest
        time[cohort.first_row[later]], reached[cohort.first_row[later]] = alive[later], False
        follow_up[states] = time, reached
    return replace(
        cohort, rows=rows.take(rows.stop > rows.start), visits=visits, follow_up=follow_up
    )


def at_cutoff(
    cohorts: Mapping[str | None, Cohort], given: float | str, keys: object
) -> tuple[dict[str | None, Cohort], list[Note]]:
    """The cohorts as `data.cutoff` asks, and notes of what was left out."""
    calendar = next(iter(cohorts.values())).calendar
    assert calendar is not None
    cutoff, cut = calendar.read(given, "data.cutoff"), {}
    for group, whole in cohorts.items():
        if has_entered(whole, cutoff).any():
            cut[group] = replace(in_canonical_order(cut_back(whole, cutoff, keys)), uncut=whole)
    if not any(cohort.last_time for cohort in cut.values()):
        first = min((calendar.enrolled[c.first_row] + c.first_time).min() for c in cohorts.values())
        problem = f"leaves no follow-up, which begins at {calendar.text(first)}. Give a later one."
        raise KeyProblem(("cutoff",), problem)
    if not any(_goes_past(cohort, cutoff) for cohort in cohorts.values()):
        return dict(cohorts), []
    subjects, moves = (
        sum(map(count, cohorts.values())) - sum(map(count, cut.values()))
        for count in (lambda cohort: cohort.size, lambda cohort: int(cohort.events().sum()))
    )
    text = (
        f"The data are as they stood at {calendar.text(cutoff)} (`data.cutoff`). Left out: "
        f"{counted(subjects, 'subject')} who entered later, {counted(moves, 'later move')}, and all "
        "later follow-up. Other notes on the rows count those too."
    )
    notes = [Note(text, rule="cutoff", count=subjects)]
    if lost := [group for group in cohorts if group not in cut]:
        text = f"nobody in {listing(map(repr, lost))} had entered by then, so it has no model."
        notes.append(Note(text, True, "lost_group", len(lost)))
    at_visits = any(cohort.visits is not None for cohort in cut.values())
    if at_visits and isinstance(keys, Coarsening) and not (keys.scans or keys.rounded):
        text = (
            "Where the last clear scan is after the cut-off, an earlier one is assumed: the "
            "latest before the cut-off, counting back by the usual gap between scans."
        )
        notes.append(Note(text))
    return cut, notes


def _goes_past(cohort: Cohort, cutoff: float) -> bool:
    latest = time_so_far(cohort, cutoff)[1]
    ends = [time[cohort.first_row] > latest for time, _ in cohort.follow_up.values()]
    ends += [cohort.rows.stop > latest[cohort.rows.subject], ~has_entered(cohort, cutoff)]
    if cohort.visits is not None:
        ends.append(cohort.visits.time > latest[cohort.visits.subject])
    return any(later.any() for later in ends)


def last_known(visits: Visits) -> tuple[Integers, Floats]:
    """Per subject, the last visit that showed one state, and its time."""
    known = (visits.possible.sum(axis=1) == 1) | visits.first
    at = np.maximum.accumulate(np.where(known, np.arange(known.size), 0))[visits.last]
    return at, visits.time[at]


def usual_gap(visits: Visits) -> float | None:
    """The median time between the visit that found a move and the one before."""
    found = ~(visits.possible & np.roll(visits.possible, 1, axis=0)).any(axis=1)
    gaps = np.diff(visits.time, prepend=0.0)
    found &= ~visits.first & ~visits.entry & (gaps > 10 * INSTANT * visits.time)
    return float(np.median(gaps[found])) if found.any() else None


def _visits_by(
    cohort: Cohort, visits: Visits, so_far: Floats, latest: Floats, keys: object
) -> Visits:
    """The visits held, and for whoever has later ones, what those imply of the time before."""
    held = visits.time <= latest[visits.subject]
    last = np.flatnonzero(held & ~np.roll(held, -1) & ~visits.last)
    whose, graph = visits.subject[last], cohort.graph
    states, time = reachable(visits, graph)[last], visits.time[last]
    parts = [visits.take(held)]

    def add(when: Floats, possible: Booleans, which: Booleans) -> None:
        none = np.zeros(last.size, dtype=bool)
        parts.append(
            Visits(whose, visits.row[last], when, possible, none, visits.exact).take(which)
        )

    end, watched = so_far[whose], visits.exact
    if isinstance(keys, Coarsening):
        scan = _last_scan(visits, last + 1, cohort.first_time[whose], latest[whose], keys)
        scan = np.minimum(snap(scan, np.unique(visits.time)), end)
        ahead = visits.possible[last + 1]
        clear = (states & ahead).any(axis=1) & ~visits.entry[last + 1] & (scan > time)
        add(scan, ahead, clear)
        states, time = np.where(clear[:, None], ahead, states), np.where(clear, scan, time)
        if keys.rounded:
            end = snap(step_before(keys.rounded, latest[whose]), np.unique(visits.time))
            passing = ~graph.absorbing & ~graph.sources
            watched = graph.absorbing & passing.any()
    # Deaths up to the cut-off are in, so the others must count as alive until then.
    if watched.any():
        add(end, states @ unseen_reach(graph, watched), end > time * (1 + TIME_TOLERANCE))
    return _in_order(parts)


def _last_scan(
    visits: Visits, following: Integers, begun: Floats, latest: Floats, keys: Coarsening
) -> Floats:
    """These layouts list only the last clear scan of all, which may be after the cut-off.

    To take it as clear at the cut-off would add time at risk for those alone who stayed well.
    """
    if keys.scans:
        return begun + scan_before(keys.scans, latest - begun + 4 * TIME_TOLERANCE * latest)
    gap = usual_gap(visits)
    if keys.rounded and (gap or 0) <= keys.rounded.to * 1.01:
        return step_before(keys.rounded, latest)
    if gap is None:
        return latest
    listed = visits.time[following]
    return listed - gap * np.ceil((listed - latest) / gap)


def _in_order(parts: list[Visits]) -> Visits:
    names = ("subject", "row", "time", "possible", "entry")
    joined = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
    visits = replace(parts[0], **joined).take(np.lexsort((joined["time"], joined["subject"])))
    ends = visits.last & ~visits.first
    return replace(visits, row=np.where(ends, np.roll(visits.row, 1), visits.row))
