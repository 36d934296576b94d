"""From each trial's statistics to what it would have concluded, and when."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from msengine._types import Booleans, Floats, Integers
from msengine.trial.analysis._statistics import Statistics
from msengine.trial.analysis._stopping import StoppingRule
from msengine.trial.design._hypotheses import Hypotheses, Hypothesis
from msengine.trial.design._visits import with_noise

_TRIALS_AT_ONCE = 50_000


@dataclass(frozen=True)
class Decisions:
    """(replicate, arm, analysis): the look, from 1, that rejected or gave up, else 0; and when.

    The time is NaN where an analysis leaves an arm out. `rejected_with` is the alpha that did it.
    """

    rejected_at: Integers
    futile_at: Integers
    decided: Floats
    rejected_with: Floats


class Evidence:
    """One hypothesis's looks in many trials, as (trials, looks)."""

    def __init__(self, rule: StoppingRule, hypothesis: Hypothesis, statistics: Statistics) -> None:
        own = np.s_[:, hypothesis.analysis, : rule.analysis.looks]
        self.rule = rule
        self.times, self.events = statistics["time"][own], statistics["events"][own]
        self.z, information, self.hazard_ratio = (
            statistics[name][:, hypothesis.arm - 1][own]
            for name in ("z", "information", "hazard_ratio")
        )
        # A plugin's test may give a z without usable information, or the reverse.
        usable = ((information > 0) & np.isfinite(information)) | np.isnan(self.z)
        information = np.where(usable.all(axis=1, keepdims=True), information, self.events)
        self.information = np.where(np.isnan(self.z), np.nan, information)
        self.futile_at = rule.futile_at(self.z, self.hazard_ratio)
        self.last_look = np.where(self.futile_at > 0, self.futile_at, rule.analysis.looks)
        self._crossed: dict[float, tuple[Booleans, Booleans]] = {}

    def crossed(self, alpha: float, trials: Integers) -> Booleans:
        """The looks, up to any that gives up, at which these trials reach the bound at this level."""
        if alpha not in self._crossed:
            self._crossed[alpha] = (
                np.zeros(len(self.z), dtype=bool),
                np.zeros(self.z.shape, dtype=bool),
            )
        known, crossed = self._crossed[alpha]
        if (new := trials[~known[trials]]).size:
            found = self.rule.crossed(alpha, self.z[new], self.events[new], self.information[new])
            crossed[new] = found & (np.arange(self.z.shape[1]) < self.last_look[new, None])
            known[new] = True
        return crossed[trials]

    def alone(self, alpha: float) -> Booleans:
        """Whether each trial has rejected by each look at this level, were there no others."""
        return np.logical_or.accumulate(self.crossed(alpha, np.arange(len(self.z))), axis=1)


def decide(
    hypotheses: Hypotheses, rules: Sequence[StoppingRule], statistics: Statistics, look_back: bool
) -> Decisions:
    """`rules` is by analysis. With `look_back`, gained alpha serves the earlier looks too."""
    shape = statistics["z"].shape[:3]
    rejected, futile = np.zeros((2, *shape), dtype=np.int64)
    decisions = Decisions(rejected, futile, np.full(shape, np.nan), np.zeros(shape))
    for start in range(0, shape[0], _TRIALS_AT_ONCE):
        trials = slice(start, start + _TRIALS_AT_ONCE)
        part = {name: values[trials] for name, values in statistics.items()}
        for family in hypotheses.families():
            members = [hypotheses.each[at] for at in family]
            evidence = [Evidence(rules[each.analysis], each, part) for each in members]
            progress = _Progress(hypotheses.among(family), evidence, look_back)
            for now in _cuts_in_order(members, evidence).T:
                progress.hold_cut(now)
            for at, (arm, analysis) in enumerate(members):
                place, rejected_at = (trials, arm - 1, analysis), progress.rejected_at[:, at]
                decisions.rejected_at[place] = rejected_at
                decisions.futile_at[place] = np.where(rejected_at > 0, 0, evidence[at].futile_at)
                decisions.decided[place] = progress.decided[:, at]
                decisions.rejected_with[place] = progress.rejected_with[:, at]
    return decisions


def _cuts_in_order(members: Sequence[Hypothesis], evidence: Sequence[Evidence]) -> Floats:
    """(trials, steps): the calendar times of the looks, each once, and then NaN."""
    by_analysis = {each.analysis: own.times for each, own in zip(members, evidence, strict=True)}
    times = np.sort(np.hstack(list(by_analysis.values())), axis=1)
    times[:, 1:][times[:, 1:] == times[:, :-1]] = np.nan
    times.sort(axis=1)
    return times[:, ~np.isnan(times).all(axis=0)]


class _Progress:
    """One family of hypotheses in many trials, advanced cut by cut."""

    def __init__(
        self, hypotheses: Hypotheses, evidence: Sequence[Evidence], look_back: bool
    ) -> None:
        self._hypotheses, self._evidence, self._look_back = hypotheses, evidence, look_back
        self._levels: dict[int, Floats] = {}
        self.rejected_at = np.zeros((len(evidence[0].z), len(evidence)), dtype=np.int64)
        self.rejected_with = np.zeros(self.rejected_at.shape)
        self.decided = np.hstack(
            [np.take_along_axis(own.times, own.last_look[:, None] - 1, axis=1) for own in evidence]
        )

    def hold_cut(self, now: Floats) -> None:
        """Reject what can be, pass its alpha on, and try again until nothing more falls."""
        trials = np.flatnonzero(~np.isnan(now))
        while trials.size:
            levels, fell = self._levels_in(trials), np.zeros(now.size, dtype=bool)
            for at in range(len(self._evidence)):
                for alpha in np.unique(levels[:, at][levels[:, at] > 0]).tolist():
                    fell[self._test(at, alpha, trials[levels[:, at] == alpha], now)] = True
            trials = np.flatnonzero(fell & (self.rejected_at == 0).any(axis=1))

    def _levels_in(self, trials: Integers) -> Floats:
        bits = 1 << np.arange(len(self._evidence))
        states, which = np.unique((self.rejected_at[trials] > 0) @ bits, return_inverse=True)
        for state in set(states.tolist()) - set(self._levels):
            self._levels[state] = self._hypotheses.levels(state & bits > 0)
        return np.array([self._levels[state] for state in states.tolist()])[which]

    def _test(self, at: int, alpha: float, trials: Integers, now: Floats) -> Integers:
        """Returns the trials that reject."""
        own, when = self._evidence[at], now[trials, None]
        held, past = own.times[trials] <= with_noise(when), with_noise(own.times[trials]) < when
        crossed = own.crossed(alpha, trials) & held & (self._look_back | ~past)
        won = crossed.any(axis=1)
        trials, held, past = trials[won], held[won], past[won]
        # A rejection that had to wait for alpha counts at the latest look held by then.
        latest = np.minimum(past.sum(axis=1) + (held & ~past).any(axis=1), own.last_look[trials])
        self.rejected_at[trials, at] = np.maximum(crossed[won].argmax(axis=1) + 1, latest)
        self.decided[trials, at], self.rejected_with[trials, at] = now[trials], alpha
        return trials
