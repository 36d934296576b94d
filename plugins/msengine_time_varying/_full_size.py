"""The terms whose averages must not be shrunk: possible arms of a trial, and terms that overlap."""

import numpy as np

from msengine.plugin import Booleans, Floats

_LEAST_SHARE, _MOST_ARMS = 0.15, 10
# Variance inflation factors: from the first a term overlaps, and from the second it is redundant.
_OVERLAPS, _REDUNDANT = 5.0, 1e9
_EVENTS_PER_OVERLAP = 5


def full_size(x: Floats, weights: Floats, widening: Floats, events: float) -> Booleans:
    """Where there are many such terms, they are features to select among, and none is spared."""
    shares = np.average(x > x.min(axis=0), axis=0, weights=weights)
    arms = has_two_values(x) & (np.minimum(shares, 1 - shares) >= _LEAST_SHARE)
    overlap = widening > 1
    are_few = arms.sum() <= _MOST_ARMS, _EVENTS_PER_OVERLAP * overlap.sum() <= events
    return (arms & are_few[0]) | (overlap & are_few[1])


def has_two_values(x: Floats) -> Booleans:
    is_least, is_greatest = x == x.min(axis=0), x == x.max(axis=0)
    return (is_least != is_greatest).all(axis=0)


def prior_widening(z: Floats, weights: Floats) -> Floats:
    """The multiple of a wide prior's variance that keeps it wide for each of these centred terms.

    In `arm * year`, a modest interaction needs two huge coefficients that nearly cancel. So a term
    that overlaps is measured by what the others leave of it: by the standard deviation of that, or
    by a quarter of its range, lest a rare reference level run off.
    """
    widening = np.ones(z.shape[1])
    if len(z) < 2 * z.shape[1]:  # all would overlap by chance
        return widening
    covariance = (z.T * weights) @ z / weights.sum()
    values, vectors = np.linalg.eigh(covariance)
    inverse = (vectors / values.clip(1e-13)) @ vectors.T
    inflation = np.diag(inverse) * np.diag(covariance)
    own = np.flatnonzero((inflation > _OVERLAPS) & (inflation < _REDUNDANT))
    left = 1 / np.diag(inverse)[own]
    widening[own] = 1 / np.maximum(left, (np.ptp(z @ inverse[:, own], axis=0) * left / 4) ** 2)
    return widening.clip(1)
