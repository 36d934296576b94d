"""Covariates, by the two factors of the partial likelihood.

Which subject of an arm has an event depends on the covariates alone: that is Cox's model stratified
by arm. Which arm has it depends on the lag, the ratio and each arm's total risk. So the first
factor is fitted once, and the second is expanded about that fit.
"""

import re
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from msengine.numerics import RiskSets, fit_cox
from msengine.plugin import Booleans, Floats, TransitionData
from msengine_time_lag._counts import Adjustment, Counts


class Covariates:
    """The `effects` within arms of the formula's `used` terms, which are all but the group's."""

    def __init__(self, data: TransitionData, group: str, treated: Booleans) -> None:
        self.used = np.array([not _holds(term, group) for term in data.terms], dtype=bool)
        self.terms = list(compress(data.terms, self.used))
        self._data, self._x = data, np.ascontiguousarray(data.x[:, self.used])
        self._arms = ~treated, treated
        self.effects, self.centre, self._information = np.empty(0), np.empty(0), np.empty((0, 0))
        if self.terms:
            sets = RiskSets(data.start, data.stop, data.event, data.stratum)
            fit = fit_cox(sets, self._x, data.weights, self.terms, "efron")
            self.effects, self.centre = fit.coefficients, fit.centre
            scales = np.outer(fit.scale, fit.scale)
            self._information = np.linalg.inv(fit.covariance * scales) * scales

    def adjust(self, counts: Counts, effects: Floats) -> Counts:
        """The counts at every event time, with each subject at risk weighed by these effects."""
        if not effects.size:
            return counts
        sets, x = self._data.risk_sets, self._x - self.centre
        risk, columns = np.exp(x @ effects), np.c_[np.ones(len(x)), x]
        sums = np.array([sets.at_risk(risk * arm, columns) for arm in self._arms])
        sums[counts.at_risk == 0] = 0.0
        means = sums[..., 1:] / np.where(sums[..., :1] > 0, sums[..., :1], 1.0)
        leaving = np.array([sets.at_event(risk * arm) for arm in self._arms])
        adjustment = Adjustment(sums[..., 0], leaving, means, self._information)
        return replace(counts, adjustment=adjustment)


def _holds(term: str, group: str) -> bool:
    """Whether the term is the group, or an interaction with it."""
    name = f"`?{re.escape(group)}`?"
    return bool(re.search(rf"(^|:)({name}|C\({name}(,[^)]*)?\))($|[\[:])", term))


@dataclass(frozen=True)
class Expansion:
    """The log partial likelihood to second order, about one lag and ratio.

    `score`, `information` and `cross` are those of a log ratio that acts from each event time on,
    and `scatter` is the sum of squared residuals that the information expects.
    `cross` (times, terms) is its information with the covariates' effects, whose own are
    `effects_score` and the inverse of `effects_covariance`.
    """

    score: Floats
    information: Floats
    scatter: Floats
    cross: Floats
    effects_score: Floats
    effects_covariance: Floats

    @classmethod
    def about(
        cls, counts: Counts, first: int, beta: float, exact_ties: bool = False
    ) -> "Expansion":
        """`exact_ties` takes the hypergeometric variance, as the log-rank test does."""
        control, treated = counts.risk
        treated = treated * np.where(np.arange(treated.size) >= first, np.exp(beta), 1.0)
        share, events = treated / (control + treated), counts.events.sum(axis=0)
        residual, variance = counts.events[1] - events * share, events * share * (1 - share)
        scatter = counts.events[0] * share**2 + counts.events[1] * (1 - share) ** 2
        if exact_ties:
            present = counts.at_risk.sum(axis=0)
            factor = (present - events) / np.maximum(present - 1, 1)
            factor *= (present / (present - counts.gone * events)) ** 2
            variance, scatter = variance * factor, scatter * factor
        gap, within = np.empty((events.size, 0)), np.empty((0, 0))
        if (adjustment := counts.adjustment) is not None:
            gap, within = adjustment.means[1] - adjustment.means[0], adjustment.information
        weighted = variance[:, None] * gap
        return cls(
            _from_each_on(residual),
            _from_each_on(variance),
            _from_each_on(scatter),
            _from_each_on(weighted),
            residual @ gap,
            np.linalg.inv(within + gap.T @ weighted),
        )

    @property
    def slopes(self) -> Floats:
        """(times, terms): how far the best effects fall as the log ratio rises by 1."""
        return self.cross @ self.effects_covariance

    @property
    def net_information(self) -> Floats:
        """What is left for the log ratio once the effects are estimated too."""
        return np.maximum(self.information - (self.slopes * self.cross).sum(axis=1), 1e-12)


def _from_each_on(values: Floats) -> Floats:
    return np.cumsum(values[::-1], axis=0)[::-1]
