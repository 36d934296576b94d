"""Occupation under many draws of the hazards at once, on one coarse grid.

The grid's error is nearly the same in every draw, so it cancels from a draw's distance to the
estimate, which is all that an interval needs. Both clocks and any graph are taken.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from msengine._types import Floats, Integers
from msengine.hazards import Hazard
from msengine.numerics import compiled
from msengine.numerics._times import TIME_TOLERANCE
from msengine.predict._process import Process, Transition, as_intensities, empirical_steps
from msengine.predict._query import Start

_CELLS, _CELLS_WITH_CYCLES = 48, 200
_CELLS_PER_DOUBLING, _MOST_CELLS_BEYOND = 6, 120
_MOST_TIMES, _MOST_TIMES_WITH_RESET = 400, 100
_VALUES_PER_CHUNK = 2_000_000


def is_batchable(transitions: Sequence[Transition]) -> bool:
    return all(each.is_markov or each.is_same_at_every_entry for each in transitions)


def _grid(span: float, follow_up: float, cells: int) -> Floats:
    within = min(span, 1.5 * follow_up) * np.linspace(0, 1, cells + 1) ** 1.5
    if span <= within[-1]:
        return within
    beyond = min(int(_CELLS_PER_DOUBLING * np.log2(span / within[-1])) + 2, _MOST_CELLS_BEYOND)
    return np.r_[within[:-1], np.geomspace(within[-1], span, beyond)]


class Batch:
    """Paths of the `profiles` that begin in the `first` states, with some states made absorbing.

    The grid is finest within the data's `follow_up`, where most moves are.
    """

    def __init__(
        self,
        process: Process,
        start: Start,
        profiles: Integers,
        first: Integers,
        times: Floats,
        absorbing: Sequence[int],
        follow_up: float,
    ) -> None:
        self._all, self._first = process.transitions, first
        process = process.stopped_in(absorbing)
        self._kept = [at for at, each in enumerate(self._all) if each in process.transitions]
        kept, order = process.transitions, process.order()
        self._order = np.array(range(process.states) if order is None else order, dtype=np.int64)
        self._states = process.states
        self._edges = np.array([[t.origin, t.target] for t in kept], dtype=np.int64).reshape(-1, 2)
        # In a state held since time 0, both clocks show the same time.
        entered_later = {each.target for each in kept} | set(np.flatnonzero(start.entered))
        self._reset = np.array([t.reset and t.origin in entered_later for t in kept], dtype=bool)
        most = _MOST_TIMES_WITH_RESET if self._reset.any() else _MOST_TIMES
        exact = times[
            np.linspace(0, times.size - 1, min(most, times.size)).round().astype(np.int64)
        ]
        cells = _CELLS_WITH_CYCLES if order is None else _CELLS
        grid = _grid(times[-1] - start.time, follow_up, cells)
        self.nodes, self._follow_up = np.unique(np.r_[start.time + grid[:-1], exact]), follow_up
        self._x = [
            [period.covariates(profiles, np.zeros(profiles.size)) for period in each.periods]
            for each in kept
        ]
        self._lay_durations(start)

    def _lay_durations(self, start: Start) -> None:
        """Where each cohort's time in its state, at each node, lies on a grid of durations."""
        nodes, entered = self.nodes, start.entered[self._first]
        self._durations, self._waited = np.zeros(1), np.zeros((2, 1, 1))
        self._own = np.zeros((self._first.size, 1), dtype=np.int64)
        if not self._reset.any():
            return
        own = nodes - entered[:, None]
        self._durations = np.unique(np.r_[_grid(np.ptp(nodes), self._follow_up, 100), own.ravel()])
        self._own = np.searchsorted(self._durations, own)
        waited = np.maximum(nodes[:, None] - (nodes[1:] + nodes[:-1]) / 2, 0)
        place = np.interp(waited, self._durations, np.arange(self._durations.size))
        below = np.minimum(place.astype(np.int64), max(self._durations.size - 2, 0))
        self._waited = np.array([below, place - below])

    def solve(self, draws: Iterable[Sequence[Hazard]]) -> Iterator[Floats]:
        """(draws, profiles, nodes, states), some draws at a time."""
        paths, width = self._first.size, max(self.nodes.size, self._durations.size)
        size = max(_VALUES_PER_CHUNK // (paths * width * max(len(self._kept), self._states)), 1)
        rest, clocks = iter(draws), self._clocks()
        while chunk := list(islice(rest, size)):
            gathered = np.zeros((len(chunk), paths, len(self._kept), width))
            with np.errstate(over="ignore", divide="ignore"):
                for into, hazards in zip(gathered, chunk, strict=True):
                    for k, hazard in enumerate(self._as_intensities(hazards)):
                        for t, x in zip(clocks[k], self._x[k], strict=True):
                            into[:, k, : t.size] += hazard.cumulative(t, x)
            np.minimum(gathered, 1e100, out=gathered)
            yield self._occupation(gathered)

    def _occupation(self, gathered: Floats) -> Floats:
        below, share = self._waited[0].astype(np.int64), self._waited[1]
        occupation = np.empty((*gathered.shape[:2], self.nodes.size, self._states))
        graph = self._edges, self._reset, self._order
        _follow(gathered, *graph, self._first, self._own, below, share, occupation)
        return occupation

    def _clocks(self) -> list[list[Floats]]:
        """Per transition and period, the times on its clock, a hair late so that jumps at them count."""
        return [
            [
                np.clip(self._durations if reset else self.nodes, period.start, end)[None]
                * (1 + TIME_TOLERANCE)
                for period, end in self._all[at].spans()
            ]
            for at, reset in zip(self._kept, self._reset, strict=True)
        ]

    def _as_intensities(self, hazards: Sequence[Hazard]) -> list[Hazard]:
        if any(map(empirical_steps, hazards)):
            pairs = zip(self._all, hazards, strict=True)
            hazards = [t.hazard for t in as_intensities([replace(t, hazard=h) for t, h in pairs])]
        return [hazards[at] for at in self._kept]


@compiled
def _follow(
    gathered: Floats,
    edges: Integers,
    reset: Integers,
    order: Integers,
    first: Integers,
    own: Integers,
    below: Integers,
    share: Floats,
    occupation: Floats,
) -> None:
    """`gathered` is (draws, paths, transitions, times on each one's clock), and is overwritten."""
    nodes, states, count = occupation.shape[2], occupation.shape[3], len(edges)
    waits = np.zeros(states, dtype=np.bool_)
    for k in range(count):
        waits[edges[k, 0]] |= reset[k]
    cohorts, gone, flows = np.zeros((states, nodes)), np.zeros((count, nodes)), np.zeros(count)
    held, arrived = np.zeros(states), np.zeros(states)
    for draw in range(len(gathered)):
        for path in range(first.size):
            sums, begun = gathered[draw, path], first[path]
            held[:], arrived[:] = 0.0, 0.0
            held[begun], staying = 1.0, 1.0
            for state in range(states):
                if waits[state]:
                    cohorts[state] = 0.0
                    left = _as_incidence(sums, edges, reset, state, own[path, 0])
                    staying = left if state == begun else staying
            cohorts[begun, 0] = 1 / max(staying, 1e-12)
            for k in range(count):
                if reset[k]:
                    gone[k] = 0.0
                    gone[k, 0] = sums[k, own[path, 0]]
            for node in range(nodes):
                for state in order if node else order[:0]:
                    total, waited = 0.0, 0.0
                    cohorts[state, node] = arrived[state]
                    for k in range(count):
                        if edges[k, 0] == state and not reset[k]:
                            flows[k] = max(sums[k, node] - sums[k, node - 1], 0.0)
                            total += flows[k]
                        elif edges[k, 0] == state:
                            by_now = sums[k, own[path, node]]
                            flow, gone[k, 0] = cohorts[state, 0] * (by_now - gone[k, 0]), by_now
                            for cohort in range(1, node + 1):
                                at = below[node, cohort - 1]
                                rise = sums[k, at + 1] - sums[k, at]
                                by_now = sums[k, at] + share[node, cohort - 1] * rise
                                flow += cohorts[state, cohort] * (by_now - gone[k, cohort])
                                gone[k, cohort] = by_now
                            flows[k] = flow
                            waited += flow
                    # Those who arrive within a cell are at risk for a part of it.
                    chance = -np.expm1(-total) if total > 0 else 0.0
                    late = 1 - chance / total if total > 0 else 0.0
                    leaving = (held[state] - waited / 2) * chance + arrived[state] * late
                    held[state] += arrived[state] - leaving - waited * (1 - chance / 2)
                    arrived[state] = 0.0
                    for k in range(count):
                        if edges[k, 0] == state and flows[k] > 0:
                            scale = 1 - chance / 2 if reset[k] else leaving / total
                            arrived[edges[k, 1]] += flows[k] * scale
                    for cohort in range(node + 1 if waits[state] and total > 0 else 0):
                        cohorts[state, cohort] *= 1 - (late if cohort == node else chance)
                for state in range(states):
                    occupation[draw, path, node, state] = held[state] + arrived[state]


@compiled
def _as_incidence(sums: Floats, edges: Integers, reset: Integers, state: int, waited: int) -> float:
    """Turn a state's cumulative hazards by duration into incidences; give who stays until `waited`."""
    staying, found, before = 1.0, 1.0, np.zeros(len(edges))
    for at in range(1, sums.shape[1]):
        total = 0.0
        for k in range(len(edges)):
            if reset[k] and edges[k, 0] == state:
                total += max(sums[k, at] - before[k], 0.0)
        leaving = -staying * np.expm1(-total) if total > 0 else 0.0
        for k in range(len(edges)):
            if reset[k] and edges[k, 0] == state:
                step, before[k] = max(sums[k, at] - before[k], 0.0), max(sums[k, at], before[k])
                sums[k, at] = sums[k, at - 1] + (leaving * step / total if total > 0 else 0.0)
        staying -= leaving
        found = staying if at == waited else found
    return found
