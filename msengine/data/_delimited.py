"""Delimited text."""

import csv
import io
from collections.abc import Collection, Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path

from msengine._errors import DataError
from msengine._files import read_text
from msengine.data._grid import ROWS_SEARCHED_FOR_HEADER, RawTable, collect, header_score
from msengine.spec._data import FileSpec

_DELIMITERS = ",;\t|"


def read_delimited(path: Path, spec: FileSpec, wanted: Collection[str], every: bool) -> RawTable:
    remedy = "Save it as UTF-8 CSV, or name its code page, as in `data.encoding: cp1252`."
    lines = io.StringIO(read_text(path, DataError, remedy, spec.encoding), newline="")
    head = list(islice(lines, ROWS_SEARCHED_FOR_HEADER))
    delimiter, above = _find_header(head, spec.delimiter or _DELIMITERS, wanted, path)
    lines.seek(0)
    rows = _records(islice(lines, above, None), delimiter, above, path)
    _, header = next(rows)
    titles = sum(1 for line in head[:above] if line.strip())
    table = collect(str(path), header, rows, None if every else wanted, titles)
    table.delimiter = delimiter
    return table


def _find_header(
    head: list[str], delimiters: str, wanted: Collection[str], path: Path
) -> tuple[str, int]:
    best, best_score = None, (0, 0)
    for position, line in enumerate(head):
        for delimiter in delimiters:
            with suppress(csv.Error, ValueError):
                cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
                if (score := header_score(cells, wanted)) > best_score:
                    best, best_score = (delimiter, position), score
        if wanted and best_score[0] == len(wanted):
            break
    if best is None:
        raise DataError(f"{path}: the file is empty. It needs a header and rows of data.")
    return best


def _records(
    lines: Iterator[str], delimiter: str, above: int, path: Path
) -> Iterator[tuple[int, list[str]]]:
    """Each record with the line it starts on."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    number = above + 1
    try:
        for cells in reader:
            yield number, cells
            number = above + reader.line_num + 1
    except csv.Error as problem:
        raise DataError(
            f"{path}, row {number}: cannot be split into fields ({problem}). "
            "Look for a quotation mark that is not closed, or text after a closing one."
        ) from None
