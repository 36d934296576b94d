"""Aalen's additive hazards model."""

import numpy as np
import xarray as xr
from pydantic import Field

from msengine.hazards import AdditiveSteps, Hazard, Step, Uncertainty
from msengine.numerics import compiled, require_full_rank, standardise
from msengine.plugin import (
    Booleans,
    Coefficients,
    Estimate,
    Estimator,
    FitError,
    Floats,
    Integers,
    Note,
    Options,
    TransitionData,
)
from msengine_classical._likelihood import CAPABILITIES
from msengine_classical._sampling import covariance_details
from msengine_classical._step_draws import NelsonAalenUncertainty, aalen_uncertainty


class AalenOptions(Options):
    min_at_risk: int | None = Field(None, ge=0)
    """Effects are not estimated where fewer are at risk. By default 3 per term."""


class Aalen(Estimator):
    """Additive hazards with effects that change freely over time."""

    name = "aalen"
    Options = AalenOptions
    capabilities = CAPABILITIES

    def fit(
        self, data: TransitionData, options: AalenOptions, rng: np.random.Generator
    ) -> Estimate:
        require_full_rank(standardise(data.x, data.weights)[0], data.terms)
        # Time 0 counts in the effects, as a first instant, and is no part of the hazard.
        later = slice(0 if data.at_zero is None else 1, None)
        data = data.with_time_zero()
        z, centre, scale = standardise(data.x, data.weights)
        sets, design = data.risk_sets, np.c_[np.ones(len(z)), z]
        least = 3 * len(data.terms) if options.min_at_risk is None else options.min_at_risk
        enough = sets.at_risk(np.ones(len(z))) >= least
        orders = np.argsort(-sets.last, kind="stable"), np.argsort(-sets.first, kind="stable")
        shares, precision = _least_squares(
            design, data.weights, data.event, sets.first, sets.last, *orders, enough
        )
        solved = precision[:, 0] > 0
        if not solved[later].any():
            raise FitError("too few are at risk to estimate the effects. Use fewer terms.")
        # Where the effects cannot be estimated, the event still counts: as a Nelson-Aalen step.
        pooled = data.event & ~solved[sets.last - 1]
        shares[pooled, 0] = 1 / sets.at_risk(data.weights)[sets.last[pooled] - 1]
        shares[:, 1:] /= scale
        increments = sets.at_event(data.weights, shares)

        times = np.r_[np.zeros(later.start), sets.times[later]]
        hazard: Hazard = Step(times[later], increments[later, 0].clip(0))
        if data.terms:
            hazard = AdditiveSteps(times[later], np.cumsum(increments[later], axis=0), centre)
        uncertainty = _uncertainty(data, hazard, shares)
        shares[:, 0] -= shares[:, 1:] @ centre
        variance_weights = data.weights**2 if data.needs_sandwich else data.weights
        squares = sets.at_event(variance_weights, shares**2)
        average, covariance = _average_effects(
            data, shares[:, 1:], precision[:, 1:], variance_weights
        )
        details = xr.Dataset(
            {
                "cumulative_coefficient": (
                    ("time", "term"),
                    np.cumsum(sets.at_event(data.weights, shares), axis=0),
                ),
                "standard_error": (("time", "term"), np.sqrt(np.cumsum(squares, axis=0))),
                **(covariance_details(covariance, data.terms) if data.terms else {}),
            },
            {"time": times, "term": ["(baseline)", *data.terms]},
        )
        table = Coefficients(data.terms, average, np.sqrt(np.diag(covariance)), "hazard difference")
        return Estimate(hazard, details, [table], _notes(data, pooled), uncertainty)


def _average_effects(
    data: TransitionData, shares: Floats, precision: Floats, variance_weights: Floats
) -> tuple[Floats, Floats]:
    """The effects averaged over time with the weights of Aalen's test, and their covariance."""
    sets, event = data.risk_sets, data.event
    span = np.diff(sets.times, prepend=data.start.min()) @ precision
    per_event = shares[event] * precision[sets.last[event] - 1] / span
    return data.weights[event] @ per_event, (per_event.T * variance_weights[event]) @ per_event


def _uncertainty(data: TransitionData, hazard: Hazard, shares: Floats) -> Uncertainty | None:
    if data.is_replicate or data.needs_sandwich:
        return None
    if isinstance(hazard, AdditiveSteps):
        return aalen_uncertainty(data, hazard, shares)
    sets = data.risk_sets
    return NelsonAalenUncertainty(
        sets.times, sets.at_event(data.weights), sets.at_risk(data.weights)
    )


def _notes(data: TransitionData, pooled: Booleans) -> list[Note]:
    notes = []
    if pooled.any():
        text = f"at {pooled.sum():,} of {data.events:,} events too few were at risk to estimate"
        notes.append(Note(f"{text} effects, so those count alike for every profile."))
    if data.is_clustered:
        notes.append(Note("these standard errors ignore clusters; the bootstrap does not.", True))
    return notes


@compiled
def _least_squares(
    design: Floats,
    weights: Floats,
    event: Booleans,
    first: Integers,
    last: Integers,
    entering: Integers,
    leaving: Integers,
    enough: Booleans,
) -> tuple[Floats, Floats]:
    """Per event, inv(X'WX) x over its risk set; per time, 1 / the diagonal of that inverse."""
    rows, width = design.shape
    shares, precision = np.zeros((rows, width)), np.zeros((enough.size, width))
    gram, inverse = np.zeros((width, width)), np.empty((width, width))
    entered = left = 0
    for k in range(enough.size - 1, -1, -1):
        newest = entered
        while entered < rows and last[entering[entered]] > k:
            _add_outer(gram, design[entering[entered]], weights[entering[entered]])
            entered += 1
        while left < rows and first[leaving[left]] > k:
            _add_outer(gram, design[leaving[left]], -weights[leaving[left]])
            left += 1
        if enough[k] and _invert(gram, inverse):
            for j in range(width):
                precision[k, j] = 1 / inverse[j, j]
            for row in entering[newest:entered]:
                if event[row]:
                    for i in range(width):
                        for j in range(width):
                            shares[row, i] += inverse[i, j] * design[row, j]
    return shares, precision


@compiled
def _add_outer(gram: Floats, row: Floats, weight: float) -> None:
    for i in range(row.size):
        for j in range(row.size):
            gram[i, j] += weight * row[i] * row[j]


@compiled
def _invert(gram: Floats, inverse: Floats) -> bool:
    """Gauss-Jordan elimination in place; False if a column depends on those before it."""
    width = len(gram)
    for i in range(width):
        for j in range(width):
            inverse[i, j] = gram[i, j]
    for k in range(width):
        pivot = inverse[k, k]
        if pivot <= 1e-9 * max(gram[k, k], gram[0, 0]):
            return False
        inverse[k, k] = 1.0
        for j in range(width):
            inverse[k, j] /= pivot
        for i in range(width):
            if i != k:
                factor, inverse[i, k] = inverse[i, k], 0.0
                for j in range(width):
                    inverse[i, j] -= factor * inverse[k, j]
    return True
