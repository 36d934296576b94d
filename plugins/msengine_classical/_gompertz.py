"""The Gompertz hazard, rate * exp(shape * t)."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import exprel, hyp1f1

from msengine.hazards import Hazard, Proportional, Uncertainty
from msengine.plugin import Estimate, Floats, TransitionData
from msengine_classical._families import JointFit, Regression, recorded_events
from msengine_classical._likelihood import Likelihood, LikelihoodOptions, Quantities
from msengine_classical._parametric import Parametric

_STEEPEST = 15.0  # in log hazard per spread of the times


@dataclass(eq=False)
class GompertzHazard(Hazard):
    kind = "gompertz"

    level: float
    shape: float

    def cumulative(self, t: Floats, x: Floats) -> Floats:
        return self.level * t * exprel(self.shape * t)

    def rate(self, t: Floats, x: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return self.level * np.exp(self.shape * t)

    def inverse(self, level: Floats, x: Floats) -> Floats:
        if self.shape == 0:
            return level / self.level
        with np.errstate(divide="ignore"):  # a falling hazard never reaches some levels
            return np.log1p(np.maximum(self.shape * level / self.level, -1)) / self.shape

    def as_proportional(self, x: Floats) -> tuple[Hazard, Floats]:
        return self, np.ones(len(x))


@dataclass(eq=False)
class GompertzUncertainty(Uncertainty):
    """The log level, the shape and the effects are normal, with the covariance root @ root.T."""

    kind = "gompertz_uncertainty"

    estimate: Floats
    root: Floats
    centre: Floats

    def draw(self, count: int, rng: np.random.Generator) -> Iterator[Hazard]:
        for row in self.estimate + rng.standard_normal((count, self.root.shape[1])) @ self.root.T:
            yield _hazard(row, self.centre)


def _hazard(parameters: Floats, centre: Floats) -> Hazard:
    baseline = GompertzHazard(float(np.exp(parameters[0])), float(parameters[1]))
    return Proportional(baseline, parameters[2:], centre)


class Gompertz(Parametric):
    """A hazard that grows or falls exponentially, with proportional effects."""

    name = "gompertz"
    is_candidate = True

    def fit_plain(self, data: TransitionData, options: LikelihoodOptions) -> Estimate:
        model = _Gompertz(data)
        crude = np.log(model.events.sum() / (data.weights @ model.length))
        fit = model.report(model.climb(np.array([crude, 0.0])), options)

        def rate(theta: Floats) -> Floats:
            return np.exp(model.plain(theta)[0] - model.centre @ model.slopes(theta))

        baseline: Quantities = {"shape": ((), lambda t: model.plain(t)[1]), "rate": ((), rate)}
        details, uncertainty = fit.details(baseline), None
        if not data.is_replicate:
            details |= fit.joint_covariance(model.slopes, baseline)
            uncertainty = GompertzUncertainty(*fit.with_root(model.plain), model.centre)
        hazard = _hazard(model.plain(fit.theta), model.centre)
        effects = fit.coefficients(model.slopes, "log hazard ratio")
        return Estimate(hazard, details, effects, uncertainty=uncertainty)

    def regression(self, data: TransitionData, options: LikelihoodOptions) -> Regression:
        return _GompertzFamily(data, options.robust)


class _GompertzFamily(Regression):
    """The parameters are the log hazard at the mean time, and its rise over a spread of times."""

    def __init__(self, data: TransitionData, robust: bool | None) -> None:
        super().__init__(data, robust)
        self._middle = float((data.start + data.stop).mean() / 2)
        self._unit = float(np.r_[data.start, data.stop].std())
        crude = recorded_events(data) / (data.weights @ (data.stop - data.start))
        self.begin_at(np.array([np.log(crude), 0.0]))

    def _plain(self, theta: Floats) -> Floats:
        shape = theta[1] / self._unit
        return np.concatenate([[theta[0] - shape * self._middle, shape], self.slopes(theta)])

    def baseline(self) -> Quantities:
        return {
            "rate": ((), lambda t: np.exp(self._plain(t)[0] - self.centre @ self.slopes(t))),
            "shape": ((), lambda t: self._plain(t)[1]),
        }

    def hazard(self, theta: Floats, transition: int) -> Hazard:
        return _hazard(self._plain(theta), self.centre)

    def uncertainty(self, fit: JointFit) -> Uncertainty:
        return GompertzUncertainty(*fit.with_root(self._plain), self.centre)


class _Gompertz(Likelihood):
    """The log hazard is linear in (1, time, covariates), with time centred and scaled."""

    baseline_names = ("the rate", "the shape")

    def __init__(self, data: TransitionData) -> None:
        super().__init__(data)
        self.middle = float(data.stop.mean())
        self.unit = float(np.hypot(data.stop.std(), (data.stop - data.start).mean()))
        self.begin = (data.start - self.middle) / self.unit
        self.length = (data.stop - data.start) / self.unit
        self.at_start = np.column_stack([np.ones(len(self.z)), self.begin, self.z])
        self.at_stop = self.at_start.copy()
        self.at_stop[:, 1] += self.length

    def plain(self, theta: Floats) -> Floats:
        """The log hazard at time 0 and the mean covariates, the shape, and the slopes."""
        shape = theta[1] / self.unit
        log_level = theta[0] - shape * self.middle - np.log(self.unit)
        return np.concatenate([[log_level, shape], self.slopes(theta)])

    def runaway(self, theta: Floats) -> str | None:
        if abs(theta[1]) < _STEEPEST:
            return None
        end, edge = ("infinity", "end") if theta[1] > 0 else ("minus infinity", "start")
        return (
            f"the Gompertz shape runs to {end}: the events all fall at the {edge} of follow-up. "
            "Use `exponential`, or fewer terms."
        )

    def _moments(self, theta: Floats) -> list[Floats]:
        """Each row's integrals of the hazard times (t - start)^k, for k of 0, 1 and 2."""
        first = self.data.weights * np.exp(self.at_start @ theta)
        growth = theta[1] * self.length
        return [first * self.length**k * hyp1f1(k, k + 1, growth) / k for k in (1, 2, 3)]

    def __call__(self, theta: Floats) -> tuple[float, Floats, Floats]:
        mass, first, second = self._moments(theta)
        observed, expected = self.events @ self.at_stop, mass @ self.at_start
        expected[1] += first.sum()
        information = (self.at_start.T * mass) @ self.at_start
        information[1] += first @ self.at_start
        information[:, 1] += first @ self.at_start
        information[1, 1] += second.sum()
        value = observed @ theta - mass.sum() - self.events.sum() * np.log(self.unit)
        return value, observed - expected, information

    def scores(self, theta: Floats) -> Floats:
        mass, first, _ = self._moments(theta)
        scores = self.events[:, None] * self.at_stop - mass[:, None] * self.at_start
        scores[:, 1] -= first
        return scores
