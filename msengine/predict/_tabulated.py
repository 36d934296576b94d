"""Hazards on the study clock that were solved for numerically, cell by cell."""

from dataclasses import dataclass

import numpy as np

from msengine._types import Floats
from msengine.hazards import Hazard, PiecewiseConstant, Step


@dataclass(eq=False)
class Tabulated(PiecewiseConstant):
    """Pieces that may be many, which the quick sampler takes all the same."""


@dataclass(eq=False)
class WithJumps(Hazard):
    """The sum of piecewise constant rates and of jumps that are intensities."""

    pieces: PiecewiseConstant
    steps: Step

    def __post_init__(self) -> None:
        # Each knot twice: with the level just before it, and at it.
        knots = np.unique(np.r_[0.0, self.pieces.change_points, self.steps.times])[None]
        none = np.empty((1, 0))
        flowed = self.pieces.cumulative(knots, none)
        jumped = (self.steps.cumulative(t, none) for t in (np.nextafter(knots, 0), knots))
        self._times = np.repeat(knots, 2)
        self._levels = np.column_stack([(flowed + each)[0] for each in jumped]).ravel()

    def cumulative(self, t: Floats, x: Floats) -> Floats:
        return self.pieces.cumulative(t, x) + self.steps.cumulative(t, x)

    def inverse(self, level: Floats, x: Floats) -> Floats:
        times, levels = self._times, self._levels
        high = np.searchsorted(levels, level).clip(1, levels.size - 1)
        with np.errstate(divide="ignore", invalid="ignore"):
            part = (level - levels[high - 1]) / (levels[high] - levels[high - 1])
            within = times[high - 1] + part * (times[high] - times[high - 1])
            beyond = times[-1] + (level - levels[-1]) / self.pieces.rates[-1]
        return np.where(level <= 0, 0.0, np.where(level > levels[-1], beyond, within))

    def breaks(self) -> Floats:
        return self.pieces.change_points

    def jump_times(self) -> Floats:
        return self.steps.times

    def is_piecewise_constant(self) -> bool:
        return True

    def as_proportional(self, x: Floats) -> tuple[Hazard, Floats]:
        return self, np.ones(len(x))
