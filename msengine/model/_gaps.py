"""The fit's own check: whether its curves follow Kaplan-Meier, and if not, why that may be."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import rel_entr

from msengine._errors import DataError
from msengine._notes import Note
from msengine._text import listing
from msengine._types import Floats
from msengine.estimate._model import Model
from msengine.history._cohort import Cohort
from msengine.history._kaplan_meier import KaplanMeier
from msengine.history._layout import NO_MOVE
from msengine.model._beginnings import by_initial_state
from msengine.model._process import process_of
from msengine.model._request import read_request
from msengine.numerics._times import TIME_TOLERANCE
from msengine.predict._sampler import draw, sample_paths
from msengine.spec._data import FileSpec

GAP, CHANGING = "gap", "changing_covariates"
LEAST_AT_RISK = 10
# A gap is beyond chance at this many standard errors. A few paths screen for one at fewer.
_BEYOND_CHANCE, _WORTH_A_LOOK = 3.0, 2.3
# The least that is worth a warning falls from the second to the first with 1 / root n.
_LEAST_GAP = 0.02, 0.05
_PATHS, _SCREENING_PATHS, _SCREENING_PATHS_PER_SUBJECT = 100_000, 20_000, 10
_MOST_TIMES = 400


@dataclass(frozen=True)
class _Gap:
    """The model less Kaplan-Meier at a time, both given survival to `since`."""

    size: float
    time: float
    since: float


def held_at_entry(columns: Sequence[str]) -> str:
    return (
        f"{listing(map(repr, columns))} can change during follow-up, so the default curves are for "
        "subjects who keep their values at entry. They are not the cohort's survival: for that, use "
        "`kaplan_meier`, or make the change a state. `changes` gives a path of your own."
    )


def check_curves(model: Model) -> Iterator[Note]:
    """Exact means can take far longer than the fit, so the check counts sampled paths."""
    cohort = model.cohort
    assert cohort is not None
    if model.changing:
        yield Note(held_at_entry(model.changing), True, CHANGING)
        return
    if model.columns and cohort.first_time.any():
        yield Note(
            "the default curves are the mean over these subjects as if followed from time 0. Those "
            "who entered late had survived until then, so it can be above the whole cohort's."
        )
    observed = {name: KaplanMeier(cohort, states) for name, states in model.endpoints.items()}
    if not observed:
        return
    try:
        few = min(_SCREENING_PATHS, _SCREENING_PATHS_PER_SUBJECT * max(_subjects(cohort), 100))
        suspect = _gaps(model, observed, few, _WORTH_A_LOOK, 0.7)
        gaps = _gaps(model, observed, _PATHS, _BEYOND_CHANCE, 1.0) if suspect else {}
    except DataError:  # a term is not finite for some subject; asking for the mean says which
        return
    for name, gap in gaps.items():
        given = f", among those without the event by {gap.since:.4g}" * bool(gap.since)
        text = (
            f"the model's {name} is {abs(gap.size):.2f} {'above' if gap.size > 0 else 'below'} "
            f"Kaplan-Meier at time {gap.time:.4g}{given}, which is beyond chance. "
            f"{_likely_cause(model, cohort, model.endpoints[name], observed[name], gap)}"
        )
        yield Note(text, True, GAP)


def _subjects(cohort: Cohort) -> int:
    copies = cohort.copies()
    return cohort.size if copies is None else int(copies.sum())


def _gaps(
    model: Model, observed: Mapping[str, KaplanMeier], paths: int, z: float, leeway: float
) -> dict[str, _Gap]:
    assert model.cohort is not None
    entered = _first_entries(model, max(curve.end for curve in observed.values()), paths)
    least = leeway * np.clip(_subjects(model.cohort) ** -0.5, *_LEAST_GAP)
    gaps = {
        name: _worst_gap(observed[name], np.sort(entered[list(states)].min(axis=0)), z)
        for name, states in model.endpoints.items()
    }
    return {name: gap for name, gap in gaps.items() if abs(gap.size) > least}


def compared_times(curve: KaplanMeier) -> Floats:
    """Over all the follow-up at which enough are at risk: the top and foot of steps, and between."""
    steps = curve.times[np.linspace(0, curve.times.size - 1, _MOST_TIMES).round().astype(np.int64)]
    times = np.unique(
        np.r_[steps, steps * (1 - 10 * TIME_TOLERANCE), np.linspace(0, curve.end, 50)]
    )
    at_risk = curve.at_risk(times)
    return times[at_risk >= min(LEAST_AT_RISK, at_risk.max() / 2)]


def _first_entries(model: Model, end: float, total: int) -> Floats:
    """(states, paths): when each state is first entered by the model's own subjects."""
    request, rng = (
        read_request(model, FileSpec(), [0.0], None, {}),
        np.random.default_rng(model.seed),
    )
    parts = []
    for part, share in by_initial_state(request):
        if count := round(total * float(np.sum(share))):
            weights = np.ones(1) if part.profiles.weights is None else part.profiles.weights
            process, until = process_of(model, part.periods), np.full(count, end * (1 + 1e-7))
            paths = sample_paths(process, draw(weights, count, rng), part.start, until, rng)
            parts.append(paths.first_entries(process.states))
    return np.concatenate(parts, axis=1)


