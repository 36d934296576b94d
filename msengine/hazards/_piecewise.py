"""Hazards whose level changes at given times."""

from dataclasses import dataclass, field

import numpy as np

from msengine._types import Floats
from msengine.hazards._contract import Hazard, checked_array


@dataclass(eq=False)
class PiecewiseWeibull(Hazard):
    """The rate is ``rates[j] * shape * t**(shape - 1)`` up to and including change point j.

    Without change points this is the Weibull hazard, with cumulative hazard ``rate * t**shape``.
    """

    kind = "piecewise_weibull"

    rates: Floats
    change_points: Floats = field(default_factory=lambda: np.empty(0))
    shape: float = 1.0

    def __post_init__(self) -> None:
        self.rates = checked_array(self.rates, "rates")
        self.change_points = checked_array(self.change_points, "change_points", ascending=True)
        if self.rates.size != self.change_points.size + 1:
            raise ValueError("there must be one more rate than change points")
        if not 0 < self.shape < np.inf:
            raise ValueError("shape must be above 0")
        self._edges = np.r_[0.0, self.change_points] ** self.shape
        self._levels = np.r_[0.0, np.cumsum(self.rates[:-1] * np.diff(self._edges))]

    def cumulative(self, t: Floats, x: Floats) -> Floats:
        power = t if self.shape == 1 else t**self.shape
        if self.rates.size == 1:
            return self.rates[0] * power
        piece = np.searchsorted(self.change_points, t)
        return self._levels[piece] + self.rates[piece] * (power - self._edges[piece])

    def rate(self, t: Floats, x: Floats) -> Floats:
        rates = self.rates[np.searchsorted(self.change_points, t)]
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(rates > 0, rates * self.shape * t ** (self.shape - 1.0), 0.0)

    def inverse(self, level: Floats, x: Floats) -> Floats:
        piece = np.searchsorted(self._levels[1:], level)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            power = self._edges[piece] + (level - self._levels[piece]) / self.rates[piece]
            return np.where(level > 0, power ** (1 / self.shape), 0.0)

    def breaks(self) -> Floats:
        return self.change_points

    def is_piecewise_constant(self) -> bool:
        return self.shape == 1

    def as_proportional(self, x: Floats) -> tuple[Hazard, Floats]:
        return self, np.ones(len(x))


@dataclass(eq=False)
class PiecewiseConstant(PiecewiseWeibull):
    """The rate is ``rates[j]`` up to and including change point j, and the last rate after."""

    kind = "piecewise_constant"

    shape: float = field(default=1.0, init=False, repr=False)
