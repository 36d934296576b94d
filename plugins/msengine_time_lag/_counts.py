"""Two arms' numbers at risk and events, under any relabelling or reweighting of the subjects."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from msengine.plugin import Booleans, Floats, TransitionData

_LEAST_AT_RISK_TO_START = 10


@dataclass(frozen=True)
class Adjustment:
    """Each arm's total `risk` (2, times), the part of it `leaving` by an event, and its covariates'
    `means` (2, times, terms) by that risk; the `information` on their effects within the arms."""

    risk: Floats
    leaving: Floats
    means: Floats
    information: Floats


@dataclass(frozen=True)
class Counts:
    """The counting arrays without their labels, which would cost more than a resample does.

    `at_risk` and `events` are (2, times): the control arm, then the treated.
    """

    times: Floats
    at_risk: Floats
    events: Floats
    adjustment: Adjustment | None = None
    is_breslow: bool = False

    @property
    def gone(self) -> Floats:
        """The share of a time's events that precede any one of them, on average.

        That gives the mean of Efron's denominators. Breslow's rule keeps them all at risk, which
        pulls the ratio towards 1 and the baseline down.
        """
        return (not self.is_breslow) * (1 - 1 / np.maximum(self.events.sum(axis=0), 1)) / 2

    @property
    def risk(self) -> Floats:
        if self.adjustment is None:
            return self.at_risk - self.gone * self.events
        return self.adjustment.risk - self.gone * self.adjustment.leaving

    def by_breslow(self) -> "Counts":
        return replace(self, is_breslow=True)

    @classmethod
    def of(cls, counts: xr.Dataset) -> "Counts":
        times, at_risk, events = (counts[n].to_numpy() for n in ("time", "at_risk", "events"))
        return cls(times, at_risk, events)

    def take(self, which: Booleans | slice) -> "Counts":
        own = self.adjustment
        own = own and Adjustment(
            own.risk[:, which], own.leaving[:, which], own.means[:, which], own.information
        )
        at_risk, events = self.at_risk[:, which], self.events[:, which]
        return Counts(self.times[which], at_risk, events, own, self.is_breslow)

    def kaplan_meier(self) -> Floats:
        return np.cumprod(1 - self.events / np.maximum(self.at_risk, 1), axis=1)

    def greenwood(self) -> Floats:
        """The standard errors of the curves."""
        terms = self.events / np.maximum(self.at_risk * (self.at_risk - self.events), 1)
        return self.kaplan_meier() * np.sqrt(np.cumsum(terms, axis=1))


class Arms:
    """`treated` has an entry per subject."""

    def __init__(self, data: TransitionData, treated_rows: Booleans, delayed: bool) -> None:
        self._sets, self._delayed = data.risk_sets, delayed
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
