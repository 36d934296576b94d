"""The steps between visits, and what a hazard gathers in each."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from msengine._errors import FitError
from msengine._types import Floats, Integers
from msengine.formula._design import Design
from msengine.hazards import Hazard
from msengine.history._cohort import Cohort, spans
from msengine.numerics._compile import compiled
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
        found, used = np.empty(self.columns.size), 0
        for t, x in self.blocks:
            cumulative = np.broadcast_to(hazard.cumulative(t, x), t.shape)
            _increments(np.ascontiguousarray(cumulative, dtype=float), found[used:])
            used += t.size - len(t)
        if used < found.size:
            found[used:] = hazard.rate(*self.entries).ravel()
        return found


@dataclass(frozen=True)
class Mesh:
    """A chain, each transition's steps in it, each step's subject, and the runs in its order."""

    chain: Chain
    steps: Sequence[Steps]
    subject: Integers
    runs: Integers


@compiled
def _increments(cumulative: Floats, out: Floats) -> None:
    """Moving a sixth of the difference within each pair of steps makes the error of fourth order.

    That is the commutator-free Magnus method. No increment is let below 0.
    """
    rows, count = len(cumulative), cumulative.shape[1] - 1
    for row in range(rows):
        if count == 1:
            out[row] = cumulative[row, 1] - cumulative[row, 0]
        for at in range(0, count - 1, 2):
            early = cumulative[row, at + 1] - cumulative[row, at]
            late = cumulative[row, at + 2] - cumulative[row, at + 1]
            shift = min(max((late - early) / 6, -late), early)
            out[row * count + at], out[row * count + at + 1] = early - shift, late + shift


class Gaps:
    """The spans from each visit to the next, cut into stretches at the hazards' `breaks`.

    A run is a subject's gaps from one known state to the next. `of_run` is each run's subject.
    """

    def __init__(self, cohort: Cohort, designs: Sequence[Design], breaks: Floats) -> None:
        visits, graph = cohort.visits, cohort.graph
        assert visits is not None
        ends = np.flatnonzero(~visits.first)
        self.subject, self._stop = visits.subject[ends], visits.time[ends]
        self._possible, self._entry = visits.possible[ends], visits.entry[ends]
        self._origin, self._target = np.array(graph.edges, dtype=np.int64).T.copy()
        self._hidden = ~visits.exact[self._target]
        # The likelihood splits at each visit that leaves no doubt of the state.
        known = visits.possible[ends - 1]
        begins = visits.first[ends - 1] | (known.sum(axis=1) == 1)
        self._runs, self._run = np.flatnonzero(begins), np.cumsum(begins) - 1
        self.of_run = self.subject[self._runs]
        self._initial = known[self._runs] / known[self._runs].sum(axis=1, keepdims=True)
        self.weights = cohort.weights[cohort.first_row].astype(float)

        reaches = ((graph.index >= 0) & ~visits.exact) | np.eye(len(graph.states), dtype=bool)
        for via in range(len(reaches)):
            reaches |= reaches[:, [via]] & reaches[[via], :]
        last = np.where(self._entry[:, None], self._possible @ (graph.index >= 0).T, self._possible)
        self._active = (visits.possible[ends - 1] @ reaches) & (last @ reaches.T)
        self._several = self._active.sum(axis=1) > 1

        start = visits.time[ends - 1]
        before = np.searchsorted(breaks, start, side="right")
        counts = np.maximum(np.searchsorted(breaks, self._stop) - before, 0) + 1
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

    def mesh(self, levels: Integers) -> Mesh:
        """With 2**level steps in each stretch of a run. A run whose level is -1 is left out."""
        gap, size, level = self._gap, self.subject.size, levels[self._run]
        wanted = level >= 0
        # With one active state, only the cumulative hazards matter.
        level, entry = (level * (wanted & self._several))[gap], self._entry & wanted
        counts = wanted[gap] << (level + _MORE_LEVELS_FROM_ZERO * ((level > 0) & (self._from == 0)))
        per_gap = np.bincount(gap, counts, size).astype(np.int64) + entry
        bounds = np.r_[0, np.cumsum(per_gap)]
        firsts = np.cumsum(counts) - counts + (np.cumsum(entry) - entry)[gap]
        steps = {}
        for origin in np.unique(self._origin):
            at_risk = self._active[:, origin] & wanted
            columns, blocks = [], []
            for count in np.unique(counts[at_risk[gap]]):
                own = np.flatnonzero(at_risk[gap] & (counts == count))
                low, high = self._from[own], self._to[own]
                roots = np.linspace(low ** (1 / _ROOT), high ** (1 / _ROOT), count + 1)
                times = np.ascontiguousarray(roots.T) ** _ROOT
                times[:, 0], times[:, -1] = low, high
                blocks.append((times, gap[own]))
                columns.append((firsts[own, None] + np.arange(count)).ravel())
            for k in np.flatnonzero(self._origin == origin):
                x = self._x[k]
                entered = np.flatnonzero(at_risk & self._entry & self._possible[:, self._target[k]])
                steps[k] = Steps(
                    np.concatenate([*columns, bounds[entered + 1] - 1]),
                    [(times, x[gaps]) for times, gaps in blocks],
                    (self._stop[entered, None], x[entered]),
                )
        lengths = np.diff(bounds[self._runs], append=bounds[-1])
        order = np.argsort(-lengths, kind="stable")[: np.count_nonzero(lengths)]
        closes = np.zeros(bounds[-1], dtype=bool)
        closes[bounds[1:][wanted] - 1] = True
        chain = Chain(
            self._origin,
            self._target,
            self._hidden,
            self._initial[order],
            self.weights[self.of_run[order]],
            bounds[self._runs[order]],
            lengths[order],
            np.repeat(np.arange(size), per_gap),
            closes,
            self._active,
            self._possible,
            self._entry,
        )
        return Mesh(chain, [steps[k] for k in sorted(steps)], self.subject[chain.gap], order)
