"""The fitted model that users hold."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, Unpack

import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from msengine._errors import MsengineError, MsengineWarning, NotFoundError
from msengine._notes import Note
from msengine._text import label, listing, suggestion
from msengine._version import __version__
from msengine.data._history import History, by_group
from msengine.model._coefficients import coefficient_table
from msengine.model._curves import Curves, endpoint_curves, hazard_curves, state_curves
from msengine.model._model import FittedTransition, Model
from msengine.model._question import Conditions, Question, read_question
from msengine.spec._data import FileSpec
from msengine.spec._graph import tidy_transition
from msengine.spec._model import ModelSpec


class Fit:
    """A fitted multistate model, as `msengine.fit` returns it.

    Every curve takes `times`, counted from the origin, and says for whom:

    covariates
        A dict for one profile, or a frame or file for a `profile` dimension. Without it a
        regression model averages the curves of its own subjects.
    population
        A frame or file of subjects to average over instead.
    changes
        A covariate path, as ``{time: {column: value}}``; the values hold after that time.
    from_state, start, time_in_state
        Where and when to begin. A state that can be entered is by default just entered.

    With `by` in the spec, results have a leading `group` dimension.
    """

    def __init__(
        self, spec: ModelSpec, models: Mapping[str | None, Model], notes: Sequence[Note] = ()
    ) -> None:
        self.spec = spec
        self._models = dict(models)
        self._data_notes = tuple(notes)
        self._any = next(iter(models.values()))

    @property
    def states(self) -> tuple[str, ...]:
        return self._any.graph.states

    @property
    def transitions(self) -> tuple[str, ...]:
        return self._any.graph.transitions

    @property
    def endpoints(self) -> tuple[str, ...]:
        return tuple(self._any.endpoints)

    @property
    def groups(self) -> tuple[str, ...]:
        """The values of the `by` column; empty without one."""
        return tuple(group for group in self._models if group is not None)

    @property
    def notes(self) -> tuple[Note, ...]:
        """What the data rules did, and what the estimators had to say."""
        fitted = (t for model in self._models.values() for t in model.transitions)
        return (*self._data_notes, *(note for transition in fitted for note in transition.notes))

    @property
    def history(self) -> History:
        """The data after the data rules."""
        cohorts = {group: model.cohort for group, model in self._models.items() if model.cohort}
        if not cohorts:
            raise MsengineError("this model holds no data. Fit its spec to data to get them.")
        return History(cohorts)

    def group(self, name: object) -> "Fit":
        """The model of one group."""
        if not self.groups:
            raise NotFoundError("this model has no groups. Add `by: COLUMN` to the spec.")
        if label(name) not in self.groups:
            raise NotFoundError(f"there is no group '{name}'. {suggestion(name, self.groups)}")
        return Fit(self.spec, {None: self._models[label(name)]}, self._data_notes)

    def __getitem__(self, transition: str) -> FittedTransition:
        if (name := tidy_transition(transition)) not in self.transitions:
            hint = suggestion(name, self.transitions)
            raise NotFoundError(f"there is no transition '{transition}'. {hint}")
        if self.groups:
            example = f"fit.group({self.groups[0]!r})[{name!r}]"
            raise MsengineError(f"this model has groups. Choose one first, as in {example}.")
        return self._any.transitions[self.transitions.index(name)]

    def occupation(
        self, times: ArrayLike, covariates: Any = None, **conditions: Unpack[Conditions]
    ) -> xr.DataArray:
        """The probability of being in each state: (..., time, state)."""
        return self._curves("occupation", "state", state_curves, times, covariates, conditions)

    def survival(
        self, times: ArrayLike, covariates: Any = None, **conditions: Unpack[Conditions]
    ) -> xr.DataArray:
        """The probability of not yet having reached each endpoint: (..., time, endpoint)."""
        return self._curves("survival", "endpoint", endpoint_curves, times, covariates, conditions)

    def hazard(
        self, times: ArrayLike, covariates: Any = None, **conditions: Unpack[Conditions]
    ) -> xr.DataArray:
        """Each hazard on its own clock: (..., time, transition).

        A step estimate has no rate, so its jumps are smoothed. That is for looking at: no
        probability is computed from it.
        """
        rates = partial(hazard_curves, cumulative=False)
        return self._curves("hazard", "transition", rates, times, covariates, conditions)

    def cumulative_hazard(
        self, times: ArrayLike, covariates: Any = None, **conditions: Unpack[Conditions]
    ) -> xr.DataArray:
        """Each cumulative hazard on its own clock: (..., time, transition)."""
        sums = partial(hazard_curves, cumulative=True)
        return self._curves("cumulative_hazard", "transition", sums, times, covariates, conditions)

    def coefficients(self, level: float = 0.95) -> pd.DataFrame:
        """Every estimator's coefficients, with Wald intervals where it gives standard errors."""
        return coefficient_table(self._models, level)

    def __repr__(self) -> str:
        lines = [f"  {t.name}: {t.estimator or 'typed hazard'}" for t in self._any.transitions]
        groups = f" by {self.spec.by} ({listing(self.groups)})" if self.groups else ""
        return "\n".join([f"<msengine.Fit{groups}", *lines]) + ">"

    def _curves(
        self,
        name: str,
        dimension: str,
        compute: Callable[[Model, Question], Curves],
        times: ArrayLike,
        covariates: Any,
        conditions: Conditions,
    ) -> xr.DataArray:
        if not (labels := list(getattr(self, f"{dimension}s"))):
            raise MsengineError("this model has no endpoints. Add `endpoints` to the spec.")
        parts, solved = {}, []
        for group, model in self._models.items():
            question = read_question(
                model, self.spec.data or FileSpec(), times, covariates, conditions
            )
            _warn_if_past_the_steps(model, question, group)
            solved.append(compute(model, question))
            parts[group] = _labelled(solved[-1], question, dimension, labels)
        worst = max(solved, key=lambda curves: curves.error)
        result = by_group(parts).rename(name)
        result.attrs = {"msengine_version": __version__}
        if worst.method:
            result.attrs |= {"method": worst.method, "numerical_error": worst.error}
        return result


def _labelled(
    curves: Curves, question: Question, dimension: str, labels: list[str]
) -> xr.DataArray:
    coordinates: dict[str, Any] = {"time": question.times, dimension: labels}
    if question.profiles.labels is None:
        return xr.DataArray(curves.values[0], coordinates, ("time", dimension))
    coordinates["profile"] = question.profiles.labels.to_flat_index().to_numpy()
    return xr.DataArray(curves.values, coordinates, ("profile", "time", dimension))


def _warn_if_past_the_steps(model: Model, question: Question, group: str | None) -> None:
    end = model.follow_up or float("inf")
    steps = [t.name for t in model.transitions if t.hazard.jump_times().size]
    if steps and question.times.max() > end * (1 + 1e-8):
        text = (
            f"follow-up ends at {end:g}, and the step estimates of {listing(steps)} "
            "know nothing after it. Extrapolate with a parametric estimator instead."
        )
        warnings.warn(str(Note(text, group=group)), MsengineWarning, stacklevel=4)
