"""The smooth parametric hazards as families, for the likelihood of states seen at visits."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import brentq

from msengine.hazards import Hazard, Uncertainty
from msengine.numerics import natural_spline_basis, standardise
from msengine.plugin import Estimate, Family, Floats, Note, TransitionData
from msengine_classical._likelihood import LikelihoodFit, Quantities
from msengine_classical._links import Link, cumulative_of
from msengine_classical._parametric_draws import TransformationUncertainty, transformation_hazard
from msengine_classical._transformation import LEAST_SLOPE

_ALONG = 0.01  # a share of a quantity's gradient that ties it to a flat direction
_WIDEST = 100.0  # no parameter means anything beyond it, and some would overflow
_FOLD = 0.05  # so near its bound, a spline's least slope is bent to stay above it
_FIRST_SLOPE = 0.1  # nearer to 0, the hazard gathers without limit just after time 0
HELD_BACK = "the spline was held back from a negative hazard; fewer knots may suit better."
_HELD_AT_ZERO = (
    "the visits do not identify the hazard's early shape, which runs towards 1 / time. The spline's "
    f"first slope is held at {_FIRST_SLOPE}, so intervals may be too narrow. Use `exponential` or "
    "`piecewise` here."
)


@dataclass(frozen=True)
class JointFit(LikelihoodFit):
    """A family's part of a larger fit. `root` and `flat` are those of `Family.estimates`."""

    root: Floats
    flat: Floats

    @classmethod
    def of(cls, theta: Floats, root: Floats, flat: Floats, terms: Sequence[str]) -> "JointFit":
        return cls(theta, root @ root.T, np.nan, terms, root, flat)

    def derive(self, function: Callable[[Floats], Floats]) -> tuple[Floats, Floats]:
        (value, error), jacobian = super().derive(function), self._jacobian(function)
        with np.errstate(all="ignore"):
            along = np.linalg.norm(self.flat.T @ jacobian, axis=0)
            return value, np.where(along > _ALONG * np.linalg.norm(jacobian, axis=0), np.nan, error)

    def with_root(self, function: Callable[[Floats], Floats]) -> tuple[Floats, Floats]:
        return function(self.theta), self._jacobian(function).T @ self.root


def recorded_events(data: TransitionData) -> float:
    """With half an event more, as a move may be made and never recorded."""
    return float(data.weights @ data.event + data.weights.mean() / 2)


class Regression(Family):
    """One transition's baseline parameters, followed by the standardised effects.

    A fit to exact times also tries the `other_starts` of the baseline, and stays within `limits`.
    """

    effect_scale = "log hazard ratio"
    other_starts: Sequence[Floats] = ()

    def __init__(self, data: TransitionData, robust: bool | None) -> None:
        _, self.centre, self.scale = standardise(data.x, data.weights)
        self.terms, self.robust, self._is_replicate = data.terms, robust, data.is_replicate

    def begin_at(self, baseline: Floats) -> None:
        self.start = np.pad(baseline, (0, self.scale.size))
        self.limits = np.full(self.start.size, _WIDEST)
        names = self.baseline_names()
        self.names = [*(f"{n} (baseline)" if n in self.terms else n for n in names), *self.terms]

    def baseline_names(self) -> list[str]:
        names, size = list[str](), self.start.size - self.scale.size
        for name, (dimensions, _) in self.baseline().items():
            names += [f"{name}[{at}]" for at in range(size)] if dimensions else [name]
        return names

    def runaway(self, theta: Floats) -> str | None:
        """What to tell the user, if the family knows why a climb that ended here found no peak."""
        return None

    def at_edge(self, theta: Floats) -> bool:
        """Whether a climb that ended here without a peak has reached a limit that is a model too."""
        return False

    def covariance(self, fit: JointFit) -> dict[str, Any]:
        return fit.joint_covariance(self.effects, self.baseline())

    @abstractmethod
    def baseline(self) -> Quantities:
        """What is reported for the baseline's parameters, at covariates of 0."""

    @abstractmethod
    def uncertainty(self, fit: JointFit) -> Uncertainty: ...

    def details(self, fit: JointFit) -> dict[str, Any]:
        return fit.details(self.baseline())

    def slopes(self, theta: Floats) -> Floats:
        return theta[theta.size - self.scale.size :] / self.scale

    def effects(self, theta: Floats) -> Floats:
        return self.slopes(theta)

    def reported(self, theta: Floats) -> Floats:
        return np.hstack([*(f(theta) for _, f in self.baseline().values()), self.effects(theta)])

    def estimates(self, theta: Floats, root: Floats, flat: Floats) -> list[Estimate]:
        fit = JointFit.of(theta, root, flat, self.terms)
        effects = fit.coefficients(self.effects, self.effect_scale)
        uncertainty = None if self._is_replicate else self.uncertainty(fit)
        return [Estimate(self.hazard(theta, 0), self.details(fit), effects, (), uncertainty)]


