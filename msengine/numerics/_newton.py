"""Maximum likelihood by Newton's method, with failures that name the term at fault."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from msengine._errors import FitError
from msengine._text import listing
from msengine._types import Floats, Integers

_MOST_STEPS = 200
_LONGEST_STEP = 5.0
_SINGULAR = 1e-11


@dataclass(frozen=True)
class Maximum:
    """What `maximise` returns, and shows in its example.

    Attributes
    ----------
    estimate : (parameters,)
        Where the log-likelihood peaks.
    loglik
        Its value there.
    covariance : (parameters, parameters)
        The inverse of the information there.
    """

    estimate: Floats
    loglik: float
    covariance: Floats


def standardise(x: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
    """Give columns the mean 0 and the variance 1. A constant becomes 0, with the scale 1.

    Parameters
    ----------
    x : (rows, terms)
        The columns.
    weights : (rows,)
        Case weights.

    Returns
    -------
    standardised, centre, scale
        The new columns (rows, terms), and the old ones' means and scales (terms,).

    Examples
    --------
    >>> z, centre, scale = standardise(np.array([[40.0], [60.0]]), np.ones(2))
    >>> z.ravel(), centre, scale
    (array([-1.,  1.]), array([50.]), array([10.]))
    """
    share = weights / weights.sum()
    centre = share @ x
    centred = x - centre
    scale = np.sqrt(np.einsum("i,ij,ij->j", share, centred, centred))
    constant = scale <= 1e-12 * np.abs(centre)
    centred[:, constant], scale[constant] = 0.0, 1.0
    centred /= scale
    return centred, centre, scale


def require_full_rank(standardised: Floats, names: Sequence[str]) -> None:
    """Raise a `FitError` that names the columns that are constant or collinear.

    Parameters
    ----------
    standardised : (rows, terms)
        Columns from `standardise`.
    names
        Their names.

    Examples
    --------
    >>> try:
    ...     require_full_rank(np.array([[1.0, 0.0], [-1.0, 0.0]]), ["age", "site"])
    ... except FitError as problem:
    ...     print(*problem.terms)
    site
    """
    if standardised.shape[1:] != (len(names),):
        raise ValueError(f"there are {len(names)} names for columns of shape {standardised.shape}")
    _refuse_collinear(standardised.T @ standardised, len(standardised), names)


def sandwich(covariance: Floats, scores: Floats, cluster: Integers) -> Floats:
    """The robust covariance, for rows that are independent between clusters only.

    Parameters
    ----------
    covariance : (parameters, parameters)
        The inverse of the information.
    scores : (rows, parameters)
        Each row's weighted score.
    cluster : (rows,)
        Each row's cluster, numbered from 0.

    Returns
    -------
    ndarray
        (parameters, parameters).

    References
    ----------
    Liang and Zeger (1986). Longitudinal data analysis using generalized linear models. Biometrika
    73, 13-22.

    Examples
    --------
    >>> scores = np.array([[1.0], [1.0], [-1.0], [-1.0]])
    >>> sandwich(np.array([[0.25]]), scores, np.array([0, 0, 1, 1]))
    array([[0.5]])
    """
    totals = np.zeros((cluster.max() + 1, scores.shape[1]))
    np.add.at(totals, cluster, scores)
    influence = totals @ covariance
    return influence.T @ influence


def maximise(
    objective: Callable[[Floats], tuple[float, Floats, Floats]],
    start: Floats,
    names: Sequence[str],
    typical_information: float = 1.0,
) -> Maximum:
    """Maximise a log-likelihood by Newton's method.

    Parameters
    ----------
    objective
        Gives the log-likelihood, its gradient and minus its Hessian. A value that is not finite
        marks a point out of bounds.
    start : (parameters,)
        Where to begin. All parameters should be of order 1 (see `standardise`).
    names
        The parameters' names.
    typical_information
        Such as the number of events. Curvature that is negligible beside it counts as none.

    Returns
    -------
    Maximum

    Raises
    ------
    FitError
        On collinearity, an infinite estimate or failure to converge. It names the parameters.

    Examples
    --------
    >>> def poisson(log_rate, events=20, exposure=100):
    ...     expected = exposure * np.exp(log_rate)
    ...     return (events * log_rate - expected).item(), events - expected, np.diag(expected)
    >>> found = maximise(poisson, np.zeros(1), ["log rate"])
    >>> np.exp(found.estimate).round(4), found.covariance.round(4)
    (array([0.2]), array([[0.05]]))
    """

    def evaluate(point: Floats) -> tuple[float, Floats, Floats]:
        with np.errstate(all="ignore"):
            value, gradient, information = objective(point)
        usable = np.isfinite(value) and np.isfinite(information).all()
        return (value if usable else -np.inf), gradient, information

    estimate = np.array(start, dtype=float)
    if estimate.shape != (len(names),):
        raise ValueError(f"there are {len(names)} names, but start has shape {estimate.shape}")
    value, gradient, information = evaluate(estimate)
    if not np.isfinite(value):
        raise FitError("the likelihood cannot be evaluated. Look for extreme times or covariates.")
    if np.shape(gradient) != estimate.shape or np.shape(information) != 2 * estimate.shape:
        raise ValueError(
            f"for {estimate.size} parameters, the objective gave a gradient of shape "
            f"{np.shape(gradient)} and an information of shape {np.shape(information)}"
        )
    if estimate.size == 0:
        return Maximum(estimate, value, information)
    size = max(float(np.abs(information).max()), typical_information)
    _refuse_collinear(information, size, names)
    for _ in range(_MOST_STEPS):
        curvature, axes = np.linalg.eigh(information)
        if np.abs(curvature).min() < _SINGULAR * size:
            raise _infinite(axes[:, np.abs(curvature) < 100 * _SINGULAR * size], names)
        # The absolute value turns the step uphill where the likelihood is not concave.
        step = axes @ (axes.T @ gradient / np.abs(curvature))
        length = np.abs(step).max()
        if curvature[0] > 0 and (
            length < 1e-9 or (length < 1e-5 and gradient @ step < 1e-14 * size)
        ):
            return Maximum(estimate + step, value, (axes / curvature) @ axes.T)
        step *= _LONGEST_STEP / max(length, _LONGEST_STEP)
        for _ in range(40):
            trial = evaluate(estimate + step)
            if trial[0] >= value - 1e-13 * (1 + abs(value)):
                break
            step /= 2
        else:
            break
        estimate, (value, gradient, information) = estimate + step, trial
    if np.abs(estimate - start).max() > 15:
        raise _infinite((estimate - start)[:, None], names)
    raise FitError(
        f"the fit did not converge in {_named(step[:, None], names)}. "
        "Use fewer terms or a simpler estimator."
    )


def _refuse_collinear(information: Floats, size: float, names: Sequence[str]) -> None:
    curvature, axes = np.linalg.eigh(information)
    flat = np.abs(curvature) <= 10 * _SINGULAR * size
    if flat.any():
        raise FitError(
            f"{_named(axes[:, flat], names)} cannot be estimated: constant or collinear among "
            "those at risk. Remove a term from the formula, or merge rare levels.",
            # As in R, of collinear terms the last one goes.
            terms=[names[j] for j in _involved(axes[:, flat])[::-1]],
        )


def _infinite(directions: Floats, names: Sequence[str]) -> FitError:
    loading = np.abs(directions).max(axis=1)
    return FitError(
        f"the estimate for {_named(directions, names)} is infinite (separation, as when a level "
        "has no events). Remove the term, merge rare levels, or use a simpler estimator.",
        terms=[names[j] for j in sorted(_involved(directions), key=lambda j: -loading[j])],
    )


def _involved(directions: Floats) -> list[int]:
    loading = np.abs(directions).max(axis=1)
    return np.flatnonzero(loading >= 0.05 * loading.max()).tolist()


def _named(directions: Floats, names: Sequence[str]) -> str:
    return listing(dict.fromkeys(f"'{names[j]}'" for j in _involved(directions)))
