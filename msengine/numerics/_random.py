"""Random numbers in bulk, by SplitMix64 (Steele, Lea and Flood, 2014).

Each number depends only on a seed and its position, so the processor makes several at once.
numpy's generators make them one by one, which was a third of the cost of a simulated trial.
"""

import numpy as np

from msengine._types import Floats
from msengine.numerics._compile import compiled

_ROOT_HALF = np.float64(0.5**0.5).view(np.int64)
_ONE = np.float64(1).view(np.uint64)
_LOG_2 = np.log(2)


def new_seed(rng: np.random.Generator) -> np.uint64:
    return np.uint64(rng.bit_generator.random_raw())


def uniforms(rng: np.random.Generator, shape: int | tuple[int, ...], scale: float = 1.0) -> Floats:
    """Strictly between 0 and `scale`."""
    values = np.empty(shape)
    _fill_uniform(new_seed(rng), 0, float(scale), values.reshape(-1))
    return values


def exponentials(
    rng: np.random.Generator, shape: int | tuple[int, ...], rate: float = 1.0
) -> Floats:
    values = np.empty(shape)
    fill_exponential(new_seed(rng), 0, 1 / rate, values.reshape(-1))
    return values


@compiled
def _fill_uniform(seed: np.uint64, position: int, scale: float, values: Floats) -> None:
    for at in range(values.size):
        z = seed + np.uint64(position + at) * np.uint64(0x9E3779B97F4A7C15)
        z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        # As the digits of a float from 1 to 2: few processors convert 64-bit integers in bulk.
        digits = ((z ^ (z >> np.uint64(31))) >> np.uint64(12)) | _ONE
        values[at] = (np.uint64(digits).view(np.float64) - (1 - 2.0**-53)) * scale


@compiled
def fill_exponential(seed: np.uint64, position: int, mean: float, values: Floats) -> None:
    """-mean * log(u). The logarithm is written out, since a call would stop the loop vectorising."""
    _fill_uniform(seed, position, 1.0, values)
    for at in range(values.size):
        # u = m 2^k with m within a factor of root 2 from 1, and log m = 2 artanh(s).
        bits = np.float64(values[at]).view(np.int64)
        k = (bits - _ROOT_HALF) >> 52
        m = np.int64(bits - (k << 52)).view(np.float64)
        s = (m - 1) / (m + 1)
        q = s * s
        low = 1 + q * (1 / 3 + q * (1 / 5 + q * (1 / 7 + q * (1 / 9))))
        high = 1 / 11 + q * (1 / 13 + q * (1 / 15 + q * (1 / 17 + q * (1 / 19))))
        values[at] = -mean * (
            np.float64(np.int32(k)) * _LOG_2 + 2 * s * (low + (q * q) * (q * q) * q * high)
        )
