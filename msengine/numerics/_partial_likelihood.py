"""Cox's partial likelihood with its derivatives, residuals and baseline hazard."""

from typing import Literal

import numpy as np

from msengine._types import Floats
from msengine.numerics._risk_sets import RiskSets


class PartialLikelihood:
    """The partial likelihood of some risk sets at one linear predictor per row.

    Each event contributes one factor. Under Efron's rule, the l-th of d tied events sees a risk
    set from which a fraction l / d of each of the d has gone; under Breslow's, none has.
    """

    def __init__(
        self,
        risk_sets: RiskSets,
        predictor: Floats,
        weights: Floats,
        ties: Literal["efron", "breslow"] = "efron",
    ) -> None:
        self._sets, self._weights = risk_sets, weights
        self._shift = float(predictor.max(initial=-np.inf))
        self._risk = weights * np.exp(predictor - self._shift)
        event = risk_sets.event
        self._tied = np.bincount(risk_sets.last[event] - 1, minlength=risk_sets.times.size)
        self._time = np.repeat(np.arange(self._tied.size), self._tied)
        self._share = (risk_sets.at_event(weights) / self._tied)[self._time]
        self._gone = None
        if ties == "efron" and self._time.size > self._tied.size:
            rank = np.arange(self._time.size) - (np.cumsum(self._tied) - self._tied)[self._time]
            self._gone = rank / self._tied[self._time]
        self._total = self._factor_sums(None)
        with np.errstate(divide="ignore", invalid="ignore"):
            denominator = self._share @ (np.log(self._total) + self._shift)
        self.loglik = float(weights[event] @ predictor[event] - denominator)

    def baseline_increments(self) -> Floats:
        """The cumulative hazard's jump at each event time, for a predictor of 0."""
        return self._per_time(self._share / self._total) * np.exp(-self._shift)

    def martingale_residuals(self) -> Floats:
        """Weighted observed less expected events per row: the gradient in the predictor."""
        return self._weights * self._sets.event - self._expected(np.ones(self._time.size))

    def information(self, x: Floats, time_weights: Floats | None = None) -> Floats:
        """Minus the Hessian in the coefficients of `x`, with a weight per event time if given."""
        scale = np.ones(self._time.size) if time_weights is None else time_weights[self._time]
        means = self._means(x)
        spread = (x.T * self._expected(scale)) @ x
        return spread - (means.T * (self._share * scale)) @ means

    def information_by_stratum(self, x: Floats, strata: int) -> Floats:
        """(strata, terms, terms): the information where each stratum has its own coefficients."""
        expected, means = self._expected(np.ones(self._time.size)), self._means(x)
        of_row, of_factor = (
            np.r_[-1, self._sets.strata][self._sets.last],
            self._sets.strata[self._time],
        )
        return np.array(
            [
                (x.T * (expected * (of_row == at))) @ x
                - (means.T * (self._share * (of_factor == at))) @ means
                for at in range(strata)
            ]
        )

    def schoenfeld_residuals(self, x: Floats) -> Floats:
        """The score of each event time."""
        expected = self._per_time(self._share[:, None] * self._means(x))
        return self._sets.at_event(self._weights, x) - expected

    def score_residuals(self, x: Floats) -> Floats:
        """Each row's weighted share of the score, from which robust variances are made."""
        means, event = self._means(x), self._sets.event
        residuals = self._expected(means) - x * self._expected(np.ones(self._time.size))[:, None]
        centre = (self._per_time(means) / self._tied[:, None])[self._sets.last[event] - 1]
        residuals[event] += self._weights[event, None] * (x[event] - centre)
        return residuals

    def _factor_sums(self, x: Floats | None) -> Floats:
        sums = self._sets.at_risk(self._risk, x)
        if self._time.size > self._tied.size:
            sums = sums[self._time]
        if self._gone is not None:
            sums -= (self._sets.at_event(self._risk, x)[self._time].T * self._gone).T
        return sums

    def _means(self, x: Floats) -> Floats:
        return self._factor_sums(x) / self._total[:, None]

    def _per_time(self, per_factor: Floats) -> Floats:
        if self._time.size == self._tied.size:
            return per_factor
        return np.add.reduceat(per_factor, np.cumsum(self._tied) - self._tied, axis=0)

    def _expected(self, values: Floats) -> Floats:
        """Per row, the sum over factors of `values` times the row's chance of being the event."""
        steps = (values.T * (self._share / self._total)).T
        totals = self._sets.while_at_risk(self._per_time(steps))
        if self._gone is not None:
            event = self._sets.event
            totals[event] -= self._per_time((steps.T * self._gone).T)[self._sets.last[event] - 1]
        return (totals.T * self._risk).T
