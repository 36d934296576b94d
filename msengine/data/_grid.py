"""Finding the table in rows of cells: below any title, without blank rows, with row numbers."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd

from msengine._errors import DataError
from msengine._notes import Note
from msengine._text import counted, label, listing
from msengine._types import Integers

ROWS_SEARCHED_FOR_HEADER = 200


@dataclass
class RawTable:
    """Cells as stored. `frame` may hold only the wanted ones of the `headers`."""

    name: str
    frame: pd.DataFrame
    headers: list[str]
    row_labels: Integers | pd.Index
    notes: list[Note] = field(default_factory=list)
    delimiter: str | None = None
    codes: pd.DataFrame | None = None  # the numbers behind columns of value labels


def from_frame(name: str, frame: pd.DataFrame, row_labels: Integers | pd.Index) -> RawTable:
    headers = [label(column) for column in frame.columns]
    return RawTable(name, frame.set_axis(headers, axis=1), headers, row_labels)


def header_key(name: object) -> str:
    """Headers match whatever their letter case and spacing."""
    return " ".join(label(name).replace("\N{ZERO WIDTH NO-BREAK SPACE}", "").split()).casefold()


def header_score(cells: Sequence[Any], wanted: Collection[str]) -> tuple[int, int]:
    """The header is the first row that names the most wanted columns, or else the widest."""
    names = {header_key(cell) for cell in cells} - {""}
    matched = len(names & {header_key(column) for column in wanted})
    return matched, len(names) if matched < 2 else 0


def collect(
    name: str,
    header: Sequence[Any],
    rows: Iterable[tuple[int, Sequence[Any]]],
    wanted: Collection[str] | None,
    rows_above: int,
) -> RawTable:
    """Gather the numbered `rows` below a header, keeping the wanted columns (None: all)."""
    headers = [label(cell) for cell in header]
    while headers and not headers[-1]:
        headers.pop()
    keys = None if wanted is None else {header_key(column) for column in wanted}
    kept = [at for at, text in enumerate(headers) if keys is None or header_key(text) in keys]
    pick, width = itemgetter(0, 0, *kept), len(headers)
    cells: list[Any] = []
    numbers: list[int] = []
    skipped: list[int] = []
    for number, row in rows:
        if len(row) != width or not (first := str(row[0])) or first[0] in " #":
            filled = [at for at, cell in enumerate(row) if str(cell).strip()]
            comment = filled == [0] and str(row[0]).lstrip().startswith("#") and width > 1
            if not filled or comment:
                skipped.append(number)
                continue
            if len(row) < width or filled[-1] >= len(header):
                raise DataError(
                    f"{name}, row {number}: {counted(len(row), 'field')} where the header has "
                    f"{width}. Complete or remove the row; quote values that hold the delimiter."
                )
        cells += pick(row)
        numbers.append(number)
    matrix = np.array(cells, dtype=object).reshape(len(numbers), len(kept) + 2)[:, 2:]
    frame = pd.DataFrame(matrix, columns=[headers[at] for at in kept], dtype=object)
    notes = []
    if rows_above:
        text = f"{counted(rows_above, 'row')} above the header of {name} skipped."
        notes.append(Note(text, rule="title_rows", count=rows_above))
    if skipped := [number for number in skipped if numbers and number < numbers[-1]]:
        text = f"{counted(len(skipped), 'blank or comment row')} skipped ({listing(skipped)})."
        notes.append(Note(text, rule="blank_rows", count=len(skipped)))
    return RawTable(name, frame, headers, np.array(numbers, dtype=np.int64), notes)
