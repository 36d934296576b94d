"""The estimator: h(t | x) = shape * scale_j * t^(shape - 1) * exp(x b) between change points."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, Literal

import numpy as np
import xarray as xr
from pydantic import Field, PositiveFloat
from scipy.special import ndtr

from msengine.hazards import PiecewiseWeibull, Proportional
from msengine.numerics import percentile_interval, standardise
from msengine.plugin import (
    Capabilities,
    Coefficients,
    Estimate,
    Estimator,
    FitError,
    Floats,
    Note,
    Options,
    TransitionData,
)
from msengine_aft_changepoint._fitting import NestedFits
from msengine_aft_changepoint._inference import Test, bootstrap_fits, sequential_tests
from msengine_aft_changepoint._problem import Problem
from msengine_aft_changepoint._resampling import Rounding, Sample, rounding_unit
from msengine_aft_changepoint._search import Rules, Solution, fit_at, profile
from msengine_aft_changepoint._time_zero import TimeZero

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_CHANGE_POINTS = 20
_INTERVAL_RESAMPLES, _MOST_ROWS_FOR_INTERVALS = 400, 20_000
_PROFILE_BUDGET = 2_000_000


class AftOptions(Options):
    change_points: int | None = Field(None, ge=0, le=_MOST_CHANGE_POINTS)
    """How many. By default the sequential test chooses."""
    shape: float | None = Field(None, ge=0.05, le=50)
    """A fixed Weibull shape; 1 is the piecewise exponential model."""
    min_events: int = Field(5, ge=2)
    """The fewest events in a segment."""
    alpha: float = Field(0.05, gt=0, lt=1)
    """The level of the first test; each further one has half the last."""
    resamples: int = Field(1000, ge=19, le=100_000)
    """Bootstrap samples for each test."""
    interval_resamples: Annotated[int, Field(ge=0, le=100_000)] | None = None
    """Bootstrap samples for the 95% intervals. By default 400, or none above 20,000 rows."""
    rounding: Literal["auto", "none"] | PositiveFloat = "auto"
    """The unit that times were rounded to, for the bootstrap. `auto` finds it from tied times."""
    rounded: Literal["up", "nearest"] | None = None
    """Which way. By default whichever fits the data better."""


@dataclass(frozen=True)
class _Scales:
    """What was divided out of time and covariates."""

    time: float
    centre: Floats
    spread: Floats

    def scales_at_zero(self, scales: Floats, theta: Floats) -> Floats:
        with np.errstate(over="ignore"):
            shift = theta[..., 0] * np.log(self.time) + theta[..., 1:] @ (self.centre / self.spread)
            return scales * np.exp(-shift)[..., None]


class AftChangePoint(Estimator):
    """A Weibull hazard whose scale changes at times found from the data."""

    name = "aft_changepoint"
    Options = AftOptions
    capabilities = Capabilities(covariates=True, delayed_entry=True, events_at_zero=True)

    def fit(self, data: TransitionData, options: AftOptions, rng: np.random.Generator) -> Estimate:
        data = data.joined()
        z, centre, spread = standardise(data.x, data.weights)
        scales = _Scales(float(np.exp(np.log(data.stop).mean())), centre, spread)
        sample = Sample(data.start / scales.time, data.stop / scales.time, data.event, z)
        problem = Problem(sample, Rules(options.min_events, int(options.shape is not None)))
        unit = _rounding(sample, options, scales.time)
        ways = _ways_of_rounding(unit, options, data)

        fits = NestedFits(problem, data.terms, options.shape or 1.0, _time_zero(data, scales))
        count, tests, notes = options.change_points, [], []
        if count is None:
            tests = sequential_tests(
                problem,
                fits.best(0).solution.theta,
                ways,
                options.alpha,
                options.resamples,
                _MOST_CHANGE_POINTS,
                rng,
            )
            count = sum(test.rejects for test in tests)
            if count == len(tests):
                notes.append(
                    Note(f"too few events or `resamples` to test for over {count} change points.")
                )
        solution, covariance = fits.best(count)

        theta, scaled = solution.theta, problem.baseline(solution)
        change_points = _event_times(data, scaled.change_points * scales.time)
        baseline = PiecewiseWeibull(
            scaled.rates / scales.time ** theta[0], change_points, scaled.shape
        )
        details = _details(data, solution, covariance, scales, tests)
        details |= {
            "change_points": ("change_point", change_points),
            "scales": ("segment", scales.scales_at_zero(scaled.rates, theta)),
        }
        details |= {
            "parameters": 2 * count + 1 + theta.size - problem.rules.first_free,
            "rounding": (unit or np.nan) * scales.time,
        }
        if not data.is_replicate:
            details |= _profile(problem, solution, scales.time, details["loglik"])
            details |= _intervals(problem, solution, ways, scales, options, rng, notes)
        if data.is_clustered:
            notes.append(
                Note("the tests and intervals take the subjects of a cluster as independent.", True)
            )
        hazard = Proportional(baseline, theta[1:] / spread, centre) if data.terms else baseline
        table = Coefficients(
            data.terms, theta[1:] / spread, np.sqrt(np.diag(covariance))[1:] / spread
        )
        return Estimate(hazard, details, [table], notes)

    def without_events(self, data: TransitionData, options: AftOptions) -> Estimate:
        return Estimate(
            super().without_events(data, options).hazard,
            {"change_points": ("change_point", np.empty(0))},
        )

    def plot(self, details: xr.Dataset, ax: "Axes") -> bool:
        if "profile_time" not in details:
            return False
        found = details["change_points"].to_numpy()
        for at, (times, values) in enumerate(
            zip(details["profile_time"], details["profile_loglik"], strict=True)
        ):
            ax.plot(
                times,
                values - details["loglik"],
                label=f"Change point {at + 1}" if found.size else "With one more",
            )
        for time in found:
            ax.axvline(time, color="#444444", linewidth=0.8, linestyle=":")
        for low, high in (
            details["change_points_interval"].to_numpy()
            if "change_points_interval" in details
            else ()
        ):
            ax.axvspan(low, high, color="#999999", alpha=0.2, linewidth=0)
        ax.set(
            xlabel="Position of the change point", ylabel="Profile log-likelihood, less the fit's"
        )
        ax.legend(frameon=False, fontsize="small")
        return True


def _time_zero(data: TransitionData, scales: _Scales) -> TimeZero | None:
    zero = data.at_zero
    if zero is None or not data.terms or zero.event.all() or not zero.event.any():
        return None
    return TimeZero(zero.event, (zero.x - scales.centre) / scales.spread)


def _rounding(sample: Sample, options: AftOptions, time: float) -> float | None:
    if isinstance(options.rounding, str):
        return rounding_unit(sample) if options.rounding == "auto" else None
    steps = sample.stop * time / options.rounding
    if np.abs(steps - np.round(steps)).max() > 0.01:
        raise FitError(f"the times are not multiples of {options.rounding:g}. Correct `rounding`.")
    return options.rounding / time


def _ways_of_rounding(
    unit: float | None, options: AftOptions, data: TransitionData
) -> list[Rounding]:
    """Those that could have made these times. Rounding to the nearest would leave some at 0."""
    if unit is None:
        return []
    up, nearest, never_zero = (
        Rounding(unit),
        Rounding(unit, 0.5),
        Rounding(unit, 0.5, wide_first=True),
    )
    if options.rounded is not None:
        return [up] if options.rounded == "up" else [nearest, never_zero]
    return [up, nearest] if data.events_at_zero or data.delayed_entry else [up, never_zero]


def _event_times(data: TransitionData, near: Floats) -> Floats:
    """The data's own times, which scaling has left a rounding error away."""
    times = data.risk_sets.times
    return times[np.searchsorted(times, near * (1 - 1e-12))]


