"""The maximum of a likelihood on visits, which may lie on a ridge or at infinity."""

from dataclasses import dataclass

import numpy as np

from msengine._types import Floats
from msengine.estimate._visit_likelihood import Point, VisitLikelihood

_MOST_ROUNDS, _MOST_STEPS, _MOST_SCORING_STEPS = 12, 150, 8
_LONGEST_STEP = 2.0
_MOST_REFUSED = 60  # more mean that a hazard is running off to infinity
# Gains in the log-likelihood, and curvatures, for subjects of weight 1.
_UNCHECKED, _NEAR, _AT_THE_TOP, _NO_GAIN = 0.5, 1e-2, 1e-5, 1e-8
_ERROR_PER_RUN = 1e-5
_LEAP = 50.0  # a gain too great to be the error of the mesh
_RIDGE, _LEAST_CURVATURE, _FLAT = 0.1, 1e-6, 2e-3
_NOISE = 2e-6  # in the differenced information, as a share of its greatest curvature


@dataclass(frozen=True)
class Peak:
    """``root @ root.T`` inverts the information, but for the directions in which it is `flat`."""

    point: Point
    root: Floats
    flat: Floats
    converged: bool


def climb(model: VisitLikelihood, point: Point, unit: float) -> Peak:
    """Steps by the scores' outer product (BHHH), then BFGS, checked by the observed information.

    `unit` is the weight of one observation.
    """
    for _ in range(_MOST_SCORING_STEPS):
        scores = model.scores(point)
        curvature = (scores.T * model.weights) @ scores + _RIDGE * unit * np.eye(point.theta.size)
        gradient = model.weights @ scores
        inverse = np.linalg.inv(curvature)
        before, point = point, _uphill(model, point, inverse, gradient) or point
        if point.loglik - before.loglik < _LEAP * unit:
            point = _checked(model, before, point)
        if gradient @ inverse @ gradient < unit:
            break
    point, inverse = _quasi_newton(model, point, inverse, _NEAR, unit)
    for _ in range(_MOST_ROUNDS):
        if model.refine(point):
            point = model.at(point.theta)
        before, (point, inverse) = point, _quasi_newton(model, point, inverse, _NO_GAIN, unit)
        if point.loglik - before.loglik > 10 * _NEAR * unit and model.refine(point):
            point, inverse = _quasi_newton(model, model.at(point.theta), inverse, _NO_GAIN, unit)
        values, axes = np.linalg.eigh(np.nan_to_num(model.information(point), posinf=0, neginf=0))
        level = max(_FLAT * unit, _NOISE * values[-1])
        # The absolute value turns the step uphill where the likelihood is not concave.
        inverse = (axes / np.maximum(np.abs(values), _LEAST_CURVATURE * unit)) @ axes.T
        gradient = model.gradient(point)
        converged = bool(gradient @ inverse @ gradient < _AT_THE_TOP * unit)
        if converged or not (higher := _uphill(model, point, inverse, gradient)):
            converged = converged or bool(np.linalg.norm(gradient) < level)
            break
        point = higher
    root = axes * np.where(values > level, np.maximum(values, level) ** -0.5, 0.0)
    if converged:
        point = model.at(point.theta + root @ (root.T @ gradient))
    return Peak(point, root, axes[:, values <= level], converged)


def _quasi_newton(
    model: VisitLikelihood, point: Point, inverse: Floats, tolerance: float, unit: float
) -> tuple[Point, Floats]:
    gradient = model.gradient(point)
    checked = point
    for _ in range(_MOST_STEPS):
        if point.loglik > checked.loglik + _UNCHECKED * unit:
            checked = point = _checked(model, checked, point)
            gradient = model.gradient(point)
        if gradient @ inverse @ gradient < tolerance * unit or not (
            higher := _uphill(model, point, inverse, gradient)
        ):
            break
        moved, fall = higher.theta - point.theta, gradient - (gradient := model.gradient(higher))
        point = higher
        if (bend := moved @ fall) > 0:
            mixing = np.eye(moved.size) - np.outer(moved, fall) / bend
            inverse = mixing @ inverse @ mixing.T + np.outer(moved, moved) / bend
    return point, inverse


def _checked(model: VisitLikelihood, before: Point, point: Point) -> Point:
    """The higher of the two on a mesh that suits, lest the climb go after the mesh's own error."""
    # Small errors add up over many visits without misleading the climb.
    if not model.refine(point, max(_UNCHECKED / 10, _ERROR_PER_RUN * point.by_run.size)):
        return point
    return max(model.at(before.theta), model.at(point.theta), key=lambda found: found.loglik)


def _uphill(
    model: VisitLikelihood, point: Point, inverse: Floats, gradient: Floats
) -> Point | None:
    """The step is cut axis by axis, so that a flat direction does not hold back the others."""
    axes = np.linalg.eigh(inverse)[1]
    wanted, longest = axes.T @ inverse @ gradient, _LONGEST_STEP
    while model.refused < _MOST_REFUSED:
        step = axes @ wanted.clip(-longest, longest)
        if not gradient @ step > 1e-13 * (1 + abs(point.loglik)):
            break
        trial = model.at(point.theta + step)
        if trial.loglik > point.loglik + 0.1 * gradient @ step:
            return trial if np.isfinite(model.gradient(trial)).all() else None
        longest = min(longest, np.abs(wanted).max()) / 3
    return None
