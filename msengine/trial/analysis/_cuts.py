"""Data cuts: when each look takes place, and what is known by then."""

import numpy as np

from msengine._types import Booleans, Floats
from msengine.numerics._ordering import order_statistics
from msengine.plugin._risk_tables import RiskTables
from msengine.spec._analysis import AnalysisSpec
from msengine.trial.analysis._packed import Observed
from msengine.trial.design._design import Estimand, TrialDesign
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


def observe(design: TrialDesign, batch: Batch, estimand: Estimand, when: Floats) -> Observed:
    """An endpoint's data in each trial at one calendar time."""
    control = max(cell.stop for cell in design.cells if cell.arm == 0)
    endpoint, visits = batch.endpoints[estimand], batch.visits
    observed = Observed(endpoint.time, endpoint.calendar, batch.entry, with_noise(when), control)
    if visits and design.is_censored_at_visits(estimand.endpoint):
        observed.censor_earlier(lambda times, whose: visits.of(whose).last(times))
    return observed


def risk_tables(design: TrialDesign, observed: Observed, arm: int, stratified: bool) -> RiskTables:
    """The control against one other arm. With two arms and no strata, this uses up `observed`."""
    if len(design.arms) == 2 and not stratified:
        return observed.pooled_tables()
    strata: dict[int, list[slice]] = {}
    for cell in design.cells:
        if cell.arm in (0, arm):
            table = cell.stratum if stratified else 0
            strata.setdefault(table, []).append(slice(cell.start, cell.stop))
    return observed.tables(list(strata.values()))
