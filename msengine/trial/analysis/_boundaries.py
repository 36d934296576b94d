"""Group-sequential efficacy boundaries, by recursive numerical integration."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import exprel, ndtr, ndtri

from msengine._types import Floats
from msengine.spec._analysis import Spending

# Looks closer than this in information are taken to be this far apart, which is conservative.
_LEAST_GROWTH = 1.002
_REACH = 8.5


def alpha_spent(spending: Spending, alpha: float, fractions: Floats) -> Floats:
    if spending.function == "obrien_fleming":
        with np.errstate(divide="ignore"):
            return 2 * ndtr(ndtri(alpha / 2) / np.sqrt(fractions))
    if spending.function == "pocock":
        return alpha * np.log1p((np.e - 1) * fractions)
    gamma = spending.gamma or 0.0
    return alpha * fractions * exprel(-gamma * fractions) / exprel(-gamma)


def critical_values(spent: Floats, information: Floats) -> Floats:
    """The z to reach at each look so that, under the null, this much alpha is spent by then."""
    information = np.maximum(information / information[-1], 1e-6)
    for look in range(1, information.size):
        information[look] = max(information[look], information[look - 1] * _LEAST_GROWTH)
    critical = np.full(spent.size, np.inf)
    # The score's density among the trials that go on, as masses at points.
    points, masses = np.zeros(1), np.ones(1)
    steps = np.sqrt(np.diff(information, prepend=0.0))
    for look, (step, due) in enumerate(zip(steps, np.diff(spent, prepend=0.0), strict=True)):
        scale = np.sqrt(information[look])
        if due > 1e-16:
            arguments = (scale, points, masses, step, due)
            critical[look] = brentq(_excess, -_REACH, 2 * _REACH, arguments, xtol=1e-10)
        if look + 1 < spent.size:
            low, high = -_REACH * scale, min(critical[look], _REACH) * scale
            panels = 2 * int(4 * (high - low) / min(step, steps[look + 1]) + 1)
            grid = np.linspace(low, high, panels + 1)
            simpson = np.r_[1, np.tile([4, 2], panels // 2)[:-1], 1] * (high - low) / (3 * panels)
            density = np.exp(-(((grid[:, None] - points) / step) ** 2) / 2) @ masses
            points, masses = grid, simpson * density / (step * np.sqrt(2 * np.pi))
    return critical


def _excess(
    z: float, scale: float, points: Floats, masses: Floats, step: float, due: float
) -> float:
    return float(masses @ ndtr((points - z * scale) / step)) - due
