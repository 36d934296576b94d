"""Excel, SAS, Stata and Parquet files."""

import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from msengine._errors import DataError, MsengineError
from msengine._text import label, listing, missing_extra, suggestion
from msengine.data._grid import (
    ROWS_SEARCHED_FOR_HEADER,
    RawTable,
    collect,
    from_frame,
    header_score,
)
from msengine.spec._data import FileSpec

Sheets = dict[str, list[list[Any]]]

BINARY_FORMATS = {
    **dict.fromkeys((".xlsx", ".xlsm", ".xls"), "Excel"),
    **{".sas7bdat": "SAS", ".xpt": "SAS transport", ".dta": "Stata"},
    **dict.fromkeys((".parquet", ".pq"), "Parquet"),
}


def read_binary(path: Path, spec: FileSpec, wanted: Collection[str], every: bool) -> RawTable:
    kind = BINARY_FORMATS[path.suffix.lower()]
    if not path.is_file():
        raise DataError(f"{path}: cannot be read (there is no such file). Check the path.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and other things that hold no data
            if kind == "Excel":
                return _read_sheet(path, dict(_sheets(path)), spec, wanted, every)
            if kind == "Parquet":
                import pyarrow.parquet

                frame = pyarrow.parquet.read_table(path).to_pandas(ignore_metadata=True)
                return from_frame(str(path), frame, np.arange(len(frame)) + 1)
            return _read_statistical(path, spec)
    except ImportError:
        raise DataError(f"{path}: {missing_extra(f'reading {kind}', 'files')}") from None
    except MsengineError:
        raise
    except Exception as problem:  # each library has its own errors for a damaged file
        raise DataError(
            f"{path}: cannot be read as {kind} ({str(problem)[:150]}). Export it again, give it "
            "the ending of what it is, or set `data.encoding`."
        ) from None


def _read_statistical(path: Path, spec: FileSpec) -> RawTable:
    """A column whose values all have labels is read as those, with its codes kept for statuses."""
    import pyreadstat

    readers: dict[str, Callable[..., Any]] = {
        ".sas7bdat": pyreadstat.read_sas7bdat,
        ".xpt": pyreadstat.read_xport,
        ".dta": pyreadstat.read_dta,
    }
    frame, meta = readers[path.suffix.lower()](str(path), encoding=spec.encoding)
    codes = {}
    for column, names in meta.variable_value_labels.items():
        if frame[column].dropna().isin(list(names)).all():
            codes[label(column)] = frame[column]
            order = list(
                dict.fromkeys(
                    names[code] for code in sorted(names, key=lambda c: (isinstance(c, str), c))
                )
            )
            frame[column] = pd.Categorical(frame[column].map(names), order)
    raw = from_frame(str(path), frame, np.arange(len(frame)) + 1)
    raw.codes = pd.DataFrame(codes)
    return raw


def _sheets(path: Path) -> Iterator[tuple[str, list[list[Any]]]]:
    """Each sheet's cells, with empty text for an empty one."""
    if path.suffix.lower() == ".xls":
        options = {"header": None, "dtype": object, "na_filter": False, "engine": "xlrd"}
        for name, frame in pd.read_excel(path, sheet_name=None, **options).items():
            yield name, frame.to_numpy().tolist()
        return
    import openpyxl

    with closing(openpyxl.load_workbook(path, read_only=True, data_only=True)) as book:
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs record too small a range
            yield (
                sheet.title,
                [
                    ["" if cell is None else cell for cell in row]
                    for row in sheet.iter_rows(values_only=True)
                ],
            )


def _read_sheet(
    path: Path, sheets: Sheets, spec: FileSpec, wanted: Collection[str], every: bool
) -> RawTable:
    def header(rows: list[list[Any]]) -> tuple[tuple[int, int], int]:
        scored = (
            (header_score(row, wanted), -at)
            for at, row in enumerate(rows[:ROWS_SEARCHED_FOR_HEADER])
        )
        score, position = max(scored, default=((0, 0), 0))
        return score, -position

    if spec.sheet is not None:
        names = [name for name in sheets if name.strip().casefold() == spec.sheet.casefold()]
        if not names:
            raise DataError(f"{path} has no sheet '{spec.sheet}'. {suggestion(spec.sheet, sheets)}")
    else:
        best = max(header(rows)[0] for rows in sheets.values())
        names = [name for name, rows in sheets.items() if header(rows)[0] == best]
    rows = sheets[names[0]]
    score, above = header(rows)
    if score == (0, 0):
        raise DataError(
            f"{path}, sheet '{names[0]}': it is empty. It needs a header and rows of data."
        )
    if len(names) > 1:
        raise DataError(
            f"{path}: the data could be on the sheets {listing(names)}. Choose with `data.sheet`."
        )
    width = max(map(len, rows))
    padded = [row + [""] * (width - len(row)) for row in rows]
    titles = sum(any(map(label, row)) for row in rows[:above])
    numbered = enumerate(padded[above + 1 :], above + 2)
    return collect(
        f"{path}, sheet '{names[0]}'", padded[above], numbered, None if every else wanted, titles
    )
