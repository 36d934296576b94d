"""The whole model's log-likelihood on visits, with its derivatives in the parameters."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from msengine._types import Floats, Integers
from msengine.estimate._visit_mesh import Gaps, Mesh
from msengine.hazards import Hazard
from msengine.numerics._compile import compiled
from msengine.numerics._forward_backward import forward_backward

_STEP, _SECOND_STEP = 1e-6, 3e-4
ACCURACY = 3e-4  # of the log-likelihood
_FINEST, _STEPS_ALLOWED, _MOST_GROWTH = 9, 40_000, 4
_MANY_STEPS = 100_000
_PROBE, _AGREEMENT = 1e-3, 2e-3  # in standard errors, and as a share of the information


@dataclass(frozen=True)
class Part:
    """One transition's hazard given all the parameters, of which it depends on those `used`."""

    hazard: Callable[[Floats], Hazard]
    used: Integers


@dataclass(frozen=True)
class Point:
    """`by_run` is not weighted. `values` and `adjoint` are those of `forward_backward`."""

    theta: Floats
    loglik: float
    by_run: Floats
    values: Floats
    adjoint: Floats
    moves: Floats


class VisitLikelihood:
    """Exact unless the hazards are `smooth`; then `error` is what `refine` last estimated."""

    def __init__(
        self, gaps: Gaps, parts: Sequence[Part], smooth: bool, levels: Integers | None = None
    ) -> None:
        self._gaps, self._parts, self._smooth = gaps, parts, smooth
        self.weights, self.error = gaps.weights, 0.0
        self._run_weights = self.weights[gaps.of_run]
        self._use(np.full(gaps.of_run.size, int(smooth)) if levels is None else levels)
        self._first_steps = self._mesh.subject.size
        self.refused = 0  # points too extreme to evaluate

    def _use(self, levels: Integers) -> None:
        self._levels, self._mesh = levels, self._gaps.mesh(levels)
        self._step_weights = self.weights[self._mesh.subject]
        self._differenced: tuple[Point, list[Floats]] | None = None

    def _values(self, at: int, theta: Floats, mesh: Mesh | None = None) -> Floats:
        """Not finite where the parameters are too extreme to make a hazard."""
        steps = (mesh or self._mesh).steps[at]
        with np.errstate(all="ignore"):
            try:
                hazard = self._parts[at].hazard(theta)
            except (ValueError, OverflowError):
                return np.full(steps.columns.size, np.nan)
            return steps.values(hazard)

    def _all_values(self, theta: Floats, mesh: Mesh) -> Floats:
        values = np.zeros((len(self._parts), mesh.subject.size))
        for at, steps in enumerate(mesh.steps):
            values[at][steps.columns] = self._values(at, theta, mesh)
        return values

    def at(self, theta: Floats) -> Point:
        values, by_run = self._all_values(theta, self._mesh), np.empty(self._levels.size)
        adjoint = np.zeros(values.shape)
        by_run[self._mesh.runs], moves = forward_backward(self._mesh.chain, values, adjoint)
        loglik = float(self._run_weights @ by_run) if np.isfinite(values).all() else -np.inf
        self.refused += not np.isfinite(loglik)
        return Point(theta, loglik, by_run, values, adjoint, moves.sum(axis=1))

    def _jacobians(self, point: Point) -> list[Floats]:
        """Per transition, the derivatives of its values: (parameters used, columns)."""
        if self._differenced is None or self._differenced[0] is not point:
            jacobians, moved = [], point.theta + _STEP * np.eye(point.theta.size)
            for at, (part, steps) in enumerate(zip(self._parts, self._mesh.steps, strict=True)):
                here = point.values[at].take(steps.columns)
                rows = np.empty((part.used.size, here.size))
                for row, j in zip(rows, part.used, strict=True):
                    np.subtract(self._values(at, moved[j]), here, out=row)
                rows *= 1 / _STEP
                jacobians.append(rows)
            self._differenced = point, jacobians
        return self._differenced[1]

    def _weighted(self, adjoint: Floats, at: int) -> Floats:
        return _products(adjoint[at], self._step_weights, self._mesh.steps[at].columns)

    def _pulled_back(self, point: Point, adjoint: Floats) -> Floats:
        gradient = np.zeros(point.theta.size)
        for at, jacobian in enumerate(self._jacobians(point)):
            gradient[self._parts[at].used] += jacobian @ self._weighted(adjoint, at)
        return gradient

    def gradient(self, point: Point) -> Floats:
        return self._pulled_back(point, point.adjoint)

    def scores(self, point: Point) -> Floats:
        """(subjects, parameters), not weighted."""
        scores = np.zeros((point.theta.size, self.weights.size))
        for at, jacobian in enumerate(self._jacobians(point)):
            columns = self._mesh.steps[at].columns
            subject, adjoint = self._mesh.subject[columns], point.adjoint[at].take(columns)
            for j, row in zip(self._parts[at].used, jacobian, strict=True):
                scores[j] += np.bincount(subject, row * adjoint, self.weights.size)
        return scores.T

    def information(self, point: Point) -> Floats:
        """Minus the Hessian. Many subjects need short steps for their sum, but seldom for this."""
        if self._mesh.subject.size > _MANY_STEPS and self._levels.max() > 1:
            rough = VisitLikelihood(
                self._gaps, self._parts, self._smooth, np.maximum(self._levels - 1, 1)
            )
            found = rough.observed_information(rough.at(point.theta))
            if self._bends_as(point, found):
                return found
        return self.observed_information(point)

    def observed_information(self, point: Point) -> Floats:
        """The chain's curvature in the values, plus theirs in the parameters, on this mesh."""
        jacobians, values = self._jacobians(point), point.values.copy()
        hessian, change = np.empty((point.theta.size,) * 2), np.zeros(values.shape)
        for j in range(len(hessian)):
            users = [at for at, part in enumerate(self._parts) if j in part.used]
            for at in users:
                (row,) = np.flatnonzero(self._parts[at].used == j)
                values[at][self._mesh.steps[at].columns] += _STEP * jacobians[at][row]
            forward_backward(self._mesh.chain, values, change)
            change -= point.adjoint
            hessian[j] = self._pulled_back(point, change) / _STEP
            values[users] = point.values[users]
        for at, part in enumerate(self._parts):
            hessian[np.ix_(part.used, part.used)] += self._curvature(point, at)
        return -(hessian + hessian.T) / 2

    def _bends_as(self, point: Point, information: Floats) -> bool:
        """Whether `information` foretells the gradient a little way along all its axes at once."""
        values, axes = np.linalg.eigh(np.nan_to_num(information, posinf=0, neginf=0))
        if values[0] < self.weights.mean():
            return False
        root, before = axes / np.sqrt(values), self.gradient(point)
        after = self.gradient(self.at(point.theta + _PROBE * root.sum(axis=1)))
        return bool(np.abs((before - after) @ root / _PROBE - 1).max() < _AGREEMENT)

    def _curvature(self, point: Point, at: int) -> Floats:
        adjoint = self._weighted(point.adjoint, at)
        twice = 2 * point.values[at].take(self._mesh.steps[at].columns)
        axes = _SECOND_STEP * np.eye(point.theta.size)[self._parts[at].used]

        def along(step: Floats) -> float:
            both = self._values(at, point.theta + step) + self._values(at, point.theta - step)
            return float(adjoint @ (both - twice)) / _SECOND_STEP**2

        found = np.diag([along(axis) for axis in axes])
        for i, j in combinations(range(len(axes)), 2):
            found[i, j] = found[j, i] = (along(axes[i] + axes[j]) - found[i, i] - found[j, j]) / 2
        return found

    def refine(self, point: Point, accuracy: float = ACCURACY) -> bool:
        """Halve the steps of the runs that need it, and say whether any did."""
        if not self._smooth:
            return False
        levels, weights = self._levels, self._run_weights / self.weights.mean()
        coarse, fine, worst = point.by_run, point.by_run.copy(), levels >= 0
        room = _STEPS_ALLOWED + _MOST_GROWTH * self._first_steps - self._mesh.subject.size
        while True:
            mesh = self._gaps.mesh(np.where(worst, levels + 1, -1))
            values = self._all_values(point.theta, mesh)
            fine[mesh.runs] = forward_backward(mesh.chain, values, np.empty((0, 0)))[0]
            room -= mesh.subject.size // 4 * (levels is not self._levels)
            with np.errstate(invalid="ignore"):
                errors = np.nan_to_num(weights * (fine - coarse), posinf=1.0, neginf=1.0)
            # Errors of both signs cancel, but not to be relied on beyond what chance gives.
            self.error = float(abs(errors.sum()) + np.linalg.norm(errors))
            sizes = np.abs(errors) * (levels < _FINEST)
            if self.error < accuracy or not sizes.any() or room < 0:
                break
            ordered = np.sort(sizes)
            kept = np.cumsum(ordered) < max(accuracy / 2, ordered.sum() / 16)
            worst = sizes >= ordered[min(kept.sum(), ordered.size - 1)]
            levels, coarse = levels + worst, np.where(worst, fine, coarse)
        if changed := levels is not self._levels:
            self._use(levels)
        return changed


@compiled
def _products(first: Floats, second: Floats, places: Integers) -> Floats:
    found = np.empty(places.size)
    for at, place in enumerate(places):
        found[at] = first[place] * second[place]
    return found
