"""One row per stay in a state, or part of one."""

import numpy as np
from pydantic import Field

from msengine.history._layout import NO_MOVE, Layout, Stays
from msengine.history._layouts.labels import censoring_labels, state_position
from msengine.history._records import Records
from msengine.spec._graph import Graph
from msengine.spec._section import Column, Name, Names, Section


class IntervalsKeys(Section):
    start: Column
    """The row covers (start, stop]."""
    stop: Column
    """When the row ends, with or without a move."""
    origin: Column = Field(alias="from")
    """The state during the row."""
    target: Column = Field(alias="to")
    """The state moved to at `stop`. Empty, `censored`, `0` or the same state is no move."""
    censored: Names = []
    """More labels in `to` that mean no move."""
    labels: dict[Name, Name] = {}
    """The state that each label in the data stands for, where they differ."""
    entered: Column | None = None
    """When the state was entered, for subjects first seen part-way through a stay."""


class IntervalsLayout(Layout):
    """A row is a stay in a state, or part of one; covariates may change between rows."""

    name = "intervals"
    Keys = IntervalsKeys
    needs_id = True

    def read(self, records: Records, keys: IntervalsKeys, graph: Graph) -> Stays:
        start, stop, *entered = records.times(*filter(None, (keys.start, keys.stop, keys.entered)))
        records.require_times({keys.start: start, keys.stop: stop})
        states = {state: position for position, state in enumerate(graph.states)}
        for label, state in keys.labels.items():
            states[label] = state_position(state, graph, ("labels", label))
        remedy = "Add it to `states`, or map it, as in `data.labels: {LABEL: STATE}`."
        origin = records.lookup(keys.origin, states, remedy)
        records.reject(np.isnan(origin), f"no state in '{keys.origin}'", "Fill it in")
        targets = censoring_labels(graph) | states | dict.fromkeys(keys.censored, NO_MOVE)
        target = records.lookup(keys.target, targets, f"{remedy} For no move: `data.censored`.")
        records.count("empty_target", np.isnan(target), f"an empty '{keys.target}' is no move")
        target[np.isnan(target) | (target == origin)] = NO_MOVE
        return Stays(
            np.arange(len(records)),
            start,
            stop,
            np.nan_to_num(origin).astype(np.int64),
            target.astype(np.int64),
            entered[0] if entered else None,
        )
