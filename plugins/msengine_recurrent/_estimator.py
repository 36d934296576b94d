"""The two estimators: an effect per event number, with its changes penalised."""

from abc import abstractmethod
from dataclasses import replace
from itertools import combinations, compress, pairwise
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self

import numpy as np
import xarray as xr
from pydantic import Field, NonNegativeFloat, model_validator
from scipy.special import ndtr, ndtri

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
from msengine_recurrent._findings import describe_effects
from msengine_recurrent._losses import LinYingLoss, Loss, StratifiedLoss
from msengine_recurrent._shrinkage import Walk, cluster_scores

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_EVENTS_PER_EFFECT = 15
_MOST_EFFECTS = 1500  # `Walk` inverts a matrix of terms times event numbers
_TOO_MANY = (
    "{:,} effects (terms times event numbers) are more than the {:,} that can be shrunk, tested "
    "and given intervals that allow for selection. `penalised` stands in for `shrunk`. Lower "
    "`max_events`, or use fewer terms."
)
_BY_EVENT = ("term", "event")
_DETAIL = {
    "standard_error": "coefficient_standard_error",
    "lower": "lower",
    "upper": "upper",
    "p_value": "coefficient_p_value",
}


class EventSpecificOptions(Options):
    method: Literal["shrunk", "penalised", "two_step", "constant", "unconstrained"] = "shrunk"
    """`shrunk` tests each term, and smooths those that vary. The others are the paper's: `two_step`
    penalises again, and the last two are the limits. With `penalty` or `folds`, the default is
    `penalised`."""
    penalty: Literal["cv"] | NonNegativeFloat = "cv"
    """The paper's lambda / n, on standardised covariates; 0 is unconstrained."""
    folds: int = Field(5, ge=2, le=100)
    """For the cross-validation over subjects."""

    @model_validator(mode="before")
    @classmethod
    def _penalise_if_tuned(cls, given: Any) -> Any:
        tuned = isinstance(given, dict) and given.keys() & {"penalty", "folds"}
        return {"method": "penalised"} | given if tuned else given

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.penalty != "cv" and self.method not in ("penalised", "two_step"):
            raise ValueError(f"`method: {self.method}` takes no `penalty`. Remove one of them.")
        return self


