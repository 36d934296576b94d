"""Writes the spec reference and the API page, and adds to the list of public names, from the code."""

import inspect
import json
import typing
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import typer
from pydantic import BaseModel

import write_api
from msengine import ModelSpec, TrialSpec
from msengine.cli import app
from msengine.plugin._registry import registry

PAGE = Path(__file__).parents[1] / "docs" / "reference.md"
PUBLIC = Path(__file__).parents[1] / "tests" / "reference" / "public.txt"
_FIRST = ("endpoints",)
_OPENING = """# Spec reference

Every key of a spec. `tools/write_reference.py` generates this page from the code.
For completion in an editor, save the output of `msengine schema model` or `msengine schema trial`.
"""


def _within(annotation: Any) -> Iterator[Any]:
    yield annotation
    if typing.get_origin(annotation) is not typing.Literal:
        for argument in typing.get_args(annotation):
            yield from _within(argument)


def _table(
    title: str, model: type[BaseModel], shown: dict[type, str], about: str = ""
) -> list[str]:
    """A model's keys, then those of each section within it that has not been `shown`."""
    lines, inner = [f"### `{title}`", "", about, ""] if about else [f"### `{title}`", ""], []
    lines += ["| Key | Default | Meaning |", "| --- | --- | --- |"] * bool(model.model_fields)
    for name, field in model.model_fields.items():
        key, meaning = field.alias or name, " ".join((field.description or "").split())
        for part in _within(field.annotation):
            if typing.get_origin(part) is typing.Literal:
                numeric = any(kind in (int, float) for kind in _within(field.annotation))
                choices = [f"`{choice}`" for choice in typing.get_args(part)]
                meaning += f" Choices: {', '.join(choices + ['a number'] * numeric)}."
            elif isinstance(part, type) and issubclass(part, BaseModel):
                if part in shown:
                    meaning += f" Keys as in `{shown[part]}`."
                else:
                    shown[part] = f"{title}.{key}"
                    inner += _table(
                        shown[part], part, shown, " ".join((part.__doc__ or "").split())
                    )
        default = field.get_default(call_default_factory=True)
        plain = isinstance(default, str | int | float | list) and default != []
        text = "required" if field.is_required() else f"`{json.dumps(default)}`" if plain else ""
        lines.append(f"| `{key}` | {text.replace(chr(34), '')} | {meaning.strip()} |")
    return [*lines, "", *inner]


def _in_order(kind: str) -> list[tuple[str, Any]]:
    """By name, but for the layout that explains the keys which the others share."""
    return sorted(
        registry().offers[kind].items(), key=lambda pair: (pair[0] not in _FIRST, pair[0])
    )


def reference() -> str:
    shown: dict[type, str] = {}
    lines = [_OPENING, "## Model spec", "", *_table("model", ModelSpec, shown)]
    lines += ["## Trial spec", "", *_table("trial", TrialSpec, shown)]
    for kind, title, keys in (
        ("layout", "Layouts: more keys under `data`", "Keys"),
        ("estimator", "Estimators: keys under `options`", "Options"),
        ("trial_test", "Trial tests: keys beside `name`", "Options"),
    ):
        lines += [f"## {title}", ""]
        for name, offer in _in_order(kind):
            about = (type(offer.item).__doc__ or "").partition("\n")[0]
            lines += _table(name, getattr(offer.item, keys), shown, about)
    return "\n".join(lines).replace("\n\n\n", "\n\n")


def _members(name: str, item: Any) -> Iterator[str]:
    yield name
    if inspect.isfunction(item):
        for at, parameter in enumerate(inspect.signature(item).parameters.values()):
            if parameter.name not in ("self", "cls"):
                place = f"{at}:" * (parameter.kind is parameter.POSITIONAL_OR_KEYWORD)
                yield f"{name}({place}{parameter.name})"
    elif inspect.isclass(item):
        ours = [base for base in item.__mro__ if base.__module__.startswith("msengine")]
        for base in ours:
            for key, member in (inspect.get_annotations(base) | dict(vars(base))).items():
                if not key.startswith(("_", "model_")):
                    yield from _members(
                        f"{name}.{key}", member if inspect.isfunction(member) else None
                    )


def public_names() -> set[str]:
    """Every name, argument, flag and spec key that programs may rely on."""
    names: set[str] = set()
    for module, name, item in write_api.exported():
        names.update(_members(f"{module}.{name}", item))
    for name, command in typer.main.get_command(app).commands.items():
        names.update(f"msengine {name} {flag}" for option in command.params for flag in option.opts)
    for section in reference().split("### `")[1:]:
        keys = (line.split("`")[1] for line in section.splitlines() if line.startswith("| `"))
        names.update(f"{section.partition('`')[0]}: {key}" for key in keys)
    return names


if __name__ == "__main__":
    PAGE.write_text(reference(), "utf-8")
    write_api.PAGE.write_text(write_api.api(), "utf-8")
    # Names are only ever added, so that running this cannot hide a removal.
    kept = PUBLIC.read_text().splitlines() if PUBLIC.exists() else []
    PUBLIC.write_text("\n".join(sorted({*kept, *public_names()})) + "\n")
