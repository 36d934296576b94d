"""The keys under `data:` that say how closely the time of a move is known."""

from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, NonNegativeFloat, PositiveFloat, model_validator

from msengine.spec._data import Outcome
from msengine.spec._section import Column, KeyProblem, Names, Section, as_list

MOST_SCANS = 10_000


class SeenOutcome(Outcome):
    """A time, whether it ended in the event, and when the subject was last seen free of it."""

    after: Column | None = None
    """When the subject was last seen free of the event, which then lies in (after, time]."""

    @classmethod
    def _expand(cls, content: Any) -> Any:
        return dict(content) if isinstance(content, Outcome) else content


class Schedule(Section):
    """The protocol's scans, in time since a subject's entry."""

    every: PositiveFloat | None = None
    """The gap between scans, after any `times`. By default their last gap."""
    times: Annotated[
        list[PositiveFloat], BeforeValidator(as_list), Field(max_length=MOST_SCANS)
    ] = []
    """The first scans."""
    window: NonNegativeFloat | None = None
    """A scan due within this time before a recorded move is the one that found it. By default a
    quarter of the shortest gap."""
    states: Names | None = Field(None, min_length=1)
    """The states seen only at scans. By default all that can be entered and left; if there are
    none, every event."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.every is None and not self.times:
            raise ValueError("give `every`, `times`, or both.")
        if any(a >= b for a, b in pairwise(self.times)):
            raise KeyProblem(("times",), "must be ascending. Sort them.")
        if self.window is not None and self.window >= (shortest := min(scan_gaps(self))):
            raise KeyProblem(("window",), f"must be below the shortest gap, {shortest:g}.")
        return self


def scan_gaps(scans: Schedule) -> list[float]:
    """From entry on. The last one repeats."""
    gaps = [b - a for a, b in pairwise([0.0, *scans.times])]
    return [*gaps, scans.every] if scans.every else gaps


class Rounding(Section):
    """How the times were rounded."""

    to: PositiveFloat
    """The step, in the unit of the times."""
    direction: Literal["down", "up", "nearest"]
    """`down` for completed months or years."""


class Coarsening(Section):
    """The keys of every layout that has one time per state."""

    scans: Schedule | None = None
    """The schedule on which moves were looked for, where no column gives the last clear scan."""
    rounded: Rounding | None = None
    """Makes each recorded move an interval of one step."""
