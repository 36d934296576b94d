"""Where each change point may lie, a band for the hazard, and whether it changes at all."""

from typing import Any

import numpy as np
from scipy.special import gammaln

from msengine.hazards import PiecewiseConstant
from msengine.plugin import Floats, Integers, TransitionData
from msengine_fused_lasso._refinement import LEAST_EVENTS_PER_SEGMENT, NOISE, Steps, Tally, tally_at
from msengine_fused_lasso._uncertainty import PosteriorUncertainty

_CUTS, _NULL_DRAWS = 20, 2000
_TIMES, _BAND_DRAWS = 120, 600
# A change counts if it is by this factor, and is near within this share of the window.
_LEAST_CHANGE, _NEAR = 1.25, 0.025


def locate(data: TransitionData, risk: Floats, steps: Steps) -> tuple[Floats, Floats]:
    """Each change point's posterior mean, between its neighbours, and a 95% interval.

    The prior is flat in time, and the levels on both sides are integrated out. The interval is
    stretched if need be to hold the step itself, which keeps five events on either side.
    """
    tally = _beyond_the_events(data, risk, steps.tally) if steps.bounds.size > 2 else steps.tally
    bounds = np.searchsorted(tally.times, steps.edges)
    means, intervals = np.empty(bounds.size - 2), np.empty((bounds.size - 2, 2))
    for k, (left, right) in enumerate(zip(bounds[:-2], bounds[2:], strict=True)):
        places = np.arange(left, right + 1)
        score = _marginal(tally, left, places) + _marginal(tally, places, right)
        density, times = np.exp(score - score.max()), tally.times[places]
        mass = (density[1:] + density[:-1]) * np.diff(times)
        means[k] = np.average(times[1:] + times[:-1], weights=mass) / 2
        intervals[k] = np.interp([0.025, 0.975], np.r_[0, np.cumsum(mass)] / mass.sum(), times)
    points = steps.edges[1:-1]
    return means, np.c_[np.minimum(intervals[:, 0], points), np.maximum(intervals[:, 1], points)]


def _beyond_the_events(data: TransitionData, risk: Floats, tally: Tally) -> Tally:
    """With more times after the last event and before the first: a hazard may fall to 0, or rise."""
    low, high = tally.times[[0, -1]]
    times = data.stop[data.event & (data.stop > low) & (data.stop <= high)]
    first, last, shares = times.min(), times.max(), np.geomspace(1e-4, 0.9, 40)
    more = last + (high - last) * shares
    if np.count_nonzero(times == first) == 1:  # tied events keep their whole gap
        more = np.r_[more, first - (first - low) * shares]
    return tally_at(data, risk, np.union1d(tally.times, more))


def _marginal(tally: Tally, left: Integers | int, right: Integers | int) -> Floats:
    """As the tally's, but a segment may have few events or none, if far more were to be expected."""
    events = tally.events[right] - tally.events[left]
    exposure = tally.exposure[right] - tally.exposure[left]
    expected = exposure * tally.events[-1] / tally.exposure[-1]
    enough = np.maximum(events, expected / (1 + events)) > LEAST_EVENTS_PER_SEGMENT - NOISE
    counts = enough & (exposure > 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(
            counts, gammaln(np.maximum(events, 0.5)) - events * np.log(exposure), -np.inf
        )


def over_time(
    baseline: PiecewiseConstant,
    uncertainty: PosteriorUncertainty | None,
    window: tuple[float, float],
    rng: np.random.Generator,
) -> dict[str, Any]:
    """The hazard at the covariates' centre; from draws, its band and the chance of a change."""
    width = window[1] - window[0]
    times = window[0] + width * (np.arange(_TIMES) + 0.5) / _TIMES
    piece = np.searchsorted(baseline.change_points, times)
    details = {"time": times, "hazard": ("time", baseline.rates[piece])}
    if uncertainty is None:
        return details
    rates, _ = uncertainty.rates(_BAND_DRAWS, rng)
    before, now, after = (
        rates[:, np.searchsorted(uncertainty.edges[1:-1], times + side * _NEAR * width)]
        for side in (-1, 0, 1)
    )
    lower, upper = np.quantile(now, [0.025, 0.975], axis=0)
    changed = (after > _LEAST_CHANGE * before) | (before > _LEAST_CHANGE * after)
    return details | {
        "hazard_lower": ("time", lower),
        "hazard_upper": ("time", upper),
        "change_probability": ("time", changed.mean(axis=0)),
    }


def constancy_p_value(
    events: Floats, exposure: Floats, mean_x: Floats, covariance: Floats, rng: np.random.Generator
) -> float:
    """An Anderson-Darling test that events are spread over the cells as the exposure is.

    It looks at no chosen change point. Under a constant hazard the gap between the two shares is a
    Brownian bridge, plus the error that the estimated effects leave in the exposure.
    """
    shares = exposure / exposure.sum()
    expected = np.cumsum(shares)
    cuts = np.unique(np.searchsorted(expected, np.arange(1, _CUTS) / _CUTS - NOISE))
    cuts = cuts[expected[cuts] < 1 - NOISE]
    if not cuts.size:
        return np.nan
    at, total = expected[cuts], events.sum()
    slopes = np.cumsum(shares[:, None] * (mean_x - shares @ mean_x), axis=0)[cuts]
    variance = (np.minimum.outer(at, at) - np.outer(at, at)) / total
    variance += slopes @ covariance @ slopes.T
    errors = np.sqrt(np.diag(variance))
    statistic = np.sum(((np.cumsum(events)[cuts] / total - at) / errors) ** 2)
    eigenvalues = np.linalg.eigvalsh(variance / np.outer(errors, errors))
    null = rng.standard_normal((_NULL_DRAWS, cuts.size)) ** 2 @ eigenvalues
    return float((1 + np.count_nonzero(null >= statistic)) / (1 + _NULL_DRAWS))
