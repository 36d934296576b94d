"""States that are seen at visits, so that the moves between them have no known time."""

from dataclasses import dataclass, replace

import numpy as np

from msengine._types import Booleans, Floats, Integers
from msengine.spec._graph import Graph


@dataclass(frozen=True)
class Visits:
    """What is known of each subject's state, sorted by subject and strictly ascending time.

    Every subject has a first visit, on which the likelihood is conditional. The covariates of a
    visit's table `row` hold until the next. `possible` is (visits, states). `exact` marks the states
    whose entry is always recorded at its time; at a visit that is an `entry`, the one possible state
    is such a one, or an absorbing one whose time is known for this subject, and was entered just
    then from an unknown other. The layouts give a first visit one state, and a last visit the `row`
    of the one before.
    """

    subject: Integers
    row: Integers
    time: Floats
    possible: Booleans
    entry: Booleans
    exact: Booleans

    @property
    def first(self) -> Booleans:
        return np.diff(self.subject, prepend=-1) != 0

    @property
    def last(self) -> Booleans:
        return np.roll(self.first, -1)

    def take(self, which: Integers | Booleans) -> "Visits":
        names = ("subject", "row", "time", "possible", "entry")
        return replace(self, **{name: getattr(self, name)[which] for name in names})

    def hides_moves(self, graph: Graph) -> Booleans:
        """Whether a move that is not recorded can lie between each visit and the one before."""
        hidden = (graph.index >= 0) & ~self.exact
        reaches = unseen_reach(graph, self.exact)
        ends = np.where(self.entry[:, None], self.possible @ (graph.index >= 0).T, self.possible)
        onward = np.roll(self.possible, 1, axis=0) @ (reaches @ hidden @ reaches)
        return (onward & ends).any(axis=1) & ~self.first


def unseen_reach(graph: Graph, exact: Booleans) -> Booleans:
    """Whether one state is another, or leads to it without entering an `exact` state."""
    reaches = (graph.index >= 0) & ~exact | np.eye(len(exact), dtype=bool)
    for via in range(len(exact)):
        reaches |= reaches[:, [via]] & reaches[[via], :]
    return reaches
