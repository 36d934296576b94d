"""From a trial spec to simulated trials."""

import os
import warnings
from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any

from msengine._errors import MsengineWarning
from msengine.spec._section import validate
from msengine.spec._source import Source
from msengine.spec._trial import TrialSpec
from msengine.trial.design._arms import with_models
from msengine.trial.design._design import make_design
from msengine.trial.design._draws import drawn_designs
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
    design = make_design(opened)
    run = run_design(opened, design, workers, executor, drawn_designs(opened))
    return with_warnings(Simulation(run))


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
