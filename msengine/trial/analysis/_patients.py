"""Patients as an analysis sees them: plain arrays, whether they were simulated or are real."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from msengine._types import Floats
from msengine.plugin._risk_tables import RiskTables
from msengine.trial.analysis._packed import Observed
from msengine.trial.design._analyses import Analysis
from msengine.trial.design._design import TrialDesign
from msengine.trial.design._visits import Visits, with_noise
from msengine.trial.patients._sampling import Batch


class Group(NamedTuple):
    """The patients of one arm and stratum, who have the positions `start` to `stop`."""

    arm: int
    stratum: int
    start: int
    stop: int


@dataclass(frozen=True)
class Patients:
    """One endpoint, in arrays shaped (trials, patients), with the control's groups first.

    `entry` is a calendar time. `time` runs from there to the event or the end of follow-up, and
    `calendar` is the event's calendar time, or infinity. With `visits`, censoring is at the last one.
    """

    entry: Floats
    time: Floats
    calendar: Floats
    groups: tuple[Group, ...]
    visits: Visits | None = None

    def within(self, analysis: Analysis) -> "Patients":
        """Those of its arms and strata."""
        kept = [g for g in self.groups if analysis.population.has(g.arm, g.stratum)]
        if len(kept) == len(self.groups):
            return self
        ends = np.cumsum([0, *(group.stop - group.start for group in kept)]).tolist()
        entry, time, calendar = (
            np.concatenate([values[:, group.start : group.stop] for group in kept], axis=1)
            for values in (self.entry, self.time, self.calendar)
        )
        groups = (Group(g.arm, g.stratum, ends[at], ends[at + 1]) for at, g in enumerate(kept))
        positions = np.concatenate([np.arange(group.start, group.stop) for group in kept])
        visits = self.visits and self.visits.among(positions)
        return Patients(entry, time, calendar, tuple(groups), visits)

    def observe(self, when: Floats) -> Observed:
        """What is known in each trial at its calendar time."""
        control = max((group.stop for group in self.groups if group.arm == 0), default=0)
        observed = Observed(self.time, self.calendar, self.entry, with_noise(when), control)
        if visits := self.visits:
            observed.censor_earlier(lambda times, whose: visits.of(whose).last(times))
        return observed

    def risk_tables(self, observed: Observed, arm: int, stratified: bool) -> RiskTables:
        """The control against one arm. With no other arm and no strata, this uses up `observed`."""
        compared = [group for group in self.groups if group.arm in (0, arm)]
        if len(compared) == len(self.groups) and not stratified:
            return observed.pooled_tables()
        strata: dict[int, list[slice]] = {}
        for group in compared:
            table = group.stratum if stratified else 0
            strata.setdefault(table, []).append(slice(group.start, group.stop))
        return observed.tables(list(strata.values()))


@dataclass(frozen=True)
class Trials:
    """Everyone's calendar times of entry, and each analysis's own patients."""

    entry: Floats
    analysed: Mapping[str, Patients]


def simulated_trials(design: TrialDesign, batch: Batch) -> Trials:
    groups = tuple(Group(cell.arm, cell.stratum, cell.start, cell.stop) for cell in design.cells)
    analysed = {}
    for name, analysis in design.analyses.items():
        endpoint = batch.endpoints[analysis.estimand]
        visits = batch.visits if design.is_censored_at_visits(analysis.endpoint) else None
        everyone = Patients(batch.entry, endpoint.time, endpoint.calendar, groups, visits)
        analysed[name] = everyone.within(analysis)
    return Trials(batch.entry, analysed)
