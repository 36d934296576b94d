"""The tables that `msengine analytic` prints."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from msengine.report._csv import long_table
from msengine.report._summary import TextTable
from msengine.trial.planning._analytic import Analytic

# By variable: its heading and format.
_COLUMNS = {
    "arm": ("Arm", ""),
    "endpoint": ("Analysis", ""),
    "alpha": ("Alpha", ".4g"),
    "look": ("Look", ""),
    "time": ("Time", ".4g"),
    "patients": ("Patients", ",.0f"),
    "events": ("Events", ",.1f"),
    "critical_z": ("Critical z", ".3f"),
    "nominal_p": ("Nominal p", ".3g"),
    "hazard_ratio_at_bound": ("HR at bound", ".3f"),
    "futility_z": ("Futility z", ".3f"),
    "cumulative_power": ("Cumulative power", ".1%"),
    "average_hazard_ratio": ("Average hazard ratio", ".3f"),
    "decision_events": ("Mean events at decision", ",.1f"),
    "decision_time": ("Mean time to decision", ".4g"),
    "estimate": ("Power", ".1%"),
}


def analytic_tables(result: Analytic) -> Iterator[TextTable]:
    yield _table("Expected looks", result.looks, "critical_z")
    if result.boundaries.sizes["level"] > 1 or not all(
        a.alpha for a in result.spec.analyses.values()
    ):
        yield _table("At each alpha that can be passed on", result.boundaries, "critical_z")
    power = result.power_table.assign(average_hazard_ratio=result.average_hazard_ratio)
    yield _table("Analytic power, each at its own alpha", power, "estimate")


def _table(title: str, values: xr.Dataset, required: str) -> TextTable:
    """Without the rows that lack `required`, or empty columns."""
    frame = long_table(values).dropna(subset=required).replace(np.inf, np.nan)
    frame = frame[[name for name in _COLUMNS if name in frame]].dropna(axis=1, how="all")
    rows = [
        [
            "" if empty else format(value, _COLUMNS[name][1])
            for name, value, empty in zip(frame, row, gaps, strict=True)
        ]
        for row, gaps in zip(frame.itertuples(index=False), frame.isna().to_numpy(), strict=True)
    ]
    numeric = len(set(frame) - {"arm", "endpoint"})
    return TextTable(title, [_COLUMNS[str(name)][0] for name in frame], rows, numeric)
