"""Effects that walk over the event numbers, by steps whose size the data decide.

A term's effect is a free level plus correlated normal steps. Near a lightly shrunk pilot fit the
loss is taken as a normal likelihood, under which the size of the steps is integrated out.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import toeplitz
from scipy.special import chdtrc, fdtrc, softmax, stdtr, stdtrit

from msengine.numerics import Penalised
from msengine.plugin import Booleans, Floats
from msengine_recurrent._losses import Loss

# The p-value below which a term may vary. At 0.05, too many real changes are flattened.
_VARIES_BELOW = 0.1
# Steps are per standard deviation: of the log hazard, or of the hazard over the crude rate.
_STEP_SIZES = np.geomspace(0.02, 2.0, 15)
_USUAL_STEP, _PILOT_STEP, _STEP_CORRELATION = 0.15, 0.5, 0.6
# Intervals expect larger steps than the estimate does, or they would miss a steep trend.
_CAUTIOUS_STEP = 0.25
_SWEEPS, _NEWTON_STEPS, _TOLERANCE = 3, 50, 1e-9
# Keeps the equations solvable where the data say nothing of a level.
_LEVEL_PRECISION, _LEAST_INFORMATION = 1e-9, 1e-5


class Limits(NamedTuple):
    """Standard errors, 95% limits, and p-values of no effect: each (terms, events)."""

    error: Floats
    lower: Floats
    upper: Floats
    p_value: Floats


class _Term(NamedTuple):
    """One term's normal likelihood. `influence` makes its `pull` from that of all the terms."""

    scale: float
    information: Floats
    pull: Floats
    influence: Floats


