"""One group's model, by the method that suits how its states were seen."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from msengine._errors import FitError
from msengine.estimate._dispatch import fit_model
from msengine.estimate._imputation import Imputer
from msengine.estimate._joint_fit import fit_jointly
from msengine.estimate._model import Model
from msengine.estimate._plan import Plan
from msengine.estimate._stochastic_em import stochastic_em
from msengine.formula._design import Design
from msengine.history._build import written_out
from msengine.history._cohort import Cohort
from msengine.history._transition_data import TransitionData
from msengine.spec._section import source_of

_MOST_COPIES = 200_000


def fit_cohort(
    plan: Plan,
    group: str | None,
    cohort: Cohort,
    designs: Sequence[Design],
    inputs: Sequence[TransitionData],
    seed: int,
) -> Model:
    if cohort.visits is None:
        return fit_model(plan, group, cohort, designs, inputs, seed)
    for job, design in zip(plan.jobs, designs, strict=True):
        if job.tail:
            problem = "needs exact times, and these states are seen at visits. Use `spline`."
            raise source_of(plan.spec).error((*job.at, "tail"), problem)
        if design.formula.uses_entry_time:
            problem = "`entry_time()` is not known for states seen at visits. Use `clock: reset`."
            raise source_of(plan.spec).error((*job.at, "formula"), problem)
    if found := fit_jointly(plan, group, cohort, designs, inputs):
        model = fit_model(plan, group, cohort, designs, inputs, seed, found.jobs, found.events)
    else:
        rng, is_replicate = np.random.default_rng(seed), any(data.is_replicate for data in inputs)
        jobs = [job for job in plan.jobs for _ in job.transitions]
        reset = [job.spec.clock == "reset" for job in jobs]
        imputer = Imputer(_one_path_each(cohort), reset, [bool(j.estimator) for j in jobs], rng)
        history = imputer.rough()
        found = stochastic_em(plan, group, imputer, history, designs, rng, is_replicate)
        completed = [job.data for job in found.jobs]
        model = fit_model(plan, group, history, designs, completed, seed, found.jobs, found.events)
    # The visits tie all the transitions together, so their draws are joint.
    together = ", ".join(plan.graph.transitions)
    return replace(
        model,
        transitions=tuple(replace(fitted, fitted_with=together) for fitted in model.transitions),
        cohort=cohort,
        follow_up=cohort.last_time,
        notes=tuple(replace(note, group=group) for note in found.notes),
        at_visits=True,
        loglik=found.loglik,
        parameters=found.parameters,
    )


def _one_path_each(cohort: Cohort) -> Cohort:
    """The copies that a whole weight stands for share their visits, but not their paths."""
    if (copies := cohort.copies()) is not None and copies.sum() > _MOST_COPIES:
        raise FitError(
            f"the weights stand for {copies.sum():,.0f} subjects, and paths are imputed for at most "
            f"{_MOST_COPIES:,}. Use parametric hazards on the forward clock."
        )
    return written_out(cohort)
