"""The result of a trial simulation."""

import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from msengine._errors import MsengineError, MsengineWarning, NotFoundError
from msengine._notes import Note, notebook_html
from msengine._text import suggestion
from msengine._types import Floats
from msengine.estimate._results import current_versions
from msengine.history._arguments import read_times
from msengine.trial.design._visits import with_noise
from msengine.trial.patients._average_ratio import analysis_ratio
from msengine.trial.patients._export import trial_table
from msengine.trial.patients._truth import endpoint_correlation, true_hazard_ratio, true_survival
from msengine.trial.running._characteristics import look_table, share_table
from msengine.trial.running._engine import sample_again
from msengine.trial.running._run import Run, run_null


class Simulation:
    """Simulated trials, as `msengine.simulate` returns them.

    The `endpoint` dimension has an entry per analysis. A leading `arm` dimension appears where
    several arms are compared with the control. Every `standard_error` is a Monte Carlo error.
    """

    def __init__(self, run: Run) -> None:
        self.spec = run.spec
        self._run = run
        self._null: Simulation | None = None

    @property
    def power(self) -> xr.DataArray:
        """The share of trials that reject each hypothesis: ([arm,] endpoint)."""
        return self.power_table["estimate"].rename("power")

    @property
    def power_any(self) -> float:
        """The share of trials that reject at least one hypothesis."""
        return float(self.overall["estimate"].sel(rejected="any"))

    @property
    def power_all(self) -> float:
        """The share of trials that reject every hypothesis."""
        return float(self.overall["estimate"].sel(rejected="all"))

    @cached_property
    def power_table(self) -> xr.Dataset:
        """Power as `estimate`, `standard_error`, `lower` and `upper`, and the mean `decision_time`."""
        dimensions = ("arm", "endpoint")
        table = share_table(self._run.decisions.rejected_at > 0, dimensions, self._run.cluster)
        return self._labelled(
            table | {"decision_time": (dimensions, self._run.decisions.decided.mean(axis=0))}
        )

    @cached_property
    def overall(self) -> xr.Dataset:
        """The same for rejecting `any` and `all` of the hypotheses."""
        rejected = self._run.decisions.rejected_at > 0
        both = np.column_stack([rejected.any(axis=(1, 2)), rejected.all(axis=(1, 2))])
        return xr.Dataset(
            share_table(both, ("rejected",), self._run.cluster), {"rejected": ["any", "all"]}
        )

    @cached_property
    def looks(self) -> xr.Dataset:
        """Per look: boundaries, the chance of stopping there, and its time, events and patients.

        Times and counts are over all trials, as if none had stopped early.
        """
        return self._labelled(
            look_table(
                self._run.design, self._run.statistics, self._run.decisions, self._run.cluster
            )
        )

    @cached_property
    def replicates(self) -> xr.Dataset:
        """Every trial's statistics and decisions. Looks count from 1; 0 is none."""
        per_look, per_arm = ("replicate", "endpoint", "look"), ("replicate", "arm", "endpoint")
        statistics, decisions = self._run.statistics, self._run.decisions
        variables: dict[str, Any] = {"z": ((*per_arm, "look"), statistics["z"])}
        if not np.isnan(statistics["hazard_ratio"]).all():
            variables["hazard_ratio"] = ((*per_arm, "look"), statistics["hazard_ratio"])
        variables |= {
            name: (per_look, statistics[name]) for name in ("time", "events", "patients", "reached")
        }
        variables |= {
            "rejected_at": (per_arm, decisions.rejected_at),
            "futile_at": (per_arm, decisions.futile_at),
        }
        return self._labelled(variables | {"decision_time": (per_arm, decisions.decided)})

    @property
    def notes(self) -> tuple[Note, ...]:
        """What to keep in mind, such as an event count that was not reached.

        A type I error above alpha is among them once `null` has been simulated.
        """
        return self._run.notes

    @cached_property
    def versions(self) -> dict[str, str]:
        return current_versions()

    @property
    def null(self) -> "Simulation":
        """The same trials and boundaries with the control's hazards in every arm.

        They are simulated when first asked for, with a warning if a test exceeds its alpha.
        """
        if self._null is None:
            null = run_null(self._run)
            self._null = Simulation(null)
            for note in null.level_notes:
                warnings.warn(str(note), MsengineWarning, stacklevel=2)
        return self._null

    @property
    def type_i_error(self) -> xr.DataArray:
        """Each hypothesis's rejection rate in `null`. `null.power_any` is the family-wise rate."""
        return self.null.power.rename("type_i_error")

    def survival(self, times: ArrayLike) -> xr.DataArray:
        """The true curves, with switching but without scans: (arm, time, endpoint)."""
        asked = read_times(times)
        values = true_survival(self._run.design, asked, self.spec.seed)
        return self._over_time("survival", values, self._run.design.arms, asked)

    def hazard_ratio(self, times: ArrayLike) -> xr.DataArray:
        """Each endpoint's true hazard ratio against the control: ([arm,] time, endpoint).

        The hazards are of those at risk, under the `competing` rule of the endpoint's first analysis.
        """
        asked = read_times(times)
        values = true_hazard_ratio(self._run.design, asked, self.spec.seed)
        ratios = self._over_time("hazard_ratio", values, self._run.design.arms[1:], asked)
        return ratios.isel(arm=0, drop=True) if len(values) == 1 else ratios

    @cached_property
    def average_hazard_ratio(self) -> xr.DataArray:
        """Each analysis's true hazard ratio, averaged up to its last look: ([arm,] endpoint).

        It is what Cox regression would estimate in a very large trial with this accrual, dropout
        and switching, but without scans; within strata where the test is stratified.

        Examples
        --------
        >>> import msengine as ms
        >>> arms = {
        ...     "control": {"medians": {"pfs": 8, "os": 20, "progression_share": 0.9}},
        ...     "new": {"like": "control", "hazard_ratio": {"stable -> progressed": 0.5}},
        ... }
        >>> trial = {"arms": arms, "patients": 400, "analyses": {"PFS": {"events": 300}}}
        >>> round(ms.simulate(trial, replicates=10).average_hazard_ratio.item(), 3)
        0.55
        """
        design, seed = self._run.design, self.spec.seed
        ratios = [
            [
                analysis_ratio(design, a, arm, self._run.ends[n], seed)
                for n, a in design.analyses.items()
            ]
            for arm in range(1, len(design.arms))
        ]
        name = "average_hazard_ratio"
        return self._labelled({name: (("arm", "endpoint"), ratios)})[name]

    def correlation(
        self, first: str | None = None, second: str | None = None, horizon: float | None = None
    ) -> xr.Dataset:
        """Pearson's correlation of two endpoints' true times (by default the first two), per arm.

        Where some patients never have the event there is none, unless times are cut at a `horizon`.
        """
        names = list(self._run.design.endpoints)
        if len(names) < 2:
            raise MsengineError("a correlation needs two endpoints. Add one to `endpoints`.")
        first = first or next(name for name in names if name != second)
        pair = first, second or next(name for name in names if name != first)
        for name in pair:
            if name not in names:
                raise NotFoundError(f"there is no endpoint '{name}'. {suggestion(name, names)}")
        limit = np.inf if horizon is None else float(read_times(horizon, "horizon")[0])
        estimate, error = endpoint_correlation(self._run.design, pair, limit, self.spec.seed).T
        variables = {"estimate": ("arm", estimate), "standard_error": ("arm", error)}
        return xr.Dataset(
            variables,
            {"arm": list(self._run.design.arms)},
            {"endpoints": list(pair), "horizon": limit},
        )

    def trial(
        self,
        replicate: int = 0,
        layout: Literal["endpoints", "intervals", "adtte"] = "endpoints",
        time: float | None = None,
    ) -> pd.DataFrame:
        """The data of one of these very trials at a calendar `time`; by default at its last look."""
        if not 0 <= replicate < self.spec.replicates:
            raise MsengineError(f"replicates are numbered 0 to {self.spec.replicates - 1:,}.")
        cut = (
            np.nanmax(self._run.statistics["time"][replicate])
            if time is None
            else read_times(time, "time")[0]
        )
        if cut > with_noise(self._run.design.last_time):
            raise MsengineError(
                f"the patients were followed only to time {self._run.design.last_time:g}."
            )
        design, batch, position = sample_again(
            self._run.simulated, self.spec.replicates, self.spec.seed, replicate
        )
        return trial_table(design, batch, position, float(cut), layout)

    def __repr__(self) -> str:
        shares = self.power.to_series()
        lines = [
            f"  {key if isinstance(key, str) else ', '.join(key)}: {value:.3f}"
            for key, value in shares.items()
        ]
        return (
            "\n".join([f"<msengine.Simulation: power in {self.spec.replicates:,} trials", *lines])
            + ">"
        )

    def _repr_html_(self) -> str:
        looks = (
            self.looks[["events", "time", "critical_z", "power", "futility"]]
            .to_dataframe()
            .dropna()
        )
        tables = (table.reset_index() for table in (self.power_table.to_dataframe(), looks))
        return notebook_html(
            f"msengine.Simulation of {self.spec.replicates:,} trials", tables, self.notes
        )

    def _labelled(self, variables: dict[str, Any]) -> xr.Dataset:
        design, table = self._run.design, xr.Dataset(variables)
        labels = {
            "arm": list(design.arms[1:]),
            "endpoint": list(design.analyses),
            "look": np.arange(design.most_looks) + 1,
        }
        table = table.assign_coords(
            {name: values for name, values in labels.items() if name in table.dims}
        )
        return table.isel(arm=0, drop=True) if len(design.arms) == 2 else table

    def _over_time(
        self, name: str, values: Floats, arms: Sequence[str], times: Floats
    ) -> xr.DataArray:
        coordinates = {
            "arm": list(arms),
            "time": times,
            "endpoint": list(self._run.design.endpoints),
        }
        return xr.DataArray(values, coordinates, tuple(coordinates), name)


def run_of(simulation: Simulation) -> Run:
    """For the engine's other parts. A function, since a plain attribute would be public."""
    return simulation._run  # noqa: SLF001
