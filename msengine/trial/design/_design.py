"""A trial spec resolved into everything that a worker needs to simulate it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from msengine._text import suggestion
from msengine._types import Floats
from msengine.estimate._plan import blame
from msengine.hazards import PiecewiseConstant
from msengine.plugin._registry import registry
from msengine.plugin._trial_test import TrialTest
from msengine.spec._analysis import AnalysisSpec
from msengine.spec._graph import Graph
from msengine.spec._section import source_of, validate
from msengine.spec._trial import TrialSpec
from msengine.trial.design._arms import (
    in_between,
)
from msengine.trial.design._cells import Cell, make_cells
from msengine.trial.design._visits import Visits


@dataclass(frozen=True)
class Estimand:
    """An endpoint, and whether patients absorbed outside it stay at risk or are censored."""

    endpoint: str
    stays_at_risk: bool = False


@dataclass(frozen=True)
class Analysis:
    """`driver` names the analysis whose data cuts this one uses, and `looks` which of them."""

    spec: AnalysisSpec
    endpoint: str
    test: TrialTest
    options: Any
    driver: str
    looks: tuple[int, ...]

    @property
    def estimand(self) -> Estimand:
        return Estimand(self.endpoint, self.spec.competing == "at_risk")


@dataclass(frozen=True)
class TrialDesign:
    """`accrual` gathers 1 over the time in which patients enter; None is everyone at once."""

    graph: Graph
    endpoints: dict[str, tuple[int, ...]]
    arms: tuple[str, ...]
    strata: tuple[str, ...]
    cells: tuple[Cell, ...]
    accrual: PiecewiseConstant | None
    visits: Visits | None
    analyses: dict[str, Analysis]

    @property
    def patients(self) -> int:
        return self.cells[-1].stop

    @property
    def analysed(self) -> list[str]:
        """The endpoints that some analysis tests."""
        return list(dict.fromkeys(analysis.endpoint for analysis in self.analyses.values()))

    @property
    def estimands(self) -> list[Estimand]:
        """Those that some analysis tests."""
        return list(dict.fromkeys(analysis.estimand for analysis in self.analyses.values()))

    def estimand(self, endpoint: str) -> Estimand:
        """The endpoint as its first analysis takes it."""
        return next((o for o in self.estimands if o.endpoint == endpoint), Estimand(endpoint))

    def competing(self, endpoint: str) -> list[int]:
        """The absorbing states outside an endpoint."""
        absorbing = np.flatnonzero(self.graph.absorbing).tolist()
        return [state for state in absorbing if state not in self.endpoints[endpoint]]

    def censoring(self, estimand: Estimand) -> list[int]:
        """The states whose entry ends follow-up without the event."""
        return [] if estimand.stays_at_risk else self.competing(estimand.endpoint)

    def is_scanned(self, endpoint: str) -> bool:
        return bool(self.visits and self.visits.scanned[list(self.endpoints[endpoint])].any())

    def is_censored_at_visits(self, endpoint: str) -> bool:
        return bool(self.visits and self.visits.censor_at_last_visit and self.is_scanned(endpoint))

    def planned_events(self, analysis: Analysis) -> Floats | None:
        """At each look, where a count of the analysis's own events times it."""
        driver = self.analyses[analysis.driver]
        if driver.spec.events is None or driver.endpoint != analysis.endpoint:
            return None
        return np.array(driver.spec.events, dtype=float)[list(analysis.looks)]

    @property
    def most_looks(self) -> int:
        return max(len(analysis.looks) for analysis in self.analyses.values())

    @property
    def last_time(self) -> float:
        """No patient need be followed for longer."""
        drivers = [self.analyses[analysis.driver].spec for analysis in self.analyses.values()]
        fixed = [
            s.times[-1] if s.times and not s.events and s.min_follow_up is None else np.inf
            for s in drivers
        ]
        return max(
            min(spec.max_time or np.inf, time) for spec, time in zip(drivers, fixed, strict=True)
        )


def make_design(spec: TrialSpec, null: bool = False) -> TrialDesign:
    """`spec` has its models open. Under the `null`, all arms have the control's own hazards."""
    source, visits = source_of(spec), None
    graph, endpoints, cells = make_cells(spec, null)
    if scans := spec.scans:
        scanned = in_between(scans.states, graph, source, ("scans", "states"))
        visits = Visits.from_spec(scans, np.isin(np.arange(len(graph.states)), scanned))
    design = TrialDesign(
        graph,
        endpoints,
        tuple(spec.arms),
        tuple(spec.strata),
        cells,
        _accrual(spec, cells[-1].stop),
        visits,
        {name: _analysis(spec, name, endpoints, cells[-1].stop) for name in spec.analyses},
    )
    endless = ~(graph.absorbing | graph.reaches[:, graph.absorbing].any(axis=1))
    if endless.any() and design.last_time == np.inf:
        raise source.error(
            ("analyses",),
            "patients can move for ever in this model. Give each analysis a `max_time`.",
        )
    return design


def _accrual(spec: TrialSpec, patients: int) -> PiecewiseConstant | None:
    rates, change_points = np.array(spec.accrual.rates), np.array(spec.accrual.change_points)
    if (duration := spec.accrual.duration) == 0:
        return None
    if duration is None:
        return PiecewiseConstant(rates / patients, change_points)
    return PiecewiseConstant(
        rates / (rates @ np.diff(np.r_[0, change_points, duration])), change_points
    )


def _analysis(
    spec: TrialSpec, name: str, endpoints: dict[str, tuple[int, ...]], patients: int
) -> Analysis:
    source, own, at = source_of(spec), spec.analyses[name], ("analyses", name)
    if (endpoint := own.endpoint or name) not in endpoints:
        raise source.error(
            at, f"there is no endpoint '{endpoint}'. {suggestion(endpoint, endpoints)}"
        )
    if own.events and own.events[-1] > patients:
        problem = (
            f"{own.events[-1]:,} events are never reached with {patients:,} patients. Lower it."
        )
        raise source.error((*at, "events"), problem)
    drivers = [other for other, analysis in spec.analyses.items() if analysis.at is None]
    if (driver := own.at or name) not in drivers:
        raise source.error(
            (*at, "at"),
            f"must be an analysis with its own events or times. {suggestion(driver, drivers)}",
        )
    count = len(spec.analyses[driver].events or spec.analyses[driver].times or ())
    looks = tuple(look - 1 for look in own.looks or range(1, count + 1))
    if looks[-1] >= count:
        raise source.error((*at, "looks"), f"'{driver}' has only {count}. Count from 1.")
    if own.information and len(own.information) != len(looks):
        raise source.error((*at, "information"), f"give one for each of the {len(looks)} looks.")
    if own.futility and len(own.futility.z or own.futility.hazard_ratio or ()) != len(looks) - 1:
        raise source.error(
            (*at, "futility"), f"give one for each of the {len(looks) - 1} interim looks."
        )
    if own.alpha == 0 and spec.multiplicity != "pass_on":
        raise source.error(
            (*at, "alpha"),
            "is 0, so it could never succeed. Use `multiplicity: pass_on`, or raise it.",
        )
    with blame(source, (*at, "test")):
        test: TrialTest = registry().find("trial_test", own.test.name)
    options = validate(test.Options, own.test.model_extra or {}, source, (*at, "test"))
    if test.is_stratified(options) and not spec.strata:
        raise source.error((*at, "test"), "is stratified, but the trial has no `strata`. Add them.")
    return Analysis(own, endpoint, test, options, driver, looks)
