"""The visits of patients who come early or late, or not at all.

A visit is a hash of the patient's seed and its own number, so any one can be looked up at any
time, and none is stored.
"""

import numpy as np

from msengine._types import Floats, Integers
from msengine.numerics import compiled

# So many visits on, their dates are too close to tell apart in floating point.
_MOST_VISITS = 1e12


@compiled
def attended(
    times: Floats,
    every: float,
    window: float,
    missed: float,
    seeds: Integers,
    t: Floats,
    step: int,
) -> Floats:
    """Each patient's first visit at or after `t` if `step` is 1; the last at or before it if -1.

    Visit 0 is at entry, and is never moved or missed.
    """
    found, listed = t.copy(), times.size - 1
    for at in range(t.size):
        beyond = (t[at] - times[listed]) / every
        if beyond > _MOST_VISITS:
            continue
        due = listed + int(beyond) if beyond >= 0 else np.searchsorted(times, t[at], "right") - 1
        # Visits keep their order, so only the two due on either side of t can have crossed it.
        number = max(due, int(t[at] > 0)) if step > 0 else due + 1
        found[at] = 0.0
        while number > 0:
            date = times[min(number, listed)] + every * max(number - listed, 0)
            time = date + window * (2 * _uniform(seeds[at], 2 * number) - 1)
            if (time - t[at]) * step >= 0 and _uniform(seeds[at], 2 * number + 1) >= missed:
                found[at] = time
                break
            number += step
    return found


@compiled
def _uniform(seed: int, position: int) -> float:
    """One number of a SplitMix64 stream, strictly between 0 and 1."""
    z = np.uint64(seed) + np.uint64(position) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return (float((z ^ (z >> np.uint64(31))) >> np.uint64(12)) + 0.5) * 2.0**-52
