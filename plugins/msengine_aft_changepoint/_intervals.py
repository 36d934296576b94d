"""What is reported of the posterior, or of a bootstrap: intervals, tests and draws."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from msengine.hazards import Hazard, PiecewiseWeibull, Proportional, Uncertainty
from msengine.numerics import percentile_interval
from msengine.plugin import Coefficients, Floats
from msengine_aft_changepoint._posterior import Posterior
from msengine_aft_changepoint._units import Units

_KEPT_DRAWS = 1000


@dataclass(eq=False)
class ChangePointUncertainty(Uncertainty):
    """A row per posterior draw. The rates are those at the covariates `centre`."""

    kind = "aft_changepoint_uncertainty"

    rates: Floats
    change_points: Floats
    shapes: Floats
    effects: Floats
    centre: Floats

    def draw(self, count: int, rng: np.random.Generator) -> Iterator[Hazard]:
        for at in np.resize(rng.permutation(self.shapes.size), count):
            hazard = PiecewiseWeibull(
                self.rates[at], self.change_points[at], float(self.shapes[at])
            )
            yield (
                Proportional(hazard, self.effects[at], self.centre) if self.centre.size else hazard
            )

    def cumulative(self, times: Floats) -> Floats:
        """Every draw's cumulative hazard at `centre`."""
        powers, edges = times ** self.shapes[:, None], self.change_points ** self.shapes[:, None]
        edges = np.pad(edges, ((0, 0), (1, 1)), constant_values=(0, np.inf))
        total = np.zeros(powers.shape)
        for rate, low, high in zip(self.rates.T, edges.T, edges.T[1:], strict=False):
            total += rate[:, None] * (powers.clip(low[:, None], high[:, None]) - low[:, None])
        return total


def kept_draws(posterior: Posterior, units: Units) -> ChangePointUncertainty:
    kept = slice(None, None, len(posterior.theta) // _KEPT_DRAWS)
    theta = posterior.theta[kept]
    return ChangePointUncertainty(
        posterior.rates[kept] * units.time ** -theta[:, :1],
        posterior.change_points[kept] * units.time,
        theta[:, 0].copy(),
        theta[:, 1:] / units.spread,
        units.centre,
    )


def posterior_means(posterior: Posterior, units: Units) -> dict[str, Any]:
    times = posterior.change_points * units.time
    return {
        "change_points_posterior_mean": ("change_point", times.mean(axis=0)),
        "change_points_posterior_mean_standard_error": ("change_point", times.std(axis=0)),
        "shape_posterior_mean": posterior.smooth_shape.mean(),
        "shape_posterior_mean_standard_error": posterior.smooth_shape.std(),
    }


def posterior_intervals(posterior: Posterior, units: Units, unit: float | None) -> dict[str, Any]:
    found = intervals(posterior.change_points, posterior.rates, posterior.theta, units)
    # Rounded times cannot place a change within their unit, nor say which way they were rounded.
    dims, limits = found["change_points_interval"]
    return found | {
        "change_points_interval": (dims, limits + np.array([-0.5, 0.5]) * (unit or 0) * units.time),
        "shape_interval": ("bound", _limits(posterior.smooth_shape)),
    }


def intervals(times: Floats, rates: Floats, theta: Floats, units: Units) -> dict[str, Any]:
    return {
        "bound": ["lower", "upper"],
        "change_points_interval": (("change_point", "bound"), _limits(times * units.time)),
        "scales_interval": (("segment", "bound"), _limits(units.scales_at_zero(rates, theta))),
        "shape_interval": ("bound", _limits(theta[:, 0])),
        "log_time_ratio_interval": (
            ("term", "bound"),
            _limits(-theta[:, 1:] / theta[:, :1] / units.spread),
        ),
    }


def shape_p_value(posterior: Posterior) -> float:
    """Twice the posterior's smaller side of 1; beyond the draws, by a normal tail."""
    logs = np.log(posterior.smooth_shape)
    if beyond := min((logs < 0).mean(), (logs > 0).mean()):
        return float(2 * beyond)
    return float(2 * min(ndtr(-abs(logs.mean()) / logs.std()), 1 / logs.size))


def allowing_for_search(table: Coefficients, posterior: Posterior, units: Units) -> Coefficients:
    """The effects' posterior is near normal, and its moments have less noise than its quantiles."""
    mean = posterior.effect_means.mean(axis=0) / units.spread
    error = np.sqrt(posterior.effect_variances + posterior.effect_means.var(axis=0)) / units.spread
    reach = ndtri(0.975) * error
    return replace(
        table, lower=mean - reach, upper=mean + reach, p_value=2 * ndtr(-abs(mean) / error)
    )


def _limits(values: Floats) -> Floats:
    return np.array(percentile_interval(values, 0.95)).T
