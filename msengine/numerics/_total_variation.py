"""The exact proximal operator of total variation, in linear time."""

import numpy as np

from msengine._types import Floats
from msengine.numerics._compile import compiled


def total_variation_prox(values: Floats, threshold: float | Floats) -> Floats:
    """Minimise ``sum((values - a)**2) / 2 + sum(threshold * abs(diff(a)))`` over `a`.

    `threshold` is one number or one per difference. Fused neighbours come out exactly equal.

    >>> total_variation_prox(np.array([0.0, 0.0, 3.0, 3.0]), 1.0)
    array([0.5, 0.5, 2.5, 2.5])
    """
    values = np.array(values, dtype=float)
    if values.size < 2:
        return values
    thresholds = np.broadcast_to(np.asarray(threshold, dtype=float), values.size - 1)
    if not (thresholds >= 0).all():
        raise ValueError("thresholds must be 0 or more")
    # A threshold above every partial sum fuses anyway; capping it avoids cancellation.
    ceiling = float(np.ptp(values)) * values.size
    return _dynamic_programme(values, np.minimum(thresholds, ceiling))


@compiled
def _dynamic_programme(values: Floats, thresholds: Floats) -> Floats:
    # The least cost of a[:k+1], as a function of a[k], has a piecewise linear increasing
    # derivative. Passing to k + 1 clips it to +-thresholds[k] and adds a[k+1] - values[k+1].
    # Its knots sit in a double-ended queue with the change of slope and intercept at each.
    n = values.size
    knot, slope_change, level_change = np.empty(2 * n), np.empty(2 * n), np.empty(2 * n)
    lower, upper = np.empty(n), np.empty(n)
    head, tail, previous = n, n, 0.0
    for k in range(n):
        limit = thresholds[k] if k < n - 1 else 0.0
        slope, level = 1.0, -values[k] - previous
        while head < tail and slope * knot[head] + level < -limit:
            slope, level = slope + slope_change[head], level + level_change[head]
            head += 1
        lower[k] = (-limit - level) / slope
        right_slope, right_level = 1.0, -values[k] + previous
        while head < tail and right_slope * knot[tail - 1] + right_level > limit:
            tail -= 1
            right_slope -= slope_change[tail]
            right_level -= level_change[tail]
        upper[k] = (limit - right_level) / right_slope
        head -= 1
        knot[head], slope_change[head], level_change[head] = lower[k], slope, level + limit
        knot[tail], slope_change[tail] = upper[k], -right_slope
        level_change[tail] = limit - right_level
        tail += 1
        previous = limit
    for k in range(n - 2, -1, -1):
        lower[k] = min(max(lower[k + 1], lower[k]), upper[k])
    return lower
