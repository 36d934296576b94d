"""Each question, as a function that yields a fit's answer, the truth and its standard error."""

from dataclasses import dataclass, field
from functools import cache, cached_property, partial

import numpy as np
import pandas as pd

import msengine as ms
from known_truth.cases import BREAK, ESTIMATORS, TIME_RATIOS
from known_truth.counts import Evidence, Truth
from known_truth.process import ADDITIVE_SCALE, EFFECTS, MOVES, PROFILES, STATES, observe
from known_truth.visits import data_keys, table

LATER = 0.5
TIMES = [0.5, 1.0, 1.5]
POPULATION = np.array([12, 4, 3, 1])  # of each profile; far from the cohort's mix
_PATHS_PER_SUBJECT = 5


def model_spec(case):
    options = ESTIMATORS[case.estimator][1]
    formula = "x + z" if "z" in case.columns else None
    entry = {
        "estimator": case.estimator,
        "formula": formula,
        "clock": case.clock,
        "options": options,
    }
    keys = MOVES
    if case.estimator.startswith("event_specific"):
        keys = [f"{MOVES[0]}, {MOVES[2]}", MOVES[1]]
    data = {"layout": "intervals"} | {
        k: k for k in ("id", "start", "stop", "from", "to", "entered")
    }
    if case.seen != "exact":
        data = data_keys(case)
    return {
        "data": data | ({} if case.weights == "none" else {"weights": "w"}),
        "states": STATES,
        "transitions": dict.fromkeys(keys, entry),
        "endpoints": {"PFS": STATES[1:], "OS": STATES[2:]},
        "by": "centre" if case.groups == "two" else None,
        "intervals": False,  # none is checked, and saving would wait for refits
    }


