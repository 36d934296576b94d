"""Hazards that are constant between given cuts, or everywhere."""

from dataclasses import replace
from itertools import pairwise
from typing import Literal

import numpy as np
from pydantic import Field, PositiveFloat, field_validator

from msengine.hazards import PiecewiseConstant
from msengine.numerics import Exposure
from msengine.plugin import Estimate, Family, FitError, Floats, Name, Names, Note, TransitionData
from msengine_classical._families import Regression
from msengine_classical._likelihood import Likelihood, LikelihoodOptions, Quantities
from msengine_classical._parametric import Parametric
from msengine_classical._parametric_draws import PiecewiseUncertainty, with_effects
from msengine_classical._rates import RateRegression, Rates
from msengine_classical._shared_rates import fit_together

_NO_EVENTS = (
    "no events in {}, so the hazard there is 0. Confidence intervals allow for half an event, "
    "shared among such stretches. Remove one of the `cuts` there."
)
_ALONE = (
    "`baseline` and `specific` do nothing for one transition. To fit several together, list them "
    "in one key, as in 'a -> c, b -> c'."
)


class PiecewiseOptions(LikelihoodOptions):
    cuts: list[PositiveFloat] = Field(max_length=1000)
    """Ascending times at which the hazard may change."""

    @field_validator("cuts")
    @classmethod
    def _ascending(cls, cuts: list[float]) -> list[float]:
        if any(a >= b for a, b in pairwise(cuts)):
            raise ValueError("must be ascending. Sort them.")
        return cuts


class Piecewise(Parametric):
    """A constant hazard between given cuts, with proportional effects."""

    name = "piecewise"
    Options = PiecewiseOptions

    def fit_plain(self, data: TransitionData, options: PiecewiseOptions) -> Estimate:
        return _fit(data, np.array(options.cuts), options)

    def regression(self, data: TransitionData, options: PiecewiseOptions) -> Regression:
        return RateRegression(data, options.robust, np.array(options.cuts, dtype=float))

    def family(self, data: TransitionData, options: PiecewiseOptions) -> Family:
        if options.cure:
            return super().family(data, options)
        return Rates(data, options.robust, np.array(options.cuts, dtype=float))


class ExponentialOptions(LikelihoodOptions):
    baseline: Literal["separate", "proportional", "shared"] = "separate"
    """Over several transitions: a rate each (which `proportional` is too), or the same one at
    covariates of 0."""
    specific: Names | dict[Name, Names] = ["all"]
    """Over several transitions: the terms with an effect per transition, or `all`. Others share.
    A mapping gives each term the transitions on which its effect differs from the shared one."""


class Exponential(Parametric):
    """A constant hazard, with proportional effects."""

    name = "exponential"
    Options = ExponentialOptions
    capabilities = replace(Parametric.capabilities, several_transitions=True)
    is_candidate = True

    def fit_plain(
        self, data: TransitionData, options: ExponentialOptions
    ) -> Estimate | list[Estimate]:
        if len(data.transitions) > 1:
            return fit_together(data, _shared_rates(data, options))
        estimate = _fit(data, np.empty(0), options, is_exponential=True)
        if options.baseline != "separate" or options.specific != ["all"]:
            return replace(estimate, notes=[Note(_ALONE, warning=True)])
        return estimate

    def regression(self, data: TransitionData, options: ExponentialOptions) -> Regression:
        return RateRegression(data, options.robust, None)

    def family(self, data: TransitionData, options: ExponentialOptions) -> Family:
        return super().family(data, options) if options.cure else _shared_rates(data, options)


def _shared_rates(data: TransitionData, options: ExponentialOptions) -> Rates:
    return Rates(data, options.robust, None, options.specific, options.baseline == "shared")


