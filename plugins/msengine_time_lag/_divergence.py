"""The lag by energy distance, and by Dinse's rule: both read the gap between two survival curves."""

import numpy as np
from scipy.special import ndtri

from msengine.numerics import compiled
from msengine.plugin import Floats, Integers
from msengine_time_lag._counts import Counts

NO_ESTIMATE = np.nan, -np.inf


def divergence(counts: Counts, exponent: float) -> tuple[float, float]:
    """The lag, and the statistic there."""
    survival = counts.kaplan_meier()
    gap = (survival[0] - survival[1])[(survival > 0).all(axis=0)]
    if gap.size < 4:
        return NO_ESTIMATE
    statistic = energy_statistic(gap, exponent)
    best = int(np.argmax(statistic >= statistic.max() - 1e-12 * abs(statistic.max())))
    return float(counts.times[best + 1]), float(statistic[best])


def energy_statistic(z: Floats, exponent: float) -> Floats:
    """r (T - r) / T times the energy distance of z[:r] from z[r:], for r from 2 to T - 2."""
    size = z.size
    if exponent == 1:
        order = np.argsort(z)
        rank = np.empty(size, dtype=np.int64)
        rank[order] = np.arange(size)
        to_earlier = _distance_to_earlier(z, rank)
        to_all = z * (2 * rank + 2 - size) - 2 * np.cumsum(z[order])[rank] + z.sum()
    else:
        to_earlier, to_all = _distance_sums(z, exponent)
    left = np.cumsum(to_earlier)[1:-2]
    across = np.cumsum(to_all)[1:-2] - 2 * left
    right = np.cumsum((to_all - to_earlier)[::-1])[::-1][2:-1]
    r = np.arange(2.0, size - 1)
    return 2 / size * (across - left * (size - r) / (r - 1) - right * r / (size - r - 1))


@compiled
def _distance_to_earlier(z: Floats, rank: Integers) -> Floats:
    """With a Fenwick tree of the count and the sum of the values so far, by rank."""
    tree, distances, total = np.zeros((z.size + 1, 2)), np.empty(z.size), 0.0
    for at in range(z.size):
        node, below, below_sum = rank[at], 0.0, 0.0
        while node > 0:
            below, below_sum = below + tree[node, 0], below_sum + tree[node, 1]
            node -= node & -node
        distances[at] = z[at] * (2 * below - at) - 2 * below_sum + total
        node, total = rank[at] + 1, total + z[at]
        while node <= z.size:
            tree[node, 0] += 1
            tree[node, 1] += z[at]
            node += node & -node
    return distances


@compiled
def _distance_sums(z: Floats, exponent: float) -> tuple[Floats, Floats]:
    to_earlier, to_all = np.zeros(z.size), np.zeros(z.size)
    for later in range(z.size):
        for earlier in range(later):
            distance = abs(z[later] - z[earlier]) ** exponent
            to_earlier[later] += distance
            to_all[earlier] += distance
    return to_earlier, to_all + to_earlier


def dinse(counts: Counts) -> tuple[float, float]:
    """The last time at which the curves do not differ at one-sided 5%, and the largest z."""
    survival = counts.kaplan_meier()
    error = np.hypot(*counts.greenwood())
    known = (survival > 0).all(axis=0) & (error > 0)
    if not known.any():
        return NO_ESTIMATE
    z = (survival[0] - survival[1])[known] / error[known]
    z *= np.sign(z.sum()) or 1.0
    alike = counts.times[known][z <= ndtri(0.95)]
    return float(alike[-1]) if alike.size else 0.0, float(z.max())
