"""Sorting and selecting within many short rows of times, which spread evenly enough for buckets."""

import numpy as np

from msengine._types import Floats, Integers
from msengine.numerics._compile import compiled

ABSENT = np.int64(np.iinfo(np.int64).max)

_FULLEST_BUCKET = 40
_SELECTION_BUCKETS = 256
_NEAR = 2**49  # in a float's bits, about a tenth of its value


@compiled
def lower_to(values: Floats, limits: Floats) -> None:
    """The minimum, in place. Adding 0 keeps the compiler from masked stores, which are slow on AMD."""
    for at in range(values.size):
        values[at] = min(values[at], limits[at]) + 0.0


def sort_rows(keys: Integers) -> None:
    """Sort each row in place. Keys are the bits of floats of 0 or more, or `ABSENT`."""
    if (done := _bucket_sort(keys)) < len(keys):
        keys[done:].sort(axis=1)


@compiled
def _bucket_sort(keys: Integers) -> int:
    """Returns the first row that is too bunched, as tied times are, and leaves it and the rest."""
    width = keys.shape[1]
    present, bucket = np.empty(width + 1, dtype=np.int64), np.empty(width, dtype=np.uint32)
    times, ends = present.view(np.float64), np.empty(2 * width + 2, dtype=np.uint32)
    for row in range(len(keys)):
        own, count, largest = keys[row], 0, 0
        for at in range(width):
            present[np.uint64(count)] = own[at]
            count += own[at] != ABSENT
        for at in range(count):
            largest = max(largest, present[at])
        present[count] = largest
        if not 1e-290 < times[count] < np.inf:
            return row
        scale = 2 * count / times[count]
        for at in range(count):
            bucket[at] = np.uint32(times[at] * scale)
        ends[: 2 * count + 2] = 0
        for at in range(count):
            ends[bucket[at]] += 1
        total = fullest = np.uint32(0)
        for at in range(2 * count + 1):
            size, ends[at] = ends[at], total
            total, fullest = np.uint32(total + size), max(fullest, size)
        if fullest > _FULLEST_BUCKET:
            return row
        for at in range(count):
            own[ends[bucket[at]]] = present[at]
            ends[bucket[at]] += 1
        own[count:] = ABSENT
        # A pass of swaps without branches settles most buckets, so insertion rarely has to move.
        carried = own[0]
        for at in range(1, count):
            own[at - 1], carried = min(carried, own[at]), max(carried, own[at])
        own[count - 1] = carried
        for at in range(1, count):
            if own[at] < own[at - 1]:
                key, place = own[at], at
                while place > 0 and own[place - 1] > key:
                    own[place] = own[place - 1]
                    place -= 1
                own[place] = key
    return len(keys)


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
