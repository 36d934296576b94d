"""A schedule of scans."""

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from msengine._types import Booleans, Floats, Integers
from msengine.spec._trial import Scans
from msengine.trial.design._attendance import attended

_NOISE = 1e-9
_ROUNDING = 1e-11

Time = TypeVar("Time", float, Floats)


def with_noise(time: Time) -> Time:
    """The latest time that still counts as `time`: in floating point, 3 * 0.1 is above 0.3."""
    return time * (1 + _NOISE)


@dataclass(frozen=True)
class Visits:
    """Visits due at `times`, the first of which is 0, and `every` so long after the last of them.

    With a `window` or a chance of being `missed`, each patient has visits of their own. `drawn`
    gives them `seeds`; the times asked about then have the patients along their last axis.
    """

    times: Floats
    every: float
    scanned: Booleans
    censor_at_last_visit: bool
    window: float = 0.0
    missed: float = 0.0
    seeds: Integers | None = None

    @classmethod
    def from_spec(cls, scans: Scans, scanned: Booleans) -> "Visits":
        times = np.array([0.0, *scans.times])
        every = scans.every or float(times[-1] - times[-2])
        return cls(times, every, scanned, scans.censor_at_last_visit, scans.window, scans.missed)

    def drawn(self, shape: tuple[int, int], rng: np.random.Generator) -> "Visits":
        """For so many trials and patients."""
        if not (self.window or self.missed):
            return self
        # From a stream of their own, so that the same patients are seen under any schedule.
        return replace(self, seeds=rng.spawn(1)[0].integers(2**63, size=shape))

    def of(self, patients: Booleans | Integers | tuple[int | slice, slice]) -> "Visits":
        """For some of the patients, in one row."""
        return self if self.seeds is None else replace(self, seeds=self.seeds[patients].ravel())

    def among(self, positions: Integers) -> "Visits":
        """For the patients at these positions in every trial."""
        return self if self.seeds is None else replace(self, seeds=self.seeds[:, positions])

    def next(self, t: Floats) -> Floats:
        """The first visit at or after each time."""
        if self.seeds is not None:
            return self._attended(self.seeds, t * (1 - _NOISE), 1)
        later = self.times[-1] + self.every * np.ceil((t - self.times[-1]) / self.every - _NOISE)
        if self.times.size == 1:
            return np.abs(later)
        listed = np.minimum(np.searchsorted(self.times, t * (1 - _NOISE)), self.times.size - 1)
        return np.where(t > self.times[-1], later, self.times[listed])

    def last(self, t: Floats) -> Floats:
        """The last visit at or before each time of 0 or more."""
        # Less slack than a cut has, or patients would be censored at a scan whose events are not in.
        if self.seeds is not None:
            return self._attended(self.seeds, t * (1 + _ROUNDING), -1)
        later = self.times[-1] + self.every * np.floor(
            (t - self.times[-1]) / self.every + _ROUNDING
        )
        if self.times.size == 1:
            return later
        listed = np.searchsorted(self.times, t * (1 + _ROUNDING), side="right") - 1
        return np.where(t > self.times[-1], later, self.times[listed])

    def before(self, t: Floats) -> Floats:
        """The last visit strictly before each time above 0."""
        return self.last(t * (1 - _NOISE))

    def _attended(self, seeds: Integers, t: Floats, step: int) -> Floats:
        each = np.broadcast_to(seeds, t.shape).flatten()
        found = attended(self.times, self.every, self.window, self.missed, each, t.ravel(), step)
        return found.reshape(t.shape)
