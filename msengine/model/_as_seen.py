"""What the subjects' own visits would record if the model were true, by sampled paths."""

from dataclasses import replace
from typing import cast

import numpy as np

from msengine._types import Booleans, Floats, Integers
from msengine.estimate._model import Model
from msengine.formula._profiles import Profiles
from msengine.history._cohort import Cohort, spans
from msengine.history._last_seen import carried_forward, entry_intervals, from_records, seen_states
from msengine.history._layout import NO_MOVE
from msengine.history._visits import Visits
from msengine.model._process import process_of
from msengine.model._record_ends import RecordEnds
from msengine.predict._query import Start
from msengine.predict._sampler import Paths, sample_paths

_MOST_LOOKS, _MOST_INTERVALS = 2_000_000, 1_500

Records = tuple[Integers, Floats, Integers]


def sample_as_seen(model: Model, panel: bool, rounded: bool, most: int) -> Cohort:
    """Many copies of the subjects, each with a path from its first visit on, as it would be recorded.

    Only `panel` data list every visit. With `rounded`, moves are recorded at the ends of steps.
    """
    cohort, rng = model.cohort, np.random.default_rng(model.seed)
    assert cohort is not None
    assert cohort.visits is not None
    visits, weights = cohort.visits, cohort.weights[cohort.first_row]
    size = min(most, max(_MOST_LOOKS * cohort.size // visits.time.size, 1))
    # Evenly spaced draws keep the mix of subjects exact.
    who = np.searchsorted(np.cumsum(weights), (np.arange(size) + 0.5) / size * weights.sum())
    paths, begun = _paths(model, cohort, visits, who, rng), visits.time[visits.first][who]
    if panel or (not rounded and _one_look_each(cohort, visits)):
        later, follow_up = _at_visits(cohort, who, paths, rng, not panel), {}
    else:
        later, survival = _at_scans(cohort, rounded, begun, paths, rng)
        follow_up = dict.fromkeys(cohort.follow_up, survival)
    firsts = np.arange(size), begun, paths.first_state
    path, time, state = (np.concatenate(pair) for pair in zip(firsts, later, strict=True))
    time = np.maximum(time, begun[path])
    order = np.lexsort((time, path))
    copies = replace(
        cohort,
        first_row=np.arange(size),
        cluster=np.arange(size),
        cluster_in_table=None,
        weights=np.ones(size),
        covariates={},
    )
    return replace(
        from_records(copies, path[order], time[order], state[order]), follow_up=follow_up
    )


def _one_look_each(cohort: Cohort, visits: Visits) -> bool:
    """Current-status data list every visit, as `panel` data do."""
    undated = not visits.exact.any() and not visits.entry.any()
    return undated and not cohort.follow_up and bool((visits.first | visits.last).all())


def _paths(
    model: Model, cohort: Cohort, visits: Visits, who: Integers, rng: np.random.Generator
) -> Paths:
    """One for each of `who`, with its moves sorted by path and time."""
    covariates = {column: cohort.covariates[column] for column in model.columns}
    process = process_of(model, {0.0: Profiles(covariates, cohort.first_row)})
    begun, possible = visits.time[visits.first], visits.possible[visits.first]
    state = np.where(possible.sum(axis=1) == 1, possible.argmax(axis=1), cohort.first_state)
    entered = np.zeros(cohort.size)
    rows = cohort.rows.take(cohort.rows.first)
    entered[rows.subject] = np.nan_to_num(rows.entered)
    entered *= np.isin(state, [t.origin for t in process.transitions if not t.is_markov])
    beginnings, kind = np.unique(np.c_[state, entered], axis=0, return_inverse=True)
    parts, states = [], np.eye(process.states)
    for at, (first, since) in enumerate(beginnings):
        these = np.flatnonzero(kind.ravel()[who] == at)
        # The sampler broadcasts the time of the start, so each path can have its own.
        start = Start(states[int(first)], cast(float, begun[who[these]]), since + 0 * states[0])
        own = sample_paths(process, who[these], start, np.full(these.size, visits.time.max()), rng)
        parts.append((these[own.path], own.time, own.origin, own.target))
    path, time, origin, target = (np.concatenate(column) for column in zip(*parts, strict=True))
    order = np.lexsort((time, path))
    return Paths(state[who], path[order], time[order], origin[order], target[order])


def _at_visits(
    cohort: Cohort, who: Integers, paths: Paths, rng: np.random.Generator, own: bool
) -> Records:
    """Each path's state at its visits, and its exact moves until the last of them.

    With `own`, no subject's visits were cut short by what they found.
    """
    visits = cohort.visits
    assert visits is not None
    if own:
        visit = np.flatnonzero(visits.last)[who]
        path, end = np.arange(who.size), visits.time[visit]
    else:
        path, visit, end = _schedules(cohort, visits, who, rng)
    looks = ((seen_states(cohort) != NO_MOVE) & ~visits.entry)[visit]
    path, time = path[looks], visits.time[visit[looks]]
    everyone = np.arange(who.size)
    # Sorted among the moves, a look takes the state of the move before it.
    state = np.r_[paths.first_state, paths.target, np.full(path.size, NO_MOVE)]
    kept = np.r_[everyone < 0, visits.exact[paths.target], path >= 0]
    path, time = np.r_[everyone, paths.path, path], np.r_[everyone - np.inf, paths.time, time]
    order = np.lexsort((time, path))
    path, time, state, kept = path[order], time[order], state[order], kept[order]
    state = carried_forward(state)
    kept &= time <= end[path]
    return (
        np.r_[path[kept], everyone],
        np.r_[time[kept], end],
        np.r_[state[kept], np.full(who.size, NO_MOVE)],
    )


def _schedules(
    cohort: Cohort, visits: Visits, who: Integers, rng: np.random.Generator
) -> tuple[Integers, Integers, Floats]:
    """Pairs of a path and a visit, and the end of each path's follow-up.

    Death ends a subject's visits but need not end a copy's, which goes on with those of someone
    who was followed for longer.
    """
    first = np.flatnonzero(visits.first)
    last = np.r_[first[1:], visits.time.size] - 1
    begun, ended = visits.time[first], visits.time[last]
    cut_short = ~visits.possible[last][:, ~cohort.graph.absorbing].any(axis=1)
    by_end = np.argsort(ended)
    so_far = np.r_[0.0, np.cumsum(cohort.weights[cohort.first_row][by_end])]
    path, lender, end = np.arange(who.size), who, begun[who]
    pairs = []
    while path.size:
        counts = (last - first + 1)[lender]
        own, visit = np.repeat(path, counts), spans(first[lender], counts)
        new = visits.time[visit] > end[own]
        pairs.append((own[new], visit[new]))
        end[path] = ended[lender]
        path = path[cut_short[lender] & (end[path] < ended.max())]
        gone = so_far[np.searchsorted(ended[by_end], end[path], "right")]
        drawn = np.searchsorted(so_far, rng.uniform(gone, so_far[-1]), "right") - 1
        lender = by_end[np.minimum(drawn, cohort.size - 1)]
    own, visit = (np.concatenate(column) for column in zip(*pairs, strict=True))
    return own, visit, end


def _at_scans(
    cohort: Cohort, rounded: bool, begun: Floats, paths: Paths, rng: np.random.Generator
) -> tuple[Records, tuple[Floats, Booleans]]:
    """Each move at the scan that would find it, unless its state is left before that scan.

    Also each path's survival, which is followed for longer: a time, and whether it ended then.
    """
    visits, graph, path = cohort.visits, cohort.graph, paths.path
    assert visits is not None
    ends = RecordEnds(cohort, rng)
    follow_up, draws = ends.follow_up(begun), rng.random(begun.size)
    goes_on = np.diff(path, append=-1) == 0
    left = np.where(goes_on, np.roll(paths.time, -1), np.inf)
    found, scans = paths.time.copy(), {}
    for state in np.flatnonzero(~visits.exact & ~graph.sources).tolist():
        moves = np.flatnonzero(paths.target == state)
        moves = moves[np.argsort(paths.time[moves])]
        found[moves] = _next_scans(cohort, state, paths.time[moves], left[moves], rng)
        scans[state] = own = ends.last_scans(state, begun, follow_up, draws)
        last = own.last[path[moves]]
        # A scan about as late as the path's last one is that very scan.
        earlier = found[moves] <= last - (0 if rounded else own.apart / 2)
        found[moves] = np.select([paths.time[moves] > last, earlier], [np.inf, found[moves]], last)
    if rounded:
        found = ends.at_step_ends(found)
    kept = (paths.time <= follow_up.watched[path]) & np.isfinite(found)
    # A state that is left unseen, after follow-up has ended, is still the one on record.
    kept &= (found < left) | (left > follow_up.watched[path])
    final = graph.absorbing[paths.target]
    survival, died = follow_up.recorded.copy(), np.zeros(begun.size, dtype=bool)
    survival[path[kept & final]], died[path[kept & final]] = found[kept & final], True
    living, end = paths.first_state.copy(), follow_up.recorded.copy()
    living[path[kept & ~final]] = paths.target[kept & ~final]
    for state, own in scans.items():
        waiting = graph.index[living, state] >= 0
        end = np.where(waiting, np.minimum(end, own.censored), end)
        kept &= ~(final & waiting[path] & (found > own.deaths_until[path]))
    np.maximum.at(end, path[kept], found[kept])
    records = (
        np.r_[path[kept], np.arange(begun.size)],
        np.r_[found[kept], end],
        np.r_[paths.target[kept], np.full(begun.size, NO_MOVE)],
    )
    return records, (survival, died)


def _next_scans(
    cohort: Cohort, state: int, times: Floats, left: Floats, rng: np.random.Generator
) -> Floats:
    """The scan that finds each of the moves into a state, at sorted times, that end by `left`.

    The data keep only the two scans around each move. A pair is kept in proportion to the chance of
    such a move between them, so the inverse of that chance says how common the pair is. This brings
    in late, early and missed scans and any rounding, none of which the protocol's dates show.
    """
    after, by = entry_intervals(cohort, (state,))
    seen = np.flatnonzero(np.isfinite(by))
    pairs, same = np.unique(np.c_[after, by][seen], axis=0, return_inverse=True)
    weights = np.bincount(same.ravel(), cohort.weights[cohort.first_row[seen]])
    # Where no pair holds a move, it is found at anyone's next scan, such as the protocol's.
    looks = np.unique(np.r_[after, by, np.inf])
    scans = looks[np.searchsorted(looks, times)]
    total = np.zeros(times.size)
    for at in rng.permutation(len(pairs))[:_MOST_INTERVALS]:
        low, high = np.searchsorted(times, pairs[at], "right")
        weight = weights[at] / max(np.count_nonzero(left[low:high] > pairs[at, 1]), 1)
        total[low:high] += weight
        taken = low + np.flatnonzero(rng.random(high - low) * total[low:high] < weight)
        scans[taken] = pairs[at, 1]
    return scans
