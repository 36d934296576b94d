"""The patients of a batch of simulated trials, and their endpoints."""

from dataclasses import dataclass, field, replace

import numpy as np

from msengine._types import Floats, Integers
from msengine.numerics import compiled
from msengine.numerics._ordering import lower_to
from msengine.numerics._random import exponentials, uniforms
from msengine.predict._query import Start
from msengine.predict._sampler import Paths, draw, sample_paths
from msengine.trial.design._analyses import Estimand
from msengine.trial.design._arms import Subgroup
from msengine.trial.design._cells import Cell
from msengine.trial.design._design import TrialDesign
from msengine.trial.design._visits import Visits, with_noise

_IS_EVENT, _COMPETES = 1, 2


@dataclass(frozen=True)
class Sample:
    """Patients of one subgroup: their places among their cell's (None for all), and their profiles.

    `paths` is kept where first entries into states may not tell the whole story.
    """

    subgroup: Subgroup
    places: Integers | None
    profiles: Integers | None
    paths: Paths | None


@dataclass(frozen=True)
class CellPatients:
    """`entered` is (states, patients): when each state was first entered, or infinity.

    `lost_for` replaces the times `lost` for the endpoints that have dropout of their own.
    """

    entered: Floats
    lost: Floats
    samples: list[Sample]
    lost_for: dict[str, Floats] = field(default_factory=dict)

    def lost_to(self, endpoint: str) -> Floats:
        return self.lost_for.get(endpoint, self.lost)


def sample_cell(cell: Cell, count: int, last_time: float, rng: np.random.Generator) -> CellPatients:
    lost = exponentials(rng, count, cell.dropout) if cell.dropout else np.full(count, np.inf)
    if len(cell.subgroups) == 1:
        entered, profiles, paths = _sample_subgroup(cell.subgroups[0], lost, last_time, rng)
        return CellPatients(entered, lost, [Sample(cell.subgroups[0], None, profiles, paths)])
    which = draw(np.array([subgroup.share for subgroup in cell.subgroups]), count, rng)
    entered, samples = np.empty((cell.subgroups[0].process.states, count)), []
    for position, subgroup in enumerate(cell.subgroups):
        if (places := np.flatnonzero(which == position)).size:
            entered[:, places], profiles, paths = _sample_subgroup(
                subgroup, lost[places], last_time, rng
            )
            samples.append(Sample(subgroup, places, profiles, paths))
    return CellPatients(entered, lost, samples)


def _sample_subgroup(
    subgroup: Subgroup, lost: Floats, last_time: float, rng: np.random.Generator
) -> tuple[Floats, Integers | None, Paths | None]:
    process, count, weights = subgroup.process, lost.size, subgroup.profiles.weights
    profiles = None if weights is None else draw(weights, count, rng)
    if subgroup.piecewise_sampler:
        return (
            subgroup.piecewise_sampler.sample(subgroup.initial, count, profiles, rng),
            profiles,
            None,
        )
    start = Start(subgroup.initial, 0.0, np.zeros(process.states))
    whom = np.zeros(count, dtype=np.int64) if profiles is None else profiles
    paths = sample_paths(process, whom, start, np.minimum(lost, last_time), rng)
    entered = np.full((process.states, count), np.inf)
    entered[paths.first_state, np.arange(count)] = 0.0
    np.minimum.at(entered, (paths.target, paths.path), paths.time)
    return entered, profiles, paths


@dataclass(frozen=True)
class EndpointTimes:
    """(trials, patients): time from entry with unlimited follow-up, and an event's calendar time.

    That is infinite for a patient who is lost, or absorbed elsewhere, first.
    """

    time: Floats
    calendar: Floats


@dataclass(frozen=True)
class Batch:
    entry: Floats
    endpoints: dict[Estimand, EndpointTimes]
    cells: list[CellPatients]
    visits: Visits | None


def sample_batch(design: TrialDesign, trials: int, rng: np.random.Generator) -> Batch:
    shape = trials, design.patients
    if design.accrual is None:
        entry = np.zeros(shape)
    elif design.accrual.rates.size == 1:
        entry = uniforms(rng, shape, 1 / design.accrual.rates[0])
    else:
        entry = design.accrual.inverse(uniforms(rng, shape), np.empty((1, 0)))
    batch = Batch(
        entry,
        {each: EndpointTimes(np.empty(shape), np.empty(shape)) for each in design.estimands},
        [],
        design.visits and design.visits.drawn(shape, rng),
    )
    for cell in design.cells:
        count = trials * (cell.stop - cell.start)
        patients = sample_cell(cell, count, with_noise(design.last_time), rng)
        lost_for = {
            name: np.minimum(patients.lost, exponentials(rng, count, rate))
            for name, rate in design.endpoint_dropout.items()
        }
        batch.cells.append(patients := replace(patients, lost_for=lost_for))
        visits = batch.visits and batch.visits.of(np.s_[:, cell.start : cell.stop])
        seen = as_seen(design, visits, patients.entered)
        for estimand, endpoint in batch.endpoints.items():
            roles = _roles(design, estimand)
            _record(
                seen,
                roles,
                patients.lost_to(estimand.endpoint),
                entry,
                cell.start,
                cell.stop,
                endpoint.time,
                endpoint.calendar,
            )
    return batch


def as_seen(design: TrialDesign, visits: Visits | None, entered: Floats) -> Floats:
    """A scanned state is seen at the next visit, or on absorption if that comes first."""
    if visits is None:
        return entered
    seen, scanned = entered.copy(), visits.scanned
    absorbed = entered[design.graph.absorbing & ~scanned].min(axis=0, initial=np.inf)
    visit = np.minimum(visits.next(entered[scanned]), absorbed)
    seen[scanned] = np.where(np.isfinite(entered[scanned]), visit, np.inf)
    return seen


def _roles(design: TrialDesign, estimand: Estimand) -> Integers:
    """Per state: whether entering it is the event, ends follow-up for the event, or neither."""
    roles = np.zeros(len(design.graph.states), dtype=np.int64)
    roles[design.censoring(estimand)] = _COMPETES
    roles[list(design.endpoints[estimand.endpoint])] = _IS_EVENT
    return roles


def one_endpoint(
    design: TrialDesign, estimand: Estimand, seen: Floats, lost: Floats, entry: Floats
) -> EndpointTimes:
    """For the patients of one cell in one trial."""
    time, calendar = np.empty((2, 1, entry.size))
    seen, entries = np.ascontiguousarray(seen), np.array([entry])
    _record(seen, _roles(design, estimand), lost, entries, 0, entry.size, time, calendar)
    return EndpointTimes(time[0], calendar[0])


@compiled
def _record(
    seen: Floats,
    roles: Integers,
    lost: Floats,
    entry: Floats,
    start: int,
    stop: int,
    time: Floats,
    calendar: Floats,
) -> None:
    size = stop - start
    reached, ended = np.empty(size), np.empty(size)
    for trial in range(len(entry)):
        own_lost = lost[trial * size : (trial + 1) * size]
        for at in range(size):
            reached[at], ended[at] = np.inf, own_lost[at]
        for state in range(roles.size):
            if roles[state]:
                first, entered = (
                    reached if roles[state] == _IS_EVENT else ended,
                    seen[state, trial * size : (trial + 1) * size],
                )
                lower_to(first, entered)
        own_entry, own_time, own_calendar = (
            entry[trial, start:stop],
            time[trial, start:stop],
            calendar[trial, start:stop],
        )
        for at in range(size):
            own_time[at] = min(reached[at], ended[at])
            own_calendar[at] = own_entry[at] + reached[at] if reached[at] <= ended[at] else np.inf
