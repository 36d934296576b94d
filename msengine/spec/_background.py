"""The keys under a transition's `background:`."""

from typing import Annotated, Any, Literal, Self

from pydantic import ValidatorFunctionWrapHandler, WrapValidator, model_validator

from msengine.spec._data import FileName, FileSpec
from msengine.spec._section import KeyProblem, Name


class GivenFrame(str):
    """A frame in place of a file's name. Wherever the spec is written out, it is only this text."""

    frame: Any


def _or_frame(value: Any, as_file_name: ValidatorFunctionWrapHandler) -> Any:
    if type(value).__module__.partition(".")[0] in ("pandas", "polars"):
        frame, value = value, GivenFrame("(a data frame)")
        value.frame = frame
    return value if isinstance(value, GivenFrame) else as_file_name(value)


class BackgroundSpec(FileSpec):
    """The general population's mortality, from a life table. Needs `data.unit`."""

    table: Annotated[FileName, WrapValidator(_or_frame)]
    """A file, relative to the spec, or a frame. It has a row for each whole `age`, and for each
    `sex` and `year` if those are given."""
    age: Name = "age"
    """The data's column of ages at time 0, in years."""
    sex: Name | None = None
    """The data's column of sexes, spelled as in the table."""
    year: Name | None = None
    """The data's column of calendar years at time 0, such as 1994.5."""
    rate: Name | None = None
    """The table's column of deaths per person-year (mx). By default `rate`."""
    probability: Name | None = None
    """In place of that, its column of chances of dying within the year. By default `qx`."""
    method: Literal["excess", "floor"] = "excess"
    """Add the table's hazard to a fitted excess hazard; or fit as usual, and never go below it."""

    @model_validator(mode="after")
    def _one_measure(self) -> Self:
        if self.rate and self.probability:
            raise KeyProblem(("probability",), "give either this or `rate`.")
        return self


def data_columns(spec: BackgroundSpec | None) -> dict[str, str]:
    """The columns of the data that it names, by key."""
    return {key: name for key in ("age", "sex", "year") if (name := getattr(spec, key, None))}
