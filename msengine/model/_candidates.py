"""Whole models from each candidate estimator: multistate, and fitted to each endpoint apart."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from msengine._errors import FitError
from msengine._notes import Note
from msengine.estimate._bootstrap import Bootstrap
from msengine.estimate._cohort_fit import fit_cohort
from msengine.estimate._dispatch import run_job
from msengine.estimate._model import Model, TransitionFit
from msengine.estimate._plan import Plan
from msengine.estimate._results import Results
from msengine.estimate._study import Study, read_study
from msengine.estimate._summarised import can_summarise, summarise
from msengine.history._cohort import Cohort
from msengine.history._event_free import competing_states
from msengine.history._kaplan_meier import follow_up_of
from msengine.history._transition_data import TransitionData
from msengine.model._compare import candidate_label, with_candidate, with_candidates
from msengine.model._fitted import Fit
from msengine.spec._graph import Graph
from msengine.spec._model import TransitionSpec

AS_SPECIFIED, BEST = "as in the spec", "best AIC for each transition"
MOST_PROFILES, MOST_PROFILES_WITH_RESET = 2000, 100


@dataclass(frozen=True)
class Scored:
    """A fit to one group, whose predictions give no warnings."""

    fit: Fit
    aic: float
    bic: float


@dataclass(frozen=True)
class GroupCandidates:
    """By candidate, and `partitioned` by endpoint first. One that could not be fitted is absent."""

    cohort: Cohort
    multistate: dict[str, Scored]
    partitioned: dict[str, dict[str, Scored]]


def fit_candidates(
    plan: Plan, candidates: Sequence[TransitionSpec], data: Any, table: pd.DataFrame
) -> tuple[dict[str | None, GroupCandidates], Sequence[Note]]:
    """By group, with what the data rules noted. `table` is `compare`'s, of the same candidates."""
    study = read_study(plan, data)
    found = {g: GroupCandidates(cohort, {}, {}) for g, cohort in study.cohorts.items()}
    labelled = {candidate_label(each): each for each in candidates}
    plans = {label: with_candidate(plan, each) for label, each in labelled.items()}
    studies = {label: read_study(own, data) for label, own in plans.items()}
    for group, each in found.items():
        rows = table if group is None else table[table["group"] == group]
        for label, own in plans.items():
            if model := _whole_model(own, studies[label], group):
                each.multistate[label] = _scored(plan, model, rows[rows["estimator"] == label])
            for endpoint in partitioned_endpoints(plan, each.cohort):
                if scored := _endpoint_alone(own, each.cohort, endpoint):
                    each.partitioned.setdefault(endpoint, {})[label] = scored
        if len(best := rows.dropna(subset="aic").drop_duplicates("transition")) > 1:
            chosen = zip(best["transition"], best["estimator"], strict=True)
            mixed = with_candidates(plan, {name: labelled[label] for name, label in chosen})
            if model := _whole_model(mixed, read_study(mixed, data), group):
                each.multistate[BEST] = _scored(plan, model, best)
        if (model := _whole_model(plan, study, group)) and not _is_slow(model):
            each.multistate[AS_SPECIFIED] = _scored(plan, model, rows[:0])
    return found, study.notes


def partitioned_endpoints(plan: Plan, cohort: Cohort) -> list[str]:
    """Those that nothing competes with, where they are not the model's one transition anyway."""
    if cohort.visits is not None or len(plan.graph.edges) == 1:
        return []
    return [name for name, own in plan.endpoints.items() if not competing_states(plan.graph, own)]


def endpoint_data(
    cohort: Cohort, name: str, states: tuple[int, ...]
) -> tuple[TransitionData, float]:
    """The rows behind an endpoint's Kaplan-Meier curve, and the share who reach it at time 0."""
    rows = follow_up_of(cohort, states, True)
    data = replace(
        TransitionData.from_arrays(rows.stop, rows.event, start=rows.start),
        transitions=(name,),
        weights=rows.weights,
        subject=rows.subject,
        cluster=cohort.cluster[rows.subject],
    )
    return data.joined(), float(rows.weights_at_zero @ rows.at_zero / rows.weights_at_zero.sum())


def _whole_model(plan: Plan, study: Study, group: str | None) -> Model | None:
    parts = study.cohorts[group], study.designs[group], study.inputs[group]
    try:
        return fit_cohort(plan, group, *parts, plan.spec.seed)
    except FitError:
        return None


def _is_slow(model: Model) -> bool:
    """Steps on a reset clock take many seconds over a long horizon, for each profile."""
    steps = any(t.clock == "reset" and t.hazard.jump_times().size for t in model.transitions)
    return steps and bool(model.columns)


def _as_fit(plan: Plan, model: Model) -> Fit:
    population = model.population
    has_reset = any(fitted.clock == "reset" for fitted in model.transitions)
    most = MOST_PROFILES_WITH_RESET if has_reset else MOST_PROFILES
    if population and population.rows.size > most and can_summarise(model):
        model = summarise(model, [population])[0]
    return Fit(Results(plan.spec, {None: model}, (), Bootstrap(), {}, quiet=True))


def _scored(plan: Plan, model: Model, rows: pd.DataFrame) -> Scored:
    """A transition without events adds nothing to any candidate's score."""
    scores = rows[rows["problem"] != "no events"][["aic", "bic"]].sum(skipna=False, min_count=1)
    return Scored(_as_fit(plan, model), float(scores["aic"]), float(scores["bic"]))


def _endpoint_alone(plan: Plan, cohort: Cohort, name: str) -> Scored | None:
    data, at_zero = endpoint_data(cohort, name, plan.endpoints[name])
    job = next(job for job in plan.jobs if job.estimator)
    assert job.estimator is not None
    if not data.events or (data.start.any() and not job.estimator.capabilities.delayed_entry):
        return None
    own = TransitionSpec(estimator=job.spec.estimator, options=job.spec.options, tail=job.spec.tail)
    try:
        (estimate,) = run_job(replace(job, spec=own), data, None, plan.spec.seed)
    except FitError:
        return None
    graph = Graph(("before", "after"), ((0, 1),))
    fitted = TransitionFit(
        graph.transitions[0],
        own.estimator,
        "forward",
        estimate.hazard,
        data.events,
        estimate.details,
    )
    initial, end = np.array([1 - at_zero, at_zero]), float(data.stop.max())
    model = Model(graph, {name: (1,)}, initial, (fitted,), plan.spec.seed, follow_up=end)
    loglik, size = (float(fitted.details.get(key, np.nan)) for key in ("loglik", "parameters"))
    events = data.events if data.needs_sandwich else data.weights @ data.event
    return Scored(
        _as_fit(plan, model), 2 * size - 2 * loglik, size * float(np.log(events)) - 2 * loglik
    )
