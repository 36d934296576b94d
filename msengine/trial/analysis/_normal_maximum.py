"""The chance that the largest of a few correlated normals exceeds a value.

Write them as A u R, with u a uniform direction and R the chi-distributed length. Given u the
chance is a chi tail, so it remains to average over evenly spread directions.
"""

from functools import cache

import numpy as np
from scipy.special import chdtrc, ndtri

from msengine._types import Floats
from msengine.numerics import compiled

_STEP, _REACH = 1 / 512, 12


def adjusted_z(largest: Floats, correlation: Floats) -> Floats:
    """The standard normal value with the same upper tail as each maximum."""
    values, vectors = np.linalg.eigh(correlation)
    rank = max(int((values > 1e-9).sum(axis=1).max(initial=0)), 3)
    loadings = np.zeros((*values.shape, rank))
    kept = min(rank, values.shape[1])
    loadings[:, :, :kept] = (vectors * np.sqrt(np.maximum(values, 0))[:, None, :])[:, :, ::-1][
        :, :, :kept
    ]
    tail = _exceedance(np.ascontiguousarray(largest), loadings, *_rule(rank))
    # Choosing the largest never helps, which also covers values past the end of the table.
    return np.minimum(-ndtri(np.clip(tail, 0, 1 - 1e-16)), largest)


@cache
def _rule(rank: int) -> tuple[Floats, Floats]:
    """Directions as (rank, many), and a table of the chi tail."""
    if rank == 3:
        count = np.arange(4096) + 0.5
        height, turn = 1 - count / 2048, np.pi * (1 + 5**0.5) * count  # the Fibonacci lattice
        radius = np.sqrt(1 - height**2)
        directions = np.array([radius * np.cos(turn), radius * np.sin(turn), height])
    else:
        from scipy.stats import qmc

        normals = ndtri(qmc.Sobol(rank, seed=0).random_base2(15)).T
        directions = np.ascontiguousarray(normals / np.linalg.norm(normals, axis=0))
    return directions, chdtrc(rank, np.arange(0, _REACH + 2 * _STEP, _STEP) ** 2)


@compiled
def _exceedance(largest: Floats, loadings: Floats, directions: Floats, chi_tail: Floats) -> Floats:
    count = directions.shape[1]
    chance, best, own = np.zeros(largest.size), np.empty(count), np.empty(count)
    for trial in range(largest.size):
        best[:] = -np.inf
        for normal in range(loadings.shape[1]):
            own[:] = 0.0
            for axis in range(loadings.shape[2]):
                loading = loadings[trial, normal, axis]
                for at in range(count):
                    own[at] += loading * directions[axis, at]
            for at in range(count):
                best[at] = max(best[at], own[at])
        total = 0.0
        for at in range(count):
            if best[at] != 0 and (best[at] > 0) == (largest[trial] >= 0):
                position = min(largest[trial] / best[at], _REACH) / _STEP
                below = int(position)
                total += chi_tail[below] + (position - below) * (
                    chi_tail[below + 1] - chi_tail[below]
                )
        chance[trial] = total / count if largest[trial] >= 0 else 1 - total / count
    return chance
