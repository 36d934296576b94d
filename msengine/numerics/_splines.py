"""Natural cubic splines."""

import numpy as np

from msengine._types import Floats


def natural_spline_basis(x: Floats, knots: Floats, derivative: bool = False) -> Floats:
    """A basis, without the constant, of the cubic splines that are linear beyond the outer knots.

    The result has a new last axis with one column fewer than there are knots: `x` itself, then
    the restricted cubic terms of Royston and Parmar, divided by the squared range of the knots.
    """
    if np.ndim(knots) != 1 or len(knots) < 2:
        raise ValueError("knots must be a vector that holds at least the two outer knots")
    low, high = knots[0], knots[-1]
    inside = np.clip(x, low, high)
    columns = [np.ones_like(x) if derivative else x]
    for knot in knots[1:-1]:
        share = (high - knot) / (high - low)
        after, since = np.maximum(inside - knot, 0), inside - low
        slope = 3 * (after**2 - share * since**2)
        # Continuing from the last knot by its slope avoids the cancellation of large cubes.
        value = after**3 - share * since**3 + slope * np.maximum(x - high, 0)
        columns.append((slope if derivative else value) / (high - low) ** 2)
    return np.stack(columns, axis=-1)
