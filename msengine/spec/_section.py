"""The base of every part of a spec, and pydantic's errors put into plain words."""

import os
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any, Self, TypeVar

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    PrivateAttr,
    ValidationError,
    model_validator,
)

from msengine._errors import SpecError
from msengine._text import label, suggestion
from msengine.spec._source import KeyPath, Source
from msengine.spec._yaml import read_yaml

_MOST_PROBLEMS_SHOWN = 10


class KeyProblem(ValueError):
    """Raised in a validator to blame a key below the one being validated."""

    def __init__(self, key: KeyPath, message: str) -> None:
        super().__init__(message)
        self.key = key


class ColumnName(str):
    """Marks text in a spec as a column, so that the engine can find and check it."""

    __slots__ = ()


def _as_name(value: Any) -> Any:
    if isinstance(value, str | int | float | np.generic | os.PathLike):
        if not (text := label(value)):
            raise ValueError("must not be empty.")
        return text
    return value


def as_list(value: Any) -> Any:
    """Lets one item stand for a list of one."""
    if isinstance(value, np.ndarray):
        return value.tolist()
    return [value] if isinstance(value, str | int | float) else value


Name = Annotated[str, BeforeValidator(_as_name)]
Names = Annotated[list[Name], BeforeValidator(as_list)]
Column = Annotated[Name, AfterValidator(ColumnName)]
Columns = Annotated[list[Column], BeforeValidator(as_list)]


class Section(BaseModel):
    """Keys of a spec. An unknown key is an error that suggests the nearest known one."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        populate_by_name=True,
        use_attribute_docstrings=True,
        defer_build=True,
    )

    @model_validator(mode="before")
    @classmethod
    def _read_keys(cls, content: Any) -> Any:
        if isinstance(content, cls):
            return content
        content = cls._expand(content)
        if isinstance(content, Mapping) and cls.model_config.get("extra") == "forbid":
            refuse_unknown_keys(content, key_names(cls), allowed=list(cls.model_fields))
        return content

    @classmethod
    def _expand(cls, content: Any) -> Any:
        """Turn a shorthand into keys."""
        return content


def key_names(model: type[BaseModel]) -> list[str]:
    return [field.alias or name for name, field in model.model_fields.items()]


def refuse_unknown_keys(content: Mapping[Any, Any], known: list[str], allowed: list[str]) -> None:
    for key in content:
        if key not in known and key not in allowed:
            hint = "Put a space after the colon." if ":" in str(key) else suggestion(key, known)
            raise KeyProblem((str(key),), f"unknown key. {hint}")


class Document(Section):
    """A whole spec, which remembers its file."""

    _source: Source = PrivateAttr(default_factory=Source)

    @classmethod
    def load(cls, spec: "str | os.PathLike[str] | Mapping[str, Any] | Self") -> Self:
        """Read a YAML file or a dict. Problems raise `SpecError`.

        Parameters
        ----------
        spec
            The path of a YAML file, a dict with the same keys, or a spec that is loaded already.

        Examples
        --------
        >>> from msengine import ModelSpec
        >>> ModelSpec.load({"states": ["a", "b"], "transitions": {"a -> b": "weibull"}}).seed
        1
        """
        if isinstance(spec, cls):
            return spec
        if isinstance(spec, str | os.PathLike):
            content, source = read_yaml(Path(spec))
        elif isinstance(spec, Mapping):
            content, source = spec, Source()
        else:
            raise SpecError(f"a spec is a path, a dict or a {cls.__name__}, not {type(spec)}.")
        return with_source(validate(cls, content, source), source)


Whole = TypeVar("Whole", bound=Document)


def source_of(spec: Document) -> Source:
    """A function, since every plain attribute of a spec is a key that users may rely on."""
    return spec._source  # noqa: SLF001


def with_source(spec: Whole, source: Source) -> Whole:
    spec._source = source  # noqa: SLF001
    return spec


Model = TypeVar("Model", bound=BaseModel)


def validate(model: type[Model], content: Any, source: Source, at: KeyPath = ()) -> Model:
    try:
        return model.model_validate(content)
    except ValidationError as invalid:
        problems = [_explain(error, source, at) for error in invalid.errors()]
        raise SpecError("\n".join(dict.fromkeys(problems[:_MOST_PROBLEMS_SHOWN]))) from None


def _explain(error: Mapping[str, Any], source: Source, at: KeyPath) -> str:
    # Pydantic adds the names of union members, such as literal['a'], to the location.
    parts = (p for p in error["loc"] if "[" not in str(p) and p not in _UNION_MEMBERS)
    key, kind, context = (*at, *parts), error["type"], error.get("ctx", {})
    given = repr(error["input"])[:60] if error["input"] is not None else "nothing"
    if isinstance(cause := context.get("error"), ValueError):
        key, message = (*key, *getattr(cause, "key", ())), str(cause)
    elif kind == "missing":
        message = "this key is required. Add it."
    elif kind == "literal_error":
        choices = [
            choice.strip("'") for choice in context["expected"].replace(" or ", ", ").split(", ")
        ]
        message = f"{given} is not a choice. {suggestion(error['input'], choices)}"
    elif kind in ("model_type", "dict_type", "model_attributes_type"):
        message = f"expected keys and values (key: value), but got {given}."
    else:
        message = f"{error['msg'].replace('Input should', 'must')}, but got {given}."
    return f"{source.locate(key)}: {message}"


_UNION_MEMBERS = {"int", "float", "str", "bool", "constrained-int", "constrained-float"}


def as_plain(value: Any, other: Callable[[Any], Any] = lambda value: value) -> Any:
    """The keys that were given, as YAML would have them. `other` gets what YAML has no form for."""
    if isinstance(value, BaseModel):
        fields = type(value).model_fields
        given = {
            field.alias or name: getattr(value, name)
            for name, field in fields.items()
            if name in value.model_fields_set
        }
        value = given | (value.model_extra or {})
    if isinstance(value, Mapping):
        return {as_plain(key): as_plain(item, other) for key, item in value.items()}
    if isinstance(value, list | tuple | set | range | np.ndarray):
        return [as_plain(item, other) for item in value]
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, str | os.PathLike):
        return str(os.fspath(value))
    return value if value is None or isinstance(value, int | float) else other(value)


def columns_named(value: Any, at: KeyPath = ()) -> Iterator[tuple[KeyPath, str]]:
    """Every `Column` within a section, with its key."""
    if isinstance(value, ColumnName):
        yield at, str(value)
    elif isinstance(value, BaseModel):
        for name, field in type(value).model_fields.items():
            yield from columns_named(getattr(value, name), (*at, field.alias or name))
    elif isinstance(value, dict | list):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from columns_named(item, (*at, key))
