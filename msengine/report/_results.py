"""The files that the commands write."""

import os
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

from msengine._files import staged
from msengine._types import Floats
from msengine.model._fitted import Fit
from msengine.model._request import Conditions
from msengine.report._bands import has_bands, has_bands_for
from msengine.report._csv import long_table, write_csv
from msengine.report._fit_figures import endpoints
from msengine.report._fit_report import fit_report
from msengine.report._grid import table_times
from msengine.report._summary import summaries
from msengine.report._trial_report import trial_report
from msengine.trial.running._result import Simulation

MODEL_FILE, REPORT_FILE = "model.msengine", "report.html"


def write_report(result: Fit | Simulation, path: str | os.PathLike[str]) -> None:
    """Write a fit's or a simulation's report as one offline HTML file."""
    page = fit_report(result) if isinstance(result, Fit) else trial_report(result, result.null)
    with staged(Path(path).parent) as scratch:
        (scratch / Path(path).name).write_text(page, "utf-8")


def write_fit(fit: Fit, directory: Path, include_data: bool) -> list[str]:
    """Write every result or none, and return the files' names."""
    with staged(directory) as scratch:
        _write_curves(fit, scratch, table_times(fit), None, {})
        if fit.endpoints:
            write_csv(summaries(fit), scratch / "summaries.csv")
        _save(fit, scratch / MODEL_FILE, include_data)
        write_csv(fit.coefficients(), scratch / "coefficients.csv")
        curves = endpoints(fit) if fit.endpoints else None
        (scratch / REPORT_FILE).write_text(fit_report(fit, curves), "utf-8")
        if curves:
            curves.savefig(scratch / "curves.png", dpi=120)
        return sorted(file.name for file in scratch.iterdir())


def _save(fit: Fit, path: Path, include_data: bool) -> None:
    with warnings.catch_warnings():
        if not has_bands(fit):  # which has said so already
            warnings.filterwarnings("ignore", "the model file has no intervals")
        fit.save(path, include_data)


def write_predictions(
    fit: Fit, directory: Path, times: Floats, covariates: Any, conditions: Conditions
) -> list[str]:
    with staged(directory) as scratch:
        _write_curves(fit, scratch, times, covariates, conditions)
        return sorted(file.name for file in scratch.iterdir())


def _write_curves(
    fit: Fit, folder: Path, times: Floats, covariates: Any, conditions: Conditions
) -> None:
    for name in ("occupation", "survival") if fit.endpoints else ("occupation",):
        result = getattr(fit, name)(times, covariates, **conditions)
        if has_bands_for(fit, result.size):
            result = fit.interval(name, times, covariates, **conditions)[
                ["estimate", "lower", "upper"]
            ]
        write_csv(long_table(result), folder / f"{name}.csv")


def write_simulation(
    result: Simulation, null: Simulation | None, directory: Path, search: pd.DataFrame | None
) -> list[str]:
    tables = {
        "power": long_table(result.power_table),
        "overall": long_table(result.overall),
        "looks": long_table(result.looks).dropna(subset="time"),
        "replicates": long_table(result.replicates).dropna(subset="time"),
    }
    for name, table in {"power": null.power_table, "overall": null.overall}.items() if null else ():
        found = long_table(table)
        tables[name] = tables[name].assign(
            type_i_error=found["estimate"], type_i_standard_error=found["standard_error"]
        )
    if search is not None:
        tables["search"] = search
    with staged(directory) as scratch:
        (scratch / REPORT_FILE).write_text(trial_report(result, null), "utf-8")
        for name, frame in tables.items():
            write_csv(frame, scratch / f"{name}.csv")
        return sorted(file.name for file in scratch.iterdir())


def write_table(table: pd.DataFrame, path: Path) -> None:
    with staged(path.parent) as scratch:
        write_csv(table, scratch / path.name)
