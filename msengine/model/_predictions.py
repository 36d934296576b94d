"""The curves and summaries of a fit, as labelled arrays with their warnings."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from msengine._errors import MsengineError, MsengineWarning
from msengine._notes import Note
from msengine._text import listing
from msengine._version import __version__
from msengine.estimate._late_entry import BEFORE_FIRST_ENTRY
from msengine.estimate._results import Results
from msengine.formula._profiles import design_matrix
from msengine.hazards import Hazard, Proportional, Stratified
from msengine.history._arguments import read_times
from msengine.history._history import by_group
from msengine.model._curves import Curves, endpoint_curves, incidence_curves, state_curves
from msengine.model._gaps import held_at_entry
from msengine.model._hazard_curves import hazard_curves
from msengine.model._quantiles import endpoint_quantiles
from msengine.model._request import Conditions, Request, read_request

_PROMISED_ACCURACY = 1e-5
_NOTABLE = 0.1


@dataclass(frozen=True)
class Statistic:
    """How a statistic is computed, and what its last dimension is."""

    dimension: str
    compute: Callable[[Request], Curves]
    is_area: bool = False


STATISTICS = {
    "occupation": Statistic("state", state_curves),
    "survival": Statistic("endpoint", endpoint_curves),
    "hazard": Statistic("transition", partial(hazard_curves, cumulative=False)),
    "cumulative_hazard": Statistic("transition", partial(hazard_curves, cumulative=True)),
    "cumulative_incidence": Statistic("state", incidence_curves),
    "time_in_state": Statistic("state", partial(state_curves, integrated=True), True),
    "restricted_mean": Statistic("endpoint", partial(endpoint_curves, integrated=True), True),
    "quantile": Statistic("endpoint", endpoint_quantiles),
}


def requests(
    results: Results, name: str, along: ArrayLike, covariates: Any, conditions: Conditions
) -> dict[str | None, Request]:
    """By group. `along` holds the times or, for quantiles, the probabilities."""
    if STATISTICS[name].dimension == "endpoint" and not results.first.endpoints:
        raise MsengineError("this model has no endpoints. Add `endpoints` to the spec.")
    shares = None
    if name == "quantile":
        shares, along = read_times(along, "probabilities"), conditions.get("start", 0.0)
        if not ((shares > 0) & (shares < 1)).all():
            raise MsengineError("probabilities must lie between 0 and 1, as 0.5 for the median.")
    known = {column for model in results.models.values() for column in model.columns}
    return {
        group: replace(
            read_request(model, results.file, along, covariates, conditions, known),
            probabilities=shares,
        )
        for group, model in results.models.items()
    }


def predict(
    results: Results, name: str, along: ArrayLike, covariates: Any, conditions: Conditions
) -> xr.DataArray:
    return answer(results, name, requests(results, name, along, covariates, conditions))


def answer(results: Results, name: str, asked: dict[str | None, Request]) -> xr.DataArray:
    statistic, first, parts, solved = STATISTICS[name], results.first, {}, []
    names = {"state": first.graph.states, "transition": first.graph.transitions}
    labels = {statistic.dimension: list(names.get(statistic.dimension, tuple(first.endpoints)))}
    for group, request in asked.items():
        solved.append(curves := statistic.compute(request))
        if request.probabilities is None:
            parts[group] = _labelled(curves, request, {"time": request.times} | labels)
        else:
            parts[group] = _labelled(
                curves, request, {"probability": request.probabilities} | labels
            )
            reached = curves.values[np.isfinite(curves.values)]
            request = replace(request, times=np.r_[request.times, reached])
        for caution in () if results.quiet else _cautions(request, curves, name):
            warnings.warn(str(Note(caution, group=group)), MsengineWarning, stacklevel=4)
    worst = max(solved, key=lambda curves: curves.error)
    result = by_group(parts).rename(name)
    result.attrs = {"msengine_version": __version__}
    if worst.method:
        result.attrs |= {"method": worst.method, "numerical_error": worst.error}
    return result


def from_each_state(results: Results, conditions: Conditions) -> list[Conditions]:
    if conditions.get("from_state") is not None:
        raise MsengineError("the matrix has a row for every state. Leave out `from_state`.")
    return [conditions | {"from_state": state} for state in results.first.graph.states]


def as_matrix(rows: list[xr.DataArray]) -> xr.DataArray:
    """From the occupation given each state."""
    matrix = xr.concat(rows, "from_state", join="override")
    matrix = matrix.assign_coords(from_state=rows[0]["state"].to_numpy())
    matrix.attrs = max((row.attrs for row in rows), key=lambda a: a.get("numerical_error", 0))
    return matrix.transpose(..., "time", "from_state", "state").rename("transition_matrix")


def _labelled(curves: Curves, request: Request, coordinates: dict[str, Any]) -> xr.DataArray:
    if request.profiles.labels is None:
        return xr.DataArray(curves.values[0], coordinates, tuple(coordinates))
    coordinates = {"profile": request.profiles.labels.to_flat_index().to_numpy()} | coordinates
    return xr.DataArray(curves.values, coordinates, tuple(coordinates))


def _cautions(request: Request, curves: Curves, name: str) -> list[str]:
    model, last, cautions = request.model, request.times.max(), []
    steps = [t.name for t in model.transitions if t.hazard.jump_times().size]
    if steps and last > (model.follow_up or np.inf) * (1 + 1e-8):
        cautions.append(
            f"follow-up ends at {model.follow_up:g}, and the step estimates of {listing(steps)} "
            "know nothing after it. Extrapolate with a parametric estimator instead."
        )
    cautions += _past_strata(request) + _before_first_entry(request, name == "cumulative_hazard")
    if request.profiles.states is not None and model.changing:
        cautions.append(held_at_entry(model.changing))
    if curves.method == "sampled paths":
        cautions.append(
            "this semi-Markov model is predicted from sampled paths, with a Monte Carlo standard "
            f"error of up to {curves.error:.1g}."
        )
    elif curves.error > _PROMISED_ACCURACY * (last if STATISTICS[name].is_area else 1):
        cautions.append(f"the {curves.method} were solved only to about {curves.error:.1g}.")
    return cautions


def _past_strata(request: Request) -> list[str]:
    """In a mean, strata that end a little early or hold few subjects are no cause for alarm."""
    model, profiles, last = request.model, request.profiles, request.times.max()
    everyone, ended = np.arange(profiles.rows.size), {}
    for fitted in model.transitions:
        ends = fitted.strata_follow_up
        if ends is not None and ends.size > 1 and _steps_by_stratum(fitted.hazard):
            x = design_matrix(fitted.design, profiles, everyone, np.zeros(everyone.size))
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


def _steps_by_stratum(hazard: Hazard) -> bool:
    """Strata that step at the very same times share a baseline, which all of them inform."""
    inner = hazard.baseline if isinstance(hazard, Proportional) else hazard
    if not isinstance(inner, Stratified):
        return bool(hazard.jump_times().size)
    return any(own.jump_times().size < inner.jump_times().size for own in inner.hazards)


def _before_first_entry(request: Request, from_zero: bool) -> list[str]:
    """The fit's remarks on a hazard before anyone was at risk, where this answer rests on it."""
    model, start = request.model, request.start
    return [
        f"{fitted.name}: {note.text}"
        for fitted, (origin, _) in zip(model.transitions, model.graph.edges, strict=True)
        if from_zero or (start.distribution[origin] and start.time < fitted.at_risk_from)
        for note in fitted.notes
        if note.rule == BEFORE_FIRST_ENTRY and not note.warning
    ]
