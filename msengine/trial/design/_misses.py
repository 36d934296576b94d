"""Where no trial has the endpoint hazard ratios that a spec asks for."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from msengine._types import Floats
from msengine.spec._section import source_of
from msengine.spec._source import KeyPath
from msengine.spec._trial import TrialSpec
from msengine.trial.design._schedule import read_schedule

# Gaps between a curve and the one asked for, as shares of the patients.
_NOISE, _VISIBLE, _MATERIAL = 2e-5, 1e-4, 0.005


@dataclass(frozen=True)
class Miss:
    """From the time `since` after randomisation, a curve is off by up to `gap`.

    `curve` has times, and at each the share that should be free of the first of the `endpoints`.
    """

    at: KeyPath
    endpoints: tuple[str, ...]
    since: float
    gap: float
    curves_cross: bool
    curve: Floats

    @property
    def is_material(self) -> bool:
        return self.gap > _MATERIAL

    def events_by(self, time: float) -> float:
        return float(1 - np.interp(time, *self.curve))

    def __str__(self) -> str:
        first, last = self.endpoints[0], self.endpoints[-1]
        why = (
            f"the {first} curve would rise above the {last} curve"
            if self.curves_cross
            else "a transition would need a negative or an infinite rate"
        )
        when = f"from {self.since:.3g} after randomisation" if self.since else "from the start"
        return f"no trial has these ratios {when}, as {why}"

    @property
    def remedy(self) -> str:
        if not self.curves_cross:
            return "Move the ratios towards 1, or use `hazard_ratio`"
        return f"Bring the ratios of {self.endpoints[0]} and {self.endpoints[-1]} closer together"


def find_misses(
    at: KeyPath, endpoints: tuple[str, ...], times: Floats, wanted: Floats, reached: Floats
) -> Iterator[Miss]:
    """The widest slight one, and the first material one. The curves are (2, time), from time 0."""
    excess, gaps = wanted[0] - wanted[1], np.abs(reached - wanted).max(axis=0)
    is_off = np.r_[False, ((excess > 1e-12) | (gaps > _NOISE))[1:], False]
    slight: list[Miss] = []
    material: list[Miss] = []
    for before, last in np.flatnonzero(np.diff(is_off)).reshape(-1, 2):
        own = slice(before + 1, last + 1)
        gap, since = float(gaps[own].max()), times[before]
        if crossing := excess[own].max() > gap / 2:
            first = before + int(np.argmax(excess[own] > 0))
            since = np.interp(0, excess[first : first + 2], times[first : first + 2])
        miss = Miss(at, endpoints, float(since), gap, bool(crossing), np.array([times, wanted[0]]))
        if miss.is_material:
            material.append(miss)
            break
        if gap > _VISIBLE:
            slight.append(miss)
    yield from sorted(slight, key=lambda miss: miss.gap)[-1:] + material


def require_no_certain_miss(spec: TrialSpec, misses: Iterable[Miss]) -> None:
    """An error if every trial runs into a material one."""
    least = _least_duration(spec)
    for miss in misses:
        if miss.is_material and miss.since <= least:
            lasts = f", and this one runs to {least:.4g} or later" * bool(miss.since)
            shorter = ", or end the trial sooner" * bool(miss.since)
            raise source_of(spec).error(miss.at, f"{miss}{lasts}. {miss.remedy}{shorter}.")


def _least_duration(spec: TrialSpec) -> float:
    """The calendar time that every trial reaches, whatever its events."""
    earliest: list[float] = []
    for cut in read_schedule(spec)[0]:
        gaps = (earliest[at] + gap for at, gap in cut.after.items())
        earliest.append(min(max(cut.time, cut.min_follow_up or 0.0, *gaps), cut.max_time))
    return max(earliest)
