"""Results as long CSV tables."""

import re
from pathlib import Path

import pandas as pd
import xarray as xr

_NUMBER = re.compile(r"[+-]?\d+(\.\d*)?")


def long_table(result: xr.DataArray | xr.Dataset) -> pd.DataFrame:
    """One column per dimension, then `estimate` and whatever else the result holds."""
    dataset = result.to_dataset(name="estimate") if isinstance(result, xr.DataArray) else result
    order = max((item.dims for item in dataset.data_vars.values()), key=len)
    return dataset.reset_coords(drop=True).to_dataframe(dim_order=order).reset_index()


def write_csv(table: pd.DataFrame, path: Path) -> None:
    safe = table.copy()
    for column in table.columns:
        if table[column].dtype.kind not in "biuf":
            safe[column] = table[column].map({v: _as_text(v) for v in table[column].unique()})
    safe.columns = [_as_text(column) for column in table.columns]
    text = safe.to_csv(index=False, float_format="%.12g", lineterminator="\n")
    # Excel takes a file without a byte-order mark to be in the local code page.
    path.write_text(text, encoding="ascii" if text.isascii() else "utf-8-sig", newline="")


def _as_text(value: object) -> object:
    """A leading apostrophe keeps a spreadsheet from running a label as a formula."""
    if (
        isinstance(value, str)
        and value.lstrip()[:1] in tuple("=+-@")
        and not _NUMBER.fullmatch(value)
    ):
        return f"'{value}"
    return value
