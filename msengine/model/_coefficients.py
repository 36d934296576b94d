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

_COLUMNS = ["transition", "term", "estimate", "standard_error", "lower", "upper", "p_value"]
_COLUMNS += ["scale", "ratio", "ratio_lower", "ratio_upper"]


def coefficient_table(
    models: Mapping[str | None, Model],
    replicates: Sequence[Mapping[str | None, Model]],
    level: float,
) -> pd.DataFrame:
    z = normal_quantile(level)
    rows = [
        (
            group,
            fitted.name,
            term,
            table.estimate[at],
            _error(table.standard_error, at),
            table.scale,
        )
        for group, model in models.items()
        for fitted in model.transitions
        for table in fitted.coefficients
        for at, term in enumerate(table.terms)
    ]
    frame = pd.DataFrame(rows, columns=["group", *_COLUMNS[:4], "scale"])
    frame = frame.astype({"estimate": float, "standard_error": float})
    estimate, error = frame["estimate"], frame["standard_error"]
    frame["lower"], frame["upper"] = estimate - z * error, estimate + z * error
    # A baseline parameter, such as a log rate, has no null value of 0 to test.
    effect = np.array([scale.endswith(("ratio", "difference")) for scale in frame["scale"]], bool)
    frame["p_value"] = (2 * ndtr(-np.abs(estimate / error))).where(effect)
    if replicates and error.isna().any():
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
    keys, lacking = ["transition", "term", "scale"], frame["standard_error"].isna()
    keys += [] if None in replicates[0] else ["group"]
    wanted = frame.loc[lacking, keys]
    tables = (coefficient_table(models, (), level).drop_duplicates(keys) for models in replicates)
    draws = np.array([wanted.merge(table, how="left", on=keys)["estimate"] for table in tables])
    frame.loc[lacking, "standard_error"] = draws.std(axis=0, ddof=len(draws) > 1)
    frame.loc[lacking, "lower"], frame.loc[lacking, "upper"] = percentile_interval(draws, level)


def _error(errors: Floats | None, at: int) -> float:
    return np.nan if errors is None else float(errors[at])
