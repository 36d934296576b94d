"""Events at time 0, with the chances 1 - exp(-exp(a + z b)) that proportional hazards imply."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from msengine.plugin import Booleans, Floats
from msengine_aft_changepoint._likelihood import log_chance_of_event


@dataclass(frozen=True)
class TimeZero:
    """The risk set of time 0, in which some moved and some did not."""

    event: Booleans
    z: Floats

    def gain(self, effects: Floats) -> tuple[float, Floats, Floats]:
        """The log-likelihood at the best a, less that without effects; its gradient and information."""
        offset, share = self.z @ effects, self.event.mean()
        plain = np.log(-np.log1p(-share))
        low, high = plain - offset.max() - 1, plain - offset.min() + 1
        level = brentq(lambda a: self._slopes(a + offset)[1].sum(), low, high, xtol=1e-13)
        hazard, slope = self._slopes(level + offset)
        loglik = np.where(self.event, log_chance_of_event(hazard)[0], -hazard).sum()
        loglik -= offset.size * (share * np.log(share) + (1 - share) * np.log1p(-share))
        curvature = np.where(self.event, slope * (hazard + slope - 1), hazard)
        centred = self.z - curvature @ self.z / curvature.sum()
        return loglik, slope @ centred, (centred.T * curvature) @ centred

    def _slopes(self, predictor: Floats) -> tuple[Floats, Floats]:
        hazard = np.exp(np.clip(predictor, -35, 35))
        return hazard, hazard * np.where(self.event, log_chance_of_event(hazard)[1], -1.0)
