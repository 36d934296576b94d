"""Choosing the reader for a file or a frame."""

import os
import warnings
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import pandas as pd

from msengine._errors import DataError, MsengineError
from msengine._files import as_on_disk, read_bytes
from msengine._text import label, missing_extra
from msengine.files._compressed import unpacked
from msengine.files._delimited import read_delimited
from msengine.files._excel import read_excel
from msengine.files._grid import RawTable, Request, from_frame
from msengine.files._parquet import read_parquet
from msengine.files._r import read_r
from msengine.files._sas_and_stata import read_sas_or_stata
from msengine.files._table import Table
from msengine.spec._data import FileSpec

_FORMATS: dict[str, tuple[str, Callable[[Path, Request], RawTable]]] = {
    **dict.fromkeys((".xlsx", ".xlsm", ".xls"), ("Excel", read_excel)),
    ".sas7bdat": ("SAS", read_sas_or_stata),
    ".xpt": ("SAS transport", read_sas_or_stata),
    ".dta": ("Stata", read_sas_or_stata),
    **dict.fromkeys((".parquet", ".pq"), ("Parquet", read_parquet)),
    **dict.fromkeys((".rds", ".rdata", ".rda"), ("R data", read_r)),
}


def read_table(data: Any, spec: FileSpec, wanted: Collection[str], every: bool = False) -> Table:
    """Read a path or a frame. Unless `every` is set, only `wanted` columns need be kept."""
    if isinstance(data, str | os.PathLike):
        raw = _read_path(Request(as_on_disk(Path(data)), spec, wanted, every))
    elif isinstance(data, pd.DataFrame):
        raw = from_frame("the data frame", data, data.index)
    elif type(data).__module__.partition(".")[0] == "polars" and hasattr(data, "lazy"):
        raw = _from_polars(data.lazy(), Request(Path(), spec, wanted, every))
    else:
        raise DataError(
            f"data must be a pandas or polars frame or a path, not {type(data).__name__}."
        )
    if len(raw.row_labels) == 0:
        raise DataError(f"{raw.name}: there are no rows of data.")
    return Table(raw, spec)


def _read_path(request: Request) -> RawTable:
    if os.path.isdir(request.source):  # noqa: PTH112 (Path.is_dir raises for a name too long)
        return _read_binary(request.source, request, ".parquet")
    with unpacked(request.source, read_bytes(request.source, DataError, 10), _FORMATS) as path:
        if path.suffix.lower() in _FORMATS:
            return _read_binary(path, request, path.suffix.lower())
        return read_delimited(path, request)


def _read_binary(path: Path, request: Request, suffix: str) -> RawTable:
    kind, read = _FORMATS[suffix]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and other things that hold no data
            return read(path, request)
    except ImportError:
        raise DataError(f"{request.source}: {missing_extra(f'reading {kind}', 'files')}") from None
    except MsengineError:
        raise
    except Exception as problem:  # each library has its own errors for a damaged file
        raise DataError(
            f"{request.source}: cannot be read as {kind} ({str(problem)[:150]}). Export it again, "
            "give it the ending of what it is, or set `data.encoding`."
        ) from None


def _from_polars(query: Any, request: Request) -> RawTable:
    """Column by column, since polars's own conversion needs pyarrow."""
    import polars

    headers, columns = query.collect_schema().names(), {}
    positions = request.positions(headers) or range(len(headers))[:1]  # one, to count the rows
    for column in query.select([polars.nth(at) for at in positions]).collect().get_columns():
        columns[column.name] = column.to_numpy()
        if isinstance(column.dtype, polars.Enum):
            order = column.dtype.categories.to_list()
            columns[column.name] = pd.Categorical(columns[column.name], order)
    frame = pd.DataFrame(columns)
    raw = from_frame("the data frame", frame, frame.index)
    raw.headers = [label(header) for header in headers]
    return raw
