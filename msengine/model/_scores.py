"""How well held-out predictions of one endpoint or state agree with what happened."""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from scipy.special import expit, logit

from msengine._types import Booleans, Floats, Integers
from msengine.history._outcomes import Followed, Outcomes
from msengine.numerics._concordance import count_pairs
from msengine.numerics._intervals import logit_interval, normal_quantile

# The most of a population whose state may be assumed, because its follow-up has ended.
MOST_CARRIED = 0.05
_MOST_BINS, _LEAST_PER_BIN = 10, 50
_LEAST_CHANCE = 1e-6
_UNBOUNDED = ("scaled_brier", "calibration_slope")

Row = dict[str, Any]
# An estimate, and each subject's influence on it.
Statistic = tuple[float, Floats]


@dataclass(frozen=True)
class Sample:
    """An entry per subject."""

    weights: Floats
    cluster: Integers
    group: Integers
    fold: Integers

    def take(self, which: Integers) -> "Sample":
        return Sample(*(getattr(self, field.name)[which] for field in fields(self)))


@dataclass(frozen=True)
class Target:
    """What is predicted: to be `inside` some states, or to have been, as `followed` settles it.

    It comes about, or ends, once and for all on entering one of `events`; a state that is both
    entered and left has none.
    """

    kind: str
    name: str
    inside: Booleans
    events: Booleans | None
    followed: Followed
    sample: Sample

    def outcomes(self, time: float, strata: Integers | None = None) -> Outcomes:
        strata = self.sample.group if strata is None else strata
        return Outcomes(self.followed, time, self.sample.weights, strata)


def carried_share(seen: Outcomes, strata: Integers) -> Floats:
    """Per stratum, the share for whom nobody is left under observation."""
    total = np.bincount(strata, seen.weights)
    return np.bincount(strata, seen.weights * seen.carried) / np.where(total > 0, total, 1)


def scores(target: Target, time: float, chance: Floats, level: float) -> Iterator[Row]:
    seen, sample = target.outcomes(time), target.sample
    happened = target.inside[seen.state]
    brier = seen.mean((happened - chance) ** 2)
    null = seen.mean((happened - _without_covariates(target, seen, happened)) ** 2)
    cases, controls = seen.weights * happened, seen.weights * ~happened
    auc, slopes = count_pairs(chance, 1 - happened, sample.fold, cases, controls).concordance()
    statistics = {
        "brier": brier,
        "null_brier": null,
        "scaled_brier": _one_less_ratio(brier, null),
        "concordance": _concordance(target, seen, time, chance),
        "auc": (auc, seen.influence(slopes)),
        "predicted": (
            float(np.average(chance, weights=sample.weights)),
            np.full(chance.size, np.nan),
        ),
        "observed": seen.mean(happened),
        "calibration_slope": _calibration_slope(seen, happened, chance, sample.fold),
    }
    counts = {"subjects": chance.size, "cases": int(np.count_nonzero(cases))}
    for measure, statistic in statistics.items():
        interval = _interval(statistic, sample.cluster, level, measure not in _UNBOUNDED)
        yield {"measure": measure} | interval | counts


def calibration(target: Target, time: float, chance: Floats, level: float) -> Iterator[Row]:
    """Predicted and observed in bins of like predictions, each with its own censoring."""
    sample = target.sample
    bins = _bins(chance, sample)
    seen = target.outcomes(time, bins)
    happened, carried = target.inside[seen.state], carried_share(seen, bins)
    shares = seen.weights / np.bincount(bins, seen.weights)[bins]
    observed = np.bincount(bins, shares * happened)
    influence = seen.influence(shares * (happened - observed[bins]))
    predicted = np.bincount(bins, sample.weights * chance) / np.bincount(bins, sample.weights)
    for at in np.argsort(predicted, kind="stable"):
        row: Row = {"subjects": int((bins == at).sum()), "predicted": predicted[at]}
        if carried[at] <= MOST_CARRIED:
            statistic = observed[at], influence * (bins == at)
            row |= _interval(statistic, sample.cluster, level, is_share=True)
            row["observed"] = row.pop("estimate")
        yield row


