"""Choosing the reader for a file or a frame."""

import os
from collections.abc import Collection
from pathlib import Path
from typing import Any

import pandas as pd

from msengine._errors import DataError
from msengine._text import label
from msengine.data._delimited import read_delimited
from msengine.data._grid import RawTable
from msengine.spec._data import FileSpec


def read_raw(data: Any, spec: FileSpec, wanted: Collection[str], every: bool = False) -> RawTable:
    """Read a path or a frame. Unless `every` is set, only `wanted` columns need be kept."""
    if isinstance(data, str | os.PathLike):
        raw = read_delimited(Path(data), spec, wanted, every)
    elif isinstance(data, pd.DataFrame):
        headers = [label(column) for column in data.columns]
        raw = RawTable("the data frame", data.set_axis(headers, axis=1), headers, data.index)
    else:
        raise DataError(f"data must be a DataFrame or a path, not {type(data).__name__}.")
    if len(raw.row_labels) == 0:
        raise DataError(f"{raw.name}: there are no rows of data.")
    return raw
