"""Draws of parametric hazards from their covariance, each of them a valid hazard.

In every class, `estimate` holds the baseline's parameters at the covariates `centre` and then the
effects, and ``root @ root.T`` is their covariance.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls
from scipy.special import gammainccinv, ndtr

from msengine.hazards import (
    Hazard,
    PiecewiseConstant,
    PiecewiseWeibull,
    Proportional,
    Uncertainty,
)
from msengine.numerics import natural_spline_basis
from msengine.plugin import Floats
from msengine_classical._links import Link
from msengine_classical._transformation import LEAST_SLOPE, TransformationHazard

LARGEST_LOG_RATE = 300.0  # beyond it, a Weibull rate times a power of time overflows
_WIDEST_LOG_SHAPE = 3.0  # a shape that the data hardly bound stays within a factor of 20
_CHECKS_PER_SPAN = 12


def with_effects(baseline: Hazard, slopes: Floats, centre: Floats) -> Hazard:
    return Proportional(baseline, slopes, centre) if slopes.size else baseline


def transformation_hazard(
    link: Link, log_knots: Floats, gamma: Floats, slopes: Floats, centre: Floats
) -> Hazard:
    """On the hazard scale it is put as proportional, which solvers are quicker with."""
    if link != "hazard":
        return TransformationHazard(link, log_knots, gamma, slopes, centre)
    baseline: Hazard = TransformationHazard(link, log_knots, gamma, slopes[:0], centre[:0])
    if gamma.size == 2 and abs(gamma[0]) <= LARGEST_LOG_RATE:
        baseline = PiecewiseWeibull(np.exp(gamma[:1]), shape=float(gamma[1]))
    return with_effects(baseline, slopes, centre)


@dataclass(eq=False)
class TransformationUncertainty(Uncertainty):
    """The baseline's parameters are the `gamma` of a `TransformationHazard`."""

    kind = "transformation_uncertainty"

    estimate: Floats
    root: Floats
    centre: Floats
    link: Link
    log_knots: Floats

    def draw(self, count: int, rng: np.random.Generator) -> Iterator[Hazard]:
        size = self.log_knots.size
        drawn = self.estimate + rng.standard_normal((count, self.root.shape[1])) @ self.root.T
        for row in self._with_positive_shape(drawn) if size == 2 else self._increasing(drawn):
            yield transformation_hazard(
                self.link, self.log_knots, row[:size], row[size:], self.centre
            )

    def _with_positive_shape(self, drawn: Floats) -> Floats:
        """Make the shape log-normal. The others follow it by their regression on it."""
        shape, with_shape = self.estimate[1], self.root @ self.root[1]
        if with_shape[1] == 0:
            return drawn
        log_ratio = np.clip(drawn[:, 1] / shape - 1, -_WIDEST_LOG_SHAPE, _WIDEST_LOG_SHAPE)
        return drawn + np.outer(shape * np.exp(log_ratio) - drawn[:, 1], with_shape / with_shape[1])

    def _increasing(self, drawn: Floats) -> Floats:
        """Move each spline that falls somewhere to the nearest that does not, as a fit is moved."""
        knots, spline = self.log_knots, slice(1, self.log_knots.size)
        places = np.linspace(0, knots.size - 1, _CHECKS_PER_SPAN * (knots.size - 1) + 1)
        grid = np.interp(places, np.arange(knots.size), knots)
        slope_of = natural_spline_basis(grid, knots, derivative=True)
        floor = np.minimum(slope_of @ self.estimate[spline], LEAST_SLOPE)
        shortfall, response = floor - drawn[:, spline] @ slope_of.T, slope_of @ self.root[spline]
        for at in np.flatnonzero(shortfall.max(axis=1) > 0):
            with suppress(RuntimeError):  # the lift below then does all the work
                drawn[at] += self.root @ _shortest_step(response, shortfall[at])
        # Between the checked points the slope can still dip a little.
        lift = np.maximum(LEAST_SLOPE - _least_slopes(drawn[:, spline], knots), 0)
        drawn[:, :2] += np.outer(lift, [-np.median(knots), 1.0])
        return drawn


def _shortest_step(matrix: Floats, bound: Floats) -> Floats:
    """The shortest v with ``matrix @ v >= bound``, by its dual in non-negative least squares."""
    system, target = np.vstack([matrix.T, bound]), np.zeros(matrix.shape[1] + 1)
    target[-1] = 1.0
    residual = system @ nnls(system, target)[0] - target
    return residual[:-1] / -residual[-1] if residual[-1] < -1e-12 else np.zeros(matrix.shape[1])


def _least_slopes(coefficients: Floats, knots: Floats) -> Floats:
    """Each spline's least slope. That is a parabola between knots, and constant outside them."""
    left, middle, right = (
        coefficients @ natural_spline_basis(at, knots, derivative=True).T
        for at in (knots[:-1], (knots[:-1] + knots[1:]) / 2, knots[1:])
    )
    tilt, bend = (right - left) / 2, (right + left) / 2 - middle
    dips = np.abs(tilt) < 2 * bend
    vertex = middle - tilt**2 / (4 * np.where(dips, bend, 1.0))
    return np.asarray(np.where(dips, vertex, np.minimum(left, right)).min(axis=1))


@dataclass(eq=False)
class PiecewiseUncertainty(Uncertainty):
    """The baseline's parameters are the log rates of the intervals that have events.

    `empty_exposure` is the time at risk in each of the others, and 0 in these.
    """

    kind = "piecewise_uncertainty"

    estimate: Floats
    root: Floats
    centre: Floats
    cuts: Floats
    empty_exposure: Floats

    def draw(self, count: int, rng: np.random.Generator) -> Iterator[Hazard]:
        empty = self.empty_exposure > 0
        size = np.count_nonzero(~empty)
        normal = rng.standard_normal((count, self.root.shape[1]))
        drawn = self.estimate + normal @ self.root.T
        # Given the effects, a rate is gamma. Log-normal ones would add up to too much where
        # there are many intervals with few events.
        of_effects = np.linalg.qr(self.root[size:].T)[0]
        own_root = self.root[:size] - self.root[:size] @ of_effects @ of_effects.T
        own, errors = normal @ own_root.T, np.linalg.norm(own_root, axis=1).clip(1e-6)
        multiples = gammainccinv(errors**-2, ndtr(-own / errors)) * errors**2
        rates = np.empty((count, empty.size))
        rates[:, ~empty] = np.exp(drawn[:, :size] - own) * multiples
        if empty.any():  # Jeffreys' half an event, shared so that many of them add no more
            events = rng.standard_gamma(0.5 / empty.sum(), (count, empty.sum()))
            rates[:, empty] = events / self.empty_exposure[empty]
        for levels, slopes in zip(rates, drawn[:, size:], strict=True):
            yield with_effects(PiecewiseConstant(levels, self.cuts), slopes, self.centre)
