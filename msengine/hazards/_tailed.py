"""One hazard up to a time, and another after it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from msengine._types import Floats
from msengine.hazards._contract import Hazard
from msengine.hazards._uncertainty import Uncertainty


@dataclass(eq=False)
class Tailed(Hazard):
    """`head` up to and including `start`, then `tail` on a clock that begins there."""

    kind = "tailed"

    head: Hazard
    tail: Hazard
    start: float

    def cumulative(self, t: Floats, x: Floats) -> Floats:
        before, after = np.minimum(t, self.start), np.maximum(t - self.start, 0.0)
        with np.errstate(divide="ignore"):
            return self.head.cumulative(before, x) + self.tail.cumulative(after, x)

    def rate(self, t: Floats, x: Floats) -> Floats:
        is_after = t > self.start
        after = self.tail.rate(np.where(is_after, t - self.start, self.start), x)
        return np.where(is_after, after, self.head.rate(np.minimum(t, self.start), x))

    def inverse(self, level: Floats, x: Floats) -> Floats:
        left = level - self.head.cumulative(np.array([[self.start]]), x)
        after = self.start + self.tail.inverse(np.where(left > 0, left, 1.0), x)
        return np.where(left > 0, after, np.minimum(self.head.inverse(level, x), self.start))

    def breaks(self) -> Floats:
        early = self.head.breaks()
        return np.r_[early[early < self.start], self.start, self.start + self.tail.breaks()]

    def jump_times(self) -> Floats:
        return self.head.jump_times()

    def is_piecewise_constant(self) -> bool:
        return self.head.is_piecewise_constant() and self.tail.is_piecewise_constant()


@dataclass(eq=False)
class TailedUncertainty(Uncertainty):
    """The two parts rest on separate stretches of time at risk, so they scatter independently."""

    kind = "tailed_uncertainty"

    head: Uncertainty
    tail: Uncertainty
    start: float

    def draw(self, count: int, rng: np.random.Generator) -> Iterator[Hazard]:
        tails = list(self.tail.draw(count, rng))
        for head, tail in zip(self.head.draw(count, rng), tails, strict=True):
            yield Tailed(head, tail, self.start)
