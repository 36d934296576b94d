"""What an estimator is given."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from msengine._errors import FitError
from msengine._text import suggestion
from msengine._types import Booleans, Floats, Integers
from msengine.data._cohort import Cohort
from msengine.data._design import Design
from msengine.hazards import Hazard
from msengine.numerics import RiskSets
from msengine.numerics._times import merge_close

_PER_ROW = ("start", "stop", "event", "x", "weights", "subject", "cluster", "transition", "stratum")


@dataclass(frozen=True)
class TransitionData:
    """The rows at risk of one transition, or of several stacked, on that transition's clock.

    Attributes
    ----------
    transitions
        The names; `transition` holds each row's position among them.
    start, stop, event
        A row is at risk on (start, stop], and `event` says whether it made the move at `stop`.
    x, terms
        The formula's columns, without an intercept, and their names.
    stratum, strata
        Each row's position among the values of the estimator's `strata` columns, and those values.
        Where there are any, a hazard's `x` has this position as one more column, the last.
    weights
        Case weights; ones where the spec has none.
    subject, cluster
        Numbers that are shared by the rows of a subject and of a cluster, whatever the row order.
    events_at_zero
        How many subjects are in a target state already at time 0, and so have no event here.
    is_replicate
        Whether this is a bootstrap resample, where tests and intervals may be skipped.
    """

    transitions: tuple[str, ...]
    start: Floats
    stop: Floats
    event: Booleans
    x: Floats
    terms: tuple[str, ...]
    weights: Floats
    subject: Integers
    cluster: Integers
    transition: Integers
    stratum: Integers
    strata: tuple[str, ...]
    events_at_zero: int = 0
    is_replicate: bool = False

    @property
    def events(self) -> int:
        return int(self.event.sum())

    @cached_property
    def subjects(self) -> int:
        return int(np.count_nonzero(np.bincount(self.subject)))

    @cached_property
    def total_weight(self) -> float:
        """The subjects by weight; their number where there are no weights."""
        rows = np.bincount(self.subject)
        return float((np.bincount(self.subject, self.weights)[rows > 0] / rows[rows > 0]).sum())

    @property
    def crude_rate(self) -> float:
        """Events over time at risk."""
        return float(self.weights @ self.event / (self.weights @ (self.stop - self.start)))

    @property
    def hazard_x(self) -> Floats:
        """The rows as a hazard takes them: `x`, then `stratum` if there are strata."""
        return np.c_[self.x, self.stratum] if self.strata else self.x

    @property
    def delayed_entry(self) -> bool:
        """Whether anyone comes under risk after time 0."""
        return bool(((self.start > 0) & ~self._continues()).any())

    @property
    def time_varying(self) -> bool:
        """Whether anyone's covariates change during a stay."""
        later = np.flatnonzero(self._continues())
        return any((values[later] != values[later - 1]).any() for values in (self.x, self.stratum))

    @property
    def is_clustered(self) -> bool:
        """Whether some subjects share a cluster, other than copies made by the bootstrap."""
        return (
            not self.is_replicate
            and int(np.count_nonzero(np.bincount(self.cluster))) < self.subjects
        )

    @property
    def needs_sandwich(self) -> bool:
        """Whether a likelihood's own variance is wrong: clusters, or weights that are no counts."""
        return bool(self.is_clustered or (self.weights != np.round(self.weights)).any())

    @cached_property
    def risk_sets(self) -> RiskSets:
        return RiskSets(self.start, self.stop, self.event)

    def counts(self) -> xr.Dataset:
        """The weighted `at_risk` and `events` at each event time, over all the rows."""
        sets = self.risk_sets
        sums = {"at_risk": sets.at_risk(self.weights), "events": sets.at_event(self.weights)}
        return xr.Dataset(
            {name: ("time", sum_) for name, sum_ in sums.items()}, {"time": sets.times}
        )

    def loglik(self, hazard: Hazard) -> float:
        """The full log-likelihood of a hazard without jumps."""
        x = self.hazard_x
        gathered = np.diff(hazard.cumulative(np.c_[self.start, self.stop], x))[:, 0]
        with np.errstate(divide="ignore"):
            log_rates = np.log(hazard.rate(self.stop[self.event, None], x[self.event]))[:, 0]
        return float(self.weights[self.event] @ log_rates - self.weights @ gathered)

    def find_terms(self, names: Sequence[str], option: str) -> list[int]:
        """The positions of the terms that an option names; a factor's name stands for its levels."""
        found: set[int] = set()
        for name in names:
            matches = {
                at for at, term in enumerate(self.terms) if name in (term, term.partition("[")[0])
            }
            if not matches:
                raise FitError(
                    f"`{option}` names '{name}', which is no term. {suggestion(name, self.terms)}"
                )
            found |= matches
        return sorted(found)

    def take(self, rows: Booleans | Integers) -> "TransitionData":
        """Some of the rows."""
        return replace(self, **{name: getattr(self, name)[rows] for name in _PER_ROW})

    def split(self) -> list["TransitionData"]:
        """The rows of each transition."""
        parts = [self.take(self.transition == at) for at in range(len(self.transitions))]
        return [
            replace(part, transitions=(name,), transition=np.zeros_like(part.transition))
            for name, part in zip(self.transitions, parts, strict=True)
        ]

    def folds(self, count: int, rng: np.random.Generator) -> Integers:
        """A fold per row for cross-validation: clusters stay whole and events are spread evenly."""
        _, cluster = np.unique(self.cluster, return_inverse=True)
        has_event = np.bincount(cluster, self.event) > 0
        shuffled = rng.permutation(has_event.size)
        fold = np.empty(has_event.size, dtype=np.int64)
        fold[shuffled[np.argsort(~has_event[shuffled], kind="stable")]] = (
            np.arange(fold.size) % count
        )
        return fold[cluster]

    def _continues(self) -> Booleans:
        """Whether a row carries on the stay of the one before."""
        same = (np.diff(self.subject, prepend=-1) == 0) & (
            np.diff(self.transition, prepend=-1) == 0
        )
        same &= ~np.roll(self.event, 1)
        return same & (self.start == np.roll(self.stop, 1))

    def joined(self) -> "TransitionData":
        """The same data, with each stay that was split into identical rows as one row."""
        joins = self._continues()
        for values in (self.x, self.stratum[:, None], self.weights[:, None]):
            joins &= (values == np.roll(values, 1, axis=0)).all(axis=1)
        last = ~np.roll(joins, -1)
        return replace(self.take(~joins), stop=self.stop[last], event=self.event[last])


