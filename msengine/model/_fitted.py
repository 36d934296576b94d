"""The fitted model that users hold. It keeps the results; functions do the work."""

import os
import warnings
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from msengine._errors import MsengineError, MsengineWarning, NotFoundError
from msengine._notes import Note
from msengine._text import label, suggestion
from msengine.estimate._bootstrap import run_bootstrap
from msengine.estimate._plan import make_plan
from msengine.estimate._results import Results
from msengine.history._arguments import read_times
from msengine.history._history import History
from msengine.history._kaplan_meier import kaplan_meier
from msengine.model._checks import distance_table, markov_table
from msengine.model._coefficients import coefficient_table
from msengine.model._covariance import covariance_table
from msengine.model._curve_methods import CurveMethods
from msengine.model._display import as_html, as_text
from msengine.model._intervals import Call, Statistic, contrast, interval
from msengine.model._transition import FittedTransition, shown, transition_position
from msengine.spec._model import ModelSpec
from msengine.storage._contents import read_contents, write_contents


class Fit(CurveMethods):
    """A fitted multistate model. `msengine.fit` and `msengine.load` make one."""

    def __init__(self, contents: Results) -> None:
        self._results = contents

    @property
    def spec(self) -> ModelSpec:
        return self._results.spec

    @property
    def states(self) -> tuple[str, ...]:
        return self._results.first.graph.states

    @property
    def transitions(self) -> tuple[str, ...]:
        return self._results.first.graph.transitions

    @property
    def endpoints(self) -> tuple[str, ...]:
        return tuple(self._results.first.endpoints)

    @property
    def versions(self) -> dict[str, str]:
        """The versions of msengine, its libraries and its plugins that made this fit."""
        return dict(self._results.versions)

    @property
    def groups(self) -> tuple[str, ...]:
        """The values of the `by` column; empty without one."""
        return tuple(group for group in self._results.models if group is not None)

    @property
    def notes(self) -> tuple[Note, ...]:
        """What the data rules did, and what the estimators and the bootstrap had to say."""
        return self._results.all_notes

    @property
    def history(self) -> History:
        """The data after the data rules."""
        return History(self._results.cohorts)

    @property
    def replicates(self) -> list["Fit"]:
        """The model of each bootstrap replicate that could be fitted."""
        return [Fit(self._results.with_models(m)) for m in self._results.bootstrap.replicates]

    def group(self, name: object) -> "Fit":
        """The model of one group."""
        if not self.groups:
            raise NotFoundError("this model has no groups. Add `by: COLUMN` to the spec.")
        if (group := label(name)) not in self.groups:
            raise NotFoundError(f"there is no group '{name}'. {suggestion(name, self.groups)}")
        return Fit(self._results.of_group(group))

    def __getitem__(self, transition: str) -> FittedTransition:
        position = transition_position(self._results.first.graph, transition)
        if self.groups:
            example = f"fit.group({self.groups[0]!r})[{self.transitions[position]!r}]"
            raise MsengineError(f"this model has groups. Choose one first, as in {example}.")
        return shown(self._results.first.transitions[position])

    def coefficients(self, level: float = 0.95) -> pd.DataFrame:
        """Every estimator's coefficients, with Wald intervals, or else the bootstrap's."""
        return coefficient_table(self._results.models, self._results.bootstrap.replicates, level)

    def covariance(self) -> pd.DataFrame:
        """The covariance of the estimated parameters."""
        return covariance_table(self._results)

    def bootstrap(
        self,
        replicates: int = 200,
        seed: int | None = None,
        workers: int | None = None,
        executor: Executor | None = None,
    ) -> "Fit":
        """This fit with refits to resamples of its subjects (or clusters), within each group."""
        self.history  # noqa: B018 (fails without data)
        seed = self.spec.seed if seed is None else seed
        found = run_bootstrap(
            make_plan(self.spec), self._results.models, replicates, seed, workers, executor
        )
        for note in found.notes():
            warnings.warn(str(note), MsengineWarning, stacklevel=2)
        return Fit(replace(self._results, bootstrap=found, part_of=None))

    def interval(
        self, statistic: Statistic, *arguments: Any, level: float = 0.95, **keywords: Any
    ) -> xr.Dataset:
        """A statistic's `estimate`, with the bootstrap's `lower`, `upper` and `standard_error`.

        `statistic` is the name of a method, such as "survival", or any function of a fit that
        gives numbers; the other arguments go to it.
        """
        return interval(self._results, Call(statistic, arguments, keywords, Fit), level)

    def contrast(
        self,
        statistic: Statistic,
        *arguments: Any,
        between: Sequence[object] | Mapping[str, Sequence[object]] | None = None,
        ratio: bool = False,
        level: float = 0.95,
        **keywords: Any,
    ) -> xr.Dataset:
        """Differences (or ratios) of a statistic from a reference, with intervals if bootstrapped.

        `between` lists groups (by default all), or is ``{covariate: [values]}`` to give everyone
        each treatment in turn. The first is the reference. A function gets the treatment as the
        keyword `changes`, as in ``lambda fit, **given: fit.survival([12], **given)``.
        """
        return contrast(
            self._results, Call(statistic, arguments, keywords, Fit), between, ratio, level
        )

    def kaplan_meier(self, times: ArrayLike, level: float = 0.95) -> xr.Dataset:
        """Each endpoint straight from the data, with its standard error and the number `at_risk`.

        The error is Greenwood's or, with clusters or sampling weights, the infinitesimal jackknife.
        """
        cohorts, endpoints = self._results.cohorts, self._results.first.endpoints
        return kaplan_meier(cohorts, endpoints, read_times(times), level)

    def markov_test(self) -> pd.DataFrame:
        """Whether the time of entry into a state affects the hazards out of it, by Cox regression.

        A small p-value speaks against the Markov assumption or, where the clock is reset, against
        time in the state being all that matters.
        """
        return markov_table(self._results)

    def distances(self) -> pd.DataFrame:
        """How far, and when, each fitted curve is furthest from its nonparametric counterpart."""
        return distance_table(self._results)

    def save(self, path: str | os.PathLike[str], include_data: bool = False) -> None:
        """Write one model file. It holds no patient rows unless `include_data` is set."""
        write_contents(self._results, Path(path), include_data)

    def __repr__(self) -> str:
        return as_text(self._results)

    def _repr_html_(self) -> str:
        return as_html(self._results, self.coefficients())


def results_of(fit: Fit) -> Results:
    """For the engine's other parts. A function, since a plain attribute would be public."""
    return fit._results  # noqa: SLF001


def load(path: str | os.PathLike[str]) -> Fit:
    """Open a file that `Fit.save` or `msengine fit` wrote. Opening one never runs code from it."""
    return Fit(read_contents(Path(path)))
