"""Two arms' numbers at risk and events, for many simulated trials at once."""

from dataclasses import dataclass

import numpy as np

from msengine._types import Floats, Integers
from msengine.numerics._compile import compiled
from msengine.numerics._ordering import ABSENT, sort_rows
from msengine.numerics._shapes import require_vectors


@dataclass(frozen=True)
class RiskTables:
    """One table per trial and stratum, end to end, with a row per distinct event time.

    Attributes
    ----------
    time
        Each row's event time, ascending within a table.
    at_risk, events
        Shape (2, rows): the control arm, then the treated arm.
    bounds
        Table k has the rows from ``bounds[k]`` to ``bounds[k + 1]``; a trial's tables are adjacent.
    follow_up
        Shape (2, tables): each arm's longest time under observation.
    trials
        How many trials there are.
    """

    time: Floats
    at_risk: Floats
    events: Floats
    bounds: Integers
    follow_up: Floats
    trials: int

    def __post_init__(self) -> None:
        rows, bounds = len(self.time), self.bounds
        if not np.shape(self.at_risk) == np.shape(self.events) == (2, rows):
            raise ValueError(f"at_risk and events must have the shape (2, {rows}): arms by times")
        if (
            self.trials < 1
            or bounds.ndim != 1
            or bounds.size < 2
            or (bounds.size - 1) % self.trials
        ):
            raise ValueError("bounds must mark the same number of tables for each trial")
        if bounds[0] != 0 or bounds[-1] != rows or (bounds[1:] < bounds[:-1]).any():
            raise ValueError(f"bounds must ascend from 0 to the number of times ({rows})")

    def table_sums(self, values: Floats) -> Floats:
        """The sum of a value per row over each table."""
        require_vectors(self.time.size, "row", values=values)
        return _segment_sums(np.ascontiguousarray(values, dtype=float), self.bounds)

    def trial_sums(self, values: Floats) -> Floats:
        """The sum of a value per row over each trial."""
        return self.table_sums(values).reshape(self.trials, -1).sum(axis=1)

    def running_product(self, values: Floats) -> Floats:
        """The product of the values in the rows before each row, within its table."""
        require_vectors(self.time.size, "row", values=values)
        return _running_product(np.ascontiguousarray(values, dtype=float), self.bounds)

    def logrank(self) -> Floats:
        """(3, trials): the sums of both `logrank_terms`, and of the events."""
        return _logrank(
            self.at_risk[0], self.at_risk[1], self.events[0], self.events[1], self._trial_bounds
        )

    @property
    def _trial_bounds(self) -> Integers:
        return np.ascontiguousarray(self.bounds[:: (self.bounds.size - 1) // self.trials])

    def logrank_terms(self) -> tuple[Floats, Floats]:
        """Per row: the treated arm's expected less observed events, and its hypergeometric variance."""
        terms = np.empty((2, self.time.size))
        _logrank_terms(
            self.at_risk[0], self.at_risk[1], self.events[0], self.events[1], terms[0], terms[1]
        )
        return terms[0], terms[1]


def tabulate(keys: list[Integers]) -> RiskTables:
    """From each stratum's keys, shaped (trials, patients), which are sorted in place.

    A key is the bits of the time, with the lowest for the treated arm and the next for censoring.
    """
    trials = len(keys[0])
    columns = np.empty((5, sum(part.size for part in keys) + 1))
    bounds = np.zeros(trials * len(keys) + 1, dtype=np.int64)
    follow_up = np.zeros((2, trials * len(keys)))
    for part in keys:
        sort_rows(part)
    joined = keys[0] if len(keys) == 1 else np.concatenate(keys, axis=1)
    edges = np.cumsum([0, *(part.shape[1] for part in keys)])
    _sweep(joined, edges, columns, columns.view(np.int64)[0], bounds, follow_up.view(np.int64))
    used = columns[:, : bounds[-1]]
    return RiskTables(used[0], used[1:3], used[3:5], bounds, follow_up, trials)


@compiled
def _sweep(
    keys: Integers,
    edges: Integers,
    columns: Floats,
    times: Integers,
    bounds: Integers,
    follow_up: Integers,
) -> None:
    # Whether a patient is an event is a coin toss to the processor, so the loop does not branch on
    # it: every patient rewrites the open row, and a new time moves on only past a row with events.
    row = table = 0
    for trial in range(len(keys)):
        for stratum in range(edges.size - 1):
            own = keys[trial, edges[stratum] : edges[stratum + 1]]
            present, treated = int(np.searchsorted(own, ABSENT)), 0
            for at in range(present):
                treated += own[at] & 1
            previous, everyone, among, events, treated_events = -1, 0, 0, 0, 0
            for at in range(present):
                time, arm, event = own[at] & ~3, own[at] & 1, 1 - ((own[at] >> 1) & 1)
                new = int(time != previous)
                row += new & int(events > 0)
                keep = new - 1
                everyone = (everyone & keep) | ((present - at) & ~keep)
                among = (among & keep) | (treated & ~keep)
                events, treated_events = (
                    (events & keep) + event,
                    (treated_events & keep) + (event & arm),
                )
                slot = np.uint64(row)
                times[slot], columns[1, slot], columns[2, slot] = time, everyone - among, among
                columns[3, slot], columns[4, slot] = events - treated_events, treated_events
                treated -= arm
                previous = time
            row += events > 0
            for at in range(present - 1, -1, -1):
                arm = own[at] & 1
                follow_up[arm, table] = max(follow_up[arm, table], own[at] & ~3)
                if follow_up[1 - arm, table]:
                    break
            table += 1
            bounds[table] = row


@compiled
def _logrank_terms(
    control: Floats,
    treated: Floats,
    control_events: Floats,
    treated_events: Floats,
    gain: Floats,
    variance: Floats,
) -> None:
    for row in range(gain.size):
        everyone, events = control[row] + treated[row], control_events[row] + treated_events[row]
        share = treated[row] / everyone
        gain[row] = events * share - treated_events[row]
        variance[row] = events * share * (1 - share) * (everyone - events) / max(everyone - 1, 1.0)


@compiled
def _logrank(
    control: Floats,
    treated: Floats,
    control_events: Floats,
    treated_events: Floats,
    bounds: Integers,
) -> Floats:
    sums, terms = np.empty((3, bounds.size - 1)), np.empty((2, bounds[-1]))
    for trial in range(bounds.size - 1):
        a, b = bounds[trial], bounds[trial + 1]
        _logrank_terms(
            control[a:b],
            treated[a:b],
            control_events[a:b],
            treated_events[a:b],
            terms[0, : b - a],
            terms[1, : b - a],
        )
        gain = variance = events = 0.0
        for row in range(b - a):
            gain, variance = gain + terms[0, row], variance + terms[1, row]
            events += control_events[a + row] + treated_events[a + row]
        sums[0, trial], sums[1, trial], sums[2, trial] = gain, variance, events
    return sums


@compiled
def _segment_sums(values: Floats, bounds: Integers) -> Floats:
    sums = np.zeros(bounds.size - 1)
    for table in range(sums.size):
        total = 0.0
        for value in values[bounds[table] : bounds[table + 1]]:
            total += value
        sums[table] = total
    return sums


@compiled
def _running_product(values: Floats, bounds: Integers) -> Floats:
    products = np.empty(values.size)
    for table in range(bounds.size - 1):
        product = 1.0
        for row in range(bounds[table], bounds[table + 1]):
            products[row] = product
            product *= values[row]
    return products
