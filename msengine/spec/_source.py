"""Where a spec came from, so that an error can point at a key and its line."""

from dataclasses import dataclass, field
from pathlib import Path

from msengine._errors import SpecError
from msengine._files import as_on_disk

KeyPath = tuple[str | int, ...]


@dataclass(frozen=True)
class Source:
    file: Path | None = None
    lines: dict[KeyPath, int] = field(default_factory=dict)

    def locate(self, key: KeyPath) -> str:
        known = [key[:depth] for depth in range(len(key) + 1) if key[:depth] in self.lines]
        parts = [str(self.file or "spec")]
        if known:
            parts.append(f"line {self.lines[known[-1]]}")
        if key:
            parts.append("key '" + ".".join(str(part) for part in key) + "'")
        return ", ".join(parts)

    def error(self, key: KeyPath, message: str) -> SpecError:
        return SpecError(f"{self.locate(key)}: {message}")

    def resolve(self, path: str) -> Path:
        """A path written in the spec: relative to the spec's file, with either kind of slash."""
        written = Path(path.replace("\\", "/"))
        if written.parts[:1] == ("~",):
            return as_on_disk(written.expanduser())
        return as_on_disk(self.file.parent / written if self.file else written)
