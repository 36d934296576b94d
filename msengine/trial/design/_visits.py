"""A schedule of scans."""

from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from msengine._types import Booleans, Floats
from msengine.spec._trial import Scans

_NOISE = 1e-9
_ROUNDING = 1e-11

Time = TypeVar("Time", float, Floats)


def with_noise(time: Time) -> Time:
    """The latest time that still counts as `time`: in floating point, 3 * 0.1 is above 0.3."""
    return time * (1 + _NOISE)


@dataclass(frozen=True)
class Visits:
    """Visits at `times`, the first of which is 0, and `every` so long after the last of them."""

    times: Floats
    every: float
    scanned: Booleans
    censor_at_last_visit: bool

    @classmethod
    def from_spec(cls, scans: Scans, scanned: Booleans) -> "Visits":
        times = np.array([0.0, *scans.times])
        return cls(
            times, scans.every or float(times[-1] - times[-2]), scanned, scans.censor_at_last_visit
        )

    def next(self, t: Floats) -> Floats:
        """The first visit at or after each time."""
        later = self.times[-1] + self.every * np.ceil((t - self.times[-1]) / self.every - _NOISE)
        if self.times.size == 1:
            return np.abs(later)
        listed = np.minimum(np.searchsorted(self.times, t * (1 - _NOISE)), self.times.size - 1)
        return np.where(t > self.times[-1], later, self.times[listed])

    def last(self, t: Floats) -> Floats:
        """The last visit at or before each time of 0 or more."""
        # Less slack than a cut has, or patients would be censored at a scan whose events are not in.
        later = self.times[-1] + self.every * np.floor(
            (t - self.times[-1]) / self.every + _ROUNDING
        )
        if self.times.size == 1:
            return later
        listed = np.searchsorted(self.times, t * (1 + _ROUNDING), side="right") - 1
        return np.where(t > self.times[-1], later, self.times[listed])
