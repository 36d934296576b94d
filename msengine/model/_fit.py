"""From a spec and data to a fitted model."""

import os
import warnings
from collections.abc import Mapping
from typing import Any

from msengine._errors import MsengineWarning
from msengine.data._design import Design
from msengine.model._dispatch import fit_model
from msengine.model._fitted import Fit
from msengine.model._plan import make_plan
from msengine.model._study import read_study
from msengine.spec._model import ModelSpec


def fit(spec: str | os.PathLike[str] | Mapping[str, Any] | ModelSpec, data: Any = None) -> Fit:
    """Fit a multistate model.

    Parameters
    ----------
    spec
        The path of a YAML spec, a dict with the same keys, or a `ModelSpec`.
    data
        A data frame or a path, in place of the spec's `data.path`.

    Examples
    --------
    >>> transitions = {"alive -> dead": {"hazard": 0.1}}
    >>> model = fit({"states": ["alive", "dead"], "transitions": transitions})
    >>> model.survival([10]).round(4).item()
    0.3679
    """
    plan = make_plan(ModelSpec.load(spec))
    seed = plan.spec.seed
    if plan.spec.data is None and data is None:
        if plan.spec.by:
            raise plan.source.error(("by",), "needs `data`. Add that, or remove this key.")
        jobs = len(plan.jobs)
        return Fit(
            plan.spec, {None: fit_model(plan, None, None, [Design()] * jobs, [None] * jobs, seed)}
        )
    study = read_study(plan, data)
    models = {
        group: fit_model(plan, group, cohort, study.designs[group], study.inputs[group], seed)
        for group, cohort in study.history._cohorts.items()
    }
    fitted = Fit(plan.spec, models, tuple(study.notes))
    for note in fitted.notes:
        if note.warning:
            warnings.warn(str(note), MsengineWarning, stacklevel=2)
    return fitted
