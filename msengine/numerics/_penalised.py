"""Minimising a convex loss under a weighted total-variation penalty on each term's coefficients.

Coefficients are (terms, steps), a step being an interval of time or an event number. The penalty is
``weights[j, 0] * |b[j, 0]| + sum(weights[j, l] * |b[j, l] - b[j, l - 1]|)``; an infinite weight
forbids that change. The method is proximal Newton on a working set of terms, with each quadratic
model solved one term at a time by the exact prox.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from msengine._types import Floats, Integers
from msengine.numerics._compile import compiled
from msengine.numerics._total_variation import weighted_prox

_MOST_NEWTON_STEPS = 200
_MOST_SWEEPS = 2_000
_LONGEST_STEP = 3.0


class Loss(Protocol):
    """A convex loss per subject, of order 1, in which the steps do not interact.

    A step is an interval of time or an event number. `PenaltyPath` has an example.
    """

    @property
    def size(self) -> float:
        """What the sum over subjects was divided by."""

    def evaluate(self, beta: Floats, derivative: bool = True) -> tuple[float, Floats]:
        """The loss and its gradient (terms, steps).

        Parameters
        ----------
        beta : (terms, steps)
            The coefficients.
        derivative
            Whether the gradient is needed. If not, any array will do.
        """

    def hessian(self, beta: Floats, terms: Integers) -> Floats:
        """The second derivatives within each step.

        Parameters
        ----------
        beta : (terms, steps)
            The coefficients.
        terms
            The positions of the terms that are wanted.

        Returns
        -------
        ndarray
            (steps, terms, terms), among those terms.
        """


@dataclass(frozen=True)
class Penalised:
    """A fit that `PenaltyPath` returns, and shows in its example.

    Attributes
    ----------
    beta, gradient : (terms, steps)
        The coefficients, and the gradient of the loss there.
    loss, objective
        The loss without and with the penalty.
    violation, converged
        The largest failure of the optimality conditions, and whether it is within the tolerance.
    """

    beta: Floats
    loss: float
    gradient: Floats
    objective: float
    violation: float
    converged: bool

    @property
    def changes(self) -> Floats:
        """Each term's first level, then its differences."""
        return _changes(self.beta)


def _changes(beta: Floats) -> Floats:
    changes = beta.copy()
    changes[:, 1:] -= beta[:, :-1]
    return changes


def minimise_penalised(
    loss: Loss, weights: Floats, start: "Floats | Penalised", tolerance: float = 1e-9
) -> Penalised:
    """Stops when no optimality condition fails by more than `tolerance`, or says that one does."""
    weights = np.ascontiguousarray(weights, dtype=float)
    if weights.ndim != 2 or not weights.shape[1] or not (weights >= 0).all():
        raise ValueError(
            "the weights must be (terms, steps), with at least one step, and 0 or more"
        )
    beta = start.beta if isinstance(start, Penalised) else start
    _require_shape("start", beta, weights.shape)
    value, gradient = (
        (start.loss, start.gradient) if isinstance(start, Penalised) else loss.evaluate(beta)
    )
    objective = value + _penalty(beta, weights)
    for _ in range(_MOST_NEWTON_STEPS):
        _require_shape("loss's gradient", gradient, weights.shape)
        violations = _violations(beta, np.ascontiguousarray(gradient), weights)
        if (worst := float(violations.max(initial=0.0))) <= tolerance:
            break
        terms = _working_set(beta, violations, tolerance)
        hessian = loss.hessian(beta, terms)
        _require_shape("loss's hessian", hessian, (beta.shape[1], terms.size, terms.size))
        target, hessian = beta[terms], np.ascontiguousarray(hessian.transpose(1, 2, 0))
        precision = max(min(worst / 30, worst**1.5), tolerance / 4)
        _solve_model(
            hessian, np.ascontiguousarray(gradient[terms]), weights[terms], target, precision
        )
        trial, step = beta.copy(), target - beta[terms]
        length = min(
            1.0, _LONGEST_STEP * (1 + np.abs(beta).max()) / max(np.abs(step).max(), 1e-300)
        )
        for _ in range(40):
            trial[terms] = target if length == 1 else beta[terms] + length * step
            with np.errstate(all="ignore"):
                trial_value, trial_gradient = loss.evaluate(trial)
            lowered = trial_value + _penalty(trial, weights)
            usable = np.isfinite(lowered) and np.isfinite(trial_gradient).all()
            if usable and lowered <= objective + 1e-14 * (1 + abs(objective)):
                break
            length /= 2
        else:
            break
        beta, value, gradient, objective = trial, trial_value, trial_gradient, lowered
    return Penalised(beta, value, gradient, objective, worst, worst <= tolerance)


def _require_shape(name: str, values: Floats, shape: tuple[int, ...]) -> None:
    """The compiled loops do not check their indices."""
    if values.shape != shape:
        raise ValueError(f"the {name} has shape {values.shape}, where the weights need {shape}")


def _working_set(beta: Floats, violations: Floats, tolerance: float) -> Integers:
    """The terms in the model, and the worst of those that should be."""
    used = np.count_nonzero(beta, axis=1) > 0
    entering = np.flatnonzero(~used & (violations > tolerance))
    most = max(2 * int(used.sum()), 20)
    used[entering[np.argsort(-violations[entering], kind="stable")[:most]]] = True
    return np.flatnonzero(used)


@compiled
def _penalty(beta: Floats, weights: Floats) -> float:
    total = 0.0
    for term in range(len(beta)):
        for step in range(beta.shape[1]):
            change = beta[term, step] - (beta[term, step - 1] if step else 0.0)
            total += weights[term, step] * abs(change) if change != 0 else 0.0
    return total


@compiled
def _violations(beta: Floats, gradient: Floats, weights: Floats) -> Floats:
    """In terms of the changes the penalty is a lasso, and the gradient a sum over later steps."""
    worst = np.zeros(len(beta))
    for term in range(len(beta)):
        slope = 0.0
        for step in range(beta.shape[1] - 1, -1, -1):
            slope += gradient[term, step]
            change, weight = (
                beta[term, step] - (beta[term, step - 1] if step else 0.0),
                weights[term, step],
            )
            worst[term] = max(
                worst[term],
                abs(slope + weight * np.sign(change)) if change != 0 else abs(slope) - weight,
            )
    return worst


@compiled
def _solve_model(
    hessian: Floats, gradient: Floats, weights: Floats, beta: Floats, precision: float
) -> None:
    """`hessian` is (terms, terms, steps). Overwrites `gradient`, and `beta` with the solution."""
    terms, steps = beta.shape
    new, masses, work = np.empty(steps), np.empty((terms, steps)), np.empty((5, 2 * steps + 2))
    for term in range(terms):
        # A step in which a term has no information still needs a mass for the prox.
        floor = 1e-14
        for step in range(steps):
            floor = max(floor, 1e-8 * hessian[term, term, step])
        for step in range(steps):
            masses[term, step] = max(hessian[term, term, step], floor)
    for _ in range(_MOST_SWEEPS):
        largest = 0.0
        for term in range(terms):
            for step in range(steps):
                new[step] = beta[term, step] - gradient[term, step] / masses[term, step]
            weighted_prox(new, masses[term], weights[term], work)
            moved = 0.0
            for step in range(steps):
                new[step], beta[term, step] = new[step] - beta[term, step], new[step]
                moved += abs(new[step]) * masses[term, step]
            if moved > 0:
                largest = max(largest, moved)
                for other in range(terms):
                    for step in range(steps):
                        gradient[other, step] += hessian[term, other, step] * new[step]
        if largest <= precision:
            break
