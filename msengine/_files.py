"""Reading text files, and writing results so that a failure leaves earlier ones whole."""

import codecs
import os
import shutil
import stat
import tempfile
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from msengine._errors import MsengineError

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def as_on_disk(path: Path) -> Path:
    """The path as the disk spells it: macOS writes an accent apart from its letter, others do not."""
    if str(path).isascii() or os.path.lexists(path):
        return path
    folder, name = as_on_disk(path.parent), unicodedata.normalize("NFC", path.name)
    with suppress(OSError, ValueError):
        alike = [p for p in folder.iterdir() if unicodedata.normalize("NFC", p.name) == name]
        if len(alike) == 1:
            return alike[0]
    return folder / path.name


def read_bytes(path: Path, error: type[MsengineError], most: int = -1) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(most)
    except (OSError, ValueError) as problem:
        reason = getattr(problem, "strerror", None) or problem
        raise error(f"{path}: cannot be read ({reason}). Check the path.") from None


def encoding_of(content: bytes, declared: str | None = None) -> str:
    """By the byte-order mark, else as declared, else UTF-8."""
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    return marked or declared or _unmarked_encoding(content)


def read_text(path: Path, error: type[MsengineError], remedy: str) -> str:
    content = read_bytes(as_on_disk(path), error)
    encoding = encoding_of(content)
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as problem:
        line = content.count(b"\n", 0, problem.start) + 1
        raise error(f"{path}, line {line}: this is not {encoding} text. {remedy}") from None
    if "\0" in text:
        raise error(f"{path}: this is not a text file. {remedy}")
    return text


def _unmarked_encoding(content: bytes) -> str:
    # Latin letters in UTF-16 have a zero in every other byte, which UTF-8 text never has.
    head = content[:64]
    if head[1::2].count(0) > len(head) // 4:
        return "utf-16-le"
    return "utf-16-be" if head[0::2].count(0) > len(head) // 4 else "utf-8"


@contextmanager
def staged(directory: Path) -> Iterator[Path]:
    """A scratch folder whose files move into `directory` once all of them are written."""
    scratch = None
    try:
        directory.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(prefix=".writing-", dir=directory))
        yield scratch
        files = sorted(scratch.iterdir())
        for file in files:
            if (target := directory / file.name).exists():
                # Finds a folder in the way, or a file a spreadsheet has locked, before any move.
                target.open("ab").close()
                _inherit_permissions(file, target)
        for file in files:
            file.replace(directory / file.name)
    except OSError as problem:
        raise MsengineError(
            f"{problem.filename or directory}: cannot be written ({problem.strerror}). "
            "Close it if it is open, or choose another place."
        ) from None
    finally:
        if scratch:
            shutil.rmtree(scratch, ignore_errors=True)


def _inherit_permissions(new: Path, old: Path) -> None:
    """Nobody may read the new file who could not read the one that it replaces."""
    before = old.stat()
    if hasattr(os, "chown"):
        for owner, group in ((-1, before.st_gid), (before.st_uid, -1)):
            with suppress(OSError):
                os.chown(new, owner, group)
    with suppress(OSError):  # some shared drives have no permissions to set
        shutil.copystat(old, new)  # access lists too
        if new.stat().st_gid != before.st_gid:
            new.chmod(stat.S_IMODE(before.st_mode) & ~stat.S_IRWXG)
        new.touch()
