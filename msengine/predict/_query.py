"""What the solvers are asked, and what they give."""

from dataclasses import dataclass

import numpy as np

from msengine._types import Floats, Integers


@dataclass(frozen=True)
class Start:
    """The chance of each state at `time`, and when each would have been entered."""

    distribution: Floats
    time: float
    entered: Floats


@dataclass(frozen=True)
class Chunk:
    """Occupation or time spent as (profile, time, state), for some profiles.

    `error` is the largest Monte Carlo standard error, or estimated discretisation error.
    """

    profiles: Integers
    values: Floats
    error: float = 0.0

    @classmethod
    def for_all(cls, profiles: int, mean: Floats, error: float) -> "Chunk":
        """A population's mean, standing for each of its profiles."""
        return cls(np.arange(profiles), np.broadcast_to(mean, (profiles, *mean.shape)), error)
