"""Two arms' numbers at risk and events, under any relabelling or reweighting of the subjects."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from msengine.plugin import Booleans, Floats, TransitionData

_LEAST_AT_RISK_TO_START = 10


@dataclass(frozen=True)
class Counts:
    """The counting arrays without their labels, which would cost more than a resample does.

    `at_risk` and `events` are (2, times): the control arm, then the treated.
    """

    times: Floats
    at_risk: Floats
    events: Floats

    @classmethod
    def of(cls, counts: xr.Dataset) -> "Counts":
        return cls(*(counts[name].to_numpy() for name in ("time", "at_risk", "events")))

    def take(self, which: Booleans | slice) -> "Counts":
        return Counts(self.times[which], self.at_risk[:, which], self.events[:, which])

    def kaplan_meier(self) -> Floats:
        return np.cumprod(1 - self.events / np.maximum(self.at_risk, 1), axis=1)


class Arms:
    """`treated` has an entry per subject."""

    def __init__(self, data: TransitionData, treated_rows: Booleans) -> None:
        self._sets, self._delayed = data.risk_sets, data.delayed_entry
        _, first_row, self._subject = np.unique(
            data.subject, return_index=True, return_inverse=True
        )
        self.treated = treated_rows[first_row]
        self.is_consistent = bool((self.treated[self._subject] == treated_rows).all())

    def recount(self, treated: Booleans | None = None, copies: Floats | None = None) -> Counts:
        """At the times with an event, with other arm labels or so many copies of each subject."""
        sets, size = self._sets, self._sets.times.size + 1
        offset = (self.treated if treated is None else treated)[self._subject] * size
        weights = np.ones(offset.size) if copies is None else copies[self._subject]
        entering, leaving, events = (
            np.bincount(offset + index, own, 2 * size).reshape(2, size)
            for index, own in (
                (sets.first, weights),
                (sets.last, weights),
                (sets.last, weights * sets.event),
            )
        )
        counts = Counts(sets.times, np.cumsum(entering - leaving, axis=1)[:, :-1], events[:, 1:])
        return counts if copies is None else counts.take(counts.events.sum(axis=0) > 0)

    def comparable(self, counts: Counts) -> Counts:
        """Under delayed entry, from when both arms have enough at risk for a curve to mean something."""
        if not self._delayed or not counts.times.size:
            return counts
        fewer = counts.at_risk.min(axis=0)
        return counts.take(
            slice(int(np.argmax(fewer >= min(_LEAST_AT_RISK_TO_START, fewer.max() / 2))), None)
        )
