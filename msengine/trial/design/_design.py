"""A trial spec resolved into everything that a worker needs to simulate it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from msengine._text import listing, suggestion
from msengine._types import Floats, Integers
from msengine.estimate._plan import blame
from msengine.hazards import PiecewiseConstant
from msengine.history._layout import default_endpoints
from msengine.history._layouts.endpoints import ENDPOINTS
from msengine.model._fitted import results_of
from msengine.plugin._registry import registry
from msengine.plugin._trial_test import TrialTest
from msengine.spec._analysis import AnalysisSpec
from msengine.spec._arm import MOST_PATIENTS
from msengine.spec._graph import Graph, read_endpoints, read_states
from msengine.spec._section import source_of, validate
from msengine.spec._trial import TrialSpec
from msengine.trial.design._arms import (
    Subgroup,
    ancestry,
    arm_subgroups,
    graph_of,
    in_between,
    models_of,
    read_ratios,
    with_switching,
)
from msengine.trial.design._medians import require_death_last
from msengine.trial.design._visits import Visits

_ILLNESS_DEATH = ("stable", "progressed", "dead")


@dataclass(frozen=True)
class Cell:
    """The patients of one arm and stratum, who have the positions `start` to `stop` in a trial."""

    arm: int
    stratum: int
    start: int
    stop: int
    subgroups: tuple[Subgroup, ...]
    dropout: float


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
    source, first = source_of(spec), next(iter(spec.arms))
    model = next(models_of(spec), None)
    from_medians = spec.arms[ancestry(spec, first)[-1]].medians is not None
    implied = model.states if model else _ILLNESS_DEATH if from_medians else ()
    states = read_states(spec.states or implied, source)
    subgroups = {name: arm_subgroups(spec, name, states) for name in spec.arms}
    graph = graph_of(subgroups[first], states)
    for name in spec.arms:
        if odd := set(graph.transitions) ^ set(graph_of(subgroups[name], states).transitions):
            problem = (
                f"only one of this arm and '{first}' has {listing(sorted(odd))}. "
                "Give both a hazard; 0 will do."
            )
            raise source.error(("arms", name), problem)
    subgroups = {
        name: subgroups[first] if null else with_switching(spec, name, subgroups, graph)
        for name in subgroups
    }

    if spec.endpoints is not None:
        endpoints = read_endpoints(spec.endpoints, states, source)
    else:
        endpoints = dict(
            results_of(model).first.endpoints
            if model
            else ENDPOINTS
            if from_medians
            else default_endpoints(graph)
        )
    if any(arm.medians for arm in spec.arms.values()):
        with blame(source, ("states",)):
            require_death_last(states, endpoints)
    cells, visits = _cells(spec, subgroups, graph), None
    if scans := spec.scans:
        scanned = in_between(scans.states, graph, source, ("scans", "states"))
        visits = Visits.from_spec(scans, np.isin(np.arange(len(states)), scanned))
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


def arm_sizes(spec: TrialSpec) -> list[int]:
    source = source_of(spec)
    if spec.patients:
        for name, arm in spec.arms.items():
            if arm.size:
                raise source.error(
                    ("arms", name, "size"), "cannot go with `patients`. Use `allocation`."
                )
        return apportion(
            spec.patients, np.array([arm.allocation or 1 for arm in spec.arms.values()])
        ).tolist()
    sizes = []
    for name, arm in spec.arms.items():
        size = next(filter(None, (spec.arms[link].size for link in ancestry(spec, name))), None)
        if size is None or arm.allocation:
            raise source.error(
                ("arms", name, "size"), "is required, unless the trial has `patients`."
            )
        sizes.append(size)
    if sum(sizes) > MOST_PATIENTS:
        raise source.error(("arms",), f"a trial has at most {MOST_PATIENTS:,} patients.")
    return sizes


def apportion(total: int, weights: Floats) -> Integers:
    """Whole numbers in proportion to the weights, by largest remainders."""
    exact = total * weights / weights.sum()
    counts = np.floor(exact + 1e-9).astype(np.int64)
    counts[np.argsort(counts - exact, kind="stable")[: total - counts.sum()]] += 1
    return counts


def _cells(spec: TrialSpec, subgroups: dict[str, list[Subgroup]], graph: Graph) -> tuple[Cell, ...]:
    source = source_of(spec)
    shares = np.array([stratum.share for stratum in spec.strata.values()] or [1.0])
    ratios = [
        read_ratios(spec, s.hazard_ratio, graph, ("strata", name, "hazard_ratio"))
        for name, s in spec.strata.items()
    ]
    cells, start = [], 0
    for arm, (name, size) in enumerate(zip(spec.arms, arm_sizes(spec), strict=True)):
        inherited = (spec.arms[link].dropout for link in ancestry(spec, name))
        dropout = spec.arms[name].dropout or spec.dropout or next(filter(None, inherited), None)
        for stratum, count in enumerate(apportion(size, shares).tolist()):
            if count == 0:
                raise source.error(
                    ("arms", name), "has too few patients for one in each stratum. Add some."
                )
            own = tuple(
                subgroup.scaled(ratios[stratum]) if ratios else subgroup
                for subgroup in subgroups[name]
            )
            cells.append(
                Cell(arm, stratum, start, start + count, own, dropout.as_rate() if dropout else 0.0)
            )
            start += count
    return tuple(cells)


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
