"""Draws of step hazards: the jumps keep their times, and their sizes scatter independently."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from msengine.hazards import AdditiveSteps, Hazard, Step, Uncertainty
from msengine.plugin import Floats, Integers, TransitionData
from msengine_classical._sampling import batches


@dataclass(eq=False)
class NelsonAalenUncertainty(Uncertainty):
    """Each jump is a beta with the mean d / n and Greenwood's variance, d (n - d) / n^3."""

    kind = "nelson_aalen_uncertainty"

    times: Floats
    events: Floats
    at_risk: Floats

    def draw(self, count: int, rng: np.random.Generator) -> Iterator[Hazard]:
        some_stay = self.events < self.at_risk
        events, at_risk = self.events[some_stay], self.at_risk[some_stay]
        moved, stayed = (part * (1 - 1 / at_risk) for part in (events, at_risk - events))
        for batch in batches(count, self.times.size):
            jumps = np.ones((batch.stop - batch.start, self.times.size))
            jumps[:, some_stay] = rng.beta(moved, stayed, (len(jumps), moved.size))
            yield from (Step(self.times, row) for row in jumps)


@dataclass(eq=False)
class AalenUncertainty(Uncertainty):
    """A jump of the coefficients has the covariance R'R, for its rows R of `roots`.

    Those rows are together, and begin at `first`. The first of them holds all of the baseline's
    variance, and is skewed as a count of so many `events` is.
    """

    kind = "aalen_uncertainty"

    times: Floats
    increments: Floats
    centre: Floats
    roots: Floats
    first: Integers
    events: Floats

    def draw(self, count: int, rng: np.random.Generator) -> Iterator[Hazard]:
        is_tied = len(self.roots) > self.times.size
        for batch in batches(count, self.roots.size):
            shape = (batch.stop - batch.start, self.times.size)
            noise = (rng.standard_gamma(self.events, shape) - self.events) / np.sqrt(self.events)
            if is_tied:
                skewed, noise = noise, rng.standard_normal((len(noise), len(self.roots)))
                noise[:, self.first] = skewed
            errors = noise[:, :, None] * self.roots
            if is_tied:
                errors = np.add.reduceat(errors, self.first, axis=1)
            for coefficients in np.cumsum(self.increments + errors, axis=1):
                yield AdditiveSteps(self.times, coefficients, self.centre)


def aalen_uncertainty(
    data: TransitionData, hazard: AdditiveSteps, shares: Floats
) -> AalenUncertainty:
    """`shares` holds what each row's event adds to the coefficients, per unit of its weight."""
    sets, width = data.risk_sets, shares.shape[1]
    later = slice(sets.times.size - hazard.times.size, None)  # time 0 is no part of the hazard
    rows = np.flatnonzero(data.event & (sets.last > later.start))
    rows = rows[np.argsort(sets.last[rows], kind="stable")]
    time = sets.last[rows] - 1 - later.start
    events, at_risk = sets.at_event(data.weights)[later], sets.at_risk(data.weights)[later]
    staying = np.maximum(1 - events / at_risk, 0)  # Greenwood's factor, which counts under ties
    scaled = shares[rows] * np.sqrt(data.weights[rows] * staying[time])[:, None]

    tied = np.bincount(time)
    ranks = np.minimum(tied, width)
    first, first_event = np.cumsum(ranks) - ranks, np.cumsum(tied) - tied
    roots = np.empty((ranks.sum(), width))
    for size in np.unique(tied):
        alike = tied == size
        block = scaled[first_event[alike, None] + np.arange(size)]
        if size > 1:
            block = np.asarray(np.linalg.qr(block, mode="r"))
            block[:, 0] *= np.where(block[:, 0, :1] < 0, -1, 1)
        roots[first[alike, None] + np.arange(block.shape[1])] = block
    increments = np.diff(hazard.coefficients, axis=0, prepend=0.0)
    return AalenUncertainty(hazard.times, increments, hazard.centre, roots, first, events)
