"""A cumulative hazard that only jumps."""

from dataclasses import dataclass

import numpy as np

from msengine._types import Floats
from msengine.hazards._contract import Hazard, checked_array


@dataclass(eq=False)
class Step(Hazard):
    """A cumulative hazard that only jumps.

    Parameters
    ----------
    times : (jumps,)
        Above 0 and ascending.
    increments : (jumps,)
        The size of each jump.
    empirical
        Whether an increment is the probability of moving at that time, as in the Aalen-Johansen
        estimator. Otherwise it is an intensity: exp(-increment) of subjects stay.

    Examples
    --------
    >>> Step([1, 3], [0.25, 0.5]).cumulative(np.array([[0.5, 1.0, 4.0]]), np.empty((1, 0)))
    array([[0.  , 0.25, 0.75]])
    """

    kind = "step"

    times: Floats
    increments: Floats
    empirical: bool = True

    def __post_init__(self) -> None:
        self.times = checked_array(self.times, "times", ascending=True)
        self.increments = checked_array(self.increments, "increments")
        if self.times.size != self.increments.size:
            raise ValueError("there must be one increment per time")
        self._levels = np.r_[0.0, np.cumsum(self.increments)]

    def cumulative(self, t: Floats, x: Floats) -> Floats:
        return self._levels[np.searchsorted(self.times, t, side="right")]

    def inverse(self, level: Floats, x: Floats) -> Floats:
        return np.r_[0.0, self.times, np.inf][np.searchsorted(self._levels, level)]

    def jump_times(self) -> Floats:
        return self.times

    def is_piecewise_constant(self) -> bool:
        return True

    def as_proportional(self, x: Floats) -> tuple[Hazard, Floats]:
        return self, np.ones(len(x))
