"""A hazard typed into a spec."""

import math
from collections.abc import Mapping
from itertools import pairwise
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, NonNegativeFloat, PositiveFloat, model_validator

from msengine.hazards import Hazard, PiecewiseConstant, PiecewiseWeibull
from msengine.spec._section import KeyProblem, Section, as_list

MOST_PIECES = 10_000


class HazardSpec(Section):
    """A number (a constant rate), or one of `rate`, `rates` and `median`."""

    rate: NonNegativeFloat | None = None
    """The cumulative hazard is rate * t^shape."""
    rates: Annotated[list[NonNegativeFloat], BeforeValidator(as_list)] | None = Field(
        None, max_length=MOST_PIECES
    )
    """One rate up to each change point, and one after the last."""
    change_points: Annotated[list[PositiveFloat], BeforeValidator(as_list)] = []
    """Ascending times at which the rate changes."""
    median: PositiveFloat | None = None
    """The median time to this move if nothing competed with it."""
    shape: float = Field(1.0, ge=0.05, le=50)
    """The Weibull shape; 1 is a constant hazard."""

    @classmethod
    def _expand(cls, content: Any) -> Any:
        return content if isinstance(content, Mapping | list) else {"rate": content}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if sum(value is not None for value in (self.rate, self.rates, self.median)) != 1:
            raise ValueError("give exactly one of rate, rates and median.")
        pieces = 1 if self.rates is None else len(self.rates)
        if pieces != len(self.change_points) + 1:
            raise KeyProblem(
                ("change_points",),
                f"there must be one more of `rates` than of change points, not {pieces} and "
                f"{len(self.change_points)}. The first rate starts at 0, which is not listed.",
            )
        if any(a >= b for a, b in pairwise(self.change_points)):
            raise KeyProblem(("change_points",), "must be ascending. Sort them.")
        try:
            with np.errstate(over="raise", invalid="raise"):
                self.build()
        except (ArithmeticError, ValueError):
            raise ValueError("these numbers are too extreme. Use another time unit.") from None
        return self

    def build(self) -> Hazard:
        """The hazard these keys describe."""
        rate = math.log(2) / self.median**self.shape if self.median else self.rate or 0.0
        rates, change_points = np.array(self.rates or [rate]), np.array(self.change_points)
        if self.shape == 1:
            return PiecewiseConstant(rates, change_points)
        return PiecewiseWeibull(rates, change_points, self.shape)
