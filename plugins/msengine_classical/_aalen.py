"""Aalen's additive hazards model."""

import numpy as np
import xarray as xr
from pydantic import Field

from msengine.hazards import AdditiveSteps, Hazard, Step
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
        shares[:, 0] -= shares[:, 1:] @ centre
        squares = sets.at_event(data.weights**2 if data.needs_sandwich else data.weights, shares**2)
        details = xr.Dataset(
            {
                "cumulative_coefficient": (
                    ("time", "term"),
                    np.cumsum(sets.at_event(data.weights, shares), axis=0),
                ),
                "standard_error": (("time", "term"), np.sqrt(np.cumsum(squares, axis=0))),
            },
            {"time": times, "term": ["(baseline)", *data.terms]},
        )
        average = _average_effects(data, increments[:, 1:], squares[:, 1:], precision[:, 1:])
        return Estimate(hazard, details, [average], _notes(data, pooled))


def _average_effects(
    data: TransitionData, increments: Floats, squares: Floats, precision: Floats
) -> Coefficients:
    """Each effect averaged over time with Aalen's weights; its z is that of Aalen's test."""
    span = np.diff(data.risk_sets.times, prepend=data.start.min()) @ precision
    error = np.sqrt((precision**2 * squares).sum(axis=0)) / span
    return Coefficients(
        data.terms, (precision * increments).sum(axis=0) / span, error, "hazard difference"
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
