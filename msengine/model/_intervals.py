"""Intervals and contrasts of any statistic."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from msengine._errors import MsengineError
from msengine._text import label, suggestion
from msengine.model._predictions import STATISTICS
from msengine.numerics._intervals import percentile_interval
from msengine.parallel._runner import run_blocks

Statistic = str | Callable[..., Any]
_STATISTICS = [*STATISTICS, "transition_matrix"]


def interval(
    self: Any,
    statistic: Statistic,
    arguments: Sequence[Any],
    keywords: dict[str, Any],
    level: float,
) -> xr.Dataset:
    if not (replicates := self.replicates):
        raise MsengineError(
            "intervals need replicates. Put `bootstrap: 200` in the spec, or use `fit.bootstrap(200)`."
        )
    function = _function(statistic)
    estimate = xr.DataArray(function(self, *arguments, **keywords))

    def evaluate(block: range, rng: np.random.Generator) -> list[Any]:
        return [np.asarray(function(replicates[at], *arguments, **keywords), float) for at in block]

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
        "failed_replicates": len(self._results.bootstrap.failures),
    }
    variables = {name: (estimate.dims, values) for name, values in found.items()}
    return xr.Dataset(
        {"estimate": estimate} | variables, attrs=estimate.attrs | counts | {"level": level}
    )


def contrast(
    self: Any,
    statistic: Statistic,
    arguments: Sequence[Any],
    keywords: dict[str, Any],
    between: Any,
    ratio: bool,
    level: float,
) -> xr.Dataset:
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

    def under(fit: Any, value: object) -> xr.DataArray:
        if not isinstance(between, Mapping):
            return xr.DataArray(function(fit.group(value), *arguments, **keywords))
        changes = dict(keywords.get("changes") or {})
        changes[0] = {**changes.get(0, {}), dimension: value}
        return xr.DataArray(function(fit, *arguments, **keywords | {"changes": changes}))

    def compared(fit: Any) -> xr.DataArray:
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

    if self._results.bootstrap.replicates:
        result = self.interval(compared, level=level)
    else:
        result = compared(self).to_dataset(name="estimate")
    return result.assign_attrs(reference=label(values[0]), kind="ratio" if ratio else "difference")


def _function(statistic: Statistic) -> Callable[..., Any]:
    if callable(statistic):
        return statistic
    if statistic not in _STATISTICS:
        raise MsengineError(
            f"there is no statistic '{statistic}'. {suggestion(statistic, _STATISTICS)}"
        )
    return lambda fit, *given, **named: getattr(fit, statistic)(*given, **named)


def _require_changes(function: Callable[..., Any]) -> None:
    try:
        inspect.signature(function).bind_partial(changes=None)
    except TypeError:
        raise MsengineError(
            "to compare treatments, the function must pass on the keyword `changes`, as in "
            "`lambda fit, **given: fit.survival([12], **given)`."
        ) from None
