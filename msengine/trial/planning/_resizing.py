"""A design with more or fewer events or patients, and everything else in proportion."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from msengine._errors import MsengineError
from msengine.spec._arm import MOST_PATIENTS
from msengine.spec._trial import TrialSpec
from msengine.trial.design._cells import apportion, arm_sizes
from msengine.trial.design._design import TrialDesign
from msengine.trial.planning._scenarios import changed

_MOST_GROWTH = 64


class Count(NamedTuple):
    """The events of an analysis that a cut, given by its position, waits for."""

    events: int
    cut: int
    analysis: str


@dataclass(frozen=True)
class Resizer:
    """`target` is an analysis, "any" or "all". `vary` is as in `sample_size`."""

    spec: TrialSpec
    design: TrialDesign
    target: str
    vary: str

    @cached_property
    def aimed_at(self) -> set[int]:
        """The cuts that time the target: its looks, and those that they wait for."""
        if self.target not in self.design.analyses:
            return set(range(len(self.design.cuts)))
        cuts = set(self.design.analyses[self.spec.analyses[self.target].at or self.target].cuts)
        for at in reversed(range(max(cuts) + 1)):
            cuts.update(self.design.cuts[at].after if at in cuts else ())
        return cuts

    @cached_property
    def scaled(self) -> list[Count]:
        """Where several analyses' counts time one target, they are those of its last counted look."""
        if self.vary != "events":
            return self._counts if self.vary == "both" else []
        counts = [count for count in self._counts if count.cut in self.aimed_at]
        if not counts:
            raise MsengineError(
                f"'{self.target}' is not timed by `events`. Vary the patients instead."
            )
        if (aim := self.design.analyses.get(self.target)) is None:
            return counts

        def precedence(count: Count) -> tuple[int, bool, bool, int]:
            look = aim.cuts.index(count.cut) if count.cut in aim.cuts else -1
            alike = self.design.analyses[count.analysis].endpoint == aim.endpoint
            return look, count.analysis == self.target, alike, count.events

        return [count for count in counts if count.analysis == max(counts, key=precedence).analysis]

    @cached_property
    def counted(self) -> Count | None:
        """The count that a size stands for. None where that is the patients."""
        return max(self.scaled, key=lambda count: count.events) if self.vary == "events" else None

    @property
    def own_size(self) -> int:
        return self.counted.events if self.counted else self.design.patients

    @cached_property
    def bounds(self) -> tuple[int, int]:
        """Looks stay an event apart, each cell keeps a patient, and no count exceeds its patients."""
        first, least = self.own_size, 2
        for name in {count.analysis for count in self.scaled}:
            events = sorted({0, *(count.events for count in self.scaled if count.analysis == name)})
            least = max(least, math.ceil(first / np.diff(events).min()) + 1)
        if self.vary == "events":
            most = min(first * self._patients(count) // count.events for count in self.scaled)
            return min(least, first), most
        thinnest = min(cell.stop - cell.start for cell in self.design.cells)
        least = max(least, math.ceil(2 * first / thinnest))
        for count in self._counts if self.vary == "patients" else ():
            # In a part of the trial, rounding can take a patient or two from each cell.
            spare = 2 * len(self.design.cells) * (self._patients(count) < first)
            least = max(least, math.ceil((count.events + spare) * first / self._patients(count)))
        return min(least, first), min(_MOST_GROWTH * first, MOST_PATIENTS)

    def __call__(self, size: int) -> TrialSpec:
        spec, factor = self.spec, size / self.own_size
        changes: dict[tuple[str, ...], Any] = {}
        for count in self.scaled:
            cut, events = self.design.cuts[count.cut], max(round(count.events * factor), 1)
            if cut.is_named:
                changes["cuts", cut.name, "events", count.analysis] = events
            else:
                changes.setdefault(("analyses", count.analysis, "events"), []).append(events)
        for name, analysis in self.design.analyses.items():
            if analysis.spec.planned_events and self._grows(analysis.cuts[-1]):
                planned = max(round(analysis.spec.planned_events * factor), 1)
                changes["analyses", name, "planned_events"] = planned
        if self.vary != "events" and spec.patients:
            changes["patients",] = size
        elif self.vary != "events":
            sizes = apportion(size, np.array(arm_sizes(spec))).tolist()
            changes |= {("arms", arm, "size"): n for arm, n in zip(spec.arms, sizes, strict=True)}
        return changed(spec, changes)

    @cached_property
    def _counts(self) -> list[Count]:
        cuts = enumerate(self.design.cuts)
        return [Count(events, at, name) for at, cut in cuts for name, events in cut.counts.items()]

    def _patients(self, count: Count) -> int:
        return self.design.size_of(self.design.analyses[count.analysis].population)

    def _grows(self, cut: int) -> bool:
        """Whether the events at a cut are in proportion to the size."""
        if self.design.cuts[cut].counts:
            return any(count.cut == cut for count in self.scaled)
        return self.vary != "events"
