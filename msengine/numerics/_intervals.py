"""Confidence intervals."""

from statistics import NormalDist

import numpy as np

from msengine._errors import MsengineError
from msengine._types import Floats


def normal_quantile(level: float) -> float:
    """The half-width of a two-sided interval, in standard errors."""
    if not 0 < level < 1:
        raise MsengineError(f"level must be between 0 and 1, such as 0.95, not {level}.")
    return NormalDist().inv_cdf((1 + level) / 2)


def logit_interval(estimate: Floats, error: Floats, level: float) -> tuple[Floats, Floats]:
    """An interval for a probability that stays inside [0, 1]."""
    inner = (estimate > 1e-14) & (estimate < 1 - 1e-14)
    p = np.where(inner, estimate, 0.5)
    odds = np.exp(np.minimum(normal_quantile(level) * error / (p * (1 - p)), 300))
    lower, upper = p / (p + (1 - p) * odds), p / (p + (1 - p) / odds)
    return np.where(inner, lower, estimate), np.where(inner, upper, estimate)


def percentile_interval(replicates: Floats, level: float) -> tuple[Floats, Floats]:
    """The order statistics at (B + 1) times each tail. Infinity is a value; a NaN gives NaN.

    Parameters
    ----------
    replicates : (B, ...)
        Resampled or drawn values.
    level
        The coverage, such as 0.95.

    Returns
    -------
    lower, upper
        Each without the first axis.

    References
    ----------
    Davison and Hinkley (1997). Bootstrap Methods and their Application. Cambridge University Press.

    Examples
    --------
    >>> np.array(percentile_interval(np.arange(1.0, 1000.0), 0.95))
    array([ 25., 975.])
    """
    normal_quantile(level)
    if not len(replicates):
        raise ValueError("an interval needs at least one replicate")
    ordered = np.sort(replicates, axis=0)
    outside = max(round((len(ordered) + 1) * (1 - level) / 2) - 1, 0)
    undefined = np.isnan(ordered[-1])
    return np.where(undefined, np.nan, ordered[outside]), np.where(
        undefined, np.nan, ordered[-1 - outside]
    )
