"""From a trial spec to simulated trials."""

import os
import warnings
from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any

from msengine._errors import MsengineWarning
from msengine.model._fitted import results_of
from msengine.spec._section import source_of, validate
from msengine.spec._source import Source
from msengine.spec._trial import TrialSpec
from msengine.trial.design._arms import models_of, with_models
from msengine.trial.design._design import make_design
from msengine.trial.running._result import Simulation
from msengine.trial.running._run import run_design

TrialInput = str | os.PathLike[str] | Mapping[str, Any] | TrialSpec


def simulate(
    spec: TrialInput,
    replicates: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
) -> Simulation:
    """Simulate a trial many times.

    Parameters
    ----------
    spec
        The path of a YAML trial spec, a dict with the same keys, or a `TrialSpec`.
    replicates, seed
        In place of the spec's.
    workers, executor
        A number of threads (by default every core), or a `concurrent.futures` executor or Dask
        client. The result does not depend on them.
    """
    opened = open_spec(spec, replicates, seed)
    return with_warnings(Simulation(run_design(opened, make_design(opened), workers, executor)))


def assurance(
    spec: TrialInput,
    replicates: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
) -> Simulation:
    """Like `simulate`, with the trials shared among the bootstrap replicates of the arms' models.

    `power` is then averaged over the uncertainty of the fitted hazards.
    """
    opened = open_spec(spec, replicates, seed)
    models = models_of(opened)
    if not (
        count := min((len(results_of(model).bootstrap.replicates) for model in models), default=0)
    ):
        raise source_of(opened).error(
            ("arms",),
            "assurance needs a `model` fitted with `bootstrap: N`, in every arm that has one.",
        )
    designs = [make_design(opened, at) for at in range(min(count, opened.replicates))]
    return with_warnings(
        Simulation(run_design(opened, make_design(opened), workers, executor, designs))
    )


def open_spec(spec: TrialInput, replicates: int | None, seed: int | None) -> TrialSpec:
    """The spec with its models open, and with the call's own replicates and seed."""
    loaded = TrialSpec.load(spec)
    given = {
        key: value
        for key, value in (("replicates", replicates), ("seed", seed))
        if value is not None
    }
    checked = validate(
        TrialSpec, {"arms": loaded.arms, "analyses": loaded.analyses} | given, Source()
    )
    return with_models(loaded.model_copy(update={key: getattr(checked, key) for key in given}))


def with_warnings(simulation: Simulation) -> Simulation:
    for note in simulation.notes:
        if note.warning:
            warnings.warn(str(note), MsengineWarning, stacklevel=3)
    return simulation
