"""The steps between visits, and what a hazard gathers in each."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from msengine._errors import FitError
from msengine._types import Floats, Integers
from msengine.formula._design import Design
from msengine.hazards import Hazard
from msengine.history._cohort import Cohort, spans
from msengine.numerics._forward_backward import Chain

# Steps are even in this root of time, which makes a Weibull hazard smooth at time 0.
_ROOT = 4
_MORE_LEVELS_FROM_ZERO = 2


@dataclass(frozen=True)
class Steps:
    """The `columns` of the chain in which one transition matters.

    Each of the `blocks` has the times that bound the steps of some stretches, and their covariates.
    `entries` has the same for the moves that were seen at their time.
    """

    columns: Integers
    blocks: Sequence[tuple[Floats, Floats]]
    entries: tuple[Floats, Floats]

    def values(self, hazard: Hazard) -> Floats:
        parts = [_increments(hazard.cumulative(t, x)).ravel() for t, x in self.blocks]
        t, x = self.entries
        return np.concatenate([*parts, hazard.rate(t, x).ravel() if t.size else t.ravel()])


def _increments(cumulative: Floats) -> Floats:
    """Moving a sixth of the difference within each pair of steps makes the error of fourth order.

    That is the commutator-free Magnus method. No increment is let below 0.
    """
    steps = cumulative[:, 1:] - cumulative[:, :-1]
    if steps.shape[1] > 1:
        early, late = steps[:, ::2], steps[:, 1::2]
        shift = np.minimum(np.maximum((late - early) / 6, -late), early)
        early -= shift
        late += shift
    return steps


class Gaps:
    """The spans from each visit to the next, cut into stretches at the hazards' `breaks`."""

    def __init__(self, cohort: Cohort, designs: Sequence[Design], breaks: Floats) -> None:
        visits, graph = cohort.visits, cohort.graph
        assert visits is not None
        ends = np.flatnonzero(~visits.first)
        self.subject, self._stop = visits.subject[ends], visits.time[ends]
        self._possible, self._entry = visits.possible[ends], visits.entry[ends]
        self._origin, self._target = np.array(graph.edges, dtype=np.int64).T.copy()
        self._hidden = ~visits.exact[self._target]
        first = visits.possible[visits.first]
        self._initial = first / first.sum(axis=1, keepdims=True)
        self.weights = cohort.weights[cohort.first_row].astype(float)

        reaches = ((graph.index >= 0) & ~visits.exact) | np.eye(len(graph.states), dtype=bool)
        for via in range(len(reaches)):
            reaches |= reaches[:, [via]] & reaches[[via], :]
        last = np.where(self._entry[:, None], self._possible @ (graph.index >= 0).T, self._possible)
        self._active = (visits.possible[ends - 1] @ reaches) & (last @ reaches.T)

        start = visits.time[ends - 1]
        before = np.searchsorted(breaks, start, side="right")
        counts = np.searchsorted(breaks, self._stop) - before + 1
        self._gap, edge = np.repeat(np.arange(ends.size), counts), spans(before, counts)
        self._from = np.maximum(np.r_[-np.inf, breaks][edge], start[self._gap])
        self._to = np.minimum(np.r_[breaks, np.inf][edge], self._stop[self._gap])
        self._x = [
            self._covariates(cohort, design, visits.row[ends - 1], at)
            for at, design in enumerate(designs)
        ]

    def _covariates(self, cohort: Cohort, design: Design, rows: Integers, at: int) -> Floats:
        at_risk = self._active[:, self._origin[at]]
        x = np.zeros((rows.size, len(design.terms)))
        if design.terms:
            x[at_risk] = design.matrix(cohort.covariates, rows[at_risk], np.zeros(at_risk.sum()))
        if not (finite := np.isfinite(x)).all():
            raise FitError(
                f"{cohort.graph.transitions[at]}: '{design.terms[np.argmin(finite.all(axis=0))]}' "
                "is not a finite number at a visit after which this move may have been made. "
                "Correct the values or the formula."
            )
        return x

    def mesh(self, levels: Integers) -> tuple[Chain, list[Steps], Integers]:
        """With 2**level steps in a subject's stretches. Also, each step's subject."""
        gap, size = self._gap, self.subject.size
        # With one active state, only the cumulative hazards matter.
        level = levels[self.subject[gap]] * (self._active.sum(axis=1) > 1)[gap]
        counts = 2 ** (level + _MORE_LEVELS_FROM_ZERO * ((level > 0) & (self._from == 0)))
        per_gap = np.bincount(gap, counts, size).astype(np.int64) + self._entry
        bounds = np.r_[0, np.cumsum(per_gap)]
        firsts = np.cumsum(counts) - counts + (np.cumsum(self._entry) - self._entry)[gap]
        steps = []
        for origin, target, x in zip(self._origin, self._target, self._x, strict=True):
            at_risk = self._active[:, origin]
            columns, blocks = [], []
            for count in np.unique(counts[at_risk[gap]]):
                own = np.flatnonzero(at_risk[gap] & (counts == count))
                low, high = self._from[own], self._to[own]
                times = np.linspace(low ** (1 / _ROOT), high ** (1 / _ROOT), count + 1).T ** _ROOT
                times[:, 0], times[:, -1] = low, high
                blocks.append((times, x[gap[own]]))
                columns.append((firsts[own, None] + np.arange(count)).ravel())
            entered = np.flatnonzero(at_risk & self._entry & self._possible[:, target])
            entries = self._stop[entered, None], x[entered]
            steps.append(
                Steps(np.concatenate([*columns, bounds[entered + 1] - 1]), blocks, entries)
            )
        chain = Chain(
            self._origin,
            self._target,
            self._hidden,
            self._initial,
            self.weights,
            np.searchsorted(self.subject, np.arange(self.weights.size + 1)),
            bounds,
            self._active,
            self._possible,
            self._entry,
        )
        return chain, steps, np.repeat(self.subject, per_gap)
