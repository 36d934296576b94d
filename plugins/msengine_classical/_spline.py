"""The flexible parametric model of Royston and Parmar (2002)."""

from contextlib import suppress
from dataclasses import replace
from typing import Annotated

import numpy as np
from pydantic import Field, PositiveFloat

from msengine.hazards import Hazard, Proportional
from msengine.plugin import Estimate, Estimator, FitError, Floats, Note, TransitionData
from msengine_classical._likelihood import CAPABILITIES, Found, LikelihoodOptions
from msengine_classical._transformation import Link, TransformationHazard, TransformationModel

_EFFECTS = {"hazard": "log hazard ratio", "odds": "log odds ratio", "normal": "probit difference"}
_BARRIERS = (1e-2, 1e-4, 1e-6)


class SplineOptions(LikelihoodOptions):
    knots: (
        Annotated[int, Field(ge=0, le=20)] | Annotated[list[PositiveFloat], Field(max_length=20)]
    ) = 2
    """Inner knots: how many, at quantiles of the log event times, or their times."""
    scale: Link = "hazard"
    """What the spline models: the log cumulative hazard, the log odds, or the probit."""


class Spline(Estimator):
    """A natural cubic spline in log time (Royston-Parmar)."""

    name = "spline"
    Options = SplineOptions
    capabilities = CAPABILITIES
    is_candidate = True

    def fit(
        self, data: TransitionData, options: SplineOptions, rng: np.random.Generator
    ) -> Estimate:
        log_knots = _log_knots(data, options.knots)
        model = TransformationModel(data, options.scale, log_knots)
        found, notes = _fit_increasing(model, options)
        gamma, slopes = model.gamma(found.theta), model.slopes(found.theta)
        hazard: Hazard = TransformationHazard(options.scale, log_knots, gamma, slopes, model.centre)
        if options.scale == "hazard":
            baseline = TransformationHazard("hazard", log_knots, gamma, np.empty(0), np.empty(0))
            hazard = Proportional(baseline, slopes, model.centre)

        def at_zero(theta: Floats) -> Floats:
            return model.gamma(theta) - np.eye(gamma.size)[0] * (model.centre @ model.slopes(theta))

        details = found.details({"gamma": (("knot",), at_zero)})
        details["knots"] = ("knot", np.exp(log_knots))
        return Estimate(
            hazard, details, found.coefficients(model.slopes, _EFFECTS[options.scale]), notes
        )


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


def _fit_increasing(model: TransformationModel, options: SplineOptions) -> tuple[Found, list[Note]]:
    """The likelihood only keeps the hazard positive at events; a barrier does so in between."""
    names = ["the baseline"] * model.log_knots.size
    with suppress(FitError):
        found = model.fit(model.start(), names, options)
        if model.is_increasing(found.theta):
            return found, []
    theta = model.start()
    for model.barrier in _BARRIERS:
        found = model.fit(theta, names, options)
        theta = found.theta
    model.barrier = 0.0
    note = Note(
        "the spline was held back from a negative hazard; fewer knots may suit better.", True
    )
    return replace(found, loglik=model(theta)[0]), [note]
