"""Intervals for the lag and for the ratio after it, from their joint posterior."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri

from msengine.plugin import Floats, Integers
from msengine_time_lag._likelihood import Surface

LEVEL = 0.05
_TAILS = LEVEL / 2, 1 - LEVEL / 2
_QUANTILES = 1000
# Of the log ratio's normal prior given the lag: wide, so that it hardly shrinks a large effect.
_SPREAD = 2.0


class Posterior:
    """Equally likely `candidates` of a surface, and the normal law of the log ratio at each."""

    def __init__(self, surface: Surface) -> None:
        self._surface, self._below = surface, surface.probabilities().cumsum()
        self.candidates = self._at((np.arange(_QUANTILES) + 0.5) / _QUANTILES)
        self.earliest = surface.before[self.candidates]
        self.latest = surface.counts.times[self.candidates]
        information = surface.information[self.candidates]
        self.spread = (information + _SPREAD**-2) ** -0.5
        self.mean = surface.log_ratios[self.candidates] * information * self.spread**2

    def lag_error(self) -> float:
        widths = self.latest - self.earliest
        return float(np.sqrt(np.var(self.earliest + widths / 2) + np.mean(widths**2) / 12))

    def lag_interval(self, no_lag_p_value: float) -> Floats:
        """Equal tails, which never hold 0; so it starts there unless the test rules that out."""
        surface, at = self._surface, self._at(np.array(_TAILS))
        share = 1 - (self._below[at] - _TAILS) / surface.probabilities()[at]
        # Between tied times the lag may lie at either end, as it does when both are whole weeks.
        share = np.where(surface.counts.events[:, at].sum(axis=0) > 1, [0.0, 1.0], share)
        limits = (1 - share) * surface.before[at] + share * surface.counts.times[at]
        return np.array([0.0 if no_lag_p_value > LEVEL else limits[0], limits[1]])

    def log_ratio_error(self) -> float:
        return float(np.sqrt(np.var(self.mean) + np.mean(self.spread**2)))

    def log_ratio_interval(self, beta: float, p_value: float) -> Floats:
        """Equal tails, holding the estimate `beta`, and holding 0 just when the test accepts it."""

        def excess(value: float, tail: float) -> float:
            return float(ndtr((value - self.mean) / self.spread).mean() - tail)

        limits = np.array([brentq(excess, -100, 100, args=(tail,)) for tail in _TAILS])
        limits = np.array([min(limits[0], beta), max(limits[1], beta)])
        if (limits[0] <= 0 <= limits[1]) != (p_value > LEVEL):
            # The limit next to 0 is then that of a normal estimate with this p-value.
            z = max(-ndtri(p_value / 2), 1.0)
            limits[int(beta < 0)] = beta * (1 - ndtri(_TAILS[1]) / z)
        return limits

    def _at(self, levels: Floats) -> Integers:
        return np.searchsorted(self._below, levels)
