"""Choosing the reader for a file or a frame."""

import os
from collections.abc import Collection
from pathlib import Path
from typing import Any

import pandas as pd

from msengine._errors import DataError
from msengine.data._binary import BINARY_FORMATS, read_binary
from msengine.data._delimited import read_delimited
from msengine.data._grid import RawTable, from_frame
from msengine.spec._data import FileSpec


def read_raw(data: Any, spec: FileSpec, wanted: Collection[str], every: bool = False) -> RawTable:
    """Read a path or a frame. Unless `every` is set, only `wanted` columns need be kept."""
    if isinstance(data, str | os.PathLike):
        path = Path(data)
        read = read_binary if path.suffix.lower() in BINARY_FORMATS else read_delimited
        raw = read(path, spec, wanted, every)
    elif isinstance(data, pd.DataFrame):
        raw = from_frame("the data frame", data, data.index)
    elif type(data).__module__.partition(".")[0] == "polars" and hasattr(data, "lazy"):
        frame = _from_polars(data.lazy().collect())
        raw = from_frame("the data frame", frame, frame.index)
    else:
        raise DataError(
            f"data must be a pandas or polars frame or a path, not {type(data).__name__}."
        )
    if len(raw.row_labels) == 0:
        raise DataError(f"{raw.name}: there are no rows of data.")
    return raw


def _from_polars(frame: Any) -> pd.DataFrame:
    """Column by column, since polars's own conversion needs pyarrow."""
    columns = {}
    for column in frame.get_columns():
        columns[column.name] = column.to_numpy()
        if type(column.dtype).__name__ == "Enum":
            order = column.dtype.categories.to_list()
            columns[column.name] = pd.Categorical(columns[column.name], order)
    return pd.DataFrame(columns)
