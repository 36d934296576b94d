"""The analyses of a trial spec."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import (
    ConfigDict,
    Field,
    NonNegativeFloat,
    PositiveFloat,
    PositiveInt,
    model_validator,
)

from msengine.spec._section import KeyProblem, Name, Names, Section
from msengine.spec._spending import Futility, PerLook, Spending

_ROUNDING = 1e-9


class TestSpec(Section):
    """A test's name, or its `name` and its own options."""

    __test__ = False
    model_config = ConfigDict(extra="allow")

    name: Name
    """A name from `msengine plugins`."""

    @classmethod
    def _expand(cls, content: Any) -> Any:
        return content if isinstance(content, Mapping) else {"name": content}


class AnalysisSpec(Section):
    """When and how an endpoint is tested. Give `cuts`, `at`, or `events` and/or `times`."""

    endpoint: Name | None = None
    """By default the analysis's own name."""
    strata: Names | None = Field(None, min_length=1)
    """The strata whose patients are analysed and counted. By default all."""
    arms: Names | None = Field(None, min_length=1)
    """The arms that are compared with the control, and counted with it. By default all."""
    competing: Literal["censor", "at_risk"] | None = None
    """For a patient absorbed in a state outside the endpoint: censored then (the default, with a
    warning), or at risk until dropout or the data cut, as the cured are for death."""
    cuts: Annotated[list[Name], *PerLook] | None = None
    """Which of the trial's `cuts` are its looks, in order."""
    events: Annotated[list[PositiveInt], *PerLook] | None = None
    """Events over its arms and strata at each look."""
    times: Annotated[list[PositiveFloat], *PerLook] | None = None
    """Calendar time from the start of accrual at each look. With `events`, the later counts."""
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
    passes_to: dict[Name, Annotated[float, Field(ge=0, le=1)]] = {}
    """With `multiplicity: graph`: the share of its alpha that each analysis gets once it succeeds."""
    margin: float | None = Field(None, gt=0, le=1e6)
    """For non-inferiority, the loss to rule out: a hazard ratio above 1 for the log-rank tests, and
    a difference for `rmst`, `milestone` and `proportion`."""
    test: TestSpec = TestSpec(name="logrank")
    """The test. A list stands for `tests`."""
    tests: Annotated[list[TestSpec], *PerLook] | None = None
    """In place of `test`: one for each look."""
    spending: Spending = Spending(function="obrien_fleming")
    """How alpha is spent over several looks."""
    information: Annotated[list[Annotated[float, Field(gt=0, le=1)]], *PerLook] | None = None
    """Fixed fractions at which alpha is spent, ending with 1. By default each trial's own events
    over `planned_events`."""
    planned_events: PositiveInt | None = None
    """The events planned for the last look. By default its count; else those that are expected."""
    futility_only: Annotated[list[PositiveInt], *PerLook] | None = None
    """Interim looks, counted from 1, that spend no alpha and cannot succeed."""
    futility: Futility | None = None
    """When to give up this analysis at an interim look. A bare list holds bounds on z."""
    hazard_ratio: bool = False
    """Also estimate the hazard ratio at each look, by Cox regression."""

    @classmethod
    def _expand(cls, content: Any) -> Any:
        if isinstance(content, Mapping) and isinstance(content.get("test"), list):
            if "tests" in content:
                raise KeyProblem(("tests",), "give this or `test`, not both.")
            return {"tests" if key == "test" else key: value for key, value in content.items()}
        return content

    @model_validator(mode="after")
    def _check(self) -> Self:
        if sum(map(bool, (self.cuts, self.at, self.events or self.times))) != 1:
            raise ValueError(
                "say when, in one way: give `events`, `times`, `cuts`, or `at` another analysis."
            )
        if self.looks and self.at is None:
            raise KeyProblem(("looks",), "needs `at`. Remove it.")
        for key in ("min_follow_up", "max_time"):
            if getattr(self, key) is not None and self.at:
                raise KeyProblem((key,), "cannot go with `at`. Remove it.")
            if getattr(self, key) is not None and self.cuts:
                raise KeyProblem((key,), "cannot go with `cuts`. Move it to the cut.")
        for key in ("events", "times", "looks", "information", "futility_only"):
            if any(a >= b for a, b in pairwise(getattr(self, key) or ())):
                raise KeyProblem((key,), "must be ascending: each look comes after the last.")
        for key in ("cuts", "strata", "arms"):
            if len(set(names := getattr(self, key) or ())) < len(names):
                raise KeyProblem((key,), "names one twice. Remove the second.")
        if self.events and self.times and len(self.events) != len(self.times):
            raise KeyProblem(("times",), "give one per count in `events`.")
        if self.times and self.max_time is not None and self.times[-1] > self.max_time:
            raise KeyProblem(("times",), "go past `max_time`. Lower them, or raise that.")
        if self.information and self.information[-1] != 1:
            raise KeyProblem(("information",), "must end with 1.")
        if self.information and self.planned_events:
            raise KeyProblem(("planned_events",), "has no use beside `information`. Remove one.")
        if self.tests and self.test != type(self).model_fields["test"].default:
            raise KeyProblem(("tests",), "give this or `test`, not both.")
        if (total := sum(self.passes_to.values())) > 1 + _ROUNDING:
            raise KeyProblem(
                ("passes_to",), f"the weights sum to {total:g}. Lower them to 1 in all."
            )
        return self
