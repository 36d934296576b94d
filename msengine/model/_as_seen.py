"""What the subjects' own visits would record if the model were true, by sampled paths."""

from dataclasses import replace
from typing import cast

import numpy as np

from msengine._types import Floats, Integers
from msengine.estimate._model import Model
from msengine.formula._profiles import Profiles
from msengine.history._cohort import Cohort, spans
from msengine.history._last_seen import carried_forward, entry_intervals, from_records, seen_states
from msengine.history._layout import NO_MOVE
from msengine.history._recorded import INSTANT
from msengine.history._visits import Visits
from msengine.model._process import process_of
from msengine.predict._query import Start
from msengine.predict._sampler import Paths, sample_paths

_PATHS, _MOST_LOOKS, _MOST_INTERVALS = 40_000, 2_000_000, 1_500

Records = tuple[Integers, Floats, Integers]


def sample_as_seen(model: Model, panel: bool) -> Cohort:
    """Many copies of the subjects, each with a path from its first visit on, as it would be recorded.

    Only `panel` data list every visit.
    """
    cohort, rng = model.cohort, np.random.default_rng(model.seed)
    assert cohort is not None
    assert cohort.visits is not None
    visits, weights = cohort.visits, cohort.weights[cohort.first_row]
    size = min(_PATHS, max(_MOST_LOOKS * cohort.size // visits.time.size, 1))
    # Evenly spaced draws keep the mix of subjects exact.
    who = np.searchsorted(np.cumsum(weights), (np.arange(size) + 0.5) / size * weights.sum())
    paths, begun = _paths(model, cohort, visits, who, rng), visits.time[visits.first][who]
    later = _at_visits(cohort, who, paths, rng) if panel else _at_scans(cohort, begun, paths, rng)
    firsts = np.arange(size), begun, paths.first_state
    path, time, state = (np.concatenate(pair) for pair in zip(firsts, later, strict=True))
    time = np.maximum(time, begun[path])
    order = np.lexsort((time, path))
    copies = replace(
        cohort,
        first_row=np.zeros(size, dtype=np.int64),
        cluster=np.arange(size),
        cluster_in_table=None,
        weights=np.ones(1),
        covariates={},
    )
    return from_records(copies, path[order], time[order], state[order])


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


def _at_visits(cohort: Cohort, who: Integers, paths: Paths, rng: np.random.Generator) -> Records:
    """Each path's state at its visits, and its exact moves until the last of them."""
    visits = cohort.visits
    assert visits is not None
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


def _at_scans(cohort: Cohort, begun: Floats, paths: Paths, rng: np.random.Generator) -> Records:
    """Each move at the scan that would find it, unless its state is left before that scan."""
    visits = cohort.visits
    assert visits is not None
    goes_on = np.diff(paths.path, append=-1) == 0
    left = np.where(goes_on, np.roll(paths.time, -1), np.inf)
    found = paths.time.copy()
    for state in np.flatnonzero(~visits.exact).tolist():
        moves = np.flatnonzero(paths.target == state)
        moves = moves[np.argsort(paths.time[moves])]
        found[moves] = _next_scans(cohort, state, paths.time[moves], left[moves], rng)
        since_entry = paths.time[moves] - begun[paths.path[moves]]
        found[moves[since_entry > _last_scans(cohort, state, moves.size, rng)]] = np.inf
    kept, size = (found < left) & (found <= visits.time.max()), paths.first_state.size
    return (
        np.r_[paths.path[kept], np.arange(size)],
        np.r_[found[kept], np.full(size, visits.time.max())],
        np.r_[paths.target[kept], np.full(size, NO_MOVE)],
    )


def _last_scans(cohort: Cohort, state: int, size: int, rng: np.random.Generator) -> Floats:
    """Draws of how long after entry the scans for a state stop, while the record goes on without it.

    Such a record counts the subject as free of the state until death, and so must the model's.
    """
    visits, rows = cohort.visits, cohort.rows
    assert visits is not None
    after, by = entry_intervals(cohort, (state,))
    seen, until = np.isfinite(by), after.copy()
    before = cohort.graph.reaches[rows.origin, state]
    np.maximum.at(until, rows.subject[before], rows.stop[before])
    longest_gap = np.quantile((by - after)[seen], 0.9) if seen.any() else np.inf
    stopped = ~seen & (until - after > longest_gap * (1 + INSTANT))
    clear, weights = after - visits.time[visits.first], cohort.weights[cohort.first_row]
    # Kaplan-Meier, one subject at a time. A record that ends soon after a scan does not say whether
    # another was to come, so it leaves first.
    order = np.lexsort((seen * 2 + stopped, clear))
    at_risk = np.cumsum(weights[order][::-1])[::-1]
    so_far = 1 - np.cumprod(1 - (weights * stopped)[order] / at_risk)
    return np.r_[clear[order], np.inf][np.searchsorted(so_far, rng.random(size), "right")]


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
