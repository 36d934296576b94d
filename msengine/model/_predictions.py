"""The curves and summaries that a fitted model gives, as labelled arrays."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from msengine._errors import MsengineError, MsengineWarning
from msengine._notes import Note
from msengine._text import listing
from msengine._types import Floats
from msengine._version import __version__
from msengine.estimate._bootstrap import Models
from msengine.formula._profiles import design_matrix
from msengine.history._arguments import read_times
from msengine.history._history import by_group
from msengine.model._curves import (
    Curves,
    endpoint_curves,
    incidence_curves,
    state_curves,
)
from msengine.model._gaps import held_at_entry
from msengine.model._hazard_curves import hazard_curves
from msengine.model._quantiles import endpoint_quantiles
from msengine.model._request import Conditions, Request, read_request
from msengine.spec._data import FileSpec

_PROMISED_ACCURACY = 1e-5
_NOTABLE = 0.1


class Predictions:
    """Every curve takes `times`, counted from the origin, and says for whom:

    covariates
        A dict for one profile, or a frame or file for a `profile` dimension. Without it a
        regression model averages the curves of its own subjects.
    population
        A frame or file of subjects at time 0 to average over instead, with the model's weights.
    changes
        A covariate path, as ``{time: {column: value}}``; the values hold after that time.
    from_state, start, time_in_state
        Where and when to begin. A state that can be entered is by default just entered.
        An average is then over the subjects who would be in that state at that time.

    With `by` in the spec, results have a leading `group` dimension.
    """

    def __init__(self, models: Models, file: FileSpec) -> None:
        self._models, self._file = models, file
        self._any = next(iter(models.values()))
        self._quiet = False

    @property
    def states(self) -> tuple[str, ...]:
        return self._any.graph.states

    @property
    def transitions(self) -> tuple[str, ...]:
        return self._any.graph.transitions

    @property
    def endpoints(self) -> tuple[str, ...]:
        return tuple(self._any.endpoints)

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

        That of a population is the mean over those at risk. A step estimate has no rate, so its
        jumps are smoothed. That is for looking at: no probability is computed from it.
        """
        rates = partial(hazard_curves, cumulative=False)
        return self._curves("hazard", "transition", rates, times, covariates, conditions)

    def cumulative_hazard(
        self, times: ArrayLike, covariates: Any = None, **conditions: Unpack[Conditions]
    ) -> xr.DataArray:
        """Each cumulative hazard on its own clock: (..., time, transition)."""
        sums = partial(hazard_curves, cumulative=True)
        return self._curves("cumulative_hazard", "transition", sums, times, covariates, conditions)

    def cumulative_incidence(
        self, times: ArrayLike, covariates: Any = None, **conditions: Unpack[Conditions]
    ) -> xr.DataArray:
        """The probability of having entered each state, even if since left: (..., time, state)."""
        return self._curves(
            "cumulative_incidence", "state", incidence_curves, times, covariates, conditions
        )

    def time_in_state(
        self, times: ArrayLike, covariates: Any = None, **conditions: Unpack[Conditions]
    ) -> xr.DataArray:
        """The mean time spent in each state up to each time: (..., time, state)."""
        spent = partial(state_curves, integrated=True)
        return self._curves("time_in_state", "state", spent, times, covariates, conditions)

    def restricted_mean(
        self, times: ArrayLike, covariates: Any = None, **conditions: Unpack[Conditions]
    ) -> xr.DataArray:
        """Each endpoint's restricted mean survival time up to each time: (..., time, endpoint)."""
        spent = partial(endpoint_curves, integrated=True)
        return self._curves("restricted_mean", "endpoint", spent, times, covariates, conditions)

    def transition_matrix(
        self, times: ArrayLike, covariates: Any = None, **conditions: Unpack[Conditions]
    ) -> xr.DataArray:
        """The probability of each state, from each at `start`: (..., time, from_state, state)."""
        if conditions.get("from_state") is not None:
            raise MsengineError("the matrix has a row for every state. Leave out `from_state`.")
        rows = [
            self.occupation(times, covariates, **conditions | {"from_state": state})
            for state in self.states
        ]
        matrix = xr.concat(rows, "from_state", join="override").assign_coords(
            from_state=list(self.states)
        )
        matrix.attrs = max((row.attrs for row in rows), key=lambda a: a["numerical_error"])
        return matrix.transpose(..., "time", "from_state", "state").rename("transition_matrix")

    def quantile(
        self,
        probabilities: ArrayLike = 0.5,
        covariates: Any = None,
        **conditions: Unpack[Conditions],
    ) -> xr.DataArray:
        """When each share has reached each endpoint: (..., probability, endpoint).

        The default is the median. One that is not reached is infinite.
        """
        shares = read_times(probabilities, "probabilities")
        if not ((shares > 0) & (shares < 1)).all():
            raise MsengineError("probabilities must lie between 0 and 1, as 0.5 for the median.")
        crossings = partial(endpoint_quantiles, probabilities=shares)
        start = conditions.get("start", 0.0)
        return self._curves(
            "quantile", "endpoint", crossings, start, covariates, conditions, shares
        )

    def _curves(
        self,
        name: str,
        dimension: str,
        compute: Callable[[Request], Curves],
        times: ArrayLike,
        covariates: Any,
        conditions: Conditions,
        probabilities: Floats | None = None,
    ) -> xr.DataArray:
        if not (labels := list(getattr(self, f"{dimension}s"))):
            raise MsengineError("this model has no endpoints. Add `endpoints` to the spec.")
        parts, solved = {}, []
        known = {column for model in self._models.values() for column in model.columns}
        for group, model in self._models.items():
            request = read_request(model, self._file, times, covariates, conditions, known)
            solved.append(compute(request))
            along = (
                {"time": request.times} if probabilities is None else {"probability": probabilities}
            )
            parts[group] = _labelled(solved[-1], request, along | {dimension: labels})
            if probabilities is not None:
                reached = solved[-1].values[np.isfinite(solved[-1].values)]
                request = replace(request, times=np.r_[request.times, reached])
            if not self._quiet:
                for caution in _cautions(
                    request, solved[-1], name in ("time_in_state", "restricted_mean")
                ):
                    warnings.warn(str(Note(caution, group=group)), MsengineWarning, stacklevel=3)
        worst = max(solved, key=lambda curves: curves.error)
        result = by_group(parts).rename(name)
        result.attrs = {"msengine_version": __version__}
        if worst.method:
            result.attrs |= {"method": worst.method, "numerical_error": worst.error}
        return result


