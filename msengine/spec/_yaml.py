"""YAML to plain data with line numbers. No tag is ever acted on, so a spec cannot run code."""

from pathlib import Path
from typing import Any

import yaml

from msengine._errors import SpecError
from msengine._files import read_text
from msengine.spec._source import KeyPath, Source

MOST_CHARACTERS = 1_000_000
MOST_VALUES = 100_000
DEEPEST_NESTING = 20

_NULLS = {"", "~", "null", "Null", "NULL"}
_PLAIN_TAGS = {f"tag:yaml.org,2002:{name}" for name in ("str", "seq", "map", "int", "float")}
_Loader = getattr(yaml, "CBaseLoader", yaml.BaseLoader)


def read_yaml(path: Path) -> tuple[Any, Source]:
    return parse_yaml(read_text(path, SpecError, "Save the spec as UTF-8 text."), path)


def is_trial_spec(path: Path) -> bool:
    content = read_yaml(path)[0]
    return isinstance(content, dict) and ("arms" in content or "analyses" in content)


def parse_yaml(text: str, path: Path) -> tuple[Any, Source]:
    if len(text) > MOST_CHARACTERS:
        raise SpecError(f"{path}: a spec has at most {MOST_CHARACTERS:,} characters. Is it one?")
    # Word processors and web pages leave no-break spaces, which YAML would take as letters.
    text = text.replace("\N{NO-BREAK SPACE}", " ")
    try:
        _refuse_deep_nesting(text, path)
        root = yaml.compose(text, Loader=yaml.BaseLoader)
    except yaml.YAMLError as problem:
        raise _syntax_error(problem, text, path) from None
    if root is None:
        raise SpecError(f"{path}: the spec is empty. `msengine example` writes one to start from.")
    builder = _Builder(Source(path))
    return builder.build(root, ()), builder.source


def _refuse_deep_nesting(text: str, path: Path) -> None:
    depth = 0
    for count, event in enumerate(yaml.parse(text, Loader=_Loader)):
        depth += isinstance(event, yaml.CollectionStartEvent)
        depth -= isinstance(event, yaml.CollectionEndEvent)
        if depth > DEEPEST_NESTING or count > 2 * MOST_VALUES:
            raise SpecError(f"{path}: {_TOO_LARGE}")


_TOO_LARGE = (
    f"a spec has at most {MOST_VALUES:,} values, nested {DEEPEST_NESTING} deep. "
    "Look for an alias that repeats or contains itself."
)


def _syntax_error(problem: yaml.YAMLError, text: str, path: Path) -> SpecError:
    mark = getattr(problem, "problem_mark", None)
    lines = text.splitlines()
    place, remedy = "", "Check indentation, colons and brackets; quote text that has ':' or '#'."
    if mark is not None:
        place = f", line {min(mark.line + 1, len(lines))}"
        line = lines[min(mark.line, len(lines) - 1)]
        if "\t" in line:
            remedy = "Use spaces, not tabs."
        elif "\\" in line:
            remedy = "Write a path with backslashes without double quotes."
        elif "`" in line:
            remedy = "Put a formula that starts with a backtick in quotes."
    reason = getattr(problem, "problem", None) or getattr(problem, "reason", "unreadable")
    return SpecError(f"{path}{place}: this is not valid YAML ({reason}). {remedy}")


class _Builder:
    def __init__(self, source: Source) -> None:
        self.source = source
        self.values = 0

    def build(self, node: yaml.Node, key: KeyPath) -> Any:
        self.values += 1
        self.source.lines.setdefault(key, node.start_mark.line + 1)
        if self.values > MOST_VALUES or len(key) > DEEPEST_NESTING:
            raise self.source.error(key[:1], _TOO_LARGE)
        if node.tag not in _PLAIN_TAGS:
            raise self.source.error(key, f"the tag '{node.tag}' is not allowed. Remove it.")
        if isinstance(node, yaml.MappingNode):
            return self._mapping(node, key)
        if isinstance(node, yaml.SequenceNode):
            return [self.build(item, (*key, index)) for index, item in enumerate(node.value)]
        return node.value if getattr(node, "style", None) else _plain_scalar(node.value)

    def _mapping(self, node: yaml.MappingNode, key: KeyPath) -> dict[str, Any]:
        content: dict[str, Any] = {}
        for name_node, value_node in node.value:
            if not isinstance(name_node, yaml.ScalarNode):
                raise self.source.error(key, "a key must be plain text. Put it in quotes.")
            name, line = name_node.value, name_node.start_mark.line + 1
            first = self.source.lines.get((*key, name))
            self.source.lines[(*key, name)] = line
            if name in content:
                raise self.source.error((*key, name), f"already given on line {first}. Keep one.")
            content[name] = self.build(value_node, (*key, name))
        merged = content.pop("<<", [])
        for defaults in merged if isinstance(merged, list) else [merged]:
            if not isinstance(defaults, dict):
                raise self.source.error((*key, "<<"), "only keys and values can be merged.")
            content = defaults | content
        return content


def _plain_scalar(text: str) -> str | float | None:
    """A number only where that loses nothing: `no`, `007` and `1e-3` wait for their key's type."""
    if text in _NULLS:
        return None
    for kind in (int, float):
        try:
            if repr(number := kind(text)) == text:
                return number
        except ValueError:
            continue
    return text
