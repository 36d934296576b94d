"""The files that the commands write."""

from pathlib import Path

from msengine._files import staged
from msengine.model._fitted import Fit
from msengine.report._csv import long_table, write_csv
from msengine.report._fit_figures import endpoints
from msengine.report._grid import table_times


def write_fit(fit: Fit, directory: Path) -> list[str]:
    """Write every result or none, and return the files' names."""
    times = table_times(fit)
    with staged(directory) as scratch:
        write_csv(long_table(fit.occupation(times)), scratch / "occupation.csv")
        write_csv(long_table(fit.cumulative_hazard(times)), scratch / "cumulative_hazard.csv")
        write_csv(fit.coefficients(), scratch / "coefficients.csv")
        if fit.endpoints:
            write_csv(long_table(fit.survival(times)), scratch / "survival.csv")
            endpoints(fit).savefig(scratch / "curves.png", dpi=130)
        names = sorted(file.name for file in scratch.iterdir())
    return names
