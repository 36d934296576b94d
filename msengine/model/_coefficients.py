"""The table of coefficients."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.special import ndtr

from msengine._types import Floats
from msengine.estimate._model import Model
from msengine.estimate._refits import is_worth_refitting, with_uncertainty
from msengine.estimate._results import Results
from msengine.numerics._intervals import normal_quantile, percentile_interval
from msengine.plugin._estimator import Coefficients

_COLUMNS = ["transition", "term", "estimate", "standard_error", "lower", "upper", "p_value"]
_COLUMNS += ["scale", "ratio", "ratio_lower", "ratio_upper"]


def coefficient_table(
    models: Mapping[str | None, Model],
    replicates: Sequence[Mapping[str | None, Model]],
    level: float,
) -> pd.DataFrame:
    rows = [
        (group, fitted.name, *row, table.scale)
        for group, model in models.items()
        for fitted in model.transitions
        for table in fitted.coefficients
        for row in zip(table.terms, *_inference(table, level), strict=True)
    ]
    frame = pd.DataFrame(rows, columns=["group", *_COLUMNS[:8]])
    frame = frame.astype(dict.fromkeys(_COLUMNS[2:7], float))
    if replicates and frame["lower"].isna().any():
        _fill_from_replicates(frame, replicates, level)
    logged = np.array(
        [scale.startswith("log ") and scale.endswith("ratio") for scale in frame["scale"]], bool
    )
    with np.errstate(over="ignore"):
        for name, source in (
            ("ratio", "estimate"),
            ("ratio_lower", "lower"),
            ("ratio_upper", "upper"),
        ):
            frame[name] = np.exp(frame[source].where(logged))
    return frame[_COLUMNS if None in models else ["group", *_COLUMNS]]


def replicates_for_errors(results: Results) -> Sequence[Mapping[str | None, Model]]:
    """The bootstrap's, which an imputed fit to a complex sample needs for its standard errors."""
    lacking = any(
        table.standard_error is None and table.terms
        for model in results.models.values()
        if model.at_visits and model.cohort and model.cohort.is_complex_sample
        for fitted in model.transitions
        for table in fitted.coefficients
    )
    if lacking and is_worth_refitting(results, "the table of coefficients"):
        results = with_uncertainty(results)
    return results.bootstrap.replicates


def _fill_from_replicates(
    frame: pd.DataFrame, replicates: Sequence[Mapping[str | None, Model]], level: float
) -> None:
    """Percentile intervals for estimates, such as a lasso's, that have no standard error."""
    keys, lacking = (
        ["transition", "term", "scale"],
        frame["lower"].isna() & frame["standard_error"].isna(),
    )
    keys += [] if None in replicates[0] else ["group"]
    wanted = frame.loc[lacking, keys]
    tables = (coefficient_table(models, (), level).drop_duplicates(keys) for models in replicates)
    draws = np.array([wanted.merge(table, how="left", on=keys)["estimate"] for table in tables])
    frame.loc[lacking, "standard_error"] = draws.std(axis=0, ddof=len(draws) > 1)
    frame.loc[lacking, "lower"], frame.loc[lacking, "upper"] = percentile_interval(draws, level)


def _inference(table: Coefficients, level: float) -> tuple[Floats, ...]:
    """Estimates, errors, limits and p-values: the estimator's own, or else Wald's."""
    estimate, z = np.asarray(table.estimate, dtype=float), normal_quantile(level)
    unknown = np.full(estimate.size, np.nan)
    error = unknown if table.standard_error is None else np.asarray(table.standard_error, float)
    with np.errstate(divide="ignore", invalid="ignore"):
        lower, upper = (
            estimate + side * z * error
            if own is None
            else estimate + (own - estimate) * z / normal_quantile(0.95)
            for own, side in ((table.lower, -1), (table.upper, 1))
        )
        # A baseline parameter, such as a log rate, has no null value of 0 to test.
        is_effect = table.scale.endswith(("ratio", "difference"))
        wald = 2 * ndtr(-np.abs(estimate / error)) if is_effect else unknown
    return estimate, error, lower, upper, wald if table.p_value is None else table.p_value