class Group:
    """One group's cohort, and the truth about any subjects under its process."""

    def __init__(self, process, size):
        self.process, self.cohort = process, observe(process, size)
        self._case, self._size = process.case, _PATHS_PER_SUBJECT * size
        self._reset = self._case.clock == "reset"
        self.evidence = Evidence(self.cohort, self._reset)
        self.paths, self.truth = cache(self._paths), cache(self._truth)

    def rows(self):
        if self._case.seen == "exact":
            return self.cohort.rows()
        return table(self.cohort, self._case, self.process.rng)

    def landmark(self, state):
        """Of the source population, however long it has been in the state."""
        paths, cohort = self.paths("source"), self.cohort
        there = (cohort.paths.state(LATER) == state) & (cohort.entry <= LATER)
        evidence = Evidence(cohort, False, there, LATER)
        return Truth(paths.take(paths.state(LATER) == state), evidence, False, True, LATER)

    def _truth(self, whom, state=None):
        """From the origin, or given a state at the later time."""
        paths, start = self.paths(whom), 0.0
        if state == 1 and self._reset:  # a fit takes the state as just entered
            about_then = (paths.left > LATER - 0.125) & (paths.left <= LATER + 0.125)
            entering = paths.take(paths.progressed & about_then)
            paths, start = self.process.just_progressed(entering, LATER), LATER
        elif state is not None:
            paths, start = paths.take(paths.state(LATER) == state), LATER
        pooled = not self._case.columns or whom == "source"
        return Truth(paths, self.evidence, self._reset, pooled, start)

    def _paths(self, whom):
        process, cohort = self.process, self.cohort
        if whom == "source" or (whom == "mean" and self._case.covariates == "changing"):
            return process.subjects(self._size)
        if whom in ("covariates", "frame"):
            return process.paths(np.full(self._size, 1 if whom == "covariates" else 3))
        if whom in ("population", "changes"):
            first = np.repeat(np.arange(4), POPULATION * self._size // POPULATION.sum())
            return process.paths(first, first | 3, BREAK if whom == "changes" else np.inf)
        shares = np.bincount(cohort.paths.profile(cohort.entry), cohort.weights, 4)
        first = np.repeat(np.arange(4), (shares / shares.sum() * self._size).astype(int))
        return process.paths({"untreated": first & 2, "treated": first | 1}.get(whom, first))


@dataclass
class Study:
    """`warned` gathers the rules of the warnings that come with the answer in hand."""

    case: object
    groups: list
    fit: ms.Fit | None = None
    warned: set = field(default_factory=set)

    @cached_property
    def data(self):
        frames = [group.rows().assign(centre=group.process.group) for group in self.groups]
        return pd.concat(frames, ignore_index=True).assign(id=lambda d: d.centre + d.id.astype(str))

    @cached_property
    def whom(self):
        """The subjects that can be asked about, and the arguments that ask."""
        columns, population = self.case.columns, PROFILES.assign(w=POPULATION / 2)
        if not columns:
            return {"mean": {}}
        if self.case.weights == "none":
            population = PROFILES.loc[PROFILES.index.repeat(POPULATION)].reset_index(drop=True)
        return {
            "mean": {},
            # What the default curve is said to be, where it cannot be the cohort's.
            **({"first_values": {}} if self.case.covariates == "changing" else {}),
            "covariates": {"covariates": PROFILES.loc[1, columns].to_dict()},
            "frame": {"covariates": PROFILES.loc[[3], columns]},
            "population": {"population": population},
            "changes": {"population": population, "changes": {BREAK: dict.fromkeys(columns, 1)}},
        }

    @property
    def starts(self):
        """The states to begin in, with the arguments that say so, and the times to ask about."""
        if self.case.start == "origin":
            return [(None, {}, TIMES)]
        return [(at, {"from_state": STATES[at], "start": LATER}, TIMES[1:]) for at in (0, 1)]

    def beside(self, answer, truth):
        """An answer with a leading dimension of groups, and `truth(group)` for each."""
        expected, error = np.swapaxes([truth(group) for group in self.groups], 0, 1)
        sampled = getattr(answer, "attrs", {}).get("method") == "sampled paths"
        noise = answer.attrs["numerical_error"] if sampled else 0.0
        return np.reshape(np.asarray(answer), expected.shape), expected, np.hypot(error, noise)


def curve(name, study, whom):
    for state, start, times in study.starts:
        answer = getattr(study.fit, name)(times, **study.whom[whom], **start)
        yield study.beside(answer, lambda g, s=state, t=times: getattr(g.truth(whom, s), name)(t))


def transition_matrix(study, whom):
    if study.case.start == "later":
        matrix = study.fit.transition_matrix(TIMES[1:], **study.whom[whom], start=LATER)
        for at in (0, 1):
            row = matrix.isel(from_state=at)
            yield study.beside(row, lambda g, at=at: g.truth(whom, at).occupation(TIMES[1:]))
        return

    def from_stable(group):
        paths, truth = group.paths(whom), group.truth(whom)
        return truth.of(paths.take(paths.left > 0)).occupation(TIMES)

    # Next to nobody is at risk in `progressed` at the origin, so its row has no reliable estimate.
    matrix = study.fit.transition_matrix(TIMES, **study.whom[whom])
    yield study.beside(matrix.isel(from_state=0), from_stable)


def quantile(study, whom, share=0.3):
    """On the scale of probability: the share of paths that have ended by the fit's quantile.

    The quantile is rounded as their times are.
    """
    for state, start, _ in study.starts:
        answer = study.fit.quantile(share, **study.whom[whom], **start).values.reshape(-1, 2)
        for group, times in zip(study.groups, answer, strict=True):
            for endpoint, time in enumerate(group.process.recorded(times - 1e-10)):
                yield share, *group.truth(whom, state).share_reached(endpoint, time, share)


def _moves_compared(study, whom):
    # On a reset clock the hazard after a change depends on when the state was entered.
    return slice(2 if whom == "changes" and study.case.clock == "reset" else 3)


def cumulative_hazard(study, whom):
    times = [0, *TIMES]
    answer = study.fit.cumulative_hazard(times, **study.whom[whom]).sel(transition=MOVES)
    spans = list(zip(times, TIMES, strict=False))
    found = study.beside(answer.diff("time"), lambda group: group.truth(whom).gathered(spans))
    yield np.array(found)[..., _moves_compared(study, whom)]


def hazard(study, whom, half=0.125):
    answer = study.fit.hazard(TIMES, **study.whom[whom]).sel(transition=MOVES)
    spans = [(time - half, time + half) for time in TIMES]
    found = study.beside(answer, lambda g: np.divide(g.truth(whom).gathered(spans), 2 * half))
    yield np.array(found)[..., _moves_compared(study, whom)]


def trial(study, whom):
    """The true curves of a trial whose arms take their hazards from the fit."""
    if whom in ("frame", "changes"):  # an arm takes neither
        return
    arms = {}
    for group in study.groups:
        arms[group.process.group] = {"model": study.fit, "size": 10, **study.whom[whom]}
        if study.fit.groups:
            arms[group.process.group]["group"] = group.process.group
    arms.setdefault("b", {"like": "a"})
    result = ms.simulate({"arms": arms, "analyses": {"OS": {"times": [1]}}}, replicates=1)
    study.warned = {note.rule for note in result.notes if note.warning}
    answer = result.survival(TIMES)[: len(study.groups)]
    yield study.beside(answer, lambda group: group.truth(whom).survival(TIMES))


def _difference(first, second):
    return second[0] - first[0], np.hypot(first[1], second[1])


def contrast_of_treatments(study):
    for state, start, times in study.starts if study.case.columns else ():
        answer = study.fit.contrast("survival", times, between={"x": [0, 1]}, **start)

        def truth(group, state=state, times=times):
            arms = (group.truth(arm, state).survival(times) for arm in ("untreated", "treated"))
            return _difference(*arms)

        yield study.beside(answer.estimate, truth)


def contrast_of_groups(study):
    whom = "population" if study.case.columns else "mean"
    for state, start, times in study.starts if study.case.groups == "two" else ():
        answer = study.fit.contrast("survival", times, **study.whom[whom], **start)
        truths = (group.truth(whom, state).survival(times) for group in study.groups)
        yield answer.estimate.values[0], *_difference(*truths)


def kaplan_meier(study):
    answer = study.fit.kaplan_meier(TIMES).estimate
    yield study.beside(answer, lambda group: group.truth("source").survival(TIMES))


def aalen_johansen(study):
    answer = study.fit.history.aalen_johansen(TIMES, fixed_initial=False).estimate
    yield study.beside(answer, lambda group: group.truth("source").occupation(TIMES))


def landmark(study):
    for at in (0, 1):
        answer = study.fit.history.landmark(LATER, STATES[at]).aalen_johansen(TIMES[1:]).estimate
        yield study.beside(answer, lambda group, at=at: group.landmark(at).occupation(TIMES[1:]))


def coefficients(study):
    """Each error is that of comparing the crude rates at a covariate's two values."""
    case = study.case
    # These give effects over time, which the curves for `covariates` check.
    if case.covariates == "none" or case.estimator in ("aalen", "tv_cox", "tv_aalen"):
        return
    effects = study.fit.coefficients()
    scale = -1 if case.family in TIME_RATIOS else ADDITIVE_SCALE if case.family == "additive" else 1
    for group in study.groups:
        own = effects[effects.group == group.process.group] if study.fit.groups else effects
        tally = group.evidence.own_clock
        for move, name in enumerate(MOVES):
            events, time = tally.events[move].sum(axis=1), tally.exposure[move // 2].sum(axis=1)
            for at, column in enumerate(case.columns):
                row = own[(own.transition == name) & own.term.str.match(rf"{column}\b")]
                count, span = (np.bincount(PROFILES[column], v) for v in (events, time))
                variance = count / span**2 if case.family == "additive" else 1 / count
                yield row.estimate.item(), scale * EFFECTS[move, at], np.sqrt(variance.sum())


_CURVES = ["occupation", "survival", "cumulative_incidence", "time_in_state", "restricted_mean"]
ABOUT_SUBJECTS = {name: partial(curve, name) for name in _CURVES} | {
    f.__name__: f for f in (transition_matrix, quantile, cumulative_hazard, hazard, trial)
}
ABOUT_THE_FIT = {
    f.__name__: f
    for f in (
        contrast_of_treatments,
        contrast_of_groups,
        kaplan_meier,
        aalen_johansen,
        landmark,
        coefficients,
    )
}
# At visits these describe the records and not the disease, and warn of that.
AS_RECORDED = {"kaplan_meier", "aalen_johansen", "landmark"}
