"""The model spec."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, NonNegativeFloat, field_validator, model_validator

from msengine.spec._background import BackgroundSpec
from msengine.spec._data import DataSpec
from msengine.spec._hazard import HazardSpec
from msengine.spec._section import Column, Document, KeyProblem, Name, Names, Section, as_list

MOST_TIMES = 100_000
MOST_RESAMPLES = 100_000


def _one_state(value: Any) -> Any:
    return {value: 1.0} if isinstance(value, str | int) else value


Initial = Annotated[dict[Name, NonNegativeFloat], BeforeValidator(_one_state)]


class TailSpec(Section):
    """A parametric hazard from a time on. A number is `from`."""

    start: float = Field(alias="from", gt=0, allow_inf_nan=False)
    """On the transition's clock. Its own estimator gets the follow-up until then, and the tail
    that after it, timed from there."""
    estimator: Name = "exponential"
    """It has the transition's formula, with effects of its own."""
    options: dict[str, Any] = {}
    """That estimator's options."""

    @classmethod
    def _expand(cls, content: Any) -> Any:
        return {"from": content} if isinstance(content, int | float | str) else content


class TransitionSpec(Section):
    """An estimator's name, or these keys."""

    estimator: Name | None = None
    """A name from `msengine plugins`."""
    hazard: HazardSpec | None = None
    """A known hazard, in place of an estimator."""
    formula: Name | None = None
    """The covariates, such as `age + log(size) + C(grade)`, or a list of columns."""
    clock: Literal["forward", "reset"] = "forward"
    """Time since the origin, or since entering the state."""
    options: dict[str, Any] = {}
    """The estimator's own options."""
    background: BackgroundSpec | None = None
    """Mortality from a life table, added to this hazard or as a floor to it."""
    tail: TailSpec | None = None
    """To extrapolate a step or change-point estimate."""

    @classmethod
    def _expand(cls, content: Any) -> Any:
        if isinstance(content, int | float):
            raise ValueError(f"write a constant rate as {{hazard: {content}}}.")
        return {"estimator": content} if isinstance(content, str) else content

    @field_validator("formula", mode="before")
    @classmethod
    def _join_columns(cls, formula: Any) -> Any:
        if isinstance(formula, list | tuple):
            return " + ".join(f"`{column}`" for column in formula) or None
        return formula

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.estimator is None) == (self.hazard is None):
            raise ValueError("give either `estimator` or `hazard`.")
        for key in ("formula", "options", "tail"):
            if self.hazard is not None and getattr(self, key):
                raise KeyProblem((key,), "a typed hazard is not fitted. Remove this key.")
        return self


class ModelSpec(Document):
    """States, transitions and the data to fit them to."""

    data: DataSpec | None = None
    """Not needed where every hazard is typed."""
    states: Names | None = None
    """The states, the usual initial one first."""
    transitions: dict[Name, TransitionSpec] = Field(min_length=1)
    """Keyed `a -> b`; the key `a -> c, b -> c` hands several to one estimator."""
    endpoints: dict[Name, Names] | None = None
    """Each is the time until any of its states is first entered."""
    by: Column | None = None
    """Fit one model per value of this column."""
    control: Name | None = None
    """The group that the summary compares the others with. By default one with a name such as
    control or placebo, else the first."""
    initial: Initial | None = None
    """A state, or a probability per state. By default as in the data, else the first state."""
    times: Annotated[list[NonNegativeFloat], BeforeValidator(as_list)] | None = Field(
        None, min_length=1, max_length=MOST_TIMES
    )
    """The times in the result tables. By default an even grid over the follow-up."""
    bootstrap: int = Field(0, ge=0, le=MOST_RESAMPLES)
    """Take the intervals from refits to this many resamples of the subjects, in place of draws."""
    intervals: Literal["auto"] | bool = "auto"
    """Whether the commands, contrasts and model files have intervals: true, false, or `auto` for
    where that is quick."""
    draws: int | None = Field(None, ge=39, le=MOST_RESAMPLES)
    """Draws of the hazards behind an interval. By default 1,000, or 200 where each is solved alone."""
    seed: int = Field(1, ge=0, lt=2**63)
    """The same spec, data and seed give the same result."""

    @classmethod
    def _expand(cls, content: Any) -> Any:
        if isinstance(content, Mapping) and "arms" in content:
            raise KeyProblem(("arms",), "belongs to a trial spec. Use `simulate` for this one.")
        return content