def rows_at_risk(cohort: Cohort, transitions: Sequence[int]) -> tuple[Integers, Integers]:
    """Positions among the cohort's rows, stacked over transitions, and which transition each is."""
    parts = [np.flatnonzero(cohort.rows.origin == cohort.graph.edges[at][0]) for at in transitions]
    return np.concatenate(parts), np.repeat(np.arange(len(parts)), [part.size for part in parts])


def transition_data(
    cohort: Cohort, transitions: Sequence[int], design: Design, reset: bool, tolerance: float
) -> TransitionData:
    positions, transition = rows_at_risk(cohort, transitions)
    rows = cohort.rows.take(positions)
    start, stop = rows.start, rows.stop
    if reset:
        start, stop = _durations(start, stop, rows.entered, tolerance)
    targets = np.array([cohort.graph.edges[at][1] for at in transitions])
    matrix = design.matrix(cohort.covariates, rows.row, rows.entered)
    width = len(design.terms)
    return TransitionData(
        transitions=tuple(cohort.graph.transitions[at] for at in transitions),
        start=start,
        stop=stop,
        event=rows.target == targets[transition],
        x=np.ascontiguousarray(matrix[:, :width]),
        terms=tuple(design.terms),
        weights=cohort.weights[rows.row],
        subject=rows.subject,
        cluster=cohort.cluster[rows.subject],
        transition=transition,
        stratum=matrix[:, width:].sum(axis=1).astype(np.int64),
        strata=tuple(design.strata_levels),
        events_at_zero=int((np.isin(cohort.first_state, targets) & (cohort.first_time == 0)).sum()),
    )


def _durations(
    start: Floats, stop: Floats, entered: Floats, tolerance: float
) -> tuple[Floats, Floats]:
    """Time since entry. Subtracting makes new noise, of the size of the times subtracted."""
    exact = np.r_[start - entered, stop - entered]
    merged, positive = exact.copy(), exact > 0
    merged[positive] = merge_close(exact[positive], tolerance, np.r_[start, stop][positive])
    begins, ends = np.split(merged, 2)
    return np.where(begins < ends, begins, np.nextafter(ends, 0)), ends
