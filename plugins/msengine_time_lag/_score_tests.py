"""Tests that allow for the search over lags, from the normal law of the weighted log-rank scores.

The statistic is the Bayes factor of `posterior`, in the scores' quadratic form.
"""

import numpy as np

from msengine.plugin import Floats, Integers
from msengine_time_lag._counts import Counts
from msengine_time_lag._covariates import Expansion
from msengine_time_lag._likelihood import LARGEST_LOG_RATIO, Surface, log_ratio

_MOST_LAGS, _SIMULATIONS = 60, 4999


def ratio_p_value(surface: Surface, rng: np.random.Generator) -> float:
    """Of a ratio of 1, whatever the lag."""
    lags, prior = _some_lags(surface)
    score, covariance = _scores(surface.counts, lags)
    return _p_value(score, np.diag(covariance), prior, _normal(covariance, rng))


def no_lag_p_value(surface: Surface, rng: np.random.Generator) -> float:
    """Of one ratio from the start. Given the overall score, the others' law is free of that ratio."""
    (lags, prior), beta = _some_lags(surface), log_ratio(surface.counts)[0]
    if abs(beta) == LARGEST_LOG_RATIO:
        return 1.0
    score, covariance = _scores(surface.counts, lags, beta)
    simulated = _normal(covariance, rng)
    simulated += np.outer(score[0] - simulated[:, 0], covariance[0] / max(covariance[0, 0], 1e-12))
    return _p_value(score, np.diag(covariance), prior, simulated)


def _some_lags(surface: Surface) -> tuple[Integers, Floats]:
    """Candidates spread over the events, from no lag on, and the events that each stands for."""
    events = surface.counts.events.sum(axis=0)[: surface.size]
    levels = np.linspace(0, events.sum(), _MOST_LAGS, endpoint=False)
    lags = np.unique(np.searchsorted(events.cumsum(), levels, side="right"))
    return lags, np.add.reduceat(events, lags)


def _scores(counts: Counts, lags: Integers, beta: float | None = None) -> tuple[Floats, Floats]:
    """At a ratio of 1 and net of the covariates, by a straight line from any fitted log ratio."""
    local = Expansion.about(counts, 0, beta or 0.0, exact_ties=True)
    slopes = local.slopes[lags]
    covariance = local.information[np.maximum.outer(lags, lags)] - slopes @ local.cross[lags].T
    score = local.score[lags] - slopes @ local.effects_score
    score *= _against_skew(local, lags, beta is not None)
    return score + (beta or 0.0) * covariance[0], covariance


def _against_skew(local: Expansion, lags: Integers, is_fitted: bool) -> Floats:
    """Where an arm has few at risk, its events make the scores skewed, and large ones too common.

    A variance that is one third the observed scatter takes the skewness out, to first order.
    """
    absorbed = is_fitted * local.information[lags] / max(local.information[0], 1e-12)
    expected, observed = (
        own[lags] * (1 - absorbed) ** 2 + (own[0] - own[lags]) * absorbed**2 + 1e-12
        for own in (local.information, local.scatter)
    )
    return np.sqrt(3 * expected / (2 * expected + observed))


def _normal(covariance: Floats, rng: np.random.Generator) -> Floats:
    # Cholesky's root is the same on every machine; the ridge is for lags that add no information.
    ridge = 1e-10 * (1 + covariance.max()) * np.eye(len(covariance))
    root = np.linalg.cholesky(covariance + ridge)
    return rng.standard_normal((_SIMULATIONS, len(root))) @ root.T


def _p_value(score: Floats, information: Floats, prior: Floats, simulated: Floats) -> float:
    evidence = np.vstack([score, simulated]) ** 2 / (2 + 2 * information)
    factor = np.exp(np.minimum(evidence - evidence[0].max(), 500)) @ (
        prior / np.sqrt(1 + information)
    )
    return float(np.mean(factor >= factor[0] * (1 - 1e-4)))
