"""From each trial's statistics to what it would have concluded, and when."""

from dataclasses import dataclass, field

import numpy as np

from msengine._types import Booleans, Floats, Integers
from msengine.spec._trial import TrialSpec
from msengine.trial.analysis._boundaries import alpha_spent, critical_values
from msengine.trial.analysis._statistics import Statistics
from msengine.trial.design._design import Analysis, TrialDesign
from msengine.trial.design._visits import with_noise


@dataclass
class StoppingRule:
    """One hypothesis's boundaries, at whichever level it comes to be tested."""

    analysis: Analysis
    fractions: Floats
    information: Floats
    _known: dict[float, Floats] = field(default_factory=dict)

    def spent(self, alpha: float) -> Floats:
        return (
            alpha_spent(self.analysis.spec.spending, alpha, self.fractions)
            if alpha
            else 0 * self.fractions
        )

    def critical(self, alpha: float) -> Floats:
        if alpha not in self._known:
            self._known[alpha] = critical_values(self.spent(alpha), self.information)
        return self._known[alpha]


@dataclass(frozen=True)
class Decisions:
    """(replicate, arm, analysis): the look, from 1, that rejected or gave up, else 0; and when.

    `rules` is by arm and analysis, and `alphas` holds the levels before any are passed on.
    """

    rejected_at: Integers
    futile_at: Integers
    decided: Floats
    rules: list[list[StoppingRule]]
    alphas: Floats


def plan_rules(design: TrialDesign, statistics: Statistics) -> list[list[StoppingRule]]:
    """By arm and analysis."""
    return [
        [
            _rule(design, analysis, statistics, arm, at)
            for at, analysis in enumerate(design.analyses.values())
        ]
        for arm in range(len(design.arms) - 1)
    ]


def decide(spec: TrialSpec, rules: list[list[StoppingRule]], statistics: Statistics) -> Decisions:
    alphas = np.array([analysis.alpha for analysis in spec.analyses.values()])
    alphas = alphas / len(rules) if spec.comparisons == "bonferroni" else alphas
    per_arm = [_decide_arm(spec, alphas, own, statistics, arm) for arm, own in enumerate(rules)]
    rejected_at, futile_at, decided = (
        np.stack(part, axis=1) for part in zip(*per_arm, strict=True)
    )
    return Decisions(rejected_at, futile_at, decided, rules, alphas)


def rejects_alone(rule: StoppingRule, alpha: float, z: Floats, hazard_ratio: Floats) -> Booleans:
    """Whether each trial would reject one hypothesis at this level, were there no others."""
    looks, futile = len(rule.analysis.looks), _futility(rule.analysis, z, hazard_ratio)
    held = np.arange(looks) < np.where(futile > 0, futile, looks)[:, None]
    return np.asarray((held & (z[:, :looks] >= rule.critical(alpha))).any(axis=1))


def _rule(
    design: TrialDesign, analysis: Analysis, statistics: Statistics, arm: int, position: int
) -> StoppingRule:
    """Boundaries are the same in every replicate.

    Alpha is spent at the planned events, since an interim look cannot know how many will come in
    the end. The correlation between looks is that of the mean information.
    """
    looks = len(analysis.looks)
    events = np.maximum(statistics["events"][:, position, :looks].mean(axis=0), 1e-9)
    given = statistics["information"][:, arm, position, :looks]
    known = np.isfinite(given)
    information = np.where(known, given, 0).sum(axis=0) / np.maximum(known.sum(axis=0), 1)
    if (planned := design.planned_events(analysis)) is None:
        planned = events
    fractions = np.array(analysis.spec.information or planned / planned[-1])
    return StoppingRule(analysis, fractions, information if information[-1] > 0 else events)


def _futility(analysis: Analysis, z: Floats, hazard_ratio: Floats) -> Integers:
    if (futility := analysis.spec.futility) is None:
        return np.zeros(len(z), dtype=np.int64)
    bounds = np.array(futility.z or futility.hazard_ratio, dtype=float)
    hopeless = (
        z[:, : bounds.size] < bounds if futility.z else hazard_ratio[:, : bounds.size] > bounds
    )
    return np.where(hopeless.any(axis=1), hopeless.argmax(axis=1) + 1, 0)


def _levels(multiplicity: str, alphas: Floats, rejected: Booleans, position: int) -> Floats:
    """The level at which one hypothesis stands in each replicate, given those already rejected."""
    if multiplicity == "hierarchy":
        return alphas[position] * rejected[:, :position].all(axis=1)
    if multiplicity == "pass_on":
        return alphas[position] + rejected @ alphas / np.maximum((~rejected).sum(axis=1), 1)
    return np.full(len(rejected), alphas[position])


def _decide_arm(
    spec: TrialSpec, alphas: Floats, rules: list[StoppingRule], statistics: Statistics, arm: int
) -> tuple[Integers, Integers, Floats]:
    """Rejections are made in calendar order. With `look_back`, earlier looks count again."""
    z, times = statistics["z"][:, arm], statistics["time"]
    everyone, count = np.arange(len(z)), len(rules)
    futile = np.column_stack(
        [
            _futility(r.analysis, z[:, k], statistics["hazard_ratio"][:, arm, k])
            for k, r in enumerate(rules)
        ]
    )
    last_look = np.where(futile > 0, futile, [len(rule.analysis.looks) for rule in rules])
    decided = np.take_along_axis(times, last_look[:, :, None] - 1, axis=2)[:, :, 0]
    rejected_at, now = np.zeros((len(z), count), dtype=np.int64), np.zeros(len(z))
    for _ in rules:
        when, first = np.full((len(z), count), np.inf), np.zeros((len(z), count), dtype=np.int64)
        for k, rule in enumerate(rules):
            looks = len(rule.analysis.looks)
            levels, which = np.unique(
                _levels(spec.multiplicity, alphas, rejected_at > 0, k), return_inverse=True
            )
            crossed = z[:, k, :looks] >= np.array([rule.critical(level) for level in levels])[which]
            crossed &= (np.arange(looks) < last_look[:, [k]]) & (rejected_at[:, [k]] == 0)
            if not spec.look_back:
                crossed &= with_noise(times[:, k, :looks]) >= now[:, None]
            first[:, k] = crossed.argmax(axis=1) + 1
            when[:, k] = np.where(
                crossed.any(axis=1), np.maximum(times[everyone, k, first[:, k] - 1], now), np.inf
            )
        won = everyone[np.isfinite(when.min(axis=1))]
        winner = when[won].argmin(axis=1)
        now[won] = decided[won, winner] = when[won, winner]
        # A rejection that had to wait for alpha counts at the latest look held by then.
        before = with_noise(times[won, winner]) < now[won, None]
        just_then = ~before & (times[won, winner] <= with_noise(now[won, None]))
        held = np.minimum(before.sum(axis=1) + just_then.any(axis=1), last_look[won, winner])
        rejected_at[won, winner] = np.maximum(first[won, winner], held)
    return rejected_at, np.where(rejected_at > 0, 0, futile), decided
