"""The Weibull, log-logistic and log-normal models."""

from typing import ClassVar

import numpy as np

from msengine.hazards import PiecewiseWeibull, Proportional
from msengine.plugin import Estimate, Estimator, FitError, Floats, TransitionData
from msengine_classical._likelihood import CAPABILITIES, LikelihoodOptions
from msengine_classical._links import Link
from msengine_classical._search import Search
from msengine_classical._transformation import TransformationHazard


class _LogLinear(Estimator):
    """log T = location + x b + noise / shape, where the link decides the law of the noise."""

    Options = LikelihoodOptions
    capabilities = CAPABILITIES
    is_candidate = True
    link: ClassVar[Link]

    def fit(
        self, data: TransitionData, options: LikelihoodOptions, rng: np.random.Generator
    ) -> Estimate:
        log_knots = np.log([data.stop.min(), 2 * data.stop.max()])
        peak = Search(data, self.link).highest(log_knots)
        model, found = peak.model, peak.model.report(peak.maximum, options)

        def shape(theta: Floats) -> Floats:
            return model.gamma(theta)[1]

        def location(theta: Floats) -> Floats:
            return (model.centre @ model.slopes(theta) - model.gamma(theta)[0]) / shape(theta)

        def log_time_ratio(theta: Floats) -> Floats:
            return -model.slopes(theta) / shape(theta)

        if self.link == "normal":
            details = found.details(
                {"meanlog": ((), location), "sdlog": ((), lambda t: 1 / shape(t))}
            )
        else:
            details = found.details(
                {"shape": ((), shape), "scale": ((), lambda t: np.exp(location(t)))}
            )
        gamma, slopes = model.gamma(found.theta), model.slopes(found.theta)
        if self.link != "hazard":
            hazard = TransformationHazard(self.link, log_knots, gamma, slopes, model.centre)
            return Estimate(hazard, details, found.coefficients(log_time_ratio, "log time ratio"))
        if abs(gamma[0]) > 300:
            raise FitError(f"the shape is {gamma[1]:.3g}, too extreme. Use a simpler estimator.")
        on_both_scales = {
            "rate": ((), lambda theta: np.exp(-location(theta) * shape(theta))),
            "log_time_ratio": (("term",), log_time_ratio),
        }
        baseline = PiecewiseWeibull(np.exp(gamma[:1]), shape=float(gamma[1]))
        return Estimate(
            Proportional(baseline, slopes, model.centre) if data.terms else baseline,
            details | found.details(on_both_scales),
            found.coefficients(model.slopes, "log hazard ratio"),
        )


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
