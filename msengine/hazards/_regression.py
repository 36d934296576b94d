"""Ways in which a hazard depends on covariates."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from msengine._types import Floats
from msengine.hazards._contract import Hazard

# Far beyond any difference a probability can show, and far short of overflow.
_LARGEST_LOG_RISK = 200.0


@dataclass(eq=False)
class Proportional(Hazard):
    """`baseline` times ``exp((x - centre) @ coefficients)``, over the leading columns of `x`."""

    kind = "proportional"

    baseline: Hazard
    coefficients: Floats
    centre: Floats | float = 0.0

    def __post_init__(self) -> None:
        self.coefficients = np.array(self.coefficients, dtype=float, ndmin=1)
        self.centre = np.broadcast_to(self.centre, self.coefficients.shape).astype(float)
        if not (np.isfinite(self.coefficients).all() and np.isfinite(self.centre).all()):
            raise ValueError("coefficients and centre must be finite")

    def cumulative(self, t: Floats, x: Floats) -> Floats:
        return self._risk(x)[:, None] * self.baseline.cumulative(t, x)

    def rate(self, t: Floats, x: Floats) -> Floats:
        return self._risk(x)[:, None] * self.baseline.rate(t, x)

    def inverse(self, level: Floats, x: Floats) -> Floats:
        return self.baseline.inverse(level / self._risk(x)[:, None], x)

    def breaks(self) -> Floats:
        return self.baseline.breaks()

    def jump_times(self) -> Floats:
        return self.baseline.jump_times()

    def is_piecewise_constant(self) -> bool:
        return self.baseline.is_piecewise_constant()

    def as_proportional(self, x: Floats) -> tuple[Hazard, Floats] | None:
        inner = self.baseline.as_proportional(x)
        return None if inner is None else (inner[0], inner[1] * self._risk(x))

    def _risk(self, x: Floats) -> Floats:
        if x.shape[1] < self.coefficients.size:  # or a single column would be used for them all
            raise ValueError(f"x must have a column per coefficient, not the shape {x.shape}")
        predictor = (x[:, : self.coefficients.size] - self.centre) @ self.coefficients
        return np.exp(np.clip(predictor, -_LARGEST_LOG_RISK, _LARGEST_LOG_RISK))


@dataclass(eq=False)
class Stratified(Hazard):
    """One of `hazards` per profile, chosen by the level number in a `column` of `x`."""

    kind = "stratified"

    hazards: Sequence[Hazard]
    column: int = -1

    def cumulative(self, t: Floats, x: Floats) -> Floats:
        return self._by_level(lambda hazard: hazard.cumulative, t, x)

    def rate(self, t: Floats, x: Floats) -> Floats:
        return self._by_level(lambda hazard: hazard.rate, t, x)

    def inverse(self, level: Floats, x: Floats) -> Floats:
        return self._by_level(lambda hazard: hazard.inverse, level, x)

    def breaks(self) -> Floats:
        return np.unique(np.concatenate([hazard.breaks() for hazard in self.hazards]))

    def jump_times(self) -> Floats:
        return np.unique(np.concatenate([hazard.jump_times() for hazard in self.hazards]))

    def is_piecewise_constant(self) -> bool:
        return all(hazard.is_piecewise_constant() for hazard in self.hazards)

    def as_proportional(self, x: Floats) -> tuple[Hazard, Floats] | None:
        levels = np.unique(x[:, self.column])
        return self.hazards[int(levels[0])].as_proportional(x) if levels.size == 1 else None

    def _by_level(
        self, method: Callable[[Hazard], Callable[[Floats, Floats], Floats]], t: Floats, x: Floats
    ) -> Floats:
        result = np.empty((len(x), t.shape[1]))
        for level in np.unique(x[:, self.column]):
            rows = x[:, self.column] == level
            result[rows] = method(self.hazards[int(level)])(t[rows] if len(t) > 1 else t, x[rows])
        return result