def _labelled(curves: Curves, request: Request, coordinates: dict[str, Any]) -> xr.DataArray:
    if request.profiles.labels is None:
        return xr.DataArray(curves.values[0], coordinates, tuple(coordinates))
    coordinates = {"profile": request.profiles.labels.to_flat_index().to_numpy()} | coordinates
    return xr.DataArray(curves.values, coordinates, tuple(coordinates))


def _cautions(request: Request, curves: Curves, integrated: bool) -> list[str]:
    model, last, cautions = request.model, request.times.max(), []
    steps = [t.name for t in model.transitions if t.hazard.jump_times().size]
    if steps and last > (model.follow_up or np.inf) * (1 + 1e-8):
        cautions.append(
            f"follow-up ends at {model.follow_up:g}, and the step estimates of {listing(steps)} "
            "know nothing after it. Extrapolate with a parametric estimator instead."
        )
    cautions += _past_strata(request)
    if request.profiles.states is not None and model.changing:
        cautions.append(held_at_entry(model.changing))
    if curves.method == "sampled paths":
        cautions.append(
            "this semi-Markov model is predicted from sampled paths, with a Monte Carlo standard "
            f"error of up to {curves.error:.1g}."
        )
    elif curves.error > _PROMISED_ACCURACY * (last if integrated else 1):
        cautions.append(f"the {curves.method} were solved only to about {curves.error:.1g}.")
    return cautions


def _past_strata(request: Request) -> list[str]:
    """In a mean, strata that end a little early or hold few subjects are no cause for alarm."""
    model, profiles, last = request.model, request.profiles, request.times.max()
    everyone, ended = np.arange(profiles.rows.size), {}
    for fitted in model.transitions:
        ends = fitted._strata_follow_up
        if ends is not None and ends.size > 1 and fitted.hazard.jump_times().size:
            x = design_matrix(fitted._design, profiles, everyone, np.zeros(everyone.size))
            own = ends[x[:, -1].astype(np.int64)]
            past = last > own * (1 + (1e-8 if profiles.weights is None else _NOTABLE))
            if past.any() and (
                profiles.weights is None or np.average(past, weights=profiles.weights) > _NOTABLE
            ):
                ended[fitted.name] = own[past].min()
    if not ended or last > (model.follow_up or np.inf) * (1 + 1e-8):
        return []
    return [
        f"in a stratum, follow-up ends at {min(ended.values()):g}, and the step estimates of "
        f"{listing(ended)} know nothing of it after that. Ask for earlier times, or merge strata."
    ]