class EventSpecificCoxOptions(EventSpecificOptions):
    ties: Literal["breslow", "efron"] | None = None
    """How tied events enter the partial likelihood and the baselines. By default `efron` for
    `shrunk`, and `breslow` for the paper's methods."""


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
        per_unit = spread[:, None] * getattr(loss, "unit", 1.0)
        effects = len(data.terms) * len(data.transitions)
        shrinks, notes = options.method == "shrunk", list[Note]()
        walk = None
        if effects > _MOST_EFFECTS:
            notes.append(Note(_TOO_MANY.format(effects, _MOST_EFFECTS), warning=shrinks))
        elif effects and (shrinks or not data.is_replicate):
            walk = Walk(loss)

        if walk and shrinks:
            found, free = walk.fit()
            details: dict[str, Any] = {}
            if not data.is_replicate:
                paper = options.model_copy(update={"method": "penalised"})
                papers_loss = self._loss(loss.data, paper, instant)
                published, details = _published(papers_loss, paper, strength, rng)
                details["penalised_coefficient"] = (_BY_EVENT, published.beta / per_unit)
        else:
            found, details = _published(loss, options, strength, rng)
            free = len(found.beta) + int(np.count_nonzero(found.changes[:, 1:]))
            notes += _thin_evidence(data, found)

        slopes, inference = found.beta / per_unit, {}
        if strength in (0, np.inf):
            errors = _standard_errors(loss, found.beta, constant=strength != 0) / per_unit
            reach = ndtri(0.975) * errors
            inference = {"standard_error": errors, "lower": slopes - reach, "upper": slopes + reach}
            with np.errstate(divide="ignore", invalid="ignore"):
                inference["p_value"] = 2 * ndtr(-np.abs(slopes / errors))
        elif walk and not data.is_replicate:
            limits = walk.limits(found.beta)
            inference = {
                "standard_error": limits.error / per_unit,
                "lower": limits.lower / per_unit,
                "upper": limits.upper / per_unit,
                "p_value": limits.p_value,
            }
        details |= {
            "term": list(data.terms),
            "event": np.arange(len(data.transitions)) + 1,
            "coefficient": (_BY_EVENT, slopes),
            "effect": ("term", np.where(np.ptp(slopes, axis=1) > 0, "event-specific", "constant")),
            "spread": ("term", spread),
            "optimality": found.violation,
            "converged": found.converged,
        }
        details |= {_DETAIL[key]: (_BY_EVENT, values) for key, values in inference.items()}
        if walk:
            details["constancy_p_value"] = ("term", walk.p_values)
        if isinstance(loss, StratifiedLoss):
            details |= _information_criteria(loss, found, free)
        notes += PenaltyPath.cautions(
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
        return [
            Estimate(
                hazard,
                details,
                [
                    Coefficients(
                        data.terms,
                        slopes[:, at],
                        scale=self.scale,
                        **{key: values[:, at] for key, values in inference.items()},
                    )
                ],
                notes if at == 0 else list[Note](),
            )
            for at, hazard in enumerate(loss.hazards(found.beta, centre, spread))
        ]

    def describe(self, details: xr.Dataset) -> str:
        return describe_effects(details, self.scale)

    def plot(self, details: xr.Dataset, ax: "Axes") -> bool:
        if "event" not in details.dims or not details.sizes["term"]:
            return False
        if "coefficient_p_value" not in details:  # imputed: its limits are mere averages
            details = details.drop_vars(["lower", "upper"], errors="ignore")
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
        if options.method == "shrunk":
            return StratifiedLoss(data, options.ties or "efron", instant)
        return StratifiedLoss(data, options.ties or "breslow", instant)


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


def _published(
    loss: Loss, options: EventSpecificOptions, strength: float | str, rng: np.random.Generator
) -> tuple[Penalised, dict[str, Any]]:
    """The paper's fit under a total-variation penalty, with the details of its search."""
    data = loss.data
    weights = np.ones((len(data.terms), len(data.transitions)))
    weights[:, 0] = 0.0
    fold = data.folds(min(options.folds, data.subjects), rng)
    found, details = _fit(PenaltyPath(weights), loss, strength, fold)
    if options.method == "two_step" and (changes := np.abs(found.changes) * weights).any():
        path = PenaltyPath(weights / (changes + changes[changes > 0].min()))
        found, details = _fit(path, loss, strength, fold)
    return found, details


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
        "events. Compare with `method: shrunk`, or lower `max_events`."
    )
    return [Note(text, warning=True)]


def _standard_errors(loss: Loss, beta: Floats, constant: bool) -> Floats:
    """Of either limit. NaN for an event number that says nothing of a term."""
    bread, meat = loss.hessian(beta, np.arange(len(beta))), loss.score_variance(beta)
    if loss.data.needs_sandwich and beta.size:
        scores = cluster_scores(loss, beta)
        # Summed within a cluster first, since its event numbers are not independent.
        scores = scores.sum(axis=2, keepdims=True) if constant else scores
        meat = np.einsum("cik,cjk->kij", scores, scores)
    if constant:
        bread, meat = bread.sum(axis=0, keepdims=True), meat.sum(axis=0, keepdims=True)
    errors = np.full(bread.shape[:2], np.nan)
    bread[~np.isfinite(bread).all(axis=(1, 2))] = 0.0
    if beta.size:
        known = np.linalg.eigvalsh(bread)[:, 0] > 1e-10
        inverse = np.linalg.inv(bread[known])
        errors[known] = np.sqrt(np.diagonal(inverse @ meat[known] @ inverse, axis1=1, axis2=2))
    return np.broadcast_to(errors.T, beta.shape)


def _information_criteria(loss: StratifiedLoss, found: Penalised, free: float) -> dict[str, Any]:
    loglik = -found.loss * loss.size
    return {
        "loglik": loglik,
        "free_parameters": free,
        "aic": 2 * free - 2 * loglik,
        "bic": np.log(loss.size) * free - 2 * loglik,
    }
