"""When a patient's event is seen, as chances on a grid of times since entry.

Slot 0 is the time 0 itself, and slot i runs from node i - 1 to node i. A time at which many events
fall together, such as a scan, gets a slot of next to no length.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from msengine._types import Booleans, Floats, Integers
from msengine.trial.design._analyses import Estimand
from msengine.trial.design._arms import Subgroup
from msengine.trial.design._cells import Cell
from msengine.trial.design._design import TrialDesign
from msengine.trial.design._population import occupation, thinned
from msengine.trial.design._visits import Visits

# Finer near 0, where the events are if a look is held long after most of them.
_SPACING = np.linspace(0, 1, 161) ** 2
# Beyond the time in which most patients move, each slot is this much later than the last.
_STEP, _MOST_STEPS = 0.03, 600
_INSTANT = 1e-6
_MOST_JUMPS = 60
# After so many, the wait for a scan is a small part of the time since entry, and is left out.
_MOST_VISITS = 200
_RARE = 1e-5
# For a process that only sampled paths can solve. A plan must not change with a spec's seed.
_SEED = 0


@dataclass(frozen=True)
class Grid:
    """With `visits`, the tables have a row per slot j, and in column k the earlier slot j - k."""

    nodes: Floats
    visits: Visits | None

    @classmethod
    def of(cls, design: TrialDesign, estimand: Estimand, horizon: float) -> "Grid":
        ending = [*design.endpoints[estimand.endpoint], *design.censoring(estimand)]
        visits = design.visits if design.visits and design.visits.scanned[ending].any() else None
        transitions = [t for c in design.cells for s in c.subgroups for t in s.process.transitions]
        jumps = np.unique(np.concatenate([t.jumps for t in transitions]))
        instants = jumps if jumps.size <= _MOST_JUMPS else np.empty(0)
        marks = [period.start for t in transitions for period in t.periods[1:2]]
        for analysis in design.analyses.values():
            marks += [t.options.time for t in analysis.tests if t.effect in ("mean", "survival")]
        if visits and visits.window:
            marks += [*np.add.outer(_dates(visits), visits.window * np.linspace(-1, 1, 4)).flat]
        elif visits:
            instants = np.r_[instants, _dates(visits)]
        near = min(horizon, moving_time(design))
        steps = min(int(np.log(horizon / near) / _STEP) + 2, _MOST_STEPS)
        nodes = np.r_[
            near * _SPACING,
            np.geomspace(near, horizon, steps),
            marks,
            instants * (1 - _INSTANT),
            instants,
        ]
        nodes = np.unique(nodes[(nodes >= 0) & (nodes <= horizon)])
        # Of times that differ only by rounding, the last stands for all.
        return cls(nodes[np.r_[np.diff(nodes) > 1e-9 * nodes[1:], True]], visits)

    @cached_property
    def starts(self) -> Floats:
        return np.r_[0.0, self.nodes[:-1]]

    @cached_property
    def middles(self) -> Floats:
        return (self.starts + self.nodes) / 2

    @cached_property
    def has_length(self) -> Booleans:
        return self.nodes - self.starts > 2 * _INSTANT * self.nodes

    @cached_property
    def earlier(self) -> Integers:
        """As far back as a patient can well have gone without a visit. 0 stands for none."""
        width, slots = 4, np.arange(self.nodes.size)
        while self._no_visit(self.starts[:-width], self.nodes[width:])[1:].max(initial=0) > _RARE:
            width += width // 4
        return np.maximum(slots[:, None] - np.arange(width), 0)

    @cached_property
    def unseen_since_start(self) -> Floats:
        """The chance of no visit from the start of the earlier slot to the end of this one."""
        return self._no_visit(self.starts[self.earlier], self.nodes[:, None]) * (self.earlier > 0)

    @cached_property
    def unseen_since_middle(self) -> Floats:
        return self._no_visit(self.middles[self.earlier], self.nodes[:, None]) * (self.earlier > 0)

    def _no_visit(self, since: Floats, until: Floats) -> Floats:
        assert self.visits
        dates, window, missed = _dates(self.visits), self.visits.window, self.visits.missed
        # Visits do not overlap, so the number that are due by a time tells which one may be under way.
        edges = np.column_stack([dates - window, dates + window]).ravel()
        counts = np.repeat(np.arange(dates.size + 1), 2)[1:-1]
        (first, before), (last, after) = (
            np.divmod(np.interp(t, edges, counts) if window else dates.searchsorted(t, "right"), 1)
            for t in (since, until)
        )
        came = 1 - missed
        across = (1 - came * (1 - before)) * (1 - came * after)
        across = across * missed ** np.maximum(last - first - 1, 0)
        return np.where(last > first, across, 1 - came * (after - before)) * (until <= dates[-1])


def moving_time(design: TrialDesign) -> float:
    """A guess at the time by which nearly all of the control have made a first move, or are lost."""
    probes, cell = np.geomspace(1e-9, 1e12, 141), design.cells[0]
    gathered, first = np.zeros(probes.size), cell.subgroups[0]
    with np.errstate(all="ignore"):
        for transition in first.process.leaving(int(first.initial.argmax())):
            gathered += transition.cumulative(probes[None], np.zeros(1, np.int64), np.zeros(1))[0]
    enough = min(gathered[-1] / 2, 1)
    return float(6 * probes[np.argmax(gathered + cell.dropout * probes >= enough)] if enough else 1)


def _dates(visits: Visits) -> Floats:
    later = visits.times[-1] + visits.every * np.arange(1, _MOST_VISITS + 1)
    return np.r_[visits.times[1:], later]


@dataclass(frozen=True)
class Seen:
    """A cell's chances by slot, were nobody lost and no cut made.

    `at_risk` is at a slot's start. `competing` ends follow-up at once, without the event. Where
    censoring goes back to the last visit, `waiting` is a table of the grid: the chance of being at
    risk in the earlier slot, and of having had no visit or event by the end of this one.
    """

    grid: Grid
    events: Floats
    at_risk: Floats
    competing: Floats
    waiting: Floats | None

    def at_risk_if(self, followed: Floats) -> Floats:
        """Given the chance that follow-up lasts to each slot."""
        if self.waiting is None:
            return np.maximum(self.at_risk - self.competing / 2, self.events) * followed
        ends = followed - np.r_[followed[1:], 0]
        lost = self.waiting * ends[:, None]
        lost += self.grid.unseen_since_start * (self.competing * followed)[:, None]
        set_back = np.bincount(self.grid.earlier.ravel(), lost.ravel(), followed.size)
        return np.maximum(self.at_risk * followed - set_back, self.events * followed)


def seen_in(design: TrialDesign, cell: Cell, estimand: Estimand, grid: Grid) -> Seen:
    events, censoring = list(design.endpoints[estimand.endpoint]), design.censoring(estimand)
    scanned = [s for s in events + censoring if grid.visits and grid.visits.scanned[s]]
    shares = np.zeros((len(design.graph.states), grid.nodes.size))
    # By state: the chance of entering it in the earlier slot, and that only a visit can have shown it.
    hidden = np.zeros((len(scanned), *grid.earlier.shape)) if scanned else np.empty(0)
    for subgroup in thinned(cell.subgroups, grid.nodes[-1]):
        own = occupation(subgroup.stopped_in(events), grid.nodes, _SEED)[0].T
        shares += own
        for at, state in enumerate(scanned):
            entering = np.r_[0, np.diff(own[state])][grid.earlier]
            hidden[at] += entering * _still_hidden(design, subgroup, state, events, grid)
    had, left = shares[events].sum(axis=0), 1 - shares[events + censoring].sum(axis=0)
    competing = shares[[state for state in censoring if state not in scanned]].sum(axis=0)
    waiting = None
    if scanned:
        unseen = hidden * grid.unseen_since_middle
        had = had - unseen[np.isin(scanned, events)].sum(axis=(0, 2))
        before = unseen.sum(axis=0).cumsum(axis=1)
        if design.is_censored_at_visits(estimand.endpoint):
            later = left[:, None] + hidden.sum(axis=0).cumsum(axis=1)
            waiting = grid.unseen_since_start * later + before[:, -1:] - before
        left = left + before[:, -1]
    return Seen(grid, _steps(had), np.r_[1, left[:-1].clip(0)], _steps(competing), waiting)


def _steps(cumulative: Floats) -> Floats:
    return np.diff(np.maximum.accumulate(cumulative.clip(0)), prepend=0.0)


def _still_hidden(
    design: TrialDesign, subgroup: Subgroup, state: int, events: list[int], grid: Grid
) -> Floats:
    """A table of the grid: the chance that no move, such as death, has since shown a scanned state.

    It moves a few events by part of a gap between scans, so one patient of median risk stands for
    all, and two moves within one gap are left out.
    """
    assert grid.visits
    showing = design.graph.absorbing | np.isin(np.arange(len(design.graph.states)), events)
    entered = grid.middles[grid.earlier].ravel()
    until = np.repeat(grid.nodes, grid.earlier.shape[1])[:, None]
    everyone, gathered = np.arange(subgroup.process.profiles), np.zeros(entered.size)
    for transition in subgroup.process.leaving(state):
        if showing[transition.target] and not grid.visits.scanned[transition.target]:
            risks = transition.cumulative(grid.nodes[None, -1:], everyone, np.zeros(everyone.size))
            median = np.argsort(risks[:, 0], kind="stable")[len(risks) // 2]
            gathered += transition.cumulative(until, np.full(entered.size, median), entered)[:, 0]
    return np.exp(-gathered).reshape(grid.earlier.shape)
