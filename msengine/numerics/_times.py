"""Times that differ by floating-point noise only are one time."""

import numpy as np

from msengine._types import Floats

# About the square root of machine precision: covers times exported with ten digits.
TIME_TOLERANCE = 1.5e-8


def merge_close(
    times: Floats, tolerance: float = TIME_TOLERANCE, magnitude: Floats | None = None
) -> Floats:
    """Replace each run of nearly equal times by its smallest.

    Nearness is relative to the time itself or, for a difference of two times, to the
    `magnitude` of what was subtracted.
    """
    if times.size == 0 or tolerance == 0:
        return times
    order = np.argsort(times)
    ordered = times[order]
    size = np.abs(ordered if magnitude is None else magnitude[order])
    distinct = np.r_[True, np.diff(ordered) > tolerance * np.maximum(size[1:], size[:-1])]
    merged = np.empty_like(times)
    merged[order] = ordered[distinct][np.cumsum(distinct) - 1]
    return merged


def snap(times: Floats, anchors: Floats, magnitude: Floats | None = None) -> Floats:
    """Move each time that is within noise of one of the sorted `anchors` onto the nearest."""
    if anchors.size == 0:
        return times
    nearest = anchors[np.searchsorted((anchors[1:] + anchors[:-1]) / 2, times)]
    noise = TIME_TOLERANCE * (nearest if magnitude is None else magnitude)
    return np.where((np.abs(nearest - times) <= noise) & (times > 0), nearest, times)
