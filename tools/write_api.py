"""Makes the API page from the docstrings. Run alone, it lists what those still lack."""

import importlib
import inspect
import re
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from msengine.history._history import History

PAGE = Path(__file__).parents[1] / "docs" / "api.md"
MODULES = (
    "msengine",
    "msengine.report.plots",
    "msengine.hazards",
    "msengine.testing",
    "msengine.plugin",
    "msengine.numerics",
    "msengine_time_lag",
    "msengine_recurrent",
)
_OPENING = """# Python API

Every public name. `tools/write_reference.py` generates this page from the docstrings, which `help()`
also shows. The tests run every example; each uses the imports of its module, such as `np`.
Spec keys are in the [reference](reference.md).
"""
_MADE_BY_THE_ENGINE = (
    *("Fit", "History", "SampleSize", "Simulation"),
    *("Graph", "Records", "TransitionData", "CoxFit", "Maximum", "Penalised"),
)
_HEADING = re.compile(r"^(\w[\w ]*)\n-{3,}\n", re.MULTILINE)
_LISTS = ("Parameters", "Other Parameters", "Attributes", "Returns", "Yields", "Raises", "Warns")


@dataclass(frozen=True)
class Entry:
    """A public name, or a member of a public class."""

    name: str
    item: Any
    owner: type | None = None

    @property
    def doc(self) -> str:
        if inspect.isclass(self.item):  # neither a base's text nor one that `dataclass` made up
            own = vars(self.item).get("__doc__") or ""
            return "" if own.startswith(f"{self.item.__name__}(") else inspect.cleandoc(own)
        return inspect.cleandoc(self.item.__doc__ or "")

    @cached_property
    def sections(self) -> dict[str, str]:
        """The numpydoc sections by heading. The opening text has the heading ''."""
        parts = ["", *_HEADING.split(self.doc)]
        return {title: text.rstrip() for title, text in zip(parts[::2], parts[1::2], strict=True)}

    @property
    def parameters(self) -> list[inspect.Parameter] | None:
        """None for what users do not call: a property, an error, a spec."""
        item = self.item
        if inspect.isclass(item):
            made_by_hand = inspect.isfunction(item.__init__) and _is_ours(item.__init__)
            if not made_by_hand or inspect.isabstract(item) or self._is_made_for_users():
                return None
        elif not inspect.isfunction(item):
            return None
        found = inspect.signature(item).parameters.values()
        return [p for p in found if p.name not in ("self", "cls") and not p.name.startswith("_")]

    def _is_made_for_users(self) -> bool:
        return self.item.__name__ in _MADE_BY_THE_ENGINE


def _is_ours(item: Any) -> bool:
    return str(getattr(item, "__module__", "")).startswith("msengine")


def exported() -> Iterator[tuple[str, str, Any]]:
    """The module, name and value of everything public."""
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            yield module.__name__, name, getattr(module, name)
        if module.__name__ == "msengine" and "History" not in module.__all__:
            yield "msengine", "Fit.history", History


def _members(name: str, cls: type) -> Iterator[Entry]:
    """Methods and properties, without those that a public base class describes."""
    public = [item for *_, item in exported() if inspect.isclass(item) and item is not cls]
    described = [base for base in cls.__mro__ if base in public]
    found: dict[str, Any] = {}
    for base in filter(_is_ours, reversed(cls.__mro__)):
        found |= vars(base)
    for key, member in sorted(found.items()):
        member = getattr(member, "__func__", member)
        is_member = inspect.isfunction(member) or isinstance(member, property | cached_property)
        inherited = any(hasattr(base, key) for base in described)
        if is_member and not inherited and not key.startswith(("_", "model_")):
            yield Entry(f"{name}.{key}", member, cls)


def _is_described(item: Any) -> bool:
    return _is_ours(item) and (inspect.isclass(item) or inspect.isfunction(item))


def _with_members(name: str, item: Any) -> list[Entry]:
    return [Entry(name, item), *(_members(name, item) if inspect.isclass(item) else ())]