def _bins(chance: Floats, sample: Sample) -> Integers:
    """By rank within the fold: between folds, a higher prediction means a healthier fold."""
    count, place = np.clip(chance.size // _LEAST_PER_BIN, 2, _MOST_BINS), np.empty(chance.size)
    rank, distinct = np.empty(chance.size, dtype=np.int64), set[int]()
    for fold in np.unique(sample.fold):
        own = sample.fold == fold
        rank[own] = np.unique(chance[own], return_inverse=True)[1]
        weights = np.bincount(rank[own], sample.weights[own])
        place[own] = ((np.cumsum(weights) - weights / 2) / weights.sum())[rank[own]]
        distinct.add(weights.size)
    if len(distinct) == 1 and distinct.pop() <= count:  # a few kinds of subject, such as arms
        return rank
    # The nudge keeps a place that is exactly on an edge from falling either way by rounding.
    bins = np.minimum(place * count + 1e-9, count - 1).astype(np.int64)
    return np.unique(bins, return_inverse=True)[1]


def _without_covariates(target: Target, seen: Outcomes, happened: Booleans) -> Floats:
    """The share in the other folds, among those who began in the same state if there are any."""
    rows, fold = target.followed.rows, target.sample.fold
    began = rows.origin[rows.first]
    sums = np.zeros((fold.max() + 1, target.inside.size, 2))
    np.add.at(sums, (fold, began), np.c_[seen.weights * happened, seen.weights])
    others = np.array([np.delete(sums, at, axis=0).sum(axis=0) for at in range(len(sums))])
    others = np.where(others[..., 1:] > 0, others, others.sum(axis=1, keepdims=True))
    with np.errstate(invalid="ignore"):
        return (others[..., 0] / others[..., 1])[fold, began]


def _one_less_ratio(top: Statistic, bottom: Statistic) -> Statistic:
    if not bottom[0] > 0:
        return _undefined(top[1].size)
    ratio = top[0] / bottom[0]
    return 1 - ratio, (ratio * bottom[1] - top[1]) / bottom[0]


def _concordance(target: Target, seen: Outcomes, time: float, chance: Floats) -> Statistic:
    """Harrell's, over the events up to `time`.

    Those with a competing event stay as controls, fading as they would have been censored.
    """
    if target.events is None:
        return _undefined(chance.size)
    ends, sample = target.followed.rows.take(target.followed.last), target.sample
    risk = chance if target.inside[target.events].any() else -chance
    event = target.events[ends.ends_in] & (ends.stop <= time)
    order = 2 * np.unique(ends.stop, return_inverse=True)[1] + ~event
    pairs = count_pairs(risk, order, sample.fold, sample.weights * event, sample.weights)
    if (rival := target.followed.settled[ends.ends_in] & ~event & (ends.stop <= time)).any():
        uncensored = np.divide(sample.weights, seen.weights, out=0 * risk, where=event)
        as_case, as_control = sample.weights * uncensored, seen.weights * rival
        pairs += count_pairs(risk, -order, sample.fold, as_case, as_control)
    return pairs.concordance()


def _calibration_slope(
    seen: Outcomes, happened: Booleans, chance: Floats, fold: Integers
) -> Statistic:
    """Of the logistic regression of the outcome on the predicted log odds."""
    known = seen.weights > 0
    odds = logit(chance.clip(_LEAST_CHANCE, 1 - _LEAST_CHANCE))
    cases, controls = odds[known & happened], odds[known & ~happened]
    varies = any(np.ptp(odds[fold == at]) > 0 for at in np.unique(fold))
    overlap = (
        cases.size
        and controls.size
        and cases.min() < controls.max()
        and controls.min() < cases.max()
    )
    if not (varies and overlap):
        return _undefined(chance.size)
    x, theta = np.c_[np.ones(odds.size), odds - odds.mean()], np.zeros(2)
    for _ in range(50):
        fitted = expit(x @ theta)
        inverse = np.linalg.pinv((x.T * (seen.weights * fitted * (1 - fitted))) @ x)
        slopes = (x @ inverse) * (seen.weights * (happened - fitted))[:, None]
        theta += (step := slopes.sum(axis=0))
        if np.abs(step).max() < 1e-9 * (1 + np.abs(theta).max()):
            return float(theta[1]), seen.influence(slopes[:, 1])
    return _undefined(chance.size)


def _undefined(size: int) -> Statistic:
    return np.nan, np.full(size, np.nan)


def _interval(statistic: Statistic, cluster: Integers, level: float, is_share: bool) -> Row:
    estimate, influence = statistic
    error = float(np.sqrt(np.square(np.bincount(cluster, influence)).sum()))
    limits = estimate + np.array([-1, 1]) * normal_quantile(level) * error
    if is_share and np.isfinite(error):
        limits = np.array(logit_interval(np.array(estimate), np.array(error), level))
    return {"estimate": estimate, "standard_error": error, "lower": limits[0], "upper": limits[1]}
