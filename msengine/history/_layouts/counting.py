"""The counting-process form of R's Surv(start, stop, event)."""

from typing import Self

import numpy as np
import pandas as pd
from pydantic import model_validator

from msengine._types import Booleans, Floats
from msengine.history._layout import NO_MOVE, Layout, Stays
from msengine.history._layouts.survival import check_status_keys, read_targets
from msengine.history._records import Records, ledger_of
from msengine.spec._data import Status
from msengine.spec._graph import Graph
from msengine.spec._section import Column, KeyProblem, Name, Names, Section


class CountingKeys(Section):
    start: Column
    """The row covers (start, stop]."""
    stop: Column
    """When the row ends, with or without the event."""
    event: Status | None = None
    """Yes means the event happened at `stop`. With competing causes: the state, or its number from 1."""
    censored: Status | None = None
    """Yes means the row ends without the event."""
    causes: dict[Name, Names] | None = None
    """For each state, the values of `event` that lead to it. Others mean no event."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_status_keys(self)
        return self


class CountingLayout(Layout):
    """A row is a stretch of time at risk, as in R's Surv(start, stop, event)."""

    name = "counting"
    Keys = CountingKeys

    def read(self, records: Records, keys: CountingKeys, graph: Graph) -> Stays:
        if any(origin != 0 for origin, _ in graph.edges):
            raise KeyProblem(
                ("layout",),
                f"in `counting`, every transition leaves the first state, '{graph.states[0]}'. "
                "List the initial state first, or use `intervals`.",
            )
        start, stop = records.times(keys.start, keys.stop)
        records.require_times({keys.start: start, keys.stop: stop})
        target = read_targets(records, keys, graph, keys.stop)
        subject, moved = records.subject, target != NO_MOVE
        event_time = np.full(subject.max() + 1, np.inf)
        np.fmin.at(event_time, subject[moved], stop[moved])
        records.reject(
            stop > event_time[subject],
            "a row after the event",
            "For events that repeat, use the `recurrent` layout; else remove the row",
        )
        if ledger_of(records).spec.id is None:
            _warn_of_split_subjects(records, start, stop, moved)
        return Stays(np.arange(len(records)), start, stop, np.zeros_like(target), target)


def _warn_of_split_subjects(records: Records, start: Floats, stop: Floats, moved: Booleans) -> None:
    """Late entrants seldom all begin just where another row ends; parts of one subject do."""
    starts, ends = (
        pd.Series(start[start > 0]).value_counts(),
        pd.Series(stop[~moved]).value_counts(),
    )
    continued = int(np.minimum(starts, ends.reindex(starts.index, fill_value=0)).sum())
    if continued:
        records.remark(
            f"Without `data.id` each row is a subject, but {continued:,} of {len(records):,} start "
            "where another ends. If they are parts of one subject, give `data.id`: hazards and "
            "coefficients stay the same, but counts, resamples and means over subjects change.",
            warning=continued >= 0.9 * starts.sum(),
        )
