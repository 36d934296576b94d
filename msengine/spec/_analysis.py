"""The analyses of a trial spec."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    ConfigDict,
    Field,
    NonNegativeFloat,
    PositiveFloat,
    PositiveInt,
    model_validator,
)

from msengine.spec._section import KeyProblem, Name, Section, as_list

MOST_LOOKS = 20

PerLook = BeforeValidator(as_list), Field(min_length=1, max_length=MOST_LOOKS)


class TestSpec(Section):
    """A test's name, or its `name` and its own options."""

    __test__ = False
    model_config = ConfigDict(extra="allow")

    name: Name
    """A name from `msengine plugins`."""

    @classmethod
    def _expand(cls, content: Any) -> Any:
        return content if isinstance(content, Mapping) else {"name": content}


class Spending(Section):
    """How alpha is spent over the looks: a function's name, or these keys."""

    function: Literal["obrien_fleming", "pocock", "hwang_shih_decani"]
    """The Lan-DeMets forms of the first two, or the gamma family."""
    gamma: float | None = Field(None, ge=-40, le=40)
    """For `hwang_shih_decani`: -4 is near O'Brien-Fleming, 1 near Pocock."""

    @classmethod
    def _expand(cls, content: Any) -> Any:
        return content if isinstance(content, Mapping) else {"function": content}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.gamma is None) == (self.function == "hwang_shih_decani"):
            raise ValueError("`gamma` goes with, and only with, {function: hwang_shih_decani}.")
        return self


class Futility(Section):
    """Non-binding bounds, one per interim look (null for none). Give one of the two."""

    z: Annotated[list[float | None], *PerLook] | None = None
    """Stop if z, which is positive for benefit, is below this."""
    hazard_ratio: Annotated[list[PositiveFloat | None], *PerLook] | None = None
    """Stop if the estimated hazard ratio is above this."""

    @classmethod
    def _expand(cls, content: Any) -> Any:
        return content if isinstance(content, Mapping) else {"z": content}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.z is None) == (self.hazard_ratio is None):
            raise ValueError("give either `z` or `hazard_ratio`.")
        return self


class AnalysisSpec(Section):
    """When and how an endpoint is tested. Give `events`, `times`, both (the later counts) or `at`."""

    endpoint: Name | None = None
    """By default the analysis's own name."""
    competing: Literal["censor", "at_risk"] | None = None
    """For a patient absorbed in a state outside the endpoint: censored then (the default, with a
    warning), or at risk until dropout or the data cut, as the cured are for death."""
    events: Annotated[list[PositiveInt], *PerLook] | None = None
    """Events over all arms at each look."""
    times: Annotated[list[PositiveFloat], *PerLook] | None = None
    """Calendar time from the start of accrual at each look."""
    at: Name | None = None
    """Another analysis, whose data cuts this one uses."""
    looks: Annotated[list[PositiveInt], *PerLook] | None = None
    """With `at`: which of its looks, counted from 1. By default all."""
    min_follow_up: NonNegativeFloat | None = None
    """The last look waits until the last patient to enter could have been followed this long."""
    max_time: PositiveFloat | None = None
    """No look is later than this, whatever the events."""
    alpha: float = Field(0.025, ge=0, lt=0.5)
    """One-sided. It may be 0 for an analysis that waits for alpha to be passed on."""
    test: TestSpec = TestSpec(name="logrank")
    """The test."""
    spending: Spending = Spending(function="obrien_fleming")
    """How alpha is spent over several looks."""
    information: Annotated[list[Annotated[float, Field(gt=0, le=1)]], *PerLook] | None = None
    """The fractions at which alpha is spent, ending with 1. By default those of the planned
    `events`; where none are planned for the endpoint, of its mean events."""
    futility: Futility | None = None
    """When to give up this analysis at an interim look. A bare list holds bounds on z."""
    hazard_ratio: bool = False
    """Also estimate the hazard ratio at each look, by Cox regression."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.at is None) == (self.events is None and self.times is None):
            raise ValueError("say when: give `events`, `times`, or `at` another analysis.")
        for key in ("looks",) if self.at is None else ("min_follow_up", "max_time"):
            if getattr(self, key) is not None:
                raise KeyProblem(
                    (key,), f"{'needs' if self.at is None else 'cannot go with'} `at`. Remove it."
                )
        for key in ("events", "times", "looks", "information"):
            if any(a >= b for a, b in pairwise(getattr(self, key) or ())):
                raise KeyProblem((key,), "must be ascending: each look comes after the last.")
        if self.events and self.times and len(self.events) != len(self.times):
            raise KeyProblem(("times",), "give one per count in `events`.")
        if self.times and self.max_time is not None and self.times[-1] > self.max_time:
            raise KeyProblem(("times",), "go past `max_time`. Lower them, or raise that.")
        if self.information and self.information[-1] != 1:
            raise KeyProblem(("information",), "must end with 1.")
        return self
