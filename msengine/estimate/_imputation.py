"""Exact histories drawn to fit the visits and some hazards."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from msengine._errors import FitError
from msengine._types import Integers
from msengine.estimate._smoothing import AtRisk, Pieces, pieces
from msengine.formula._design import Design
from msengine.hazards import Hazard, PiecewiseConstant
from msengine.history._cohort import Cohort
from msengine.history._layout import NO_MOVE
from msengine.history._rules import Episodes
from msengine.predict._conditioned import Rates, Seen, Steps, redraw

_SUBJECTS_AT_ONCE = 2000
# Every move stays possible, at this share of one event over all the follow-up.
_LEAST_RATE = 1e-4
# Jeffreys' prior on an estimated rate. Without it, a move that one imputation lacks never returns.
_PRIOR_EVENTS = 0.5


class Imputer:
    """A Markov chain over a cohort's paths. Each call of `draw` takes a few steps along it."""

    def __init__(
        self,
        cohort: Cohort,
        reset: Sequence[bool],
        estimated: Sequence[bool],
        rng: np.random.Generator,
    ) -> None:
        assert cohort.visits is not None
        self._cohort, self._visits, self._rng = cohort, (visits := cohort.visits), rng
        self._reset, self._hidden = np.array(reset), visits.hides_moves(cohort.graph)
        self._bounds = np.r_[np.flatnonzero(visits.first), visits.time.size]
        self._estimated, self._rows = estimated, (rows := cohort.rows)
        self._entered = visits.time[visits.first].copy()
        self._entered[rows.subject[rows.first]] = rows.entered[rows.first]
        self._blocks = [
            (first, min(first + _SUBJECTS_AT_ONCE, cohort.size))
            for first in range(0, cohort.size, _SUBJECTS_AT_ONCE)
        ]
        none = np.empty(0, dtype=np.int64)
        self._paths = [Steps(none, np.empty(0), none)] * len(self._blocks)
        gaps = np.diff(visits.time, prepend=0.0)
        self._exposure = float(gaps[~visits.first].sum()) or 1.0
        moved = self._hidden & ~(visits.possible & np.roll(visits.possible, 1, axis=0)).any(axis=1)
        moved &= ~visits.entry
        self.usual_gap = float(np.median(gaps[moved])) if moved.any() else 0.0

    def rough(self) -> Cohort:
        """From the constant rates of the history as recorded, for a start."""
        cohort = self._cohort
        exposure = np.bincount(
            cohort.rows.origin, cohort.rows.stop - cohort.rows.start, len(self._visits.exact)
        )
        origins = [origin for origin, _ in cohort.graph.edges]
        rates = (cohort.events() + 1) / np.maximum(exposure[origins], self._exposure / cohort.size)
        return self.draw([PiecewiseConstant(np.array([r])) for r in rates], [Design()] * rates.size)

    def draw(self, hazards: Sequence[Hazard], designs: Sequence[Design], sweeps: int = 3) -> Cohort:
        at_risk = [self._at_risk(at) for at in range(len(hazards))]
        cut = [self._pieces(at, hazard, at_risk[at]) for at, hazard in enumerate(hazards)]
        floors = [
            _PRIOR_EVENTS / max(rows.exposure, self._exposure / self._cohort.size)
            if estimated
            else _LEAST_RATE / self._exposure
            for rows, estimated in zip(at_risk, self._estimated, strict=True)
        ]
        for at, (first, last) in enumerate(self._blocks):
            rates, seen = self._block(first, last, hazards, designs, cut, floors)
            for _ in range(sweeps):
                self._paths[at] = redraw(rates, seen, self._paths[at], self._rng)
                if (lost := np.diff(self._paths[at].bounds) == 0).any():
                    raise FitError(
                        f"no path of the model explains the visits of {lost.sum():,} subjects. "
                        "Check the transitions, and which states are `exact`."
                    )
        self._rows = (history := self._as_cohort()).rows
        return history

    def _at_risk(self, transition: int) -> AtRisk:
        rows = self._rows.take(self._rows.origin == self._cohort.graph.edges[transition][0])
        zero = np.nan_to_num(rows.entered) if self._reset[transition] else 0.0
        weights = self._cohort.weights[rows.row]
        return AtRisk(
            rows.start - zero, rows.stop - zero, weights * weights.size / (weights.sum() or 1)
        )

    def _pieces(self, transition: int, hazard: Hazard, rows: AtRisk) -> Pieces:
        visits, (origin, target) = self._visits, self._cohort.graph.edges[transition]
        span = (0.0 if self._reset[transition] else visits.time.min(), visits.time.max())
        if visits.exact[target]:
            return pieces(hazard, span, rows, None, 0.0)
        if self._reset[transition] and self._cohort.graph.reaches[:, origin].any():
            # On that clock the visits have no known times.
            return pieces(hazard, span, rows, None, self.usual_gap)
        looks = np.roll(visits.possible[:, origin], 1) & ~visits.first & ~visits.entry
        looks &= ~(visits.possible[:, origin] & visits.possible[:, target])
        since = np.nan_to_num(self._entered)[visits.subject] if self._reset[transition] else 0.0
        return pieces(hazard, span, rows, (visits.time - since)[looks], self.usual_gap)

    def _block(
        self,
        first: int,
        last: int,
        hazards: Sequence[Hazard],
        designs: Sequence[Design],
        cut: Sequence[Pieces],
        floors: Sequence[float],
    ) -> tuple[Rates, Seen]:
        span, cohort = slice(self._bounds[first], self._bounds[last]), self._cohort
        visits = self._visits.take(np.arange(span.start, span.stop))
        # A subject's last visit starts no interval, so its covariates may be missing.
        starts = np.r_[~visits.first[1:], False]
        rows, profile = np.unique(
            np.where(starts, visits.row, cohort.first_row[visits.subject]), return_inverse=True
        )
        if not any(design.columns for design in designs):
            rows, profile = rows[:1], 0 * profile
        sizes = np.array([own.knots.size for own in cut])
        padded, gathered = (
            np.full((sizes.size, sizes.max()), np.inf),
            np.zeros((rows.size, sizes.size, sizes.max())),
        )
        for k, (hazard, design, own) in enumerate(zip(hazards, designs, cut, strict=True)):
            x = design.matrix(cohort.covariates, rows, np.zeros(rows.size))
            padded[k, : sizes[k]] = own.knots
            floor = floors[k] * (own.knots - own.knots[0])
            gathered[:, k, : sizes[k]] = own.cumulative(hazard, x) + floor
        edges = np.array(cohort.graph.edges, dtype=np.int64)
        seen = Seen(
            self._bounds[first : last + 1] - span.start,
            np.nan_to_num(self._entered[first:last]),
            visits.time,
            visits.possible,
            visits.entry,
            self._hidden[span],
            profile.astype(np.int64),
        )
        return Rates(edges, self._reset, visits.exact, padded, sizes, gathered), seen

    def _as_cohort(self) -> Cohort:
        """Rows end at each move, at each change of the table row, and at the last visit."""
        visits, cohort = self._visits, self._cohort
        counts = np.concatenate([np.diff(paths.bounds) for paths in self._paths])
        mover = np.repeat(np.arange(cohort.size), counts)
        moved, states = (
            np.concatenate([getattr(p, n) for p in self._paths]) for n in ("time", "state")
        )
        firsts = np.cumsum(counts) - counts
        entered = moved.copy()
        entered[firsts] = self._entered
        marks = np.flatnonzero(
            visits.first | np.roll(visits.first, -1) | (visits.row != np.roll(visits.row, 1))
        )
        subject, time = np.r_[mover, visits.subject[marks]], np.r_[moved, visits.time[marks]]
        order = np.lexsort((time, subject))
        subject, time = subject[order], time[order]
        step = np.maximum.accumulate(np.where(order < mover.size, order, 0))
        visit = marks[np.maximum.accumulate(np.where(order < mover.size, 0, order - mover.size))]
        at: Integers = np.flatnonzero((np.diff(subject) == 0) & (np.diff(time) > 0))
        at = at[~cohort.graph.absorbing[states[step[at]]]]
        origin, after = states[step[at]], states[step[at + 1]]
        target = np.where(after == origin, NO_MOVE, after)
        rows = Episodes(
            subject[at],
            visits.row[visit[at]],
            time[at],
            time[at + 1],
            origin,
            target,
            entered[step[at]],
        )
        was = np.where(
            cohort.first_origin == cohort.first_state, states[firsts], cohort.first_origin
        )
        return replace(cohort, rows=rows, first_state=states[firsts], first_origin=was, visits=None)
