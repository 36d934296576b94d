"""Small tables of text that sum up a trial simulation, for the terminal and for pages."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from msengine.plugin._wording import number
from msengine.report._csv import long_table
from msengine.report._summary import TextTable
from msengine.trial.design._cells import arm_sizes
from msengine.trial.patients._average_ratio import average_ratio
from msengine.trial.running._result import Simulation, run_of


def share(value: float, error: float | None = None) -> str:
    if np.isnan(value):
        return ""
    digits = 2 if value < 0.1 else 1
    return f"{value:.{digits}%}" + ("" if error is None else f" ({error:.2%})")


def _rows(table: xr.Dataset) -> Iterator[tuple[list[str], dict[str, Any]]]:
    """Each row with the cells that name its hypothesis."""
    for row in long_table(table).to_dict("records"):
        yield [row[key] for key in ("arm", "endpoint") if key in row], row


def _names(result: Simulation) -> list[str]:
    return ["Arm", "Analysis"] if "arm" in result.power.dims else ["Analysis"]


def power_table(result: Simulation, null: Simulation | None) -> TextTable:
    rows = [
        [
            *names,
            result.spec.analyses[row["endpoint"]].test.name,
            number(row["decision_time"]),
            share(row["estimate"], row["standard_error"]),
        ]
        for names, row in _rows(result.power_table)
    ]
    header, several = [*_names(result), "Test", "Mean time to decision", "Power"], len(rows) > 1
    for row in long_table(result.overall).to_dict("records") if several else ():
        rows.append(
            [
                row["rejected"].title(),
                *[""] * (len(header) - 2),
                share(row["estimate"], row["standard_error"]),
            ]
        )
    if null:
        header.append("Type I error")
        errors = [row for _, row in _rows(null.power_table)] + long_table(null.overall).to_dict(
            "records"
        )
        for cells, row in zip(rows, errors, strict=False):
            cells.append(share(row["estimate"], row["standard_error"]))
    title = f"Power in {result.spec.replicates:,} simulated trials (Monte Carlo error)"
    return TextTable(title, header, rows, 3 if null else 2)


def look_table(result: Simulation) -> TextTable:
    rows = [
        [
            *names,
            str(row["look"]),
            number(row["events"], 4),
            f"{number(row['time'])} ({number(row['time_p05'])} to {number(row['time_p95'])})",
            f"{row['patients']:,.0f}",
            f"{row['critical_z']:.3f}" if np.isfinite(row["critical_z"]) else "none",
            share(row["power"]),
            share(row["futility"]) if row["futility"] else "",
            number(row.get("hazard_ratio_median", np.nan)),
        ]
        for names, row in _rows(result.looks)
        if not np.isnan(row["time"])
    ]
    header = [
        "Look",
        "Events",
        "Time (90% of trials)",
        "Patients",
        "Critical z",
        "Success",
        "Futility",
        "Hazard ratio",
    ]
    names = _names(result)
    used = [at for at in range(len(names + header)) if any(row[at] for row in rows)]
    return TextTable(
        "Looks",
        [(names + header)[at] for at in used],
        [[row[at] for at in used] for row in rows],
        len(used) - len(names),
    )


def trial_length(result: Simulation) -> float:
    return float(result.looks["time_p95"].max())


def arm_table(result: Simulation) -> TextTable:
    """What each arm's hazards imply, within the length of the trial."""
    end, design = trial_length(result), run_of(result).design
    times = np.linspace(0, end, 201)
    survival, rows = result.survival(times), []
    for name, size in zip(design.arms, arm_sizes(result.spec), strict=True):
        curves = survival.sel(arm=name)
        medians = [
            number(np.interp(-0.5, -curve, times)) if curve[-1] <= 0.5 else f"over {number(end)}"
            for curve in curves.to_numpy().T
        ]
        rows.append([name, f"{size:,}", *medians])
    header = ["Arm", "Patients", *(f"Median {name}" for name in design.endpoints)]
    lost = {cell.arm: cell.dropout for cell in design.cells}
    if any(lost.values()):
        header.append(f"Dropout by {number(end)}")
        for row, rate in zip(rows, lost.values(), strict=True):
            row.append(f"{-np.expm1(-rate * end):.1%}")
    if len(design.endpoints) > 1:
        # A fitted model says nothing of the far tail, on which a correlation would depend.
        fitted = any(arm.model is not None for arm in result.spec.arms.values())
        found = None if fitted else result.correlation()
        if found is None or found["estimate"].isnull().any():
            found = result.correlation(horizon=end)
        until = f" up to {number(end)}" if np.isfinite(found.attrs["horizon"]) else ""
        header.append("Correlation of {} and {}".format(*found.attrs["endpoints"]) + until)
        for row, value in zip(rows, found["estimate"].to_numpy(), strict=True):
            row.append("" if np.isnan(value) else f"{value:.2f}")
    return TextTable("Arms", header, rows, len(header) - 1)


def ratio_table(result: Simulation) -> TextTable:
    """Each analysis's average hazard ratio, then those of the endpoints that none tests."""
    design, ends, rows = run_of(result).design, run_of(result).ends, []
    analysed = result.average_hazard_ratio.to_numpy().reshape(-1, len(ends))
    others, last = [e for e in design.endpoints if e not in design.analysed], max(ends.values())
    for arm, ratios in enumerate(analysed, 1):
        found = list(zip(ends, ends.values(), ratios, strict=True))
        for name in others:
            ratio = average_ratio(design, design.estimand(name), arm, last, result.spec.seed)
            found.append((f"{name} (not tested)", last, ratio))
        rows += [
            [design.arms[arm], name, number(end), "" if np.isnan(ratio) else f"{ratio:.3f}"]
            for name, end, ratio in found
        ]
    header = ["Arm", "Analysis", "Data cut at", "Average hazard ratio"]
    return TextTable(f"True effects against {design.arms[0]}", header, rows, 2)


def frame_table(title: str, table: Any) -> TextTable:
    """Any small data frame."""
    rows = [
        [number(v, 4) if isinstance(v, float) else str(v) for v in row]
        for row in table.astype(object).to_numpy()
    ]
    numeric = next(
        (at for at, kind in enumerate(table.dtypes[::-1]) if kind.kind not in "fi"), table.shape[1]
    )
    return TextTable(title, [str(name).replace("_", " ") for name in table.columns], rows, numeric)
