"""Maximising the partial likelihood."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from msengine._errors import FitError
from msengine._types import Floats, Integers
from msengine.numerics._newton import maximise, sandwich, standardise
from msengine.numerics._partial_likelihood import PartialLikelihood
from msengine.numerics._risk_sets import RiskSets


@dataclass(frozen=True)
class CoxFit:
    """A Cox fit. `standardised` is ``(x - centre) / scale``; the baseline is that at `centre`."""

    coefficients: Floats
    covariance: Floats
    centre: Floats
    scale: Floats
    standardised: Floats
    likelihood: PartialLikelihood
    null_loglik: float

    def robust_covariance(self, cluster: Integers) -> Floats:
        """The sandwich estimate, for rows that are independent between clusters only."""
        scores = self.likelihood.score_residuals(self.standardised) * self.scale
        return sandwich(self.covariance, scores, cluster)


def fit_cox(
    risk_sets: RiskSets,
    x: Floats,
    weights: Floats,
    terms: Sequence[str],
    ties: Literal["efron", "breslow"] = "efron",
) -> CoxFit:
    """Unpenalised Cox regression. `FitError` names the terms that cannot be estimated."""
    if x.shape[1] >= len(x):
        raise FitError(
            f"{x.shape[1]:,} terms cannot be estimated from {len(x):,} rows. "
            "Use fewer, or a penalised estimator."
        )
    z, centre, scale = standardise(x, weights)
    null = PartialLikelihood(risk_sets, np.zeros(len(z)), weights, ties)

    def objective(beta: Floats) -> tuple[float, Floats, Floats]:
        likelihood = PartialLikelihood(risk_sets, z @ beta, weights, ties) if beta.any() else null
        return likelihood.loglik, likelihood.martingale_residuals() @ z, likelihood.information(z)

    events = float(weights @ risk_sets.event)
    best = maximise(objective, np.zeros(x.shape[1]), terms, typical_information=events)
    return CoxFit(
        best.estimate / scale,
        best.covariance / np.outer(scale, scale),
        centre,
        scale,
        z,
        PartialLikelihood(risk_sets, z @ best.estimate, weights, ties),
        null.loglik,
    )
