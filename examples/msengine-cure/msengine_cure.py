"""A cure model: some subjects never make the move, and the others make it at a constant rate."""

from dataclasses import dataclass

import numpy as np
from pydantic import Field
from scipy.optimize import minimize

from msengine.hazards import Hazard
from msengine.plugin import (
    Capabilities,
    Estimate,
    Estimator,
    FitError,
    Floats,
    Options,
    TransitionData,
    hookimpl,
)


@dataclass
class CureHazard(Hazard):
    kind = "cure"
    cured: float
    speed: float

    def cumulative(self, t: Floats, x: Floats) -> Floats:
        return -np.log1p((1 - self.cured) * np.expm1(-self.speed * t))


class CureOptions(Options):
    most_cured: float = Field(0.95, gt=0, lt=1)
    """The largest cured share to consider."""


class Cure(Estimator):
    """A cured share, and a constant hazard for the others."""

    name = "cure"
    Options = CureOptions
    capabilities = Capabilities(delayed_entry=True, weights=True)

    def fit(self, data: TransitionData, options: CureOptions, rng: np.random.Generator) -> Estimate:
        crude = data.weights @ data.event / (data.weights @ (data.stop - data.start))

        def hazard(parameters: Floats) -> CureHazard:
            return CureHazard(float(parameters[0]), float(crude * np.exp(parameters[1])))

        def mean_loss(parameters: Floats) -> float:
            h = hazard(parameters)
            at_stop, at_start = (h.cumulative(t, data.x) for t in (data.stop, data.start))
            log_rate = np.log((1 - h.cured) * h.speed) - h.speed * data.stop + at_stop
            return np.average(at_stop - at_start - data.event * log_rate, weights=data.weights)

        bounds = [(1e-9, options.most_cured), (-10, 10)]
        # There can be several peaks. The first start is the constant hazard, which this nests.
        starts = [(1e-9, 0), *((options.most_cured * k / 4, k) for k in (1, 2, 3))]
        fits = [
            minimize(mean_loss, s, method="Nelder-Mead", bounds=bounds, tol=1e-9) for s in starts
        ]
        best = min(fits, key=lambda fit: fit.fun)
        if not best.success:
            raise FitError("the likelihood has no clear maximum. Use `exponential`.")
        loglik = -best.fun * data.weights.sum()
        return Estimate(hazard(best.x), {"cured": best.x[0], "loglik": loglik, "parameters": 2})


@hookimpl
def msengine_estimators() -> list[type[Estimator]]:
    return [Cure]
