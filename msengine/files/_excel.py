"""Excel workbooks. Of the sheets that do not hold the data, only the first rows are read."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import partial
from itertools import takewhile
from pathlib import Path
from typing import Any

from msengine._errors import DataError
from msengine._notes import Note
from msengine._text import counted, label
from msengine.files._grid import (
    ROWS_SEARCHED_FOR_HEADER,
    RawTable,
    Request,
    choose_table,
    collect,
    header_score,
)

Rows = dict[int, dict[int, Any]]  # the filled cells, by row and column from 1
Merge = tuple[int, int, int, int]  # left, top, right and bottom, all included
Sheet = Callable[[int], tuple[Rows, list[Merge]]]  # reads up to a row

_EVERY_ROW = 2**31


def read_excel(path: Path, request: Request) -> RawTable:
    notes = []
    old_format = path.suffix.lower() == ".xls"
    with _open_xls(path, request.spec.encoding) if old_format else _open_xlsx(path) as sheets:
        scores = dict.fromkeys(sheets, (0, 0))
        for name in sheets if request.spec.sheet is None and len(sheets) > 1 else ():
            try:
                scores[name] = _find_header(sheets[name](ROWS_SEARCHED_FOR_HEADER)[0], request)[0]
            except Exception:  # each library has its own errors for a damaged sheet
                text = f"The sheet '{name}' of {request.source} is damaged, and was not searched."
                notes.append(Note(f"{text} Name the data's sheet in `data.sheet`.", warning=True))
        name = choose_table(scores, request, "sheet")
        rows, merges = sheets[name](_EVERY_ROW)
    raw = _table(f"{request.source}, sheet '{name}'", rows, merges, request)
    raw.notes += notes
    return raw


def _table(name: str, rows: Rows, merges: list[Merge], request: Request) -> RawTable:
    # In a header of two rows, a name merged over both belongs to each.
    head = {at: dict(row) for at, row in rows.items() if at <= ROWS_SEARCHED_FOR_HEADER}
    _fill(head, [(left, top, left, bottom) for left, top, _, bottom in merges])
    score, header_row = _find_header(head, request)
    if not any(score):
        raise DataError(f"{name}: it is empty. It needs a header and rows of data.")
    columns = range(1, max(head[header_row]) + 1)
    filled = _fill(rows, [merge for merge in merges if merge[1] > header_row])
    numbered = (
        (at, [rows[at].get(column, "") for column in columns] if at in rows else [])
        for at in range(header_row + 1, max(rows) + 1)
    )
    header = [head[header_row].get(column, "") for column in columns]
    raw = collect(name, header, numbered, request, sum(at < header_row for at in rows))
    used = {at + 1 for at in request.positions(header)}
    if count := sum(column in used for column in filled):
        text = f"{counted(count, 'cell')} took the value of the merged cell that covers them."
        raw.notes.append(Note(text, rule="merged_cells", count=count))
    return raw


def _find_header(rows: Rows, request: Request) -> tuple[tuple[int, int], int]:
    scored = ((header_score([*row.values()], request.wanted), -at) for at, row in rows.items())
    score, position = max(scored, default=((0, 0), 0))
    return score, -position


def _fill(rows: Rows, merges: list[Merge]) -> list[int]:
    """Spread each merged cell's value, and return the column of every cell that took one.

    A row with nothing of its own stays blank: it is the row above, made taller.
    """
    filled, last = [], max(rows, default=0)
    for left, top, right, bottom in merges:
        value = rows.get(top, {}).get(left)
        if value is None or (left == 1 < right and str(value).startswith("#")):  # a comment row
            continue
        for at in filter(rows.__contains__, range(top, min(bottom, last) + 1)):
            for column in range(left, right + 1):
                if column not in rows[at]:
                    rows[at][column] = value
                    filled.append(column)
    return filled


def _is_filled(value: Any) -> bool:
    return value is not None and (not isinstance(value, str) or bool(label(value)))


@contextmanager
def _open_xlsx(path: Path) -> Iterator[dict[str, Sheet]]:
    """openpyxl's own loader opens every sheet, and when it streams it hides merged cells."""
    from openpyxl.reader.excel import ExcelReader
    from openpyxl.styles.stylesheet import apply_stylesheet
    from openpyxl.worksheet._reader import WorkSheetParser

    def read(member: str, last: int) -> tuple[Rows, list[Merge]]:
        book, rows = reader.wb, {}
        with reader.archive.open(member) as xml:
            formats = book.epoch, book._date_formats, book._timedelta_formats  # noqa: SLF001
            parser = WorkSheetParser(xml, reader.shared_strings, True, *formats)
            for at, cells in takewhile(lambda row: row[0] <= last, parser.parse()):
                if row := {c["column"]: c["value"] for c in cells if _is_filled(c["value"])}:
                    rows[at] = row
        merged = parser.merged_cells.mergeCell if parser.merged_cells else []
        return rows, [merge.bounds for merge in merged]

    with closing((reader := ExcelReader(path, data_only=True, keep_links=False)).archive):
        reader.read_manifest()
        reader.read_strings()
        reader.read_workbook()
        apply_stylesheet(reader.archive, reader.wb)
        yield {
            sheet.name: partial(read, link.target)
            for sheet, link in reader.parser.find_sheets()
            if link.Type.endswith("/worksheet")
        }


@contextmanager
def _open_xls(path: Path, encoding: str | None) -> Iterator[dict[str, Sheet]]:
    import xlrd

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE and 1 <= cell.value < 2_950_000:  # the years to 9999
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        whole = isinstance(cell.value, float) and cell.value.is_integer()
        return int(cell.value) if whole else cell.value

    def read(name: str, last: int) -> tuple[Rows, list[Merge]]:
        sheet, rows = book.sheet_by_name(name), {}
        for at in range(min(sheet.nrows, last)):
            cells = enumerate(sheet.row(at), 1)
            if row := {column: value(cell) for column, cell in cells if _is_filled(cell.value)}:
                rows[at + 1] = row
        merged = sheet.merged_cells
        return rows, [(left + 1, top + 1, right, bottom) for top, bottom, left, right in merged]

    options = {"on_demand": True, "formatting_info": True, "ragged_rows": True}
    with xlrd.open_workbook(path, encoding_override=encoding, **options) as book:
        yield {name: partial(read, name) for name in book.sheet_names()}
