"""Checks of a model of states seen at visits: the records against what the model would record."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import xarray as xr

from msengine._errors import DataError, MsengineWarning
from msengine._notes import Note
from msengine._types import Floats
from msengine.estimate._model import Model
from msengine.estimate._results import Results
from msengine.history._aalen_johansen import occupation_with_errors
from msengine.history._cohort import Cohort
from msengine.history._counts import TimeAxis
from msengine.history._event_free import EventFree
from msengine.history._history import by_group
from msengine.history._last_seen import last_seen
from msengine.model._as_seen import sample_as_seen
from msengine.model._curves import state_curves
from msengine.model._gaps import CHANGING, GAP, held_at_entry, seen_gaps
from msengine.model._request import read_request
from msengine.numerics._intervals import logit_interval
from msengine.spec._model import ModelSpec

_PATHS = 40_000


@dataclass(frozen=True)
class AsSeen:
    """One group's history as recorded, and a large sample of the model's, recorded likewise."""

    observed: Cohort
    expected: Cohort

    def survival(self, states: tuple[int, ...], times: Floats) -> Floats:
        """The model's curve of an endpoint as it would be seen."""
        curve = EventFree(self.expected, states)
        return curve.survival[curve.index(times)]

    def occupation(self, times: Floats) -> tuple[Floats, Floats]:
        """Observed and expected, each as (time, state)."""
        observed, expected = (
            occupation_with_errors(cohort, times, False)[0]
            for cohort in (self.observed, self.expected)
        )
        return observed, expected


def is_panel(spec: ModelSpec) -> bool:
    return spec.data is not None and spec.data.layout == "panel"


def _as_seen(model: Model, spec: ModelSpec, paths: int = _PATHS) -> AsSeen:
    assert model.cohort is not None
    observed = last_seen(model.cohort) if is_panel(spec) else model.cohort
    rounded = bool(spec.data and (spec.data.model_extra or {}).get("rounded"))
    return AsSeen(observed, sample_as_seen(model, is_panel(spec), rounded, paths))


def as_seen(results: Results, group: str | None) -> AsSeen:
    if (key := ("as seen", group)) not in results.cache:
        results.cache[key] = _as_seen(results.models[group], results.spec)
    found: AsSeen = results.cache[key]
    return found


def _followed(cohort: Cohort, times: Floats) -> Floats:
    """How many subjects are under observation at each time."""
    rows = cohort.rows
    ordered, back = np.unique(np.maximum(times, np.finfo(float).tiny), return_inverse=True)
    copies = cohort.weights[rows.row] if cohort.has_whole_weights else np.ones(rows.row.size)
    return TimeAxis.at(ordered).at_risk(rows.start, rows.stop, copies)[back]


def prevalence(results: Results, times: Floats, level: float) -> xr.Dataset:
    parts = {}
    for group, cohort in results.cohorts.items():
        model, recorded = results.models[group], cohort
        if model.changing:
            warnings.warn(held_at_entry(model.changing), MsengineWarning, stacklevel=3)
        if model.at_visits:
            seen = as_seen(results, group)
            recorded, expected = seen.observed, seen.occupation(times)[1]
        else:
            expected = state_curves(read_request(model, results.file, times, None, {})).values[0]
        clustered = cohort.cluster_in_table is not None
        observed, error = occupation_with_errors(recorded, times, clustered)
        beyond = (times > recorded.rows.stop.max(initial=0.0))[:, None]
        values = observed, *logit_interval(observed, error, level), expected
        names = "observed", "lower", "upper", "expected"
        parts[group] = xr.Dataset(
            {
                name: (("time", "state"), np.where(beyond, np.nan, value))
                for name, value in zip(names, values, strict=True)
            }
            | {"at_risk": ("time", _followed(recorded, times).astype(int))},
            {"time": times, "state": list(model.graph.states)},
        )
    return by_group(parts)


def check_as_seen(model: Model, spec: ModelSpec) -> Iterator[Note]:
    """In place of `check_curves`."""
    if model.changing:
        yield Note(held_at_entry(model.changing), True, CHANGING)
        return
    assert model.cohort is not None
    # The test allows for the sample's own error, which at this size is a fifth of the data's.
    paths = int(
        np.clip(25 * model.cohort.weights[model.cohort.first_row].sum(), _PATHS / 8, _PATHS)
    )
    try:
        seen = _as_seen(model, spec, paths)
    except DataError:  # a term is not finite for some subject; asking for the mean says which
        return
    causes = (
        "Likely causes: a hazard's shape, `clock` or `formula` may not suit the data; visits may be "
        "prompted by the state, or stop while survival is still followed."
    )
    for gap in seen_gaps(model, seen.observed, seen.expected):
        yield Note(f"{gap} {causes}", True, GAP)
