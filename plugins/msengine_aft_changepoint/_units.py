"""From the scaled problem back to the data's own units."""

from dataclasses import dataclass

import numpy as np

from msengine.plugin import Floats


@dataclass(frozen=True)
class Units:
    """What was divided out of time and covariates."""

    time: float
    centre: Floats
    spread: Floats

    def scales_at_zero(self, scales: Floats, theta: Floats) -> Floats:
        with np.errstate(over="ignore"):
            shift = theta[..., 0] * np.log(self.time) + theta[..., 1:] @ (self.centre / self.spread)
            return scales * np.exp(-shift)[..., None]