class _Transformation(Regression):
    """The first parameter is the predictor at the mean log time."""

    def __init__(
        self, data: TransitionData, robust: bool | None, link: Link, log_knots: Floats
    ) -> None:
        super().__init__(data, robust)
        self.link, self.log_knots = link, log_knots
        self.middle = float(np.average(np.log(data.stop), weights=data.weights))
        self._at_middle = natural_spline_basis(np.array(self.middle), log_knots)

    @abstractmethod
    def spline(self, theta: Floats) -> Floats:
        """The coefficients of the basis in log time."""

    def straight_start(self, data: TransitionData) -> tuple[float, float]:
        """A level and a slope that expect the recorded events. Times such as ages start steep."""
        spread = np.log(np.r_[data.stop, data.start[data.start > 0]]).std()
        slope = float(np.clip(0.5 / max(spread, 1e-9), 1, 8)) if data.start.all() else 1.0
        with np.errstate(divide="ignore"):
            ends = slope * (np.log([data.start, data.stop]) - self.middle)

        def excess(level: float) -> float:
            before, after = cumulative_of(self.link, level + ends) @ data.weights
            return float(after - before - recorded_events(data))

        return brentq(excess, -60, 5) if excess(-60) < 0 < excess(5) else 0.0, slope

    def gamma(self, theta: Floats) -> Floats:
        spline = self.spline(theta)
        return np.concatenate([[theta[0] - self._at_middle @ spline], spline])

    def hazard(self, theta: Floats, transition: int) -> Hazard:
        gamma, slopes = self.gamma(theta), self.slopes(theta)
        return transformation_hazard(self.link, self.log_knots, gamma, slopes, self.centre)

    def uncertainty(self, fit: JointFit) -> Uncertainty:
        estimate, root = fit.with_root(lambda t: np.concatenate([self.gamma(t), self.slopes(t)]))
        return TransformationUncertainty(estimate, root, self.centre, self.link, self.log_knots)


class LogLinearFamily(_Transformation):
    """The second parameter is the log shape."""

    def __init__(self, data: TransitionData, robust: bool | None, link: Link) -> None:
        super().__init__(data, robust, link, np.log([data.stop.min(), 2 * data.stop.max()]))
        self.effect_scale = "log hazard ratio" if link == "hazard" else "log time ratio"
        level, slope = self.straight_start(data)
        self.begin_at(np.array([level, np.log(slope)]))

    def spline(self, theta: Floats) -> Floats:
        return np.exp(theta[1:2])

    def _location(self, theta: Floats) -> Floats:
        return (self.centre @ self.slopes(theta) - self.gamma(theta)[0]) / np.exp(theta[1])

    def _log_time_ratio(self, theta: Floats) -> Floats:
        return -self.slopes(theta) / np.exp(theta[1])

    def effects(self, theta: Floats) -> Floats:
        return self.slopes(theta) if self.link == "hazard" else self._log_time_ratio(theta)

    def baseline(self) -> Quantities:
        if self.link == "normal":
            return {"meanlog": ((), self._location), "sdlog": ((), lambda t: np.exp(-t[1]))}
        return {
            "scale": ((), lambda t: np.exp(self._location(t))),
            "shape": ((), lambda t: np.exp(t[1])),
        }

    def details(self, fit: JointFit) -> dict[str, Any]:
        on_both_scales: Quantities = {
            "rate": ((), lambda t: np.exp(-self._location(t) * np.exp(t[1]))),
            "log_time_ratio": (("term",), self._log_time_ratio),
        }
        return super().details(fit) | (fit.details(on_both_scales) if self.link == "hazard" else {})


class SplineFamily(_Transformation):
    """In a basis that is orthonormal between the outer knots, whose first column is log time."""

    def __init__(
        self, data: TransitionData, robust: bool | None, link: Link, log_knots: Floats, scale: str
    ) -> None:
        super().__init__(data, robust, link, log_knots)
        self.effect_scale, size = scale, log_knots.size
        grid = np.interp(np.linspace(0, size - 1, 100 * size), np.arange(size), log_knots)
        basis = natural_spline_basis(grid, log_knots)
        centred = (basis - basis.mean(axis=0)) / np.sqrt(grid.size)
        triangle = np.asarray(np.linalg.qr(centred, mode="r"))
        self._mixing = np.linalg.inv(triangle)
        self._slope_of = natural_spline_basis(grid, log_knots, derivative=True)
        self._floor = np.r_[_FIRST_SLOPE, np.full(grid.size - 1, LEAST_SLOPE)]
        level, slope = self.straight_start(data)
        self.begin_at(np.r_[level, slope * triangle[:, 0]])

    def spline(self, theta: Floats) -> Floats:
        spline = self._mixing @ theta[1 : self.log_knots.size]
        at = np.argmin(self._slope_of @ spline.real - self._floor)
        if (room := self._slope_of[at] @ spline - self._floor[at]).real < _FOLD:
            # Folded at the bound: were it to level off there, a step too far could never return.
            beyond = -_FOLD - room
            above = beyond**2 / (4 * _FOLD) if beyond.real < 2 * _FOLD else beyond - _FOLD
            spline[0] += above - room
        return spline

    def estimates(self, theta: Floats, root: Floats, flat: Floats) -> list[Estimate]:
        (estimate,) = super().estimates(theta, root, flat)
        held = self._slope_of @ self.spline(theta) < self._floor + LEAST_SLOPE / 10
        texts = [_HELD_AT_ZERO] * bool(held[0]) + [HELD_BACK] * bool(held[1:].any())
        return [replace(estimate, notes=[Note(text, warning=True) for text in texts])]

    def baseline(self) -> Quantities:
        first = np.eye(self.log_knots.size)[0]
        return {
            "gamma": (("knot",), lambda t: self.gamma(t) - first * (self.centre @ self.slopes(t)))
        }

    def details(self, fit: JointFit) -> dict[str, Any]:
        return super().details(fit) | {"knots": ("knot", np.exp(self.log_knots))}
