"""Data cuts: when each look takes place, and what is known by then."""

import numpy as np

from msengine._types import Booleans, Floats, Integers
from msengine.numerics import RiskTables, compiled
from msengine.numerics._ordering import ABSENT, order_statistics
from msengine.numerics._risk_tables import tabulate
from msengine.spec._analysis import AnalysisSpec
from msengine.trial.design._design import TrialDesign
from msengine.trial.design._visits import with_noise
from msengine.trial.patients._sampling import Batch, EndpointTimes


def cut_times(design: TrialDesign, batch: Batch) -> dict[str, tuple[Floats, Booleans]]:
    """`_look_times` of each analysis that has cuts of its own."""
    return {
        name: _look_times(analysis.spec, batch.endpoints[analysis.estimand], batch.entry)
        for name, analysis in design.analyses.items()
        if analysis.driver == name
    }


def _look_times(
    spec: AnalysisSpec, endpoint: EndpointTimes, entry: Floats
) -> tuple[Floats, Booleans]:
    """(trials, looks): the calendar time of each look, and whether its count of events was reached.

    A look whose count is out of reach is held at `max_time`, or else once the last event and the
    last entry are in.
    """
    latest = np.inf if spec.max_time is None else spec.max_time
    times = np.zeros((len(entry), len(spec.events or spec.times or ())))
    if spec.events:
        times = order_statistics(endpoint.calendar, np.array(spec.events))
    reached = np.isfinite(times) & (times <= with_noise(latest))
    if spec.max_time is None and not reached.all():
        last = np.where(np.isfinite(endpoint.calendar), endpoint.calendar, entry).max(axis=1)
        times = np.where(reached, times, last[:, None])
    if spec.times:
        times = np.maximum(times, spec.times)
    if spec.min_follow_up is not None:
        times[:, -1] = np.maximum(times[:, -1], entry.max(axis=1) + spec.min_follow_up)
    return np.minimum(times, latest), reached


class Cut:
    """An endpoint's data in each trial at one calendar time."""

    def __init__(
        self, design: TrialDesign, name: str, endpoint: EndpointTimes, entry: Floats, when: Floats
    ) -> None:
        self._design = design
        self._keys = np.empty(entry.shape, dtype=np.int64)
        control = max(cell.stop for cell in design.cells if cell.arm == 0)
        self.events, self.patients = _observe(
            endpoint.time,
            endpoint.calendar,
            entry,
            with_noise(when),
            control,
            self._keys,
            self._keys.view(np.float64),
        )
        if design.visits and design.is_censored_at_visits(name):
            censored = (self._keys & 2 > 0) & (self._keys != ABSENT)
            keys = self._keys[censored]
            visit = design.visits.last((keys & ~3).view(np.float64)).view(np.int64)
            self._keys[censored] = (visit & ~3) | (keys & 3)

    def tables(self, arm: int, stratified: bool) -> RiskTables:
        """The control against one other arm. With two arms and no strata, this uses up the cut."""
        if len(self._design.arms) == 2 and not stratified:
            return tabulate([self._keys])
        cells = [cell for cell in self._design.cells if cell.arm in (0, arm)]
        groups = (
            [[c for c in cells if c.stratum == s] for s in range(len(self._design.strata))]
            if stratified
            else [cells]
        )
        return tabulate(
            [
                np.concatenate([self._keys[:, c.start : c.stop] for c in group], axis=1)
                for group in groups
            ]
        )


@compiled
def _observe(
    time: Floats,
    calendar: Floats,
    entry: Floats,
    when: Floats,
    control: int,
    keys: Integers,
    as_floats: Floats,
) -> tuple[Integers, Integers]:
    """Fill `keys` as `tabulate` takes them; count each trial's events and patients."""
    events, patients = np.zeros(len(entry), dtype=np.int64), np.zeros(len(entry), dtype=np.int64)
    for trial in range(len(entry)):
        cut, own, floats = when[trial], keys[trial], as_floats[trial]
        times, days, entries = time[trial], calendar[trial], entry[trial]
        for at in range(own.size):
            floats[at] = times[at] if days[at] <= cut else min(times[at], cut - entries[at])
        happened = present = 0
        for at in range(own.size):
            key = (own[at] & ~3) | (np.int64(days[at] > cut) << 1) | np.int64(at >= control)
            own[at] = key if entries[at] <= cut else ABSENT
            happened += days[at] <= cut
            present += entries[at] <= cut
        events[trial], patients[trial] = happened, present
    return events, patients
