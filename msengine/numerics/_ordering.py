"""Minima and order statistics within many short rows of times."""

import numpy as np

from msengine._types import Floats, Integers
from msengine.numerics._compile import compiled

_SELECTION_BUCKETS = 256
_NEAR = 2**49  # in a float's bits, about a tenth of its value


@compiled
def lower_to(values: Floats, limits: Floats) -> None:
    """The minimum, in place. Adding 0 keeps the compiler from masked stores, which are slow on AMD."""
    for at in range(values.size):
        values[at] = min(values[at], limits[at]) + 0.0


@compiled
def order_statistics(values: Floats, ranks: Integers) -> Floats:
    """For each row of values of 0 or more (infinity too), the k-th smallest for each k in `ranks`."""
    width = values.shape[1]
    found, bits = np.empty((len(values), ranks.size), dtype=np.int64), values.view(np.int64)
    pool, counts = np.empty(width + 1, dtype=np.int64), np.empty(_SELECTION_BUCKETS, dtype=np.int64)
    for row in range(len(values)):
        for which in range(ranks.size):
            source, size, rank = bits[row], width, ranks[which]
            if row:
                # Rows are alike, so the answer is usually near the last one.
                below, near = _gather_near(source, found[row - 1, which], pool)
                if below < rank <= below + near:
                    source, size, rank = pool, near, rank - below
            # Such floats sort like their bits: keep the bucket that holds the rank, and repeat.
            while True:
                low = high = source[0]
                for at in range(size):
                    low, high = min(low, source[at]), max(high, source[at])
                if low == high:
                    break
                shift = 0
                while (high - low) >> shift >= _SELECTION_BUCKETS:
                    shift += 1
                counts[:] = 0
                for at in range(size):
                    counts[np.uint64((source[at] - low) >> shift)] += 1
                chosen = kept = 0
                while counts[chosen] < rank:
                    rank -= counts[chosen]
                    chosen += 1
                for at in range(size):
                    value = source[at]
                    pool[np.uint64(kept)] = value
                    kept += (value - low) >> shift == chosen
                source, size = pool, kept
            found[row, which] = low
    return found.view(np.float64)


@compiled
def _gather_near(bits: Integers, centre: int, pool: Integers) -> tuple[int, int]:
    """Put the values near `centre` into `pool`; count those below them, and those."""
    low, below, near = centre - _NEAR, 0, 0
    for at in range(bits.size):
        below += bits[at] < low
    for at in range(bits.size):
        pool[np.uint64(near)] = bits[at]
        near += int(np.uint64(bits[at] - low) <= np.uint64(2 * _NEAR))
    return below, near
