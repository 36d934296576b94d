"""The contract of a data layout: from a table to stays."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

from msengine._types import Booleans, Floats, Integers
from msengine.history._records import Records
from msengine.spec._graph import Edge, Graph
from msengine.spec._section import Section

NO_MOVE = -1


@dataclass
class Stays:
    """Time spent in a state, one entry per stay or part of one. States are positions.

    Attributes
    ----------
    row
        The table row that gives the subject and the covariates.
    target
        The state moved to at `stop`, or -1 for no move.
    entered
        When the state was entered, where the data say so; otherwise NaN or None.
    follow_up
        For an endpoint (its states, ascending) that is followed beyond the stays, its time and
        whether it was reached, per table row. Kaplan-Meier curves use it.
    read_with
        Where several table rows make one stay: per table row, the `row` that stands for it.
        The engine checks that they agree on the covariates.
    common_origin
        Under delayed entry, the state that everyone was in at time 0, if the layout knows it.
    """

    row: Integers
    start: Floats
    stop: Floats
    origin: Integers
    target: Integers
    entered: Floats | None = None
    follow_up: Mapping[tuple[int, ...], tuple[Floats, Booleans]] = field(default_factory=dict)
    read_with: Integers | None = None
    common_origin: int | None = None


class Layout(ABC):
    """A shape of table. The engine applies the data rules to the stays that it returns."""

    name: ClassVar[str]
    Keys: ClassVar[type[Section]]
    needs_id: ClassVar[bool] = False
    default_id: ClassVar[str | None] = None
    optional_columns: ClassVar[tuple[str, ...]] = ()

    @abstractmethod
    def read(self, records: Records, keys: Any, graph: Graph) -> Stays:
        """Turn the records into stays. `ValueError` says that the keys do not suit the graph."""

    def states(self, keys: Any) -> tuple[Sequence[str], Mapping[str, Sequence[Edge]]] | None:
        """The states, and names for sets of transitions, if the layout makes them itself."""
        return None

    def endpoints(self, graph: Graph) -> dict[str, tuple[int, ...]]:
        """The endpoints of a spec that names none."""
        return default_endpoints(graph)


def default_endpoints(graph: Graph) -> dict[str, tuple[int, ...]]:
    final = tuple(state for state, absorbing in enumerate(graph.absorbing) if absorbing)
    return {"survival": final} if final else {}
