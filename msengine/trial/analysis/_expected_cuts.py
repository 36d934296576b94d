"""When each data cut is expected: where the expected events reach its counts."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from msengine._types import Floats
from msengine.trial.analysis._cuts import look_times
from msengine.trial.design._design import TrialDesign
from msengine.trial.design._schedule import Cut
from msengine.trial.patients._expected import Entry, Expected, ExpectedCells
from msengine.trial.patients._seen import moving_time

_GROWTH, _MOST_EXTENSIONS = 4, 8
# In standard deviations of a count.
_SURELY = 3.0
_DRIED_UP = 1e-4
# A grid that reaches this many times too far is too coarse.
_TOO_FAR = 6


class Condition(NamedTuple):
    """One thing that a cut waits for: when it is expected, and the standard deviation of that.

    A count also has the times `around` it, at which a standard deviation fewer and more events are
    expected, and is `heaped` if many events near it fall at one time.
    """

    key: str
    time: float
    spread: float = 0.0
    counted: str | None = None
    around: tuple[float, float] | None = None
    heaped: bool = False


@dataclass(frozen=True)
class ExpectedCut:
    """The first condition sets the time. `reached` is the chance of its least likely count."""

    conditions: tuple[Condition, ...]
    reached: float

    @property
    def time(self) -> float:
        return self.conditions[0].time


@dataclass(frozen=True)
class Timeline:
    """The trial in which everything happens when it is expected."""

    expected: Expected
    cuts: tuple[ExpectedCut, ...]

    def times(self, name: str) -> Floats:
        """Of an analysis's looks."""
        analysis = self.expected.design.analyses[name]
        return look_times(analysis, np.array([cut.time for cut in self.cuts]))

    def events(self, name: str) -> Floats:
        cells = self.expected.of(self.expected.design.analyses[name])
        return np.array([cells.events(time).sum() for time in self.times(name)])


def expected_timeline(design: TrialDesign) -> Timeline:
    """It depends on the design alone."""
    expected = Expected(design, _first_horizon(design))
    for _ in range(_MOST_EXTENSIONS):
        cuts = _cuts(expected)
        if max(cut.time for cut in cuts) <= expected.horizon and _sees_far_enough(expected):
            break
        expected = Expected(design, min(expected.horizon * _GROWTH, design.last_time))
    else:
        cuts = _cuts(expected)
    end = max(cut.time for cut in cuts)
    if 0 < end < expected.horizon / _TOO_FAR:
        far, expected = expected, Expected(design, 2 * end)
        cuts = _cuts(expected, far)
    return Timeline(expected, cuts)


def _first_horizon(design: TrialDesign) -> float:
    waits = [cut.time + (cut.min_follow_up or 0) + sum(cut.after.values()) for cut in design.cuts]
    return float(
        min(Entry.of(design).knots[-1] + max(waits) + moving_time(design), design.last_time)
    )


def _sees_far_enough(expected: Expected) -> bool:
    """Whether each count is all but sure to be reached within the horizon, or never later."""
    design, horizon = expected.design, expected.horizon
    moves = (t for cell in design.cells for s in cell.subgroups for t in s.process.transitions)
    last_change = max(np.r_[t.nodes(), t.hazard.breaks(), t.jumps].max() for t in moves)
    for cut in (cut for cut in design.cuts if cut.max_time > horizon):
        for name, count in cut.counts.items():
            cells = expected.of(design.analyses[name])
            events, earlier = (cells.events(time).sum() for time in (horizon, 0.75 * horizon))
            dried_up = events - earlier <= _DRIED_UP * events and horizon > last_change
            if events - _SURELY * cells.spread(horizon) < count and not dried_up:
                return False
    return True


def _cuts(expected: Expected, far: Expected | None = None) -> tuple[ExpectedCut, ...]:
    """`far` has a longer horizon, for the counts that come late or never."""
    design, far = expected.design, far or expected
    cuts: list[ExpectedCut] = []
    for cut in design.cuts:
        due = [Condition("time", cut.time)] if cut.time else []
        for earlier, gap in cut.after.items():
            before = cuts[earlier].conditions[0]
            due.append(Condition("after", before.time + gap, before.spread))
        if cut.min_follow_up is not None:
            last = expected.entry.last(design.patients)
            due.append(Condition("min_follow_up", last + cut.min_follow_up))
        reached = 1.0
        for name, count in cut.counts.items():
            cells, all_cells = (own.of(design.analyses[name]) for own in (expected, far))
            near = cells.events(expected.horizon).sum() > count + 1
            due.append(_count(cells if near else all_cells, name, count, cut))
            limit = min(cut.max_time, far.horizon)
            excess = all_cells.events(limit).sum() - count + 0.5
            reached = min(reached, float(ndtr(excess / max(all_cells.spread(limit), 1e-9))))
        due.sort(key=lambda condition: -condition.time)
        if cut.max_time < np.inf:
            due.insert(int(due[0].time <= cut.max_time), Condition("max_time", cut.max_time))
        cuts.append(ExpectedCut(tuple(due), reached))
    return tuple(cuts)


def _count(cells: ExpectedCells, name: str, count: int, cut: Cut) -> Condition:
    """One that is out of reach is waited for until `max_time`, or else until the last event."""
    horizon = float(cells.grid.nodes[-1])
    most = cells.events(horizon).sum()
    if count > most and cut.max_time < np.inf:
        return Condition("events", np.inf, counted=name)

    def when(events: float) -> float:
        wanted = min(events, most - 0.5)
        if cells.events(0).sum() >= wanted:
            return 0.0
        found = brentq(lambda t: cells.events(t).sum() - wanted, 0, horizon, xtol=1e-12 * horizon)
        # Where many events fall at one time, the root may lie just before it.
        return float(found + 2e-12 * horizon)

    time = max(when(count), cells.entry.last(int(cells.sizes.sum())) * (count > most))
    spread = cells.spread(time)
    early, late = when(count - spread), when(count + spread)
    # Staggered entry spreads out even the events that are seen at one scan.
    heaped = cells.entry.knots[-1] == 0 and any(
        cells.events(when(wanted)).sum() > wanted + spread / 2
        for wanted in count + spread * np.arange(-2, 2)
    )
    return Condition("events", time, (late - early) / 2, name, (early, late), heaped)
