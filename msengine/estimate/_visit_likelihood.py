"""The whole model's log-likelihood on visits, with its derivatives in the parameters."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from msengine._types import Floats, Integers
from msengine.estimate._visit_mesh import Gaps
from msengine.hazards import Hazard
from msengine.numerics._forward_backward import forward_backward

_STEP, _SECOND_STEP = 1e-6, 3e-4
ACCURACY = 3e-4  # of the log-likelihood
_FINEST, _STEPS_ALLOWED, _MOST_GROWTH = 9, 40_000, 8


@dataclass(frozen=True)
class Part:
    """One transition's hazard given all the parameters, of which it depends on those `used`."""

    hazard: Callable[[Floats], Hazard]
    used: Integers


@dataclass(frozen=True)
class Point:
    """`by_subject` is not weighted. `values` and `adjoint` are those of `forward_backward`."""

    theta: Floats
    loglik: float
    by_subject: Floats
    values: Floats
    adjoint: Floats
    moves: Floats


class VisitLikelihood:
    """Exact unless the hazards are `smooth`; then `error` is what `refine` last estimated."""

    def __init__(self, gaps: Gaps, parts: Sequence[Part], smooth: bool) -> None:
        self._gaps, self._parts, self._smooth = gaps, parts, smooth
        self.weights, self.error = gaps.weights, 0.0
        self._use(np.full(self.weights.size, int(smooth)))
        self._most_steps = _STEPS_ALLOWED + _MOST_GROWTH * self._subject.size
        self.refused = 0  # points too extreme to evaluate

    def _use(self, levels: Integers) -> None:
        self._levels = levels
        self._chain, self._steps, self._subject = self._gaps.mesh(levels)
        self._step_weights = self.weights[self._subject]
        self._differenced: tuple[Point, list[Floats]] | None = None

    def _values(self, at: int, theta: Floats) -> Floats:
        """Not finite where the parameters are too extreme to make a hazard."""
        with np.errstate(all="ignore"):
            try:
                hazard = self._parts[at].hazard(theta)
            except (ValueError, OverflowError):
                return np.full(self._steps[at].columns.size, np.nan)
            return self._steps[at].values(hazard)

    def at(self, theta: Floats) -> Point:
        values = np.zeros((len(self._parts), self._subject.size))
        for at, steps in enumerate(self._steps):
            values[at, steps.columns] = self._values(at, theta)
        by_subject, adjoint, moves = forward_backward(self._chain, values)
        loglik = float(self.weights @ by_subject) if np.isfinite(values).all() else -np.inf
        self.refused += not np.isfinite(loglik)
        return Point(theta, loglik, by_subject, values, adjoint, moves)

    def _jacobians(self, point: Point) -> list[Floats]:
        """Per transition, the derivatives of its values: (parameters used, columns)."""
        if self._differenced is None or self._differenced[0] is not point:
            jacobians, moved = [], point.theta + _STEP * np.eye(point.theta.size)
            for at, (part, steps) in enumerate(zip(self._parts, self._steps, strict=True)):
                here = point.values[at, steps.columns]
                rows = np.empty((part.used.size, here.size))
                for row, j in zip(rows, part.used, strict=True):
                    row[:] = (self._values(at, moved[j]) - here) / _STEP
                jacobians.append(rows)
            self._differenced = point, jacobians
        return self._differenced[1]

    def _pulled_back(self, point: Point, adjoint: Floats) -> Floats:
        gradient, weighted = np.zeros(point.theta.size), adjoint * self._step_weights
        for at, jacobian in enumerate(self._jacobians(point)):
            gradient[self._parts[at].used] += jacobian @ weighted[at].take(self._steps[at].columns)
        return gradient

    def gradient(self, point: Point) -> Floats:
        return self._pulled_back(point, point.adjoint)

    def scores(self, point: Point) -> Floats:
        """(subjects, parameters), not weighted."""
        scores = np.zeros((point.theta.size, self.weights.size))
        for at, jacobian in enumerate(self._jacobians(point)):
            columns = self._steps[at].columns
            subject, adjoint = self._subject[columns], point.adjoint[at, columns]
            for j, row in zip(self._parts[at].used, jacobian, strict=True):
                scores[j] += np.bincount(subject, row * adjoint, self.weights.size)
        return scores.T

    def information(self, point: Point) -> Floats:
        """Minus the Hessian: the chain's curvature in the values, plus theirs in the parameters."""
        size, jacobians = point.theta.size, self._jacobians(point)
        hessian = np.empty((size, size))
        for j in range(size):
            values = point.values.copy()
            for at, part in enumerate(self._parts):
                for row in np.flatnonzero(part.used == j):
                    values[at, self._steps[at].columns] += _STEP * jacobians[at][row]
            change = forward_backward(self._chain, values)[1] - point.adjoint
            hessian[j] = self._pulled_back(point, change) / _STEP
        for at, part in enumerate(self._parts):
            hessian[np.ix_(part.used, part.used)] += self._curvature(point, at)
        return -(hessian + hessian.T) / 2

    def _curvature(self, point: Point, at: int) -> Floats:
        columns = self._steps[at].columns
        adjoint, here = (point.adjoint[at] * self._step_weights)[columns], point.values[at, columns]
        axes = _SECOND_STEP * np.eye(point.theta.size)[self._parts[at].used]

        def along(step: Floats) -> float:
            both = self._values(at, point.theta + step) + self._values(at, point.theta - step)
            return float(adjoint @ (both - 2 * here)) / _SECOND_STEP**2

        found = np.diag([along(axis) for axis in axes])
        for i, j in combinations(range(len(axes)), 2):
            found[i, j] = found[j, i] = (along(axes[i] + axes[j]) - found[i, i] - found[j, j]) / 2
        return found

    def refine(self, point: Point) -> bool:
        """Halve the steps of the subjects who need it, and say whether any did."""
        if not self._smooth:
            return False
        began, coarse = self._levels, point.by_subject
        levels, weights = began, self.weights / self.weights.mean()
        while True:
            self._use(levels + 1)
            fine = self.at(point.theta).by_subject
            errors = np.nan_to_num(weights * (fine - coarse), posinf=1.0, neginf=1.0)
            # Errors of both signs cancel, but not to be relied on beyond what chance gives.
            self.error = float(abs(errors.sum()) + np.linalg.norm(errors))
            sizes = np.abs(errors) * (levels < _FINEST)
            if self.error < ACCURACY or not sizes.any() or self._subject.size > self._most_steps:
                self._use(levels)
                return levels is not began
            ordered = np.sort(sizes)
            kept = np.cumsum(ordered) < max(ACCURACY / 2, ordered.sum() / 16)
            worst = sizes >= ordered[min(kept.sum(), ordered.size - 1)]
            levels, coarse = levels + worst, np.where(worst, fine, coarse)
