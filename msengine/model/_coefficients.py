"""The table of coefficients."""

from collections.abc import Mapping
from statistics import NormalDist

import numpy as np
import pandas as pd
from scipy.special import ndtr

from msengine._errors import MsengineError
from msengine._types import Floats
from msengine.model._model import Model

_COLUMNS = ["transition", "term", "estimate", "standard_error", "lower", "upper", "p_value"]
_COLUMNS += ["scale", "ratio", "ratio_lower", "ratio_upper"]


def normal_quantile(level: float) -> float:
    """The half-width of a two-sided interval, in standard errors."""
    if not 0 < level < 1:
        raise MsengineError(f"level must be between 0 and 1, such as 0.95, not {level}.")
    return NormalDist().inv_cdf((1 + level) / 2)


def coefficient_table(models: Mapping[str | None, Model], level: float) -> pd.DataFrame:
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
        for table in fitted._coefficients
        for at, term in enumerate(table.terms)
    ]
    frame = pd.DataFrame(rows, columns=["group", *_COLUMNS[:4], "scale"])
    frame = frame.astype({"estimate": float, "standard_error": float})
    estimate, error = frame["estimate"], frame["standard_error"]
    frame["lower"], frame["upper"] = estimate - z * error, estimate + z * error
    # A baseline parameter, such as a log rate, has no null value of 0 to test.
    effect = np.array([scale.endswith(("ratio", "difference")) for scale in frame["scale"]], bool)
    frame["p_value"] = (2 * ndtr(-np.abs(estimate / error))).where(effect)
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


def _error(errors: Floats | None, at: int) -> float:
    return np.nan if errors is None else float(errors[at])
