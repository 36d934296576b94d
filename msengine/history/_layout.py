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
    start, stop
        The stay is (start, stop], in time since the origin. It may have no length.
    origin
        The state that it is spent in.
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

    Examples
    --------
    The subject of table row 0 moves from state 0 to state 1 at time 2, and is censored at 5:

    >>> import numpy as np
    >>> stays = Stays(
    ...     row=np.array([0, 0]),
    ...     start=np.array([0.0, 2.0]),
    ...     stop=np.array([2.0, 5.0]),
    ...     origin=np.array([0, 1]),
    ...     target=np.array([1, -1]),
    ... )
    >>> stays.stop - stays.start
    array([2., 3.])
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
    """A shape of table. The engine applies the data rules to the stays that it returns.

    Attributes
    ----------
    name
        What a spec gives as `data.layout`.
    Keys
        A subclass of `Options` with the layout's own keys under `data`.
    needs_id, default_id
        Whether a column must identify the subjects, and which does unless `data.id` is given.
    optional_columns
        Columns that are read where the table has them, though no key names them.

    Examples
    --------
    >>> import numpy as np, pandas as pd, msengine as ms
    >>> from msengine.plugin import Column, Options, hookimpl, registered
    >>> class Lifetimes(Layout):
    ...     name = "lifetimes"
    ...
    ...     class Keys(Options):
    ...         age: Column
    ...
    ...     def read(self, records, keys, graph):
    ...         (age,) = records.times(keys.age)
    ...         alive = np.zeros(len(records), dtype=int)
    ...         return Stays(np.arange(age.size), np.zeros(age.size), age, alive, alive + 1)
    >>> class Plugin:
    ...     @hookimpl
    ...     def msengine_layouts(self):
    ...         return [Lifetimes]
    >>> spec = {
    ...     "data": {"layout": "lifetimes", "age": "age"},
    ...     "states": ["alive", "dead"],
    ...     "transitions": {"alive -> dead": {"estimator": "nelson_aalen"}},
    ... }
    >>> with registered(Plugin()):
    ...     ms.fit(spec, pd.DataFrame({"age": [71, 84, 90]})).history
    <History: 3 subjects, 3 moves>
    """

    name: ClassVar[str]
    Keys: ClassVar[type[Section]]
    needs_id: ClassVar[bool] = False
    default_id: ClassVar[str | None] = None
    optional_columns: ClassVar[tuple[str, ...]] = ()

    @abstractmethod
    def read(self, records: Records, keys: Any, graph: Graph) -> Stays:
        """Turn the records into stays.

        Parameters
        ----------
        records
            The table, after `data.where`.
        keys
            An instance of `Keys`.
        graph
            The states and the transitions between them.

        Returns
        -------
        Stays
            In any order.

        Raises
        ------
        ValueError
            If the keys do not suit the graph. The user sees it as an error in the spec.
        """

    def states(self, keys: Any) -> tuple[Sequence[str], Mapping[str, Sequence[Edge]]] | None:
        """The states, and names for sets of transitions, if the layout makes them itself.

        Parameters
        ----------
        keys
            An instance of `Keys`.

        Returns
        -------
        tuple or None
            The states' names, and for each named set its (origin, target) positions. None, the
            default, leaves the states to the spec.
        """
        return None

    def endpoints(self, graph: Graph) -> dict[str, tuple[int, ...]]:
        """The endpoints of a spec that names none.

        Parameters
        ----------
        graph
            The states and the transitions between them.

        Returns
        -------
        dict
            For each endpoint, the positions of the states that end it. By default "survival", with
            the absorbing states.
        """
        return default_endpoints(graph)


def default_endpoints(graph: Graph) -> dict[str, tuple[int, ...]]:
    final = tuple(state for state, absorbing in enumerate(graph.absorbing) if absorbing)
    return {"survival": final} if final else {}
