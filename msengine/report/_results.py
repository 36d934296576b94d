"""The files that the commands write."""

from pathlib import Path
from typing import Any

from msengine._files import staged
from msengine._types import Floats
from msengine.model._fitted import Fit
from msengine.model._question import Conditions
from msengine.report._csv import long_table, write_csv
from msengine.report._fit_figures import endpoints
from msengine.report._grid import table_times, with_bands

MODEL_FILE = "model.msengine"


def write_fit(fit: Fit, directory: Path, include_data: bool) -> list[str]:
    """Write every result or none, and return the files' names."""
    with staged(directory) as scratch:
        fit.save(scratch / MODEL_FILE, include_data)
        _write_curves(fit, scratch, table_times(fit), None, {})
        write_csv(fit.coefficients(), scratch / "coefficients.csv")
        if fit.endpoints:
            endpoints(fit).savefig(scratch / "curves.png", dpi=130)
        return sorted(file.name for file in scratch.iterdir())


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
        result = with_bands(fit, name, times, covariates, **conditions)
        write_csv(long_table(result), folder / f"{name}.csv")
