"""The fitted model that users hold."""

import inspect
import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from msengine._errors import MsengineError, MsengineWarning, NotFoundError
from msengine._notes import Note, notebook_html
from msengine._text import label, listing, suggestion
from msengine.estimate._bootstrap import Bootstrap, run_bootstrap
from msengine.estimate._model import FittedTransition, Model
from msengine.estimate._plan import make_plan
from msengine.estimate._results import Results
from msengine.history._arguments import read_times
from msengine.history._history import History, by_group, with_interval
from msengine.history._kaplan_meier import KaplanMeier
from msengine.model._checks import Row, distances, markov_tests
from msengine.model._coefficients import coefficient_table
from msengine.model._predictions import Predictions
from msengine.numerics._intervals import percentile_interval
from msengine.parallel._runner import run_blocks
from msengine.spec._data import FileSpec
from msengine.spec._graph import tidy_transition
from msengine.spec._model import ModelSpec
from msengine.storage._contents import read_contents, write_contents

Statistic = str | Callable[..., Any]

_STATISTICS = [
    name for name, value in vars(Predictions).items() if name[0] != "_" and callable(value)
]
_MARKOV_COLUMNS = [
    "transition",
    "clock",
    "estimate",
    "standard_error",
    "statistic",
    "df",
    "p_value",
    "rows_left_out",
    "problem",
]


