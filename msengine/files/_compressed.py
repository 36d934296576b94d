"""Unpacking gzip, bzip2, xz and zip files."""

import bz2
import gzip
import lzma
import re
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, Any

from msengine._errors import DataError
from msengine._text import listing

MOST_UNPACKED_BYTES = 1_000_000_000

# Known by their first bytes: R compresses under its own endings, and browsers unpack downloads.
_STREAMS: dict[bytes, Callable[[Path], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_ENDING = re.compile(r"\.(gz|bz2|xz)$", re.IGNORECASE)
# zipfile raises RuntimeError for a password, or a method that it lacks.
_DAMAGE = (
    OSError,
    EOFError,
    ValueError,
    RuntimeError,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
)


@contextmanager
def unpacked(path: Path, head: bytes, endings: Collection[str]) -> Iterator[Path]:
    """The file itself, or its content in a private folder. `endings` are those of data files."""
    opener = next((open_ for mark, open_ in _STREAMS.items() if re.match(mark, head)), None)
    if opener is None and path.suffix.lower() != ".zip":
        yield path
        return
    with ExitStack() as stack:
        try:
            if opener:
                name, stream = _ENDING.sub("", path.name), stack.enter_context(opener(path))
            else:
                archive = stack.enter_context(zipfile.ZipFile(path))
                name = _data_member(path, archive.namelist(), endings)
                stream = stack.enter_context(archive.open(name))
            if name.lower().endswith((".tar", ".tgz")):
                raise DataError(
                    f"{path}: this is a tar archive. Unpack it, and name the data file."
                )
            folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="msengine-"))
            content = Path(folder, "data" + PurePosixPath(name).suffix.replace("\\", ""))
            _copy(stream, content, path)
        except _DAMAGE as problem:
            raise DataError(
                f"{path}: cannot be unpacked ({str(problem)[:150]}). Copy it again, or unpack it."
            ) from None
        yield content


def _data_member(path: Path, names: list[str], endings: Collection[str]) -> str:
    files = [name for name in names if not re.search(r"/$|(^|/)(\.[^/]|__MACOSX/)", name)]
    tables = [name for name in files if name.lower().endswith((".csv", ".tsv", *endings))]
    candidates = tables or files
    if len(candidates) != 1:
        found = f"several files ({listing(candidates)})" if candidates else "no file"
        raise DataError(f"{path}: it holds {found}. Unpack it, and name the data file.")
    return candidates[0]


def _copy(stream: IO[bytes], target: Path, source: Path) -> None:
    with target.open("wb") as file:
        while chunk := stream.read(2**20):
            if file.tell() + len(chunk) > MOST_UNPACKED_BYTES:
                raise DataError(
                    f"{source}: it unpacks to more than {MOST_UNPACKED_BYTES:,} bytes, the limit. "
                    "Unpack it first, or save only the columns that are used."
                )
            file.write(chunk)
