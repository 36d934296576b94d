"""What every estimator needs to report a covariance and to draw from it."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from msengine.plugin import Floats

_VALUES_PER_BATCH = 1_000_000


def covariance_details(covariance: Floats, names: Sequence[str]) -> dict[str, Any]:
    return {
        "covariance": (("parameter", "other_parameter"), covariance),
        "parameter": list(names),
        "other_parameter": list(names),
    }


def covariance_root(covariance: Floats) -> Floats:
    """R with R R' = covariance, which may be singular: a sandwich over few clusters is."""
    errors = np.sqrt(np.maximum(np.diag(covariance), 0))
    units = np.where(errors > 0, errors, 1.0)
    values, vectors = np.linalg.eigh(covariance / np.outer(units, units))
    return errors[:, None] * vectors * np.sqrt(np.maximum(values, 0))


def batches(count: int, values_per_draw: int) -> Iterator[slice]:
    """The draws in runs that are long enough to be quick and short enough to fit in memory."""
    size = max(_VALUES_PER_BATCH // max(values_per_draw, 1), 1)
    return (slice(first, min(first + size, count)) for first in range(0, count, size))