class Fit(Predictions):
    """A fitted multistate model. `msengine.fit` and `msengine.load` make one."""

    def __init__(self, contents: Results) -> None:
        super().__init__(contents.models, contents.spec.data or FileSpec())
        self._contents = contents
        self._shown_as = "(a fitted model)"  # in the spec that a trial's report repeats

    @property
    def spec(self) -> ModelSpec:
        return self._contents.spec

    @property
    def versions(self) -> dict[str, str]:
        """The versions of msengine, its libraries and its plugins that made this fit."""
        return dict(self._contents.versions)

    @property
    def groups(self) -> tuple[str, ...]:
        """The values of the `by` column; empty without one."""
        return tuple(group for group in self._models if group is not None)

    @property
    def notes(self) -> tuple[Note, ...]:
        """What the data rules did, and what the estimators and the bootstrap had to say."""
        fitted = (note for m in self._models.values() for t in m.transitions for note in t.notes)
        return (*self._contents.notes, *fitted, *self._contents.bootstrap.notes())

    @property
    def history(self) -> History:
        """The data after the data rules."""
        cohorts = {group: model.cohort for group, model in self._models.items() if model.cohort}
        if not cohorts:
            raise MsengineError(
                "this model holds no data. Fit it again, or save it with `include_data`."
            )
        return History(cohorts)

    @property
    def replicates(self) -> list["Fit"]:
        """The model of each bootstrap replicate that could be fitted."""
        return [self._replicate(at) for at in range(len(self._contents.bootstrap.replicates))]

    def group(self, name: object) -> "Fit":
        """The model of one group."""
        if not self.groups:
            raise NotFoundError("this model has no groups. Add `by: COLUMN` to the spec.")
        if (group := label(name)) not in self.groups:
            raise NotFoundError(f"there is no group '{name}'. {suggestion(name, self.groups)}")
        bootstrap = self._contents.bootstrap.of_group(group)
        alone = Fit(
            replace(self._contents, models={None: self._models[group]}, bootstrap=bootstrap)
        )
        alone._quiet = self._quiet
        return alone

    def __getitem__(self, transition: str) -> FittedTransition:
        position = self._position(transition)
        if self.groups:
            example = f"fit.group({self.groups[0]!r})[{self.transitions[position]!r}]"
            raise MsengineError(f"this model has groups. Choose one first, as in {example}.")
        return self._any.transitions[position]

    def coefficients(self, level: float = 0.95) -> pd.DataFrame:
        """Every estimator's coefficients, with Wald intervals, or else the bootstrap's."""
        return coefficient_table(self._models, self._contents.bootstrap.replicates, level)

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
            make_plan(self.spec), self._models, replicates, seed, workers, executor
        )
        for note in found.notes():
            warnings.warn(str(note), MsengineWarning, stacklevel=2)
        return Fit(replace(self._contents, bootstrap=found))

    def interval(
        self, statistic: Statistic, *arguments: Any, level: float = 0.95, **keywords: Any
    ) -> xr.Dataset:
        """A statistic's `estimate`, with the bootstrap's `lower`, `upper` and `standard_error`.

        `statistic` is the name of a method, such as "survival", or any function of a fit that
        gives numbers; the other arguments go to it.
        """
        if not (replicates := self.replicates):
            raise MsengineError(
                "intervals need replicates. Put `bootstrap: 200` in the spec, or use `fit.bootstrap(200)`."
            )
        function = _function(statistic)
        estimate = xr.DataArray(function(self, *arguments, **keywords))

        def evaluate(block: range, rng: np.random.Generator) -> list[Any]:
            return [
                np.asarray(function(replicates[at], *arguments, **keywords), float) for at in block
            ]

        blocks = run_blocks(evaluate, len(replicates), 0, block_size=10, progress="Intervals")
        draws = [draw for block in blocks for draw in block]
        if any(draw.shape != estimate.shape for draw in draws):
            raise MsengineError("the statistic must have the same shape in every replicate.")
        lower, upper = percentile_interval(np.array(draws), level)
        with np.errstate(invalid="ignore"):
            error = np.std(draws, axis=0, ddof=len(draws) > 1)
        found = {"lower": lower, "upper": upper, "standard_error": error}
        counts = {
            "replicates": len(draws),
            "failed_replicates": len(self._contents.bootstrap.failures),
        }
        variables = {name: (estimate.dims, values) for name, values in found.items()}
        return xr.Dataset(
            {"estimate": estimate} | variables, attrs=estimate.attrs | counts | {"level": level}
        )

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
        function = _function(statistic)
        if isinstance(between, Mapping):
            if len(between) != 1:
                raise MsengineError("`between` takes one covariate, as in {'arm': ['A', 'B']}.")
            ((dimension, values),) = between.items()
            _require_changes(function)
        else:
            dimension, values = "group", self.groups if between is None else between
        if isinstance(values, str) or len(values) < 2:
            raise MsengineError("a contrast needs two groups, or `between={'covariate': [A, B]}`.")

        def under(fit: Fit, value: object) -> xr.DataArray:
            if not isinstance(between, Mapping):
                return xr.DataArray(function(fit.group(value), *arguments, **keywords))
            changes = dict(keywords.get("changes") or {})
            changes[0] = {**changes.get(0, {}), dimension: value}
            return xr.DataArray(function(fit, *arguments, **keywords | {"changes": changes}))

        def compared(fit: Fit) -> xr.DataArray:
            reference, *others = (under(fit, value) for value in values)
            # A covariate may share its name with a part of the result, such as `group` or `time`.
            taken = (
                *reference.dims,
                *reference.coords,
                "estimate",
                "lower",
                "upper",
                "standard_error",
            )
            along = f"{dimension}_value" if dimension in taken else dimension
            joined = xr.concat(others, along, join="override")
            joined = joined.assign_coords({along: [label(value) for value in values[1:]]})
            return joined / reference if ratio else joined - reference

        if self._contents.bootstrap.replicates:
            result = self.interval(compared, level=level)
        else:
            result = compared(self).to_dataset(name="estimate")
        return result.assign_attrs(
            reference=label(values[0]), kind="ratio" if ratio else "difference"
        )

    def kaplan_meier(self, times: ArrayLike, level: float = 0.95) -> xr.Dataset:
        """Each endpoint straight from the data, with its standard error and the number `at_risk`.

        The error is Greenwood's or, with clusters or sampling weights, the infinitesimal jackknife.
        """
        asked, parts = read_times(times), {}
        for group, cohort in self.history._cohorts.items():
            curves = [KaplanMeier(cohort, states) for states in self._any.endpoints.values()]
            rows = [
                [c.survival[c.index(asked)], c.variance(asked), c.at_risk(asked)] for c in curves
            ]
            survival, variance, at_risk = np.reshape(rows, (-1, 3, asked.size)).transpose(1, 2, 0)
            found = with_interval(
                survival,
                np.sqrt(variance),
                level,
                {"time": asked, "endpoint": list(self.endpoints)},
            )
            parts[group] = found.assign(at_risk=(("time", "endpoint"), at_risk.astype(int)))
        return by_group(parts)

    def markov_test(self) -> pd.DataFrame:
        """Whether the time of entry into a state affects the hazards out of it, by Cox regression.

        A small p-value speaks against the Markov assumption or, where the clock is reset, against
        time in the state being all that matters.
        """
        return self._table(markov_tests, _MARKOV_COLUMNS)

    def distances(self) -> pd.DataFrame:
        """How far, and when, each fitted curve is furthest from its nonparametric counterpart."""
        return self._table(distances, ["kind", "name", "distance", "time", "model_is"])

    def save(self, path: str | os.PathLike[str], include_data: bool = False) -> None:
        """Write one model file. It holds no patient rows unless `include_data` is set."""
        write_contents(self._contents, Path(path), include_data)

    def __repr__(self) -> str:
        lines = [f"  {t.name}: {t.estimator or 'typed hazard'}" for t in self._any.transitions]
        groups = f" by {self.spec.by} ({listing(self.groups)})" if self.groups else ""
        return "\n".join([f"<msengine.Fit{groups}", *lines]) + ">"

    def _repr_html_(self) -> str:
        rows = [
            {
                "group": group,
                "transition": t.name,
                "estimator": t.estimator or "typed",
                "clock": t.clock,
                "events": t.events,
            }
            for group, model in self._models.items()
            for t in model.transitions
        ]
        tables = pd.DataFrame(rows).dropna(axis=1), self.coefficients().dropna(axis=1, how="all")
        return notebook_html("msengine.Fit", tables, self.notes)

    def _position(self, transition: str) -> int:
        if (name := tidy_transition(transition)) not in self.transitions:
            hint = suggestion(name, self.transitions)
            raise NotFoundError(f"there is no transition '{transition}'. {hint}")
        return self.transitions.index(name)

    def _replicate(self, position: int) -> "Fit":
        models = self._contents.bootstrap.replicates[position]
        replicate = Fit(replace(self._contents, models=models, notes=(), bootstrap=Bootstrap()))
        replicate._quiet = True
        return replicate

    def _table(self, rows_of: Callable[[Model], Iterator[Row]], columns: list[str]) -> pd.DataFrame:
        rows = [
            {"group": group} | row
            for group in self.history._cohorts
            for row in rows_of(self._models[group])
        ]
        return pd.DataFrame(rows, columns=["group"] * bool(self.groups) + columns)


def _function(statistic: Statistic) -> Callable[..., Any]:
    if callable(statistic):
        return statistic
    if statistic not in _STATISTICS:
        raise MsengineError(
            f"there is no statistic '{statistic}'. {suggestion(statistic, _STATISTICS)}"
        )
    return getattr(Fit, statistic)


def _require_changes(function: Callable[..., Any]) -> None:
    try:
        inspect.signature(function).bind_partial(changes=None)
    except TypeError:
        raise MsengineError(
            "to compare treatments, the function must pass on the keyword `changes`, as in "
            "`lambda fit, **given: fit.survival([12], **given)`."
        ) from None


def load(path: str | os.PathLike[str]) -> Fit:
    """Open a file that `Fit.save` or `msengine fit` wrote. Opening one never runs code from it."""
    return Fit(read_contents(Path(path)))
