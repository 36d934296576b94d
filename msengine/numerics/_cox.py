"""Maximising the partial likelihood."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Literal

import numpy as np

from msengine._errors import FitError
from msengine._types import Floats, Integers
from msengine.numerics._newton import maximise, sandwich, standardise
from msengine.numerics._partial_likelihood import PartialLikelihood
from msengine.numerics._risk_sets import RiskSets

_ROWS_PER_SAMPLED = 16
_LEAST_SAMPLED_EVENTS = 2000


@dataclass(frozen=True)
class CoxFit:
    """What `fit_cox` returns, and shows in its example.

    Attributes
    ----------
    coefficients : (terms,)
        Log hazard ratios, in the units of `x`.
    covariance : (terms, terms)
        The inverse of the information.
    centre, scale : (terms,)
        The means and standard deviations of `x`. The baseline is that at `centre`.
    standardised : (rows, terms)
        ``(x - centre) / scale``.
    likelihood
        The `PartialLikelihood` at the estimate.
    null_loglik
        The log partial likelihood without effects.
    """

    coefficients: Floats
    covariance: Floats
    centre: Floats
    scale: Floats
    standardised: Floats
    likelihood: PartialLikelihood
    null_loglik: float

    def robust_covariance(self, cluster: Integers) -> Floats:
        """The sandwich estimate, for rows that are independent between clusters only.

        Parameters
        ----------
        cluster : (rows,)
            Each row's cluster, numbered from 0.

        Returns
        -------
        ndarray
            (terms, terms).

        References
        ----------
        Lin and Wei (1989). The robust inference for the Cox proportional hazards model. JASA 84,
        1074-1078.

        Examples
        --------
        >>> sets = RiskSets(np.zeros(3), np.array([1.0, 2.0, 3.0]), np.ones(3, bool))
        >>> found = fit_cox(sets, np.array([[1.0], [0.0], [1.0]]), np.ones(3), ["treated"])
        >>> found.robust_covariance(np.arange(3)).shape
        (1, 1)
        """
        scores = self.likelihood.score_residuals(self.standardised) * self.scale
        return sandwich(self.covariance, scores, cluster)


def fit_cox(
    risk_sets: RiskSets,
    x: Floats,
    weights: Floats,
    terms: Sequence[str],
    ties: Literal["efron", "breslow"] = "efron",
    offset: Floats | None = None,
) -> CoxFit:
    """Unpenalised Cox regression.

    Parameters
    ----------
    risk_sets
        Those of the rows, with any strata.
    x : (rows, terms)
        The covariates, in any units.
    weights : (rows,)
        Case weights.
    terms
        The columns' names.
    ties
        The rule for tied events.
    offset : (rows,), optional
        A known part of the linear predictor. The baseline is that at an offset of 0.

    Returns
    -------
    CoxFit

    Raises
    ------
    FitError
        Names the terms that cannot be estimated.

    References
    ----------
    Cox (1972). Regression models and life-tables. JRSS B 34, 187-220.

    Examples
    --------
    >>> sets = RiskSets(np.zeros(3), np.array([1.0, 2.0, 3.0]), np.ones(3, bool))
    >>> found = fit_cox(sets, np.array([[1.0], [0.0], [1.0]]), np.ones(3), ["treated"])
    >>> np.exp(found.coefficients).round(4)
    array([0.7071])
    """
    rows = risk_sets.event.size
    if x.shape != (rows, len(terms)) or weights.shape != (rows,):
        raise ValueError(
            f"there are {rows} rows in the risk sets and {len(terms)} terms, but x has shape "
            f"{x.shape} and weights {weights.shape}"
        )
    if ties not in ("efron", "breslow"):
        raise ValueError(f"ties must be 'efron' or 'breslow', not {ties!r}")
    if x.shape[1] >= len(x):
        raise FitError(
            f"{x.shape[1]:,} terms cannot be estimated from {len(x):,} rows. "
            "Use fewer, or a penalised estimator."
        )
    z, centre, scale = standardise(x, weights)
    known = np.zeros(len(z)) if offset is None else offset
    null = PartialLikelihood(risk_sets, known, weights, ties)

    def at(beta: Floats) -> PartialLikelihood:
        return PartialLikelihood(risk_sets, z @ beta + known, weights, ties)

    def objective(beta: Floats) -> tuple[float, Floats, Floats]:
        likelihood = at(beta) if beta.any() else null
        return likelihood.loglik, likelihood.martingale_residuals() @ z, likelihood.information(z)

    events = float(weights @ risk_sets.event)
    start = (
        np.zeros(len(terms)) if known.any() else _from_a_sample(risk_sets, z, weights, terms, ties)
    )
    best = maximise(objective, start, terms, typical_information=events)
    return CoxFit(
        best.estimate / scale,
        best.covariance / np.outer(scale, scale),
        centre,
        scale,
        z,
        at(best.estimate),
        null.loglik,
    )


def _from_a_sample(
    sets: RiskSets,
    z: Floats,
    weights: Floats,
    terms: Sequence[str],
    ties: Literal["efron", "breslow"],
) -> Floats:
    """Where Newton's method starts. With many events, a fit to a few of the rows halves its steps."""
    some, start = slice(None, None, _ROWS_PER_SAMPLED), np.zeros(z.shape[1])
    if sets.event[some].sum() < max(_LEAST_SAMPLED_EVENTS, 50 * start.size):
        return start
    # Positions among the event times serve as times, and keep the strata apart.
    sampled = RiskSets(1.0 * sets.first[some], 1.0 * sets.last[some], sets.event[some])
    with suppress(FitError):  # the full data may bear what the sample cannot
        found = fit_cox(sampled, np.ascontiguousarray(z[some]), weights[some], terms, ties)
        if np.diag(found.covariance).max(initial=0) < 0.01:
            return found.coefficients
    return start
