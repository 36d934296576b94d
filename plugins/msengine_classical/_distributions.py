"""The Weibull, log-logistic and log-normal models."""

from typing import ClassVar

import numpy as np

from msengine.plugin import Estimate, FitError, Floats, TransitionData
from msengine_classical._families import LogLinearFamily
from msengine_classical._likelihood import LikelihoodOptions, Quantities
from msengine_classical._links import Link
from msengine_classical._parametric import Parametric
from msengine_classical._parametric_draws import (
    LARGEST_LOG_RATE,
    TransformationUncertainty,
    transformation_hazard,
)
from msengine_classical._search import Search


class _LogLinear(Parametric):
    """log T = location + x b + noise / shape, where the link decides the law of the noise."""

    is_candidate = True
    link: ClassVar[Link]

    def fit_plain(self, data: TransitionData, options: LikelihoodOptions) -> Estimate:
        log_knots = np.log([data.stop.min(), 2 * data.stop.max()])
        peak = Search(data, self.link).highest(log_knots)
        model, fit = peak.model, peak.model.report(peak.maximum, options)

        def shape(theta: Floats) -> Floats:
            return model.gamma(theta)[1]

        def location(theta: Floats) -> Floats:
            return (model.centre @ model.slopes(theta) - model.gamma(theta)[0]) / shape(theta)

        def log_time_ratio(theta: Floats) -> Floats:
            return -model.slopes(theta) / shape(theta)

        gamma, slopes = model.gamma(fit.theta), model.slopes(fit.theta)
        baseline: Quantities = {"shape": ((), shape), "scale": ((), lambda t: np.exp(location(t)))}
        if self.link == "normal":
            baseline = {"meanlog": ((), location), "sdlog": ((), lambda t: 1 / shape(t))}
        details, effects, scale = fit.details(baseline), log_time_ratio, "log time ratio"
        if self.link == "hazard":
            if abs(gamma[0]) > LARGEST_LOG_RATE:
                raise FitError(
                    f"the shape is {gamma[1]:.3g}, too extreme. Use a simpler estimator."
                )
            on_both_scales: Quantities = {
                "rate": ((), lambda theta: np.exp(-location(theta) * shape(theta))),
                "log_time_ratio": (("term",), log_time_ratio),
            }
            details |= fit.details(on_both_scales)
            effects, scale = model.slopes, "log hazard ratio"
        uncertainty = None
        if not data.is_replicate:
            details |= fit.joint_covariance(effects, baseline)
            uncertainty = TransformationUncertainty(
                *fit.with_root(model.plain), model.centre, self.link, log_knots
            )
        hazard = transformation_hazard(self.link, log_knots, gamma, slopes, model.centre)
        return Estimate(hazard, details, fit.coefficients(effects, scale), uncertainty=uncertainty)

    def regression(self, data: TransitionData, options: LikelihoodOptions) -> LogLinearFamily:
        return LogLinearFamily(data, options.robust, self.link)


class Weibull(_LogLinear):
    """A hazard that is a power of time, with proportional effects."""

    name = "weibull"
    link = "hazard"


class LogLogistic(_LogLinear):
    """Log-logistic times, which covariates speed up or slow down."""

    name = "loglogistic"
    link = "odds"


class LogNormal(_LogLinear):
    """Log-normal times, which covariates speed up or slow down."""

    name = "lognormal"
    link = "normal"
