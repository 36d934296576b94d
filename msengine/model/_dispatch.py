"""Handing each transition to its estimator, and holding the estimator to its contract."""

import zlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from msengine._errors import FitError, MsengineError, PluginError
from msengine._notes import Note
from msengine._text import counted, listing
from msengine._types import Floats
from msengine.data._cohort import Cohort
from msengine.data._design import Design
from msengine.data._transition_data import TransitionData
from msengine.hazards import Hazard
from msengine.model._model import FittedTransition, Model
from msengine.model._plan import Job, Plan
from msengine.plugin._estimator import Estimate
from msengine.spec._graph import Graph

FEW_EVENTS = 5
BEFORE_FIRST_ENTRY = "before_first_entry"
_NEGLIGIBLE_HAZARD = 0.02


def fit_model(
    plan: Plan,
    group: str | None,
    cohort: Cohort | None,
    designs: Sequence[Design],
    inputs: Sequence[TransitionData | None],
    seed: int,
) -> Model:
    events: list[Any] = cohort.events().tolist() if cohort else [None] * len(plan.graph.edges)
    initial = plan.initial
    if initial is None:
        initial = cohort.initial() if cohort else np.eye(len(plan.graph.states))[0]
    fitted = []
    for job, design, data in zip(plan.jobs, designs, inputs, strict=True):
        for at, estimate in zip(job.transitions, run_job(job, data, group, seed), strict=True):
            name = plan.graph.transitions[at]
            notes = [Note(note) if isinstance(note, str) else note for note in estimate.notes]
            if data and job.estimator and (data.events < FEW_EVENTS or events[at] == 0):
                notes.insert(0, _few_events(events[at], alone=data.events == events[at]))
            from_zero = job.spec.clock == "reset" or initial[plan.graph.edges[at][0]] > 0
            if data and job.estimator and data.events and from_zero and not data.is_replicate:
                notes += _before_first_entry(data, job.transitions.index(at), estimate.hazard)
            transition = FittedTransition(
                name,
                job.spec.estimator,
                job.spec.clock,
                estimate.hazard,
                events[at],
                estimate.details,
                tuple(replace(note, group=group, transition=name) for note in notes),
                tuple(estimate.coefficients),
                design,
            )
            fitted.append(transition)
    model = Model(plan.graph, plan.endpoints, initial, tuple(fitted), plan.spec.seed)
    if cohort is None:
        return model
    follow_up = float(cohort.rows.stop.max(initial=0.0))
    return replace(model, subjects=cohort.size, follow_up=follow_up, cohort=cohort)


def run_job(
    job: Job, data: TransitionData | None, group: str | None, seed: int
) -> Sequence[Estimate]:
    if job.spec.hazard is not None:
        return [Estimate(job.spec.hazard.build())] * len(job.transitions)
    estimator = job.estimator
    assert estimator is not None
    assert data is not None
    names = ", ".join(data.transitions)
    place = f"{names} ({estimator.name})" + (f" in group '{group}'" if group else "")
    # Keyed by name, so that adding or reordering other transitions changes nothing here.
    rng = np.random.default_rng([seed, zlib.crc32(names.encode())])
    try:
        if data.events:
            result = estimator.fit(data, job.options, rng)
        else:
            result = [estimator.without_events(part, job.options) for part in data.split()]
        estimates = [result] if isinstance(result, Estimate) else result
        _check_contract(estimates, data)
    except FitError as problem:
        raise FitError(f"{place}: {problem}") from None
    except MsengineError:
        raise
    except Exception as problem:
        raise PluginError(
            f"{place}: the estimator failed with {type(problem).__name__}: {problem}. "
            "Tell its author, or use another estimator."
        ) from problem
    return estimates


def _check_contract(estimates: object, data: TransitionData) -> None:
    if not isinstance(estimates, Sequence) or len(estimates) != len(data.transitions):
        raise TypeError("fit must return one Estimate per transition")
    for estimate in estimates:
        if not (isinstance(estimate, Estimate) and isinstance(estimate.hazard, Hazard)):
            raise TypeError("fit must return an Estimate that holds a Hazard")
        if not data.is_replicate and not isinstance(estimate.details, xr.Dataset):
            xr.Dataset(estimate.details)
        for table in estimate.coefficients:
            for values in (table.estimate, table.standard_error):
                if values is not None and np.shape(values) != (len(table.terms),):
                    raise TypeError("coefficients need one value per term")


def _few_events(events: int, alone: bool) -> Note:
    """A transition that is not `alone` may borrow its hazard from those fitted with it."""
    if events == 0:
        return Note("nobody made this move" + (", so its hazard is 0." if alone else "."), True)
    return Note(f"only {counted(events, 'event')}, so the hazard is very uncertain.", True)


def _before_first_entry(data: TransitionData, position: int, hazard: Hazard) -> Iterator[Note]:
    """Curves begin at time 0, but under delayed entry the data may begin much later."""
    first = float(data.start[data.transition == position].min(initial=np.inf))
    if 0 < first < np.inf and first * data.crude_rate > _NEGLIGIBLE_HAZARD:
        then = "taken as 0" if hazard.jump_times().size else "a guess"
        text = (
            f"nobody is at risk before time {first:g}, so until then the hazard is {then}. Only "
            "curves from a `start` at or after that time rest on the data."
        )
        yield Note(text, True, BEFORE_FIRST_ENTRY)


def unreachable(graph: Graph, initial: Floats) -> Iterator[Note]:
    """The sign of typed hazards whose states are not listed with the initial one first."""
    begun = initial > 0
    missed = ~(begun | graph.reaches[begun].any(axis=0) | graph.absorbing)
    if missed.any():
        names = np.array(graph.states)
        text = (
            f"everyone starts in {listing(names[begun].tolist())}, so nobody is ever in "
            f"{listing(names[missed].tolist())}. If that is not meant, set `initial`."
        )
        yield Note(text, warning=True)
