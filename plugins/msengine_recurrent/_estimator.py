"""The two estimators: an effect per event number, with its changes penalised."""

from abc import abstractmethod
from dataclasses import replace
from itertools import combinations, compress, pairwise
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self

import numpy as np
import xarray as xr
from pydantic import Field, NonNegativeFloat, model_validator

from msengine.numerics import Penalised, PenaltyPath, require_full_rank, standardise
from msengine.plugin import (
    Capabilities,
    Coefficients,
    Estimate,
    Estimator,
    FitError,
    Floats,
    Integers,
    Note,
    Options,
    TransitionData,
    draw_effects,
)
from msengine_recurrent._losses import LinYingLoss, StratifiedLoss

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Loss = StratifiedLoss | LinYingLoss

_EVENTS_PER_EFFECT = 15


class EventSpecificOptions(Options):
    method: Literal["penalised", "two_step", "constant", "unconstrained"] = "penalised"
    """`two_step` penalises again, less where the first fit changed more. The last two are the limits."""
    penalty: Literal["cv"] | NonNegativeFloat = "cv"
    """The paper's lambda / n, on standardised covariates; 0 is unconstrained."""
    folds: int = Field(5, ge=2, le=100)
    """For the cross-validation over subjects."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.penalty != "cv" and self.method in ("constant", "unconstrained"):
            raise ValueError(f"`method: {self.method}` takes no `penalty`. Remove one of them.")
        return self


class EventSpecificCoxOptions(EventSpecificOptions):
    ties: Literal["breslow", "efron"] = "breslow"
    """How tied events enter the partial likelihood and the baselines."""


class _EventSpecific(Estimator):
    counts_subjects = True
    capabilities = Capabilities(
        covariates=True,
        time_varying_covariates=True,
        delayed_entry=True,
        weights=True,
        several_transitions=True,
    )
    scale: ClassVar[str]

    @abstractmethod
    def _loss(self, data: TransitionData, options: Any, instant: float) -> Loss:
        """`instant` is the time that stands for 0 in `data`."""

    def fit(
        self, data: TransitionData, options: EventSpecificOptions, rng: np.random.Generator
    ) -> list[Estimate]:
        _require_order(data.transitions)
        instant = 0.0
        if self.capabilities.events_at_zero and data.at_zero is not None:
            data = data.with_time_zero()
            instant = float(data.stop.min())
        z, centre, spread = standardise(data.x, data.weights)
        strength = {"constant": np.inf, "unconstrained": 0.0}.get(options.method, options.penalty)
        constant = (np.ptp(z, axis=0) == 0) & (strength not in (0, np.inf))
        require_full_rank(z[:, ~constant], list(compress(data.terms, ~constant)))
        loss = self._loss(replace(data, x=z), options, instant)
        weights = np.ones((len(data.terms), len(data.transitions)))
        weights[:, 0] = 0.0
        fold = data.folds(min(options.folds, data.subjects), rng)
        path = PenaltyPath(weights)
        found, details = _fit(path, loss, strength, fold)
        if options.method == "two_step" and (changes := np.abs(found.changes) * weights).any():
            path = PenaltyPath(weights / (changes + changes[changes > 0].min()))
            found, details = _fit(path, loss, strength, fold)

        per_unit = spread[:, None] * getattr(loss, "unit", 1.0)
        slopes, errors = found.beta / per_unit, None
        if strength in (0, np.inf) and not data.needs_sandwich:
            errors = _standard_errors(loss, found.beta, constant=strength != 0) / per_unit
        details |= {
            "term": list(data.terms),
            "event": np.arange(len(data.transitions)) + 1,
            "coefficient": (("term", "event"), slopes),
            "effect": ("term", np.where(np.ptp(slopes, axis=1) > 0, "event-specific", "constant")),
            "spread": ("term", spread),
            "optimality": found.violation,
            "converged": found.converged,
        }
        if isinstance(loss, StratifiedLoss):
            details |= _information_criteria(loss, found)
        notes = path.cautions(
            found,
            found,
            data.terms,
            exempt=range(len(slopes)) if isinstance(loss, LinYingLoss) else (),
            columns=z,
        )
        notes += [
            Note(f"'{term}' is the same for all at risk, so its effect is 0. Remove it.", True)
            for term in compress(data.terms, constant)
        ]
        notes += _thin_evidence(data, found)
        return [
            Estimate(
                hazard,
                details,
                [
                    Coefficients(
                        data.terms,
                        slopes[:, at],
                        None if errors is None else errors[:, at],
                        self.scale,
                    )
                ],
                notes if at == 0 else list[Note](),
            )
            for at, hazard in enumerate(loss.hazards(found.beta, centre, spread))
        ]

    def plot(self, details: xr.Dataset, ax: "Axes") -> bool:
        if "event" not in details.dims or not details.sizes["term"]:
            return False
        draw_effects(ax, np.arange(details.sizes["event"] + 1) + 0.5, details)
        ax.set(xlabel="Event number", xticks=details["event"].to_numpy())
        return True


class EventSpecificCox(_EventSpecific):
    """Multiplicative effects that may differ by event number."""

    name = "event_specific_cox"
    Options = EventSpecificCoxOptions
    capabilities = replace(_EventSpecific.capabilities, events_at_zero=True)
    scale = "log hazard ratio"

    def _loss(self, data: TransitionData, options: EventSpecificCoxOptions, instant: float) -> Loss:
        return StratifiedLoss(data, options.ties, instant)


class EventSpecificAalen(_EventSpecific):
    """Additive effects that may differ by event number."""

    name = "event_specific_aalen"
    Options = EventSpecificOptions
    scale = "hazard difference"

    def _loss(self, data: TransitionData, options: EventSpecificOptions, instant: float) -> Loss:
        return LinYingLoss(data, 1 / data.crude_rate)


def _require_order(transitions: tuple[str, ...]) -> None:
    """The penalty joins neighbours in the list, and the event numbers count along it."""
    moves = [name.split(" -> ") for name in transitions]
    if all(first[1] == second[0] for first, second in pairwise(moves)):
        return
    for first, second in combinations(moves, 2):
        counted = first[0].isdecimal() and second[0].isdecimal()
        if second[1] == first[0] or (counted and int(second[0]) < int(first[0])):
            raise FitError(
                f"list the transitions in the order in which they happen, with "
                f"'{' -> '.join(second)}' before '{' -> '.join(first)}'."
            )


def _fit(
    path: PenaltyPath, loss: Loss, strength: float | str, fold: Integers
) -> tuple[Penalised, dict[str, Any]]:
    details: dict[str, Any] = {}
    if isinstance(strength, str) and not (
        path.weights.any() and np.unique(fold[loss.data.event]).size > 1
    ):
        strength = np.inf
    elif isinstance(strength, str):
        strengths, scores = path.cross_validate(loss, loss.take, fold)
        strength, details = (
            float(strengths[np.argmin(scores)]),
            {"strength": strengths, "held_out_loss": ("strength", scores)},
        )
    return path.fit(loss, strength)[0], details | {"penalty": strength}


def _thin_evidence(data: TransitionData, found: Penalised) -> list[Note]:
    """Effects that change where few events are left can be off by orders of magnitude."""
    events = np.bincount(data.transition[data.event], minlength=len(data.transitions))
    left = np.cumsum(events[::-1])[::-1]
    needed = _EVENTS_PER_EFFECT * np.count_nonzero(found.changes, axis=0)
    if not (thin := np.flatnonzero(left[1:] < needed[1:]) + 1).size:
        return []
    text = (
        f"effects change at event number {thin[0] + 1}, on the evidence of only {left[thin[0]]} "
        "events. Compare with `method: constant`, or lower `max_events`."
    )
    return [Note(text, warning=True)]


def _standard_errors(loss: Loss, beta: Floats, constant: bool) -> Floats:
    """Of either limit. NaN for an event number that says nothing of a term."""
    bread, meat = loss.hessian(beta, np.arange(len(beta))), loss.score_variance(beta)
    if constant:
        bread, meat = bread.sum(axis=0, keepdims=True), meat.sum(axis=0, keepdims=True)
    errors = np.full(bread.shape[:2], np.nan)
    bread[~np.isfinite(bread).all(axis=(1, 2))] = 0.0
    if beta.size:
        known = np.linalg.eigvalsh(bread)[:, 0] > 1e-10
        inverse = np.linalg.inv(bread[known])
        errors[known] = np.sqrt(np.diagonal(inverse @ meat[known] @ inverse, axis1=1, axis2=2))
    return np.broadcast_to(errors.T, beta.shape)


def _information_criteria(loss: StratifiedLoss, found: Penalised) -> dict[str, Any]:
    loglik, free = -found.loss * loss.size, len(found.beta) + np.count_nonzero(found.changes[:, 1:])
    return {
        "loglik": loglik,
        "free_parameters": free,
        "aic": 2 * free - 2 * loglik,
        "bic": np.log(loss.size) * free - 2 * loglik,
    }