def entries() -> Iterator[Entry]:
    """Everything that should have a docstring, under the first of its names."""
    seen = set()
    for module, name, item in exported():
        if _is_described(item) and item not in seen:
            seen.add(item)
            yield from _with_members(f"{module}.{name}", item)


def _signature(entry: Entry) -> str:
    if (parameters := entry.parameters) is None:
        return ""
    plain = [p.replace(annotation=p.empty) for p in parameters]
    # A default's address in memory would change the page at every run.
    text = re.sub(r"<[^<>]*>", "...", str(inspect.Signature(plain)))
    return f"`{entry.name.rpartition('.')[2]}{text}`"


def _prose(text: str) -> str:
    """Markdown from a docstring's text, with its doctests fenced."""
    blocks = []
    for block in text.split("\n\n"):
        words, prompt, code = block.partition(">>> ")
        blocks += [words.rstrip().replace("``", "`")] * bool(words.strip())
        blocks += [f"```pycon\n{prompt}{code}\n```"] * bool(prompt)
    return "\n\n".join(blocks).replace("\n```\n\n```pycon\n", "\n\n")


def _items(text: str) -> str:
    items = []
    for item in re.split(r"\n+(?=\S)", text.strip()):
        head, _, body = item.partition("\n")
        name, _, kind = head.partition(" : ")
        about = textwrap.indent(_prose(textwrap.dedent(body)), "  ").strip()
        items.append(f"- `{name}`" + f" {kind}" * bool(kind) + f": {about}" * bool(about))
    return "\n".join(items)


def _describe(entry: Entry, first_with: dict[str, str]) -> Iterator[str]:
    """`first_with` has the lists given so far, so that shared ones are given once."""
    yield f"{'####' if entry.owner else '###'} `{entry.name}`"
    yield _signature(entry)
    for title, text in entry.sections.items():
        is_long_list = title.endswith("Parameters") and text.count("\n") > 8
        if is_long_list and (first := first_with.setdefault(text, entry.name)) != entry.name:
            yield f"**{title}** as for `{first}`."
            continue
        yield f"**{title}**" * bool(title)
        yield _items(text) if title in _LISTS else _prose(text)


def api() -> str:
    blocks, first_with, names = [_OPENING.strip()], dict[str, str](), dict[int, str]()
    blocks.append(" | ".join(f"[`{name}`](#{name.replace('.', '')})" for name in MODULES))
    for module in MODULES:
        blocks += [f"## `{module}`", _prose(inspect.getdoc(importlib.import_module(module)) or "")]
        own = [(name, item) for home, name, item in exported() if home == module]
        if others := [f"`{name}`" for name, item in own if not _is_described(item)]:
            blocks.append(f"Types and other values: {', '.join(others)}.")
        for name, item in own:
            if not _is_described(item):
                continue
            full = f"{module}.{name}"
            if (first := names.setdefault(id(item), full)) != full:
                blocks += [f"### `{full}`", f"The same as `{first}`."]
                continue
            for entry in _with_members(full, item):
                blocks += _describe(entry, first_with)
    return "\n\n".join(filter(None, blocks)) + "\n"


def gaps(entry: Entry) -> list[str]:
    """What a docstring lacks. A method may rely on the example of its class."""
    if not entry.doc:
        return ["a docstring"]
    if (parameters := entry.parameters) is None:
        return []
    listed = "\n".join(entry.sections.get(title, "") for title in _LISTS[:3])
    heads = re.findall(r"\w+", " ".join(re.findall(r"^\S[^:\n]*", listed, re.MULTILINE)))
    missing = [p.name for p in parameters if p.name not in heads and p.kind is not p.VAR_KEYWORD]
    about_owner = Entry("", entry.owner).doc if entry.owner else ""
    has_example = ">>>" in entry.doc + about_owner or getattr(entry.owner, "_is_protocol", False)
    return [f"parameters ({', '.join(missing)})"] * bool(missing) + ["an example"] * (
        not has_example
    )


if __name__ == "__main__":
    for each in entries():
        if lacking := gaps(each):
            print(f"{each.name} lacks {' and '.join(lacking)}")
