"""Two arms' numbers at risk and events, for many simulated trials at once."""

from dataclasses import dataclass

import numpy as np

from msengine._types import Floats, Integers
from msengine.numerics._compile import compiled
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
    patients
        Shape (2, tables): each arm's patients, with those censored before the first event. The
        engine always gives it.

    Examples
    --------
    One trial with two patients an arm: a control has the event at 1, a treated patient at 2.

    >>> import numpy as np
    >>> from msengine.plugin import RiskTables
    >>> time, at_risk = np.array([1.0, 2.0]), np.array([[2.0, 1.0], [2.0, 2.0]])
    >>> events, follow_up = np.array([[1.0, 0.0], [0.0, 1.0]]), np.array([[3.0], [3.0]])
    >>> tables = RiskTables(time, at_risk, events, np.array([0, 2]), follow_up, trials=1)
    >>> tables.at_risk.sum(axis=0).tolist()
    [4.0, 3.0]
    """

    time: Floats
    at_risk: Floats
    events: Floats
    bounds: Integers
    follow_up: Floats
    trials: int
    patients: Floats | None = None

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
        """The sum of a value per row over each table.

        Parameters
        ----------
        values
            One per row.

        Returns
        -------
        numpy.ndarray
            Shape (tables,).

        Examples
        --------
        >>> import numpy as np
        >>> from msengine.plugin import RiskTables
        >>> time, at_risk = np.array([1.0, 2.0]), np.array([[2.0, 1.0], [2.0, 2.0]])
        >>> events, follow_up = np.array([[1.0, 0.0], [0.0, 1.0]]), np.array([[3.0], [3.0]])
        >>> tables = RiskTables(time, at_risk, events, np.array([0, 2]), follow_up, trials=1)
        >>> tables.table_sums(tables.events[0]).tolist()
        [1.0]
        """
        require_vectors(self.time.size, "row", values=values)
        return _segment_sums(np.ascontiguousarray(values, dtype=float), self.bounds)

    def trial_sums(self, values: Floats) -> Floats:
        """The sum of a value per row over each trial.

        Parameters
        ----------
        values
            One per row.

        Returns
        -------
        numpy.ndarray
            Shape (trials,).

        Examples
        --------
        >>> import numpy as np
        >>> from msengine.plugin import RiskTables
        >>> time, at_risk = np.array([1.0, 2.0]), np.array([[2.0, 1.0], [2.0, 2.0]])
        >>> events, follow_up = np.array([[1.0, 0.0], [0.0, 1.0]]), np.array([[3.0], [3.0]])
        >>> tables = RiskTables(time, at_risk, events, np.array([0, 2]), follow_up, trials=1)
        >>> tables.trial_sums(tables.events.sum(axis=0)).tolist()
        [2.0]
        """
        return self.table_sums(values).reshape(self.trials, -1).sum(axis=1)

    def running_product(self, values: Floats) -> Floats:
        """The product of the values in the rows before each row, within its table.

        Parameters
        ----------
        values
            One per row.

        Returns
        -------
        numpy.ndarray
            Shape (rows,), with 1 in each table's first row.

        Examples
        --------
        The pooled Kaplan-Meier curve just before each time:

        >>> import numpy as np
        >>> from msengine.plugin import RiskTables
        >>> time, at_risk = np.array([1.0, 2.0]), np.array([[2.0, 1.0], [2.0, 2.0]])
        >>> events, follow_up = np.array([[1.0, 0.0], [0.0, 1.0]]), np.array([[3.0], [3.0]])
        >>> tables = RiskTables(time, at_risk, events, np.array([0, 2]), follow_up, trials=1)
        >>> tables.running_product(1 - events.sum(axis=0) / at_risk.sum(axis=0)).tolist()
        [1.0, 0.75]
        """
        require_vectors(self.time.size, "row", values=values)
        return _running_product(np.ascontiguousarray(values, dtype=float), self.bounds)

    def logrank(self) -> Floats:
        """The parts of each trial's log-rank test, summed over its strata.

        Returns
        -------
        numpy.ndarray
            Shape (3, trials): the sums of both `logrank_terms`, and of the events.

        References
        ----------
        Mantel (1966). Evaluation of survival data and two new rank order statistics arising in its
        consideration. Cancer Chemotherapy Reports 50, 163-170.

        Examples
        --------
        >>> import numpy as np
        >>> from msengine.plugin import RiskTables
        >>> time, at_risk = np.array([1.0, 2.0]), np.array([[2.0, 1.0], [2.0, 2.0]])
        >>> events, follow_up = np.array([[1.0, 0.0], [0.0, 1.0]]), np.array([[3.0], [3.0]])
        >>> tables = RiskTables(time, at_risk, events, np.array([0, 2]), follow_up, trials=1)
        >>> gain, variance, _ = tables.logrank()
        >>> (gain / np.sqrt(variance)).round(3).tolist()
        [0.243]
        """
        return _logrank(
            self.at_risk[0], self.at_risk[1], self.events[0], self.events[1], trial_bounds(self)
        )

    def logrank_terms(self) -> tuple[Floats, Floats]:
        """Each row's part in the log-rank test.

        Returns
        -------
        gain, variance : numpy.ndarray
            Shape (rows,): the treated arm's expected less observed events, and their
            hypergeometric variance.

        Examples
        --------
        >>> import numpy as np
        >>> from msengine.plugin import RiskTables
        >>> time, at_risk = np.array([1.0, 2.0]), np.array([[2.0, 1.0], [2.0, 2.0]])
        >>> events, follow_up = np.array([[1.0, 0.0], [0.0, 1.0]]), np.array([[3.0], [3.0]])
        >>> tables = RiskTables(time, at_risk, events, np.array([0, 2]), follow_up, trials=1)
        >>> [terms.round(3).tolist() for terms in tables.logrank_terms()]
        [[0.5, -0.333], [0.25, 0.222]]
        """
        terms = np.empty((2, self.time.size))
        _logrank_terms(
            self.at_risk[0], self.at_risk[1], self.events[0], self.events[1], terms[0], terms[1]
        )
        return terms[0], terms[1]


def trial_bounds(tables: RiskTables) -> Integers:
    """Like `bounds`, for each trial's tables together."""
    return np.ascontiguousarray(tables.bounds[:: (tables.bounds.size - 1) // tables.trials])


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
