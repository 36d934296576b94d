"""`method: paper`: penalise each term's changes by total variation, and refit on what is kept."""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from msengine.numerics import Penalised, PenaltyPath, require_full_rank, standardise
from msengine.plugin import Coefficients, Estimate, Floats, Note, TransitionData
from msengine_time_varying._hazard import VaryingEffects
from msengine_time_varying._losses import IntervalRows, PoissonLoss, SquaresLoss
from msengine_time_varying._options import TimeVaryingOptions
from msengine_time_varying._results import SCALES, Link, effect_details, negative_notes

_LEAST_EVENTS_TO_VALIDATE = 10


def fit_paper(
    data: TransitionData,
    cuts: Floats,
    link: Link,
    options: TimeVaryingOptions,
    rng: np.random.Generator,
) -> Estimate:
    # In this unit of time the crude rate is 1, so every coefficient is of order 1.
    unit, instant, notes = 1 / data.crude_rate, 0.0, list[Note]()
    make_loss = PoissonLoss if link == "log" else SquaresLoss
    if data.at_zero is not None and link == "identity":
        text = (
            f"`method: paper` leaves the {data.at_zero.events:,} events at time 0 out of the "
            "effects. `method: posterior` counts them."
        )
        notes.append(Note(text, warning=True))
    elif data.at_zero is not None:
        data = data.with_time_zero()
        instant = float(data.stop.min())
    z, centre, spread = standardise(data.x, data.weights)
    if options.penalty == 0:
        require_full_rank(z, data.terms)
    order = np.argsort(data.stop, kind="stable")
    design = np.c_[np.ones(len(z)), z]
    rows = IntervalRows(replace(data, x=design).take(order), cuts, unit, instant)
    loss = make_loss(rows)
    path = PenaltyPath(
        _weights(rows, data.find_terms(options.unpenalised, "unpenalised")), options.refit
    )

    strength, details = options.penalty, dict[str, Any]()
    fold = data.folds(min(options.folds, data.events), rng)[order]
    if strength == "cv" and (
        data.events < _LEAST_EVENTS_TO_VALIDATE or np.ptp(fold[data.event[order]]) == 0
    ):
        strength = np.inf
        text = (
            "too few events, or clusters with events, to cross-validate, so every penalised "
            "effect is 0. Give `penalty` a number."
        )
        notes.append(Note(text, warning=True))
    elif strength == "cv":
        strengths, scores = path.cross_validate(loss, lambda kept: make_loss(rows.take(kept)), fold)
        strength = float(strengths[np.argmin(scores)])
        details = {"strength": strengths, "held_out_loss": ("strength", scores)}
    penalised, final = path.fit(loss, float(strength))
    notes += path.cautions(
        penalised,
        final,
        ["the baseline", *data.terms],
        exempt=[0] if link == "log" else range(len(final.beta)),
        columns=design,
    )
    if isinstance(loss, PoissonLoss) and options.refit and strength > 0:
        notes += _left_penalised(loss, penalised, path.weights, data.terms)

    hazard = VaryingEffects(link, cuts, _in_own_units(link, final.beta, spread, unit), centre)
    if isinstance(loss, SquaresLoss):
        details["negative_share"] = share = loss.negative_share(final.beta)
        notes += negative_notes(share)
    edges = np.r_[0.0, cuts, data.stop.max()]
    levels, slopes = hazard.coefficients[0], hazard.coefficients[1:]
    details |= effect_details(data, edges, levels - centre @ slopes, slopes) | {
        "penalty": strength,
        "penalty_weights": (("row", "interval"), path.weights),
        "penalised": (("row", "interval"), _in_own_units(link, penalised.beta, spread, unit)),
        "optimality": max(penalised.violation, final.violation),
        "converged": penalised.converged and final.converged,
    }
    return Estimate(hazard, details, [_table(data, hazard, edges)], notes)


def _in_own_units(link: Link, beta: Floats, spread: Floats, unit: float) -> Floats:
    beta = beta / np.r_[1.0, spread][:, None]
    if link == "identity":
        return beta / unit
    beta[0] -= np.log(unit)
    return beta


def _table(data: TransitionData, hazard: VaryingEffects, edges: Floats) -> Coefficients:
    """A row per term, or per stretch of time over which its effect is constant."""
    names, values = [], []
    for term, effect in zip(data.terms, hazard.coefficients[1:], strict=True):
        bounds = np.r_[0, np.flatnonzero(np.diff(effect)) + 1, effect.size]
        names += (
            [term]
            if bounds.size == 2
            else [f"{term} on ({edges[a]:.4g}, {edges[b]:.4g}]" for a, b in pairwise(bounds)]
        )
        values += effect[bounds[:-1]].tolist()
    return Coefficients(names, np.array(values), None, SCALES[hazard.link])


def _weights(rows: IntervalRows, unpenalised: list[int]) -> Floats:
    """sqrt(V log(p L) / n), with V the mean square of a term over the events from each interval on."""
    observed, expected = (
        np.cumsum(squares[:, ::-1], axis=1)[:, ::-1]
        for squares in (rows.event_sums(2), rows.expected_squares())
    )
    at_zero = rows.time_zero.squares()
    observed[:, 0] += at_zero
    expected[:, 0] += at_zero
    # Over the events alone, a rare level that has none would be all but free, and so would a
    # change after the last event. Hence half of what is expected, and one typical event's worth.
    later = np.maximum(observed, expected / 2).clip(1 / rows.size)
    weights = np.sqrt(later * np.log(max(later.size, 2)) / rows.size)
    weights[0, 0] = weights[np.array(unpenalised, dtype=int) + 1] = 0.0
    return weights


def _left_penalised(
    loss: PoissonLoss, found: Penalised, weights: Floats, terms: tuple[str, ...]
) -> list[Note]:
    marked = (loss.unbounded(found.changes != 0) & (weights > 0))[1:].any(axis=1)
    return [
        Note(
            f"a level of '{terms[at]}' has no events for some or all of the time. Its effect "
            "there would be infinite if refitted, so the penalty sets its size."
        )
        for at in np.flatnonzero(marked)
    ]
