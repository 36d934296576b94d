"""Reading text files, and writing results so that a failure leaves earlier ones whole."""

import codecs
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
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


def read_text(
    path: Path, error: type[MsengineError], remedy: str, encoding: str | None = None
) -> str:
    """Decode by the file's byte-order mark, else by `encoding`, else as UTF-8."""
    try:
        content = path.read_bytes()
    except (OSError, ValueError) as problem:
        reason = getattr(problem, "strerror", None) or problem
        raise error(f"{path}: cannot be read ({reason}). Check the path.") from None
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    encoding = marked or encoding or _unmarked_encoding(content)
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
        for target in (directory / file.name for file in files):
            if target.exists():
                # Finds a folder in the way, or a file a spreadsheet has locked, before any move.
                target.open("ab").close()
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