def _details(
    data: TransitionData, solution: Solution, covariance: Floats, scales: _Scales, tests: list[Test]
) -> dict[str, Any]:
    shape, effects, shape_error = solution.theta[0], solution.theta[1:], np.sqrt(covariance[0, 0])
    jacobian = np.c_[effects / shape**2, -np.eye(effects.size) / shape] / scales.spread[:, None]
    return {
        "loglik": solution.loglik - data.events * np.log(scales.time),
        "shape": shape,
        "shape_standard_error": shape_error,
        "shape_p_value": 2 * ndtr(-abs(shape - 1) / shape_error) if shape_error else np.nan,
        "term": list(data.terms),
        "log_time_ratio": ("term", -effects / shape / scales.spread),
        "log_time_ratio_standard_error": (
            "term",
            np.sqrt(np.diag(jacobian @ covariance @ jacobian.T)),
        ),
        "step": np.arange(len(tests)),
        **{
            key: ("step", np.array([getattr(test, key) for test in tests]))
            for key in ("statistic", "level", "p_value", "resamples")
        },
    }


def _profile(problem: Problem, solution: Solution, time: float, loglik: float) -> dict[str, Any]:
    """The profile of the likelihood after time 0, shifted to pass through the fit's `loglik`."""
    offset = fit_at(problem.ends, solution.cuts, solution.theta, problem.rules).loglik - loglik
    curves = max(solution.cuts.size, 1)
    points = int(np.clip(_PROFILE_BUDGET // (curves * len(problem.ends.sign)), 8, 150))
    table = np.full((2, curves, points + 1), np.nan)
    for which in range(curves):
        others = np.delete(solution.cuts, which) if solution.cuts.size else solution.cuts
        for at, fit in enumerate(profile(problem.ends, solution, which, points, problem.rules)):
            table[:, which, at] = (
                problem.times(np.setdiff1d(fit.cuts, others))[0] * time,
                fit.loglik - offset,
            )
    return {
        name: (("profile", "point"), values)
        for name, values in zip(("profile_time", "profile_loglik"), table, strict=True)
    }


def _intervals(
    problem: Problem,
    solution: Solution,
    ways: list[Rounding],
    scales: _Scales,
    options: AftOptions,
    rng: np.random.Generator,
    notes: list[Note],
) -> dict[str, Any]:
    resamples, count = options.interval_resamples, solution.cuts.size
    if resamples is None and problem.sample.stop.size > _MOST_ROWS_FOR_INTERVALS:
        notes.append(
            Note("intervals are left out at this size; `interval_resamples` asks for them.")
        )
        return {}
    if resamples == 0 or not len(
        fits := bootstrap_fits(problem, solution, ways, resamples or _INTERVAL_RESAMPLES, rng)
    ):
        return {}
    times, rates, theta = np.split(fits, [count, 2 * count + 1], axis=1)

    def bounds(values: Floats) -> Floats:
        return np.array(percentile_interval(values, 0.95)).T

    return {
        "bound": ["lower", "upper"],
        "change_points_interval": (("change_point", "bound"), bounds(times * scales.time)),
        "scales_interval": (("segment", "bound"), bounds(scales.scales_at_zero(rates, theta))),
        "shape_interval": ("bound", bounds(theta[:, 0])),
    }
