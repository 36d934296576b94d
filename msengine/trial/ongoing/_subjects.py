"""The subjects of a real trial, read by a model spec whose `by` is the arm."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from msengine._errors import DataError
from msengine._notes import Note
from msengine.estimate._plan import Plan, make_plan
from msengine.estimate._study import read_subjects
from msengine.history._build import written_out
from msengine.history._cohort import Cohort
from msengine.spec._model import ModelSpec

ModelInput = str | os.PathLike[str] | Mapping[str, Any] | ModelSpec

# These are of follow-up that a multistate fit cannot use, and a test of each endpoint does.
_OF_FITS_ONLY = ("unknown_state", "unused_deaths", "unused_follow_up")
# How a fit reads the record must not change a test of it.
_AS_RECORDED = {"unknown_state": "censor", "rounded": None}


@dataclass(frozen=True)
class Arms:
    """A cohort per arm, in which every subject has the weight 1."""

    plan: Plan
    cohorts: dict[str, Cohort]
    notes: tuple[Note, ...]


def read_arms(spec: ModelInput, data: Any, factors: Sequence[str]) -> Arms:
    plan = make_plan(ModelSpec.load(spec))
    if plan.spec.by is None:
        raise plan.source.error(("by",), "is required to compare arms. Name the arm's column.")
    if not plan.endpoints:
        raise plan.source.error(("endpoints",), "is required to compare arms. Name at least one.")
    changed = {key: value for key, value in _AS_RECORDED.items() if hasattr(plan.keys, key)}
    plan = replace(plan, keys=plan.keys.model_copy(update=changed))
    cohorts, notes = read_subjects(plan, data, factors)
    if problem := why_not_comparable(plan.spec, cohorts):
        raise plan.source.error(*problem)
    for column in factors:
        if any(cohort.changes(column) for cohort in cohorts.values()):
            raise DataError(f"the stratum in '{column}' changes within a subject. Give each one.")
    whole = all(
        _is_whole(c, states) for c in cohorts.values() for states in plan.endpoints.values()
    )
    kept = [
        # That rule makes an event of a censoring.
        replace(note, warning=True) if note.rule == "censored_at_death" else note
        for note in notes
        if not (whole and note.rule in _OF_FITS_ONLY)
    ]
    return Arms(plan, {str(group): written_out(own) for group, own in cohorts.items()}, tuple(kept))


def _is_whole(cohort: Cohort, endpoint: tuple[int, ...]) -> bool:
    """Whether an endpoint keeps all its follow-up, although that of another state ends sooner."""
    passing = np.flatnonzero(~cohort.graph.absorbing & ~cohort.graph.sources)
    return endpoint in cohort.follow_up or bool(cohort.follow_up and {*passing} <= {*endpoint})


def why_not_comparable(
    spec: ModelSpec, cohorts: Mapping[str | None, Cohort]
) -> tuple[tuple[str, ...], str] | None:
    """The key and the reason, where the trial tests would be wrong for these data."""
    remedy = "Use a `cox` estimator with the arm in its `formula`."
    if len(cohorts) < 2:
        return ("by",), "has one group only, so there is nothing to compare. Check the column."
    if spec.data and spec.data.layout == "panel":
        return ("data", "layout"), f"the trial tests need a time for each event. {remedy}"
    for cohort in cohorts.values():
        if cohort.cluster_in_table is not None:
            return ("data", "cluster"), f"the trial tests need independent subjects. {remedy}"
        if cohort.copies() is None and (cohort.weights[cohort.table_rows] != 1).any():
            return ("data", "weights"), f"the trial tests take only counts of subjects. {remedy}"
    return None
