"""The flexible parametric model of Royston and Parmar (2002)."""

from typing import Annotated

import numpy as np
from pydantic import Field, PositiveFloat

from msengine.plugin import Estimate, FitError, Floats, Note, TransitionData
from msengine_classical._families import HELD_BACK, SplineFamily
from msengine_classical._likelihood import LikelihoodOptions, Quantities
from msengine_classical._links import Link
from msengine_classical._parametric import Parametric
from msengine_classical._parametric_draws import TransformationUncertainty, transformation_hazard
from msengine_classical._search import Search

_EFFECTS = {"hazard": "log hazard ratio", "odds": "log odds ratio", "normal": "probit difference"}


class SplineOptions(LikelihoodOptions):
    knots: (
        Annotated[int, Field(ge=0, le=20)] | Annotated[list[PositiveFloat], Field(max_length=20)]
    ) = 2
    """Inner knots: how many, at quantiles of the log event times, or their times."""
    scale: Link = "hazard"
    """What the spline models: the log cumulative hazard, the log odds, or the probit."""


class Spline(Parametric):
    """A natural cubic spline in log time (Royston-Parmar)."""

    name = "spline"
    Options = SplineOptions
    is_candidate = True

    def fit_plain(self, data: TransitionData, options: SplineOptions) -> Estimate:
        log_knots = _log_knots(data, options.knots)
        peak = Search(data, options.scale, isinstance(options.knots, list)).highest(log_knots)
        model, fit = peak.model, peak.model.report(peak.maximum, options)
        gamma, slopes = model.gamma(fit.theta), model.slopes(fit.theta)
        hazard = transformation_hazard(options.scale, log_knots, gamma, slopes, model.centre)

        def at_zero(theta: Floats) -> Floats:
            return model.gamma(theta) - np.eye(gamma.size)[0] * (model.centre @ model.slopes(theta))

        baseline: Quantities = {"gamma": (("knot",), at_zero)}
        details = fit.details(baseline) | {"knots": ("knot", np.exp(log_knots))}
        uncertainty = None
        if not data.is_replicate:
            details |= fit.joint_covariance(model.slopes, baseline)
            uncertainty = TransformationUncertainty(
                *fit.with_root(model.plain), model.centre, options.scale, log_knots
            )
        notes = [Note(HELD_BACK, warning=True)] if peak.is_held_back else []
        effects = fit.coefficients(model.slopes, _EFFECTS[options.scale])
        return Estimate(hazard, details, effects, notes, uncertainty)

    def regression(self, data: TransitionData, options: SplineOptions) -> SplineFamily:
        if not data.events:
            raise FitError("no such move is recorded, so there are no knots. Use `exponential`.")
        log_knots = _log_knots(data, options.knots)
        return SplineFamily(data, options.robust, options.scale, log_knots, _EFFECTS[options.scale])


def _log_knots(data: TransitionData, knots: int | list[float]) -> Floats:
    times = np.log(data.stop[data.event])
    if isinstance(knots, int):
        found = np.quantile(times, np.linspace(0, 1, knots + 2))
    else:
        found = np.r_[times.min(), np.log(sorted(knots)), times.max()]
    if (np.diff(found) < 1e-9).any() or np.unique(times).size < found.size:
        raise FitError(
            "the knots must be distinct, fewer than the event times, and between the first "
            f"and last ({np.exp(times.min()):g} and {np.exp(times.max()):g}). Lower `knots`."
        )
    return found
