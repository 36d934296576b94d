"""The two estimators: cut time into intervals, penalise each term's changes, refit on what is kept."""

from dataclasses import replace
from itertools import pairwise
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal

import numpy as np
import xarray as xr
from pydantic import Field, NonNegativeFloat, field_validator

from msengine.numerics import Penalised, PenaltyPath, require_full_rank, standardise
from msengine.plugin import (
    Capabilities,
    Coefficients,
    Estimate,
    Estimator,
    Floats,
    Names,
    Note,
    Options,
    TransitionData,
    draw_effects,
)
from msengine_time_varying._hazard import VaryingEffects
from msengine_time_varying._losses import IntervalRows, PoissonLoss, SquaresLoss

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_INTERVALS = 500
_LEAST_EVENTS_TO_VALIDATE = 10


class TimeVaryingOptions(Options):
    intervals: (
        Annotated[int, Field(ge=1, le=_MOST_INTERVALS)]
        | Annotated[list[NonNegativeFloat], Field(max_length=_MOST_INTERVALS)]
    ) = 10
    """How many, with about as many events in each; or the times between them."""
    penalty: Literal["cv"] | NonNegativeFloat = "cv"
    """The multiple of the data-driven weights; 0 is unpenalised."""
    folds: int = Field(5, ge=2, le=100)
    """For the cross-validation over subjects."""
    refit: bool = True
    """Fit again, without a penalty, the levels and changes that the penalty kept."""
    unpenalised: Names = []
    """Terms that are always in the model and free to change."""

    @field_validator("intervals")
    @classmethod
    def _ascending(cls, intervals: int | list[float]) -> int | list[float]:
        if isinstance(intervals, list) and any(a >= b for a, b in pairwise(intervals)):
            raise ValueError("must be ascending. Sort them.")
        return intervals


class _TimeVarying(Estimator):
    Options = TimeVaryingOptions
    counts_subjects = True
    capabilities = Capabilities(
        covariates=True, time_varying_covariates=True, delayed_entry=True, weights=True
    )
    loss: ClassVar[type[PoissonLoss] | type[SquaresLoss]]
    link: ClassVar[Literal["log", "identity"]]

    def fit(
        self, data: TransitionData, options: TimeVaryingOptions, rng: np.random.Generator
    ) -> Estimate:
        # In this unit of time the crude rate is 1, so every coefficient is of order 1.
        unit, cuts, instant = 1 / data.crude_rate, _cuts(data, options.intervals), 0.0
        if self.capabilities.events_at_zero and data.at_zero is not None:
            data = data.with_time_zero()
            instant = float(data.stop.min())
        z, centre, spread = standardise(data.x, data.weights)
        if options.penalty == 0:
            require_full_rank(z, data.terms)
        order = np.argsort(data.stop, kind="stable")
        design = np.c_[np.ones(len(z)), z]
        rows = IntervalRows(replace(data, x=design).take(order), cuts, unit, instant)
        loss = self.loss(rows)
        path = PenaltyPath(
            _weights(rows, data.find_terms(options.unpenalised, "unpenalised")), options.refit
        )

        strength, details, notes = options.penalty, dict[str, Any](), list[Note]()
        if isinstance(options.intervals, list) and (
            unused := [f"{cut:g}" for cut in options.intervals if cut and cut not in cuts]
        ):
            text = (
                f"nobody is at risk on both sides of {', '.join(unused)}, so time is not cut there."
            )
            notes.append(Note(text, warning=True))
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
            strengths, scores = path.cross_validate(
                loss, lambda kept: self.loss(rows.take(kept)), fold
            )
            strength = float(strengths[np.argmin(scores)])
            details = {"strength": strengths, "held_out_loss": ("strength", scores)}
        penalised, final = path.fit(loss, float(strength))
        notes += path.cautions(
            penalised,
            final,
            ["the baseline", *data.terms],
            exempt=[0] if self.link == "log" else range(len(final.beta)),
            columns=design,
        )
        if isinstance(loss, PoissonLoss) and options.refit and strength > 0:
            notes += _left_penalised(loss, penalised, path.weights, data.terms)

        hazard = VaryingEffects(
            self.link, cuts, self._in_own_units(final.beta, spread, unit), centre
        )
        if isinstance(loss, SquaresLoss):
            details["negative_share"] = share = loss.negative_share(final.beta)
            if share:
                notes.append(
                    Note(
                        f"the fitted hazard is negative for {share:.1%} of the time at risk; "
                        "predictions take 0 there.",
                        share > 0.05,
                    )
                )
        edges = np.r_[0.0, cuts, data.stop.max()]
        details |= _details(data, hazard, edges) | {
            "penalty": strength,
            "penalty_weights": (("row", "interval"), path.weights),
            "penalised": (("row", "interval"), self._in_own_units(penalised.beta, spread, unit)),
            "optimality": max(penalised.violation, final.violation),
            "converged": penalised.converged and final.converged,
        }
        return Estimate(hazard, details, [self._table(data, hazard, edges)], notes)

    def plot(self, details: xr.Dataset, ax: "Axes") -> bool:
        if "edges" not in details or not details.sizes["term"]:
            return False
        draw_effects(ax, details["edges"].to_numpy(), details)
        ax.set_xlabel("Time")
        return True

    def _in_own_units(self, beta: Floats, spread: Floats, unit: float) -> Floats:
        beta = beta / np.r_[1.0, spread][:, None]
        if self.link == "identity":
            return beta / unit
        beta[0] -= np.log(unit)
        return beta

    def _table(self, data: TransitionData, hazard: VaryingEffects, edges: Floats) -> Coefficients:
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
        return Coefficients(
            names,
            np.array(values),
            None,
            "log hazard ratio" if self.link == "log" else "hazard difference",
        )


class TimeVaryingCox(_TimeVarying):
    """Multiplicative effects that are absent, constant or change over time."""

    name = "tv_cox"
    capabilities = replace(_TimeVarying.capabilities, events_at_zero=True)
    loss = PoissonLoss
    link = "log"


class TimeVaryingAalen(_TimeVarying):
    """Additive effects that are absent, constant or change over time."""

    name = "tv_aalen"
    loss = SquaresLoss
    link = "identity"


def _cuts(data: TransitionData, intervals: int | list[float]) -> Floats:
    """Those that have time at risk on both sides."""
    if isinstance(intervals, int):
        times = np.sort(data.stop[data.event])
        cuts = np.unique(
            times[np.maximum(np.arange(1, intervals) * times.size // intervals - 1, 0)]
        )
        return cuts[cuts < times[-1]]
    cuts = np.array(intervals)
    return cuts[(cuts > data.start.min()) & (cuts * (1 + 1e-12) < data.stop.max())]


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


def _details(data: TransitionData, hazard: VaryingEffects, edges: Floats) -> dict[str, Any]:
    slopes = hazard.coefficients[1:]
    kinds = np.select(
        [np.ptp(slopes, axis=1) > 0, slopes.any(axis=1)], ["time-varying", "constant"], "absent"
    )
    return {
        "term": list(data.terms),
        "edges": ("edge", edges),
        "effect": ("term", kinds),
        "coefficient": (("term", "interval"), slopes),
        "spread": ("term", data.x.std(axis=0)),
        "intercept": ("interval", hazard.coefficients[0] - hazard.centre @ slopes),
    }
