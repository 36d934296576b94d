"""Times that differ by floating-point noise only are one time."""

import numpy as np

from msengine._types import Floats, Integers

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


def count_up_to(ascending: Floats, times: Floats) -> Integers:
    """How many of `ascending` are at or before each time."""
    if min(ascending.size, times.size) < 2000:
        return np.searchsorted(ascending, times, side="right")
    # Searching in order keeps to the cache. Entry times are mostly before all, and need no search.
    later, counts = np.flatnonzero(times >= ascending[0]), np.zeros(times.size, dtype=np.int64)
    if (np.diff(times[later]) < 0).sum() > later.size // 10:
        later = later[np.argsort(times[later])]
    counts[later] = np.searchsorted(ascending, times[later], side="right")
    return counts
