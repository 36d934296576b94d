"""The long format of R's mstate: a row per stay and possible move."""

import numpy as np
from pydantic import ConfigDict, Field

from msengine._text import listing
from msengine.files._cells import code
from msengine.history._layout import NO_MOVE, Layout, Stays
from msengine.history._records import Records, ledger_of
from msengine.spec._data import Outcome, Status
from msengine.spec._graph import Graph
from msengine.spec._section import Column, Section


class MsdataKeys(Section):
    model_config = ConfigDict(validate_default=True)

    start: Column = "Tstart"
    """The row covers (start, stop]."""
    stop: Column = "Tstop"
    """When the row ends."""
    origin: Column = Field("from", alias="from")
    """The state during the row: its name, or its number in `states`, from 1."""
    target: Column = Field("to", alias="to")
    """The state that this row's move would lead to."""
    status: Status = Status(column="status")
    """Whether that move was made."""


class MsdataLayout(Layout):
    """A row is a stay and a possible move, as in R's mstate."""

    name = "msdata"
    Keys = MsdataKeys
    needs_id = True
    default_id = "id"

    def read(self, records: Records, keys: MsdataKeys, graph: Graph) -> Stays:
        start, stop = records.times(keys.start, keys.stop)
        records.require_times({keys.start: start, keys.stop: stop})
        moved = records.happened(Outcome(time=keys.stop, event=keys.status))
        meanings, ends = _state_labels(records, keys, graph), []
        for column in (keys.origin, keys.target):
            states = records.lookup(column, meanings, "List every state in `states`, in order.")
            records.reject(np.isnan(states), f"no state in '{column}'", "Fill it in")
            ends.append(np.nan_to_num(states).astype(np.int64))
        origin, target = ends

        key = np.array([target, origin, stop, start, records.subject], dtype=float)
        order = np.lexsort(key)
        changes = np.diff(key[:, order], prepend=np.nan) != 0
        stay = np.empty(len(records), dtype=np.int64)
        stay[order] = np.cumsum(changes[1:].any(axis=0)) - 1
        row = order[changes[1:].any(axis=0)]
        records.reject(order[~changes.any(axis=0)], "a row that is given twice", "Remove one")
        records.reject(
            np.bincount(stay, moved)[stay] > 1, "two moves that end one stay", "Correct it"
        )
        listed = np.bincount(stay, graph.index[origin, target] >= 0)[stay]
        records.reject(
            listed < (graph.index >= 0).sum(axis=1)[origin],
            "a stay that lacks a row for one of its state's transitions",
            "Add the row, or check the order of `states`",
        )
        made = np.full(row.size, NO_MOVE)
        made[stay[moved]] = target[moved]
        return Stays(row, start[row], stop[row], origin[row], made, read_with=row[stay])


def _state_labels(records: Records, keys: MsdataKeys, graph: Graph) -> dict[str, int]:
    found = {
        code(text)
        for c in (keys.origin, keys.target)
        for text in ledger_of(records).table.choices(c, graph.states).categories
    }
    if found <= {code(state) for state in graph.states} or not all(
        text.isdigit() for text in found
    ):
        return {state: position for position, state in enumerate(graph.states)}
    reading = listing((f"{at} {state}" for at, state in enumerate(graph.states, 1)), 20)
    records.remark(f"State numbers are read in the order of `states`: {reading}.")
    return {str(position + 1): position for position in range(len(graph.states))}
