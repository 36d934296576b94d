"""The named data cuts of a trial spec."""

from typing import Self

from pydantic import NonNegativeFloat, PositiveFloat, PositiveInt, model_validator

from msengine.spec._section import KeyProblem, Name, Section


class CutSpec(Section):
    """A data cut, held once all its conditions are met, or else at `max_time`."""

    events: dict[Name, PositiveInt] = {}
    """By analysis: a count of its endpoint's events, among its strata and arms."""
    time: PositiveFloat | None = None
    """Calendar time from the start of accrual."""
    min_follow_up: NonNegativeFloat | None = None
    """The time since the last patient entered."""
    after: dict[Name, NonNegativeFloat] = {}
    """By cut: the least time since it."""
    max_time: PositiveFloat | None = None
    """The cut is no later than this, whatever the other conditions."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not (self.events or self.time or self.after) and self.min_follow_up is None:
            raise ValueError("say when: give `events`, `time`, `min_follow_up` or `after`.")
        if self.time and self.max_time and self.time > self.max_time:
            raise KeyProblem(("time",), "is past `max_time`. Lower it, or raise that.")
        return self
