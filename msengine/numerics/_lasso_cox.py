"""The path of lasso-penalised Cox regression."""

from collections.abc import Iterable, Iterator

import numpy as np

from msengine._errors import FitError
from msengine._types import Floats, Integers
from msengine.numerics._compile import compiled
from msengine.numerics._partial_likelihood import PartialLikelihood
from msengine.numerics._risk_sets import RiskSets

_MOST_NEWTON_STEPS = 100
_STEPS_PER_CURVATURE = 5
_OVER_RELAXATION = 1.4  # below 2, every step still descends
_MOST_SWEEPS = 10_000


def lasso_cox_path(
    risk_sets: RiskSets,
    x: Floats,
    weights: Floats,
    penalties: Iterable[float],
    tolerance: float = 1e-5,
) -> Iterator[Floats]:
    """Minimise ``-loglik / sum(weights) + penalty * |b|_1`` at each penalty, with Breslow's ties.

    Parameters
    ----------
    risk_sets
        Those of the rows.
    x : (rows, terms)
        Standardised covariates.
    weights : (rows,)
        Case weights.
    penalties
        Falling, since each fit starts from the one before.
    tolerance
        Each solution meets the optimality conditions to within this times its penalty.

    Yields
    ------
    ndarray
        The coefficients (terms,) at each penalty.

    References
    ----------
    Tibshirani (1997). The lasso method for variable selection in the Cox model. Statistics in
    Medicine 16, 385-395.

    Examples
    --------
    >>> sets = RiskSets(np.zeros(4), np.arange(1.0, 5.0), np.ones(4, bool))
    >>> x = np.array([[1.0], [-1.0], [1.0], [-1.0]])
    >>> [int(np.count_nonzero(b)) for b in lasso_cox_path(sets, x, np.ones(4), [1.0, 0.1])]
    [0, 1]
    """
    rows = risk_sets.event.size
    if x.ndim != 2 or len(x) != rows or weights.shape != (rows,):
        raise ValueError(
            f"the risk sets have {rows} rows, but x has shape {x.shape} and weights {weights.shape}"
        )
    return _path(risk_sets, x, weights / weights.sum(), penalties, tolerance)


def _path(
    risk_sets: RiskSets, x: Floats, weights: Floats, penalties: Iterable[float], tolerance: float
) -> Iterator[Floats]:
    columns = np.ascontiguousarray(x.T)
    beta = np.zeros(len(columns))
    likelihood = PartialLikelihood(risk_sets, np.zeros(len(x)), weights, "breslow")
    residuals = likelihood.martingale_residuals()
    score = columns @ residuals
    for penalty in penalties:
        for _ in range(_MOST_NEWTON_STEPS):
            violation = _violation(score, beta, penalty)
            if violation.max(initial=0) <= tolerance * penalty:
                break
            working = _working_set(beta, violation)
            own, own_score = columns[working], score[working]
            # The curvature changes little in a step, and is the dearest part of one.
            information = likelihood.information(own.T)
            for _ in range(_STEPS_PER_CURVATURE):
                start = beta[working]
                if (worst := _violation(own_score, start, penalty).max()) <= tolerance * penalty:
                    break
                precision = max(worst / 30, tolerance * penalty / 3)
                target = _coordinate_descent(
                    information, own_score, start.copy(), penalty, precision
                )
                objective = likelihood.loglik - penalty * np.abs(start).sum()
                for _ in range(30):
                    likelihood = PartialLikelihood(risk_sets, target @ own, weights, "breslow")
                    if likelihood.loglik - penalty * np.abs(target).sum() >= objective - 1e-13:
                        break
                    target = (start + target) / 2
                beta[working], residuals = target, likelihood.martingale_residuals()
                own_score = own @ residuals
            score = columns @ residuals
        else:
            raise FitError(f"the lasso did not converge at penalty {penalty:g}. Use a larger one.")
        yield beta.copy()


def _violation(score: Floats, beta: Floats, penalty: float) -> Floats:
    """How far each term is from the optimality conditions."""
    return np.where(beta == 0, np.abs(score) - penalty, np.abs(score - penalty * np.sign(beta)))


def _working_set(beta: Floats, violation: Floats) -> Integers:
    """Those in the model, and those that should be or nearly so."""
    active = np.flatnonzero(beta)
    outside = np.flatnonzero(beta == 0)
    entering = min(int((violation[outside] > 0).sum()) + 10, max(active.size, 20))
    if entering < outside.size:
        outside = outside[np.argpartition(-violation[outside], entering)[:entering]]
    return np.sort(np.r_[active, outside])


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
            curvature /= _OVER_RELAXATION
            pull = score[j] + curvature * beta[j]
            new = np.sign(pull) * max(abs(pull) - penalty, 0.0) / curvature
            change = new - beta[j]
            if change != 0:
                beta[j] = new
                largest = max(largest, abs(change) * curvature)
                row = information[j]
                for k in range(row.size):
                    score[k] -= row[k] * change
        if largest <= precision:
            break
    return beta