class _Poisson(Likelihood):
    """The parameters are the log rates of the intervals that have events, then the effects."""

    def __init__(self, data: TransitionData, cuts: Floats) -> None:
        super().__init__(data)
        # An event within noise of a cut belongs before it, whatever the time unit.
        self.exposure = Exposure(data.start, data.stop, cuts * (1 + 1e-12))
        self.counts = np.bincount(self.exposure.last, self.events, cuts.size + 1)
        self.used = np.flatnonzero(self.counts)
        self.intervals = [f"({a:g}, {b:g}]" for a, b in pairwise([0, *cuts, np.inf])]
        self.baseline_names = [f"the rate in {self.intervals[at]}" for at in self.used]

    def rates(self, theta: Floats) -> Floats:
        rates = np.zeros(self.counts.size, dtype=theta.dtype)
        rates[self.used] = np.exp(theta[: self.used.size])
        return rates

    def plain(self, theta: Floats) -> Floats:
        """The log rates at the mean covariates, then the slopes."""
        return np.concatenate([theta[: self.used.size], self.slopes(theta)])

    def empty_exposure(self, theta: Floats) -> Floats:
        """The time at risk, at the mean covariates, of each interval without events; else 0."""
        # Sampling weights have no unit, so there an unseen event weighs what a row does.
        unit = self.data.weights.mean() if self.data.needs_sandwich else 1.0
        exposure = self.exposure.per_interval(self._risk(theta)) / unit
        return np.where(self.counts == 0, exposure, 0.0)

    def __call__(self, theta: Floats) -> tuple[float, Floats, Floats]:
        rates, risk, z = self.rates(theta), self._risk(theta), self.z
        by_row = risk * self.exposure.per_row(rates)
        by_interval = (rates * self.exposure.per_interval(risk))[self.used]
        cross = (rates[:, None] * self.exposure.per_interval(risk, z))[self.used]
        observed = np.r_[self.counts[self.used], self.events @ z]
        information = np.block([[np.diag(by_interval), cross], [cross.T, (z.T * by_row) @ z]])
        return (
            observed @ theta - by_row.sum(),
            observed - np.r_[by_interval, by_row @ z],
            information,
        )

    def scores(self, theta: Floats) -> Floats:
        risk = self._risk(theta)
        residuals = [
            self.events * (self.exposure.last == at) - risk * self.exposure.per_row(only)
            for at, only in zip(self.used, np.diag(self.rates(theta))[self.used], strict=True)
        ]
        return np.column_stack([*residuals, self.z * np.sum(residuals, axis=0)[:, None]])

    def _risk(self, theta: Floats) -> Floats:
        return self.data.weights * np.exp(self.z @ theta[self.used.size :])


def _fit(
    data: TransitionData, cuts: Floats, options: LikelihoodOptions, is_exponential: bool = False
) -> Estimate:
    model = _Poisson(data, cuts)
    at_risk = model.exposure.per_interval(data.weights)
    names = model.intervals
    if not (at_risk > 0).all():
        raise FitError(f"nobody is at risk in {names[np.argmin(at_risk)]}. Remove a cut there.")
    crude = np.log(model.counts[model.used] / at_risk[model.used])
    fit = model.report(model.climb(crude), options)

    def levels(theta: Floats) -> Floats:
        return model.rates(theta) * np.exp(-model.centre @ model.slopes(theta))

    baseline: Quantities = {"levels": (("segment",), levels)}
    if is_exponential:
        baseline = {"rate": ((), lambda theta: levels(theta)[0])}
    details = fit.details(baseline) | {"parameters": len(names) + len(data.terms)}
    if not is_exponential:
        details["change_points"] = ("change_point", cuts)
    uncertainty = None
    if not data.is_replicate:
        details |= fit.joint_covariance(model.slopes, baseline)
        uncertainty = PiecewiseUncertainty(
            *fit.with_root(model.plain), model.centre, cuts, model.empty_exposure(fit.theta)
        )
    at_centre = PiecewiseConstant(model.rates(fit.theta), cuts)
    empty = [name for name, count in zip(names, model.counts, strict=True) if count == 0]
    return Estimate(
        with_effects(at_centre, model.slopes(fit.theta), model.centre),
        details,
        fit.coefficients(model.slopes, "log hazard ratio"),
        [Note(_NO_EVENTS.format(name), warning=True) for name in empty],
        uncertainty,
    )
