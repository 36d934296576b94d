"""SAS and Stata files, with their value labels."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from msengine._errors import DataError
from msengine._files import as_on_disk
from msengine._notes import Note
from msengine._text import listing
from msengine.files._grid import UNDECODED, RawTable, Request, from_columns

ValueLabels = dict[str, dict[Any, str]]


def read_sas_or_stata(path: Path, request: Request) -> RawTable:
    import pyreadstat

    readers: dict[str, Callable[..., Any]] = {
        ".sas7bdat": pyreadstat.read_sas7bdat,
        ".xpt": pyreadstat.read_xport,
        ".dta": pyreadstat.read_dta,
    }
    reader = readers[path.suffix.lower()]

    def read(encoding: str | None) -> tuple[Any, Any, list[str]]:
        headers = reader(str(path), metadataonly=True, encoding=encoding)[1].column_names
        columns = [headers[at] for at in request.positions(headers) or [0]]  # one, to count rows
        return *reader(str(path), usecols=columns, encoding=encoding), headers

    (frame, meta, headers), undecoded = _in_any_encoding(read, request)
    notes: list[Note] = []
    if path.suffix.lower() == ".dta":
        names = {c: _decoded(n, undecoded) for c, n in meta.variable_value_labels.items()}
    else:
        names = _from_catalog(meta.original_variable_types, request, notes)
    if undecoded:
        for column in frame.select_dtypes(exclude="number"):
            frame[column] = frame[column].map(_as_utf8)
    raw = from_columns(str(request.source), frame, headers)
    raw.apply_value_labels({column: named for column, named in names.items() if column in frame})
    if raw.codes is not None and not raw.codes.empty:
        notes.append(Note(f"The codes in {listing(raw.codes)} are read as their value labels."))
    raw.notes, raw.sas_dates = notes, True
    raw.undecoded = undecoded or any(UNDECODED in t for n in names.values() for t in n.values())
    return raw


def _in_any_encoding(read: Callable[[str | None], Any], request: Request) -> tuple[Any, bool]:
    """What `read` gives, and whether its text is undecoded: one character for each byte."""
    import pyreadstat

    try:
        return read(request.spec.encoding), False
    except (UnicodeDecodeError, pyreadstat.ReadstatError):
        if request.spec.encoding:
            raise
        return read("iso-8859-1"), True


def _as_utf8(value: Any) -> Any:
    return value.encode("latin-1").decode(errors="replace") if isinstance(value, str) else value


def _decoded(named: dict[Any, str], undecoded: bool) -> dict[Any, str]:
    return {_as_utf8(code): _as_utf8(text) for code, text in named.items()} if undecoded else named


def _from_catalog(
    formats: dict[str, str | None], request: Request, notes: list[Note]
) -> ValueLabels:
    """SAS keeps only a format's name with the column, and its labels in a file of their own."""
    import pyreadstat

    used = {column: _format_name(name) for column, name in formats.items() if name}
    if not used or (catalog := _find_catalog(request)) is None:
        return {}
    try:
        (_, meta), undecoded = _in_any_encoding(
            lambda encoding: pyreadstat.read_sas7bcat(str(catalog), encoding=encoding), request
        )
    except Exception as problem:  # older releases do not export the errors that they raise
        text = f"{catalog}: cannot be read as a SAS catalog ({str(problem)[:150]})"
        if request.spec.catalog:
            raise DataError(f"{text}. Check `data.catalog`.") from None
        notes.append(Note(f"{text}, so coded columns stay numbers. Check `data.catalog`.", True))
        return {}
    known = {_format_name(name): _decoded(n, undecoded) for name, n in meta.value_labels.items()}
    return {column: known[name] for column, name in used.items() if name in known}


def _format_name(written: str) -> str:
    """Without the width, as in ARMF8.; a name itself cannot end in a digit."""
    return written.strip().rstrip("0123456789.").upper()


def _find_catalog(request: Request) -> Path | None:
    folder, stem = request.source.parent, request.source.name.partition(".")[0]
    if request.spec.catalog:
        return as_on_disk(folder / request.spec.catalog.replace("\\", "/"))
    beside = {file.name.lower(): file for file in folder.glob("*.[sS][aA][sS]7[bB][cC][aA][tT]")}
    return beside.get(f"{stem.lower()}.sas7bcat") or beside.get("formats.sas7bcat")