def _worst_gap(curve: KaplanMeier, reached: Floats, z: float) -> _Gap:
    """The largest of the gaps that are beyond chance. `reached` has the paths' ascending times."""
    times = compared_times(curve)
    observed = curve.survival[curve.index(times)]
    fitted = 1 - np.searchsorted(reached, times * (1 + TIME_TOLERANCE), "right") / reached.size
    # Under delayed entry the first steps rest on few subjects, and shift all that follows.
    since = times[0] if curve.at_risk(np.zeros(1))[0] < curve.at_risk(times[:1])[0] else 0.0
    if since and not (observed[0] and fitted[0]):
        return _Gap(0.0, since, since)
    if since:
        observed, fitted = observed / observed[0], fitted / fitted[0]
    # A binomial likelihood ratio, which holds near 0 and 1 too, with half a subject's allowance.
    size = 1 / (1 / curve.effective_size(times, since) + 1 / reached.size)
    near = observed + np.clip(fitted - observed, -0.5 / size, 0.5 / size)
    chance = fitted.clip(0.5 / reached.size, 1 - 0.5 / reached.size)
    deviance = 2 * size * (rel_entr(near, chance) + rel_entr(1 - near, 1 - chance))
    gaps = (fitted - observed) * (deviance > z**2)
    at = np.argmax(np.abs(gaps))
    return _Gap(gaps[at], times[at], since)


def _likely_cause(
    model: Model, cohort: Cohort, states: tuple[int, ...], curve: KaplanMeier, gap: _Gap
) -> str:
    graph, rows = model.graph, cohort.rows
    leading = [
        fitted
        for fitted, (origin, _) in zip(model.transitions, graph.edges, strict=True)
        if origin not in states
    ]
    if states in cohort.follow_up:
        from_stays = KaplanMeier(cohort, states, own_follow_up=False)
        both = [c.survival[c.index(np.array([gap.time]))][0] for c in (from_stays, curve)]
        unused = (
            1 - from_stays.at_risk(np.array([gap.time]))[0] / curve.at_risk(np.array([gap.time]))[0]
        )
        if (both[0] - both[1]) / gap.size > 0.5 or unused > 0.5:
            return (
                "Follow-up after the state became unknown is in Kaplan-Meier and not in the model. "
                "Try `unknown_state: carry_forward`."
            )
    if any(fitted.estimator is None for fitted in leading):
        return "A typed hazard may not suit these data."
    if not np.allclose(model.initial, cohort.initial()):
        return "`initial` differs from the states in which these subjects began."
    smooth = [fitted.name for fitted in leading if not fitted.hazard.jump_times().size]
    if smooth and _is_heaped(
        rows.stop[(rows.target != NO_MOVE) & ~np.isin(rows.origin, states)], gap
    ):
        return (
            "The events come in heaps, as when times are rounded or progression is seen at scans. "
            "Taken as exact, such times bias the hazard's shape and change points."
        )
    causes = []
    if smooth:
        causes.append("a hazard's shape may not suit the data (`msengine compare` ranks others)")
    if any(not graph.sources[graph.edges[model.transitions.index(t)][0]] for t in leading):
        causes.append("a later transition may need the other `clock` (see `markov_test`)")
    if model.columns and cohort.first_time.any():
        causes.append("those who entered late are survivors, and healthier than their cohort")
    if model.columns:
        causes.append("the `formula` may not fit, or censoring may depend on the covariates")
    return (
        f"Likely causes: {'; '.join(causes or ['entry or censoring that depends on the state'])}."
    )


def _is_heaped(moves: Floats, gap: _Gap) -> bool:
    """Whether moves are tied, or come far faster just around the gap than before it."""
    if np.unique(moves).size < min(moves.size / 5, 200):
        return True
    near, before = (
        ((moves > a * gap.time) & (moves <= b * gap.time)).sum()
        for a, b in ((0.85, 1.15), (0.5, 0.8))
    )
    return bool(near > 3 * before + 10)
