"""The cells of time on which an arm's hazards are solved."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from msengine._types import Booleans, Floats
from msengine.hazards import Hazard, Step
from msengine.predict._tabulated import Tabulated, WithJumps

_JUST_BEFORE = 1 - 1e-6
# Refinement aims at this change in the log of a rate from one cell to the next.
_SMOOTH, _MOST_SPLITS = 0.002, 32
_SAME_RATE = 1e-6


@dataclass(frozen=True)
class Mesh:
    """Cells that end at the `nodes`, from time 0 on. Each of the `jumps` adds one of no width."""

    nodes: Floats
    jumps: Floats

    @classmethod
    def spanning(
        cls, shortest: float, longest: float, growth: float, breaks: Floats, jumps: Floats
    ) -> "Mesh":
        """From well within the `shortest` typical wait to far beyond the `longest`."""
        unit = shortest / 20
        even = unit * np.expm1(np.arange(growth, np.log(200 * longest / unit), growth))
        fixed = np.unique(np.r_[breaks[breaks > 0], jumps])
        # A sliver of a cell would take its rate from rounding errors.
        below, above = (np.searchsorted(fixed, even * (1 + side * growth / 4)) for side in (-1, 1))
        nodes = np.union1d(even[below == above], fixed)
        return cls(np.r_[nodes, nodes[-1] * (1 + growth)], np.unique(jumps))

    @cached_property
    def ends(self) -> Floats:
        return np.sort(np.r_[self.nodes, self.jumps])

    @cached_property
    def is_jump(self) -> Booleans:
        return np.diff(self.ends, prepend=0.0) == 0

    @cached_property
    def times(self) -> Floats:
        """At which to read a curve: time 0, then each cell's end, short of a jump that follows."""
        before_jump = np.r_[self.is_jump[1:], False]
        return np.maximum.accumulate(np.r_[0.0, self.ends * np.where(before_jump, _JUST_BEFORE, 1)])

    def until(self, cells: int) -> "Mesh":
        """The first cells, with the jump that may end them."""
        end = self.ends[min(cells, self.ends.size) - 1]
        return Mesh(self.nodes[self.nodes <= end], self.jumps[self.jumps <= end])

    def refined(self, increments: Floats, matters: Booleans, most: int = 1_500) -> "Mesh":
        """With up to `most` more cells, where it matters that a rate changes. `increments` is (cell, any)."""
        widths, flows = np.diff(self.nodes, prepend=0.0), increments[~self.is_jump]
        steps = np.abs(np.diff(np.log(flows / widths[:, None] + 1e-300), axis=0))
        # A change on one side alone is a break, which needs no finer cells.
        sides = np.pad(steps, ((1, 1), (0, 0)), mode="reflect")
        change = np.minimum(sides[:-1], sides[1:]).max(axis=1) * matters[~self.is_jump]
        added = np.minimum(change / _SMOOTH, _MOST_SPLITS - 1)
        added = (added * most / max(added.sum(), most)).astype(np.int64)
        cell = np.repeat(np.arange(added.size), added)
        rank = np.arange(cell.size) - (np.cumsum(added) - added)[cell] + 1
        inner = self.nodes[cell] - widths[cell] * rank / (added[cell] + 1)
        return Mesh(np.union1d(self.nodes, inner), self.jumps)

    def hazard(self, increments: Floats) -> Hazard:
        """The one that gathers this much in each cell, and keeps its last rate after them."""
        flows, jumps = increments[~self.is_jump], increments[self.is_jump]
        rates = flows / np.diff(self.nodes, prepend=0.0)
        firsts = np.flatnonzero(np.r_[True, np.abs(np.diff(rates)) > _SAME_RATE * rates[1:]])
        edges = np.r_[0.0, self.nodes][np.r_[firsts, self.nodes.size]]
        pieces = Tabulated(np.add.reduceat(flows, firsts) / np.diff(edges), edges[1:-1])
        if not jumps.any():
            return pieces
        steps = Step(self.jumps[jumps > 0], jumps[jumps > 0], empirical=False)
        return WithJumps(pieces, steps) if flows.any() else steps
