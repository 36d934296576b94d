"""The fused-lasso estimator of a piecewise constant hazard, step by step as in its paper."""

from typing import Any, Literal

import numpy as np
from pydantic import Field, NonNegativeFloat, field_validator

from msengine.hazards import Hazard, PiecewiseConstant, Proportional
from msengine.numerics import Exposure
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
from msengine_fused_lasso._covariates import Effects, estimate_effects
from msengine_fused_lasso._refinement import (
    LEAST_EVENTS_PER_SEGMENT,
    Steps,
    make_tally,
    refine,
    tally_at,
)
from msengine_fused_lasso._signal import (
    cell_increments,
    effective_noise,
    fused_lasso,
    jump_cells,
    pilot_fit,
)
from msengine_fused_lasso._uncertainty import StepUncertainty, step_uncertainty

_TAIL = 0.025


class FusedLassoOptions(Options):
    method: Literal["refined", "paper"] = "refined"
    """`paper` is the lasso as published; `refined` prunes its jumps and refits the levels."""
    window: tuple[NonNegativeFloat, NonNegativeFloat] | None = None
    """The times between which the hazard is estimated; outside, it keeps its edge values."""
    quantile: float = Field(0.9, gt=0, lt=1)
    """The quantile of the effective noise that becomes lambda. Lower gives more jumps."""
    max_jumps: int = Field(20, ge=1, le=1000)
    """The jumps of the pilot fit, the paper's K_max."""
    draws: int = Field(1000, ge=10, le=100_000)
    """Multiplier bootstrap draws for lambda, the paper's L."""
    covariate_penalty: Literal["auto", "cv"] | NonNegativeFloat = "auto"
    """The lasso on the covariates: 0 for none, a number, `cv` to cross-validate it, or `auto`
    for `cv` where there are fewer than 3 events per term."""
    folds: int = Field(10, ge=2, le=100)
    """Folds for that cross-validation."""

    @field_validator("window")
    @classmethod
    def _ascending(cls, window: tuple[float, float] | None) -> tuple[float, float] | None:
        if window and window[0] >= window[1]:
            raise ValueError("must be [start, end], with the start first.")
        return window


class FusedLasso(Estimator):
    """A piecewise constant hazard with change points found from the data."""

    name = "fused_lasso"
    Options = FusedLassoOptions
    is_candidate = True
    counts_subjects = True
    capabilities = Capabilities(
        covariates=True,
        time_varying_covariates=True,
        delayed_entry=True,
        weights=True,
        events_at_zero=True,
    )

    def fit(
        self, data: TransitionData, options: FusedLassoOptions, rng: np.random.Generator
    ) -> Estimate:
        effects = estimate_effects(
            data.with_time_zero(), options.covariate_penalty, options.folds, rng
        )
        risk = np.exp((data.x - effects.centre) @ effects.coefficients)
        window, notes = _window(data, options), list(effects.notes)
        found: Steps | PiecewiseConstant
        if data.events < 2 * LEAST_EVENTS_PER_SEGMENT or window[0] == window[1]:
            whole = tally_at(data, risk, np.array([0.0, data.stop.max()]))
            found, penalty = Steps.constant(whole), np.nan
            notes.append(Note("too few event times to look for change points: a constant hazard."))
        else:
            found, penalty = _find_steps(data, risk, window, options, rng)

        baseline = found.hazard() if isinstance(found, Steps) else found
        hazard: Hazard = baseline
        if data.terms:
            hazard = Proportional(baseline, effects.coefficients, effects.centre)
        with np.errstate(over="ignore", invalid="ignore"):
            to_zero = float(np.exp(-effects.centre @ effects.coefficients))
            details = _details(
                baseline.change_points, baseline.rates * to_zero, penalty * to_zero, window
            )
        details["loglik"] = data.loglik(hazard)
        details["parameters"] = 2 * baseline.rates.size - 1 + np.count_nonzero(effects.coefficients)
        table = Coefficients(data.terms, effects.coefficients, effects.standard_error)
        if data.terms and effects.covariance is not None:
            details["covariance"] = (("term", "other_term"), effects.covariance)
            details["term"] = details["other_term"] = list(data.terms)
        uncertainty = _uncertainty(data, found, effects) if isinstance(found, Steps) else None
        return Estimate(hazard, details | effects.details, [table], notes, uncertainty)

    def without_events(self, data: TransitionData, options: FusedLassoOptions) -> Estimate:
        window = options.window or (0.0, float(data.stop.max(initial=0.0)))
        details = _details(np.empty(0), np.zeros(1), np.nan, window)
        return Estimate(PiecewiseConstant(np.zeros(1)), details | {"loglik": 0.0, "parameters": 0})


def _window(data: TransitionData, options: FusedLassoOptions) -> tuple[float, float]:
    times = data.stop[data.event]
    if options.window is None:
        low, high = np.quantile(times, [_TAIL, 1 - _TAIL])
        return (float(low) if data.delayed_entry else 0.0), float(high)
    if not ((times > options.window[0]) & (times <= options.window[1])).any():
        raise FitError(
            f"no event lies in `window`; they run from {times.min():g} to {times.max():g}."
        )
    return options.window


def _find_steps(
    data: TransitionData,
    risk: Floats,
    window: tuple[float, float],
    options: FusedLassoOptions,
    rng: np.random.Generator,
) -> tuple[Steps | PiecewiseConstant, float]:
    """The baseline hazard and lambda. The lasso works on a window rescaled to run from 0 to 1."""
    low, width = window[0], window[1] - window[0]
    counts = data.counts(risk=risk)
    breslow = counts["events"].values / counts["at_risk"].values
    signal = cell_increments((counts["time"].values - low) / width, breslow, data.subjects)
    pilot = pilot_fit(signal, options.max_jumps)
    penalty = effective_noise(signal - pilot, options.quantile, options.draws, rng)
    fit = fused_lasso(signal, penalty)
    edges, jumps = np.linspace(*window, signal.size + 1), jump_cells(fit)
    if options.method == "paper":
        levels = np.maximum(fit[np.r_[0, jumps]], 0) / width
        return PiecewiseConstant(levels, edges[jumps]), penalty / width
    # Thin tails upset the lasso but not a likelihood, so by default the refit uses them too.
    span = options.window or (0.0, float(data.stop.max()))
    tally = make_tally(data, risk, span, edges)
    return refine(tally, edges[jumps], np.r_[edges[jump_cells(pilot)], window]), penalty / width


def _uncertainty(data: TransitionData, steps: Steps, effects: Effects) -> StepUncertainty | None:
    """None where the likelihood does not describe the estimate's scatter."""
    if data.is_replicate or data.needs_sandwich or effects.covariance is None:
        return None
    x = data.x - effects.centre
    risk = data.weights * np.exp(x @ effects.coefficients)
    sums = Exposure(data.start, data.stop, steps.edges).per_interval(
        risk, np.c_[np.ones(len(x)), x]
    )
    mean_x = sums[1:-1, 1:] / sums[1:-1, :1]
    covariance = np.nan_to_num(effects.covariance)
    return step_uncertainty(steps, effects.coefficients, effects.centre, covariance, mean_x)


def _details(
    change_points: Floats, levels: Floats, penalty: float, window: tuple[float, float]
) -> dict[str, Any]:
    return {
        "change_points": ("change_point", change_points),
        "levels": ("segment", levels),
        "lambda": penalty,
        "window": ("bound", list(window)),
        "bound": ["start", "end"],
    }