class Walk:
    """The fit, tests and intervals of one loss. Parameters are (term, level and steps), flattened."""

    def __init__(self, loss: Loss) -> None:
        data, self._data_loss = loss.data, loss
        self._loss: Loss
        self._loss, self._precision = loss.as_likelihood()
        self._terms, self._events = data.x.shape[1], len(data.transitions)
        steps = np.linalg.cholesky(toeplitz(_STEP_CORRELATION ** np.arange(self._events)))[:-1, :-1]
        self._basis = np.c_[
            np.ones(self._events), np.tri(self._events, self._events - 1, -1) @ steps
        ]
        # A standard deviation of a rare level is a small part of the way from 0 to 1.
        gaps = np.array([min(np.diff(np.unique(column)), default=0.0) for column in data.x.T])
        self._scale = 1 / np.maximum(gaps / 2, 1.0)
        self._pilot = self._maximise(_PILOT_STEP * self._scale)[0]
        beta = self._effects(self._pilot)
        self._information, score = self._derivatives(beta)
        self._pull = score + self._information @ self._pilot
        self._scores = self._cluster_scores(beta)
        self._step = _USUAL_STEP * self._scale
        for _ in range(_SWEEPS):
            self._step = np.array(
                [self._posterior(own, _USUAL_STEP)[0] for own in self._by_term(self._step)]
            )
        self.p_values = np.array(
            [self._test(own) for own in self._by_term(_PILOT_STEP * self._scale)]
        )

    def fit(self) -> tuple[Penalised, float]:
        """The effects, constant unless their test says otherwise, and their effective number."""
        step = self._step * (self.p_values < _VARIES_BELOW)
        theta, violation = self._maximise(step)
        free, prior = self._prior(step)
        information = self._information[np.ix_(free, free)]
        count = np.trace(np.linalg.solve(information + np.diag(prior), information))
        loss, gradient = self._data_loss.evaluate(beta := self._effects(theta))
        return Penalised(beta, loss, gradient, loss, violation, violation < 1e-6), float(count)

    def limits(self, beta: Floats) -> Limits:
        """No effect is taken as constant here, whatever its test said. They include `beta`."""
        means, errors = np.empty((2, *beta.shape))
        for at, term in enumerate(self._by_term(self._step)):
            _, mean, covariance, gain = self._posterior(term, _CAUTIOUS_STEP)
            gain = self._basis @ gain
            robust = ((self._scores @ term.influence.T @ gain.T) ** 2).sum(axis=0)
            excess = (robust - np.diag(gain @ term.information @ gain.T)).clip(0)
            variance = np.diag(self._basis @ covariance @ self._basis.T) + excess
            known = term.information[0, 0] > _LEAST_INFORMATION
            means[at], errors[at] = self._basis @ mean, np.sqrt(variance) if known else np.nan
        freedom = max(len(self._scores) - 1, 1)
        quantile = stdtrit(freedom, 0.975)
        lower = np.minimum(means - quantile * errors, beta)
        upper = np.maximum(means + quantile * errors, beta)
        statistic = quantile * np.abs(upper + lower) / (upper - lower)
        return Limits(errors, lower, upper, 2 * stdtr(freedom, -statistic))

    def _effects(self, theta: Floats) -> Floats:
        own = theta.reshape(self._terms, -1)
        return own[:, :1] + own[:, 1:] @ self._basis[:, 1:].T

    def _prior(self, step: Floats) -> tuple[Booleans, Floats]:
        """Which parameters are free, and the precision of each of those."""
        variances = np.repeat(step[:, None] ** 2, self._events, axis=1)
        variances[:, 0] = 1 / _LEVEL_PRECISION
        return (free := variances.ravel() > 0), 1 / variances.ravel()[free]

    def _derivatives(self, beta: Floats) -> tuple[Floats, Floats]:
        """The information and the score."""
        blocks, basis = self._loss.hessian(beta, np.arange(self._terms)), self._basis
        information = np.einsum("kij,ka,kb->iajb", blocks, basis, basis, optimize=True)
        score = -(self._loss.evaluate(beta)[1] @ basis).ravel()
        return self._precision * information.reshape(beta.size, -1), self._precision * score

    def _maximise(self, step: Floats) -> tuple[Floats, float]:
        """Newton's method, with steps halved until they gain."""
        (free, prior), theta = self._prior(step), np.zeros(self._terms * self._events)

        def objective(theta: Floats) -> float:
            with np.errstate(all="ignore"):
                loss = self._loss.evaluate(self._effects(theta), False)[0]
            return float(self._precision * loss + prior @ theta[free] ** 2 / 2)

        value = objective(theta)
        for _ in range(_NEWTON_STEPS):
            information, score = self._derivatives(self._effects(theta))
            score, move = score[free] - prior * theta[free], np.zeros(theta.size)
            if (violation := float(np.abs(score).max() / self._precision)) < _TOLERANCE:
                break
            move[free] = np.linalg.solve(information[np.ix_(free, free)] + np.diag(prior), score)
            for length in 0.5 ** np.arange(30):
                tried = objective(theta + length * move)
                if np.isfinite(tried) and tried <= value + 1e-12 * abs(value):
                    theta, value = theta + length * move, tried
                    break
            else:
                break
        return theta, violation

    def _cluster_scores(self, beta: Floats) -> Floats:
        """Rows whose cross-product is the robust variance of the score."""
        scores = cluster_scores(self._loss, beta) @ self._basis
        return self._precision * scores.reshape(len(scores), -1)

    def _by_term(self, step: Floats) -> list[_Term]:
        """Each term's likelihood, with the others integrated out at these sizes of step."""
        prior = self._prior(step)[1]
        covariance, parts = np.linalg.inv(self._information + np.diag(prior)), []
        for scale, own in zip(
            self._scale, np.arange(prior.size).reshape(self._terms, -1), strict=True
        ):
            influence = np.linalg.solve(covariance[np.ix_(own, own)], covariance[own])
            information = influence @ self._information[:, own]
            parts.append(_Term(scale, information, influence @ self._pull, influence))
        return parts

    def _posterior(self, term: _Term, usual: float) -> tuple[float, Floats, Floats, Floats]:
        """A term's step size, mean and covariance, and the matrix from its pull to its mean."""
        scale, information, pull, _ = term
        priors = np.repeat((scale * _STEP_SIZES[:, None]) ** -2.0, self._events, axis=1)
        priors[:, 0] = _LEVEL_PRECISION
        covariances = np.linalg.inv(information + priors[:, None] * np.eye(self._events))
        means = covariances @ pull
        evidence = means @ pull + np.linalg.slogdet(covariances)[1] + np.log(priors).sum(axis=1)
        # A half-t with three degrees of freedom, on a grid of logarithms.
        belief = np.log(_STEP_SIZES) - 2 * np.log1p((_STEP_SIZES / usual) ** 2 / 3)
        chances = softmax(evidence / 2 + belief)
        mean, within = chances @ means, np.tensordot(chances, covariances, 1)
        between = ((means - mean).T * chances) @ (means - mean)
        return scale * float(chances @ _STEP_SIZES), mean, within + between, within

    def _test(self, term: _Term) -> float:
        """The score test of steps of size 0, by the model's variance or the robust, if larger."""
        _, information, pull, influence = term
        level = information[1:, 0] / (information[0, 0] + _LEVEL_PRECISION)
        contrast = np.c_[-level, np.eye(self._events - 1)]
        model = contrast @ information @ contrast.T
        if np.trace(model) < _LEAST_INFORMATION:
            return np.nan
        scores = self._scores @ influence.T @ contrast.T
        statistic = float(((contrast @ pull) ** 2).sum())
        return max(_tail(statistic, model), _tail(statistic, scores.T @ scores, len(scores)))


def cluster_scores(loss: Loss, beta: Floats) -> Floats:
    """Each cluster's share of minus the gradient, (clusters, terms, events), for a sandwich."""
    data, residuals = loss.data, loss.score_residuals(beta)
    if not data.needs_sandwich:  # a whole weight stands for so many independent subjects
        residuals = residuals / np.sqrt(np.maximum(data.weights, 1))[:, None]
    names, cluster = np.unique(data.cluster, return_inverse=True)
    scores = np.zeros((names.size, beta.shape[1], beta.shape[0]))
    np.add.at(scores, (cluster, data.transition), residuals)
    return scores.transpose(0, 2, 1) * np.sqrt(names.size / max(names.size - 1, 1))


def _tail(statistic: float, variance: Floats, clusters: int | None = None) -> float:
    """P(|Z|^2 > statistic) for a normal Z, by the chi-square with the same three moments.

    A variance that is estimated from so many `clusters` makes that an F distribution.
    """
    first, second, third = (np.linalg.eigvalsh(variance).clip(0) ** np.c_[1:4]).sum(axis=1)
    if not third:
        return 0.0
    freedom = second**3 / third**2
    value = max(freedom + (statistic - first) * second / third, 0.0)
    if clusters is None:
        return float(chdtrc(freedom, value))
    return float(fdtrc(freedom, max(clusters - 1, 1), value / freedom))
