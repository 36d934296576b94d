"""The event history: who was in which state when, and the counting arrays made from it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from msengine._types import Booleans, Floats, Integers
from msengine.data._layout import NO_MOVE
from msengine.data._rules import Rows
from msengine.data._table import Covariate
from msengine.numerics._risk_sets import sum_over_spans
from msengine.numerics._times import snap
from msengine.spec._graph import Graph


@dataclass(frozen=True)
class Cohort:
    """The subjects of one group, numbered from 0 in an order that depends only on their data.

    `covariates`, `weights` and `follow_up` have an entry per table row; `rows.row` and
    `first_row` point into them.
    """

    graph: Graph
    rows: Rows
    first_row: Integers
    first_time: Floats
    first_state: Integers
    cluster: Integers
    covariates: Mapping[str, Covariate]
    weights: Floats
    follow_up: Mapping[tuple[int, ...], tuple[Floats, Booleans]]

    @property
    def size(self) -> int:
        return self.first_row.size

    def take(self, subjects: Integers) -> "Cohort":
        """These subjects, renumbered. One listed twice becomes two."""
        lengths = np.bincount(self.rows.subject, minlength=self.size)
        rows = self.rows.take(spans((np.cumsum(lengths) - lengths)[subjects], lengths[subjects]))
        rows.subject = np.repeat(np.arange(subjects.size), lengths[subjects])
        return replace(
            self,
            rows=rows,
            first_row=self.first_row[subjects],
            first_time=self.first_time[subjects],
            first_state=self.first_state[subjects],
            cluster=np.unique(self.cluster[subjects], return_inverse=True)[1],
        )

    def starters(self) -> Booleans:
        """Who defines the initial distribution: under delayed entry, those at the first move."""
        rows, moves = self.rows, self.rows.stop[self.rows.target != NO_MOVE]
        if moves.size == 0 or np.ptp(self.first_time) == 0:
            return np.ones(self.size, dtype=bool)
        present = (self.first_time == 0) & self.graph.absorbing[self.first_state]
        present[rows.subject[(rows.start < moves.min()) & (rows.stop >= moves.min())]] = True
        return present

    def initial(self) -> Floats:
        weights = self.weights[self.first_row] * self.starters()
        return np.bincount(self.first_state, weights, len(self.graph.states)) / weights.sum()

    def move_times(self) -> Floats:
        return np.unique(self.rows.stop[self.rows.target != NO_MOVE])

    def counts(self, times: Floats) -> tuple[Floats, Floats]:
        """Weighted numbers at risk (time, state) and moving (time, transition) at sorted times."""
        rows, graph = self.rows, self.graph
        weights = self.weights[rows.row]
        first = np.searchsorted(times, rows.start, side="right")
        last = np.searchsorted(times, rows.stop, side="right")
        at_risk = np.zeros((times.size, len(graph.states)))
        for state in np.unique(rows.origin):
            here = rows.origin == state
            at_risk[:, state] = sum_over_spans(first[here], last[here], times.size, weights[here])
        moved = (rows.target != NO_MOVE) & (np.r_[np.nan, times][last] == rows.stop)
        events = np.zeros((times.size, len(graph.edges)))
        transition = graph.index[rows.origin[moved], rows.target[moved]]
        np.add.at(events, (last[moved] - 1, transition), weights[moved])
        return at_risk, events

    def events(self) -> Integers:
        """The number of moves along each transition."""
        moved = self.rows.target != NO_MOVE
        transition = self.graph.index[self.rows.origin[moved], self.rows.target[moved]]
        return np.bincount(transition, minlength=len(self.graph.edges))


def spans(starts: Integers, lengths: Integers) -> Integers:
    """The ranges from each of `starts`, joined."""
    return np.repeat(starts - (np.cumsum(lengths) - lengths), lengths) + np.arange(lengths.sum())


class History:
    """The data after the data rules, by group."""

    def __init__(self, cohorts: Mapping[str | None, Cohort]) -> None:
        self._cohorts = dict(cohorts)
        self._graph = next(iter(cohorts.values())).graph

    @property
    def subjects(self) -> int:
        """How many subjects there are."""
        return sum(cohort.size for cohort in self._cohorts.values())

    def counts(self, times: ArrayLike | None = None) -> xr.Dataset:
        """`at_risk` (time, state) just before, and `events` (time, transition) at, each time.

        By default the times are those of the moves. Counts are sums of case weights.
        """
        moves = np.unique(np.concatenate([c.move_times() for c in self._cohorts.values()]))
        asked = moves if times is None else np.array(times, dtype=float, ndmin=1)
        ordered, back = np.unique(snap(asked, moves), return_inverse=True)
        parts = {}
        for group, cohort in self._cohorts.items():
            at_risk, events = cohort.counts(ordered)
            parts[group] = xr.Dataset(
                {
                    "at_risk": (("time", "state"), at_risk[back]),
                    "events": (("time", "transition"), events[back]),
                },
                {
                    "time": asked,
                    "state": list(self._graph.states),
                    "transition": list(self._graph.transitions),
                },
            )
        return by_group(parts)

    def __repr__(self) -> str:
        moves = sum(int(cohort.events().sum()) for cohort in self._cohorts.values())
        return f"<History: {self.subjects:,} subjects, {moves:,} moves>"


Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset)


def by_group(parts: Mapping[str | None, Labelled]) -> Labelled:
    """One result with a leading `group` dimension, or as it is for a model without groups."""
    if None in parts:
        return parts[None]
    joined = xr.concat(
        list(parts.values()), "group", join="override", coords="different", compat="equals"
    )
    return joined.assign_coords(group=list(parts))
