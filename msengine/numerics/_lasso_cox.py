"""The path of lasso-penalised Cox regression."""

from collections.abc import Iterable, Iterator

import numpy as np

from msengine._errors import FitError
from msengine._types import Floats, Integers
from msengine.numerics._compile import compiled
from msengine.numerics._partial_likelihood import PartialLikelihood
from msengine.numerics._risk_sets import RiskSets

_MOST_NEWTON_STEPS = 100
_MOST_SWEEPS = 10_000


def lasso_cox_path(
    risk_sets: RiskSets,
    x: Floats,
    weights: Floats,
    penalties: Iterable[float],
    tolerance: float = 1e-5,
) -> Iterator[Floats]:
    """For each of the falling `penalties`, minimise ``-loglik / sum(weights) + penalty * |b|_1``.

    Ties are Breslow's, and `x` should be standardised. Each solution meets the optimality
    conditions to within `tolerance` times its penalty.
    """
    weights = weights / weights.sum()
    columns = np.ascontiguousarray(x.T)
    beta = np.zeros(len(columns))
    likelihood = PartialLikelihood(risk_sets, np.zeros(len(x)), weights, "breslow")
    score = columns @ likelihood.martingale_residuals()
    for penalty in penalties:
        for _ in range(_MOST_NEWTON_STEPS):
            violation = np.where(
                beta == 0, np.abs(score) - penalty, np.abs(score - penalty * np.sign(beta))
            )
            if violation.max(initial=0) <= tolerance * penalty:
                break
            working = _working_set(beta, violation)
            own, start = columns[working], beta[working]
            information = likelihood.information(own.T)
            precision = max(violation.max() / 30, tolerance * penalty / 3)
            target = _coordinate_descent(
                information, score[working], start.copy(), penalty, precision
            )
            objective = likelihood.loglik - penalty * np.abs(start).sum()
            for _ in range(30):
                likelihood = PartialLikelihood(risk_sets, target @ own, weights, "breslow")
                if likelihood.loglik - penalty * np.abs(target).sum() >= objective - 1e-13:
                    break
                target = (start + target) / 2
            beta[working] = target
            score = columns @ likelihood.martingale_residuals()
        else:
            raise FitError(f"the lasso did not converge at penalty {penalty:g}. Use a larger one.")
        yield beta.copy()


def _working_set(beta: Floats, violation: Floats) -> Integers:
    """Those in the model, and the worst of those that should be."""
    active = np.flatnonzero(beta)
    entering = np.flatnonzero((beta == 0) & (violation > 0))
    worst = entering[np.argsort(-violation[entering], kind="stable")[: max(active.size, 20)]]
    return np.r_[active, worst]


@compiled
def _coordinate_descent(
    information: Floats, score: Floats, beta: Floats, penalty: float, precision: float
) -> Floats:
    """Solve the lasso on the quadratic approximation at `beta`. Overwrites `score` and `beta`."""
    for _ in range(_MOST_SWEEPS):
        largest = 0.0
        for j in range(beta.size):
            curvature = information[j, j]
            if curvature <= 1e-14:
                continue
            pull = score[j] + curvature * beta[j]
            new = np.sign(pull) * max(abs(pull) - penalty, 0.0) / curvature
            change = new - beta[j]
            if change != 0:
                beta[j] = new
                largest = max(largest, abs(change) * curvature)
                for k in range(beta.size):
                    score[k] -= information[j, k] * change
        if largest <= precision:
            break
    return beta
