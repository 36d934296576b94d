"""What had become of each subject by a time, with weights that make up for the censored."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from msengine._types import Booleans, Floats, Integers
from msengine.history._cohort import Cohort
from msengine.history._layout import NO_MOVE
from msengine.history._rules import Episodes
from msengine.numerics import RiskSets


@dataclass(frozen=True)
class Followed:
    """Subjects' unbroken `rows` from a time until they are lost or their outcome is `settled`.

    `members` are their positions among the subjects of all the cohorts. `rows.subject` counts
    the members, and `settled` has an entry per state.
    """

    members: Integers
    rows: Episodes
    settled: Booleans

    @property
    def last(self) -> Booleans:
        """Whether a row is its subject's last."""
        return np.roll(self.rows.first, -1)


def follow(
    cohorts: Sequence[Cohort], start: float, settled: Booleans, endpoint: tuple[int, ...] = ()
) -> Followed:
    """Those at risk just after `start`. An `endpoint`'s own follow-up is used if it has one."""
    parts, before = [], 0
    for cohort in cohorts:
        rows = _unbroken(cohort, start, settled)
        if endpoint in cohort.follow_up:
            rows = rows.take(rows.first)
            stop, event = (v[cohort.first_row[rows.subject]] for v in cohort.follow_up[endpoint])
            rows.stop, rows.target = stop, np.where(event, endpoint[0], NO_MOVE)
        rows.subject, before = rows.subject + before, before + cohort.size
        parts.append(rows)
    rows = _joined(parts)
    members, rows.subject = np.unique(rows.subject, return_inverse=True)
    # Whoever is lost on the day of a move is censored in the new state.
    moved = rows.take(np.roll(rows.first, -1) & (rows.target != NO_MOVE) & ~settled[rows.ends_in])
    moved.start, moved.origin = moved.stop, moved.target
    moved.target = np.full(moved.stop.size, NO_MOVE)
    rows = _joined([rows, moved])
    return Followed(members, rows.take(np.argsort(rows.subject, kind="stable")), settled)


def _unbroken(cohort: Cohort, start: float, settled: Booleans) -> Episodes:
    rows = cohort.rows
    over = settled[rows.origin] | (~rows.first & np.roll(settled[rows.ends_in], 1))
    over |= (rows.start > start) & ~rows.follows
    ended = np.full(cohort.size, np.inf)
    np.minimum.at(ended, rows.subject[over], rows.start[over])
    rows = rows.take((rows.stop > start) & (rows.start < ended[rows.subject]))
    rows.start = np.maximum(rows.start, start)
    return rows


def _joined(parts: Sequence[Episodes]) -> Episodes:
    names = [field.name for field in fields(Episodes)]
    return Episodes(*(np.concatenate([getattr(part, name) for part in parts]) for name in names))


class Outcomes:
    """Each member's `state` at a time, and its inverse probability of censoring `weights`.

    Censoring has a Kaplan-Meier estimate per stratum and current state (Datta and Satten, 2001),
    and comes after any move at the same time. Where the last in a state are censored, nobody is
    left to stand for them: they stay in it, as in Kaplan-Meier, and are marked as `carried`.
    """

    def __init__(self, followed: Followed, time: float, weights: Floats, strata: Integers) -> None:
        rows = followed.rows
        lost = followed.last & ~followed.settled[rows.ends_in] & (rows.stop < time)
        rows, lost = rows.take(rows.start < time), lost[rows.start < time]
        last = np.roll(rows.first, -1)
        self.state = np.where(rows.stop <= time, rows.ends_in, rows.origin)[last]

        ranks = np.unique(np.r_[rows.start, np.minimum(rows.stop, time)], return_inverse=True)[1]
        begin, end = np.split(2.0 * ranks, 2)
        cell = strata[rows.subject] * followed.settled.size + rows.origin
        sets = RiskSets(begin, end + lost, lost, np.unique(cell, return_inverse=True)[1])
        ones, own = np.ones(lost.size), weights[rows.subject]
        is_end = sets.at_event(ones) == sets.at_risk(ones)
        at_risk = sets.at_risk(own)
        self._hazard = np.where(is_end, 0.0, sets.at_event(own) / at_risk)
        self._per_survivor = ~is_end / (at_risk * (1 - self._hazard))
        self._sets, self._subject, self._own = sets, rows.subject, own

        self.carried: Booleans = (lost & np.r_[False, is_end][sets.last])[last]
        logs = np.bincount(rows.subject, sets.while_at_risk(-np.log1p(-self._hazard)))
        self.weights: Floats = weights * np.exp(logs) * (~lost[last] | self.carried)

    def influence(self, slopes: Floats) -> Floats:
        """Each member's influence on a statistic, from its `slopes` in the logs of `weights`.

        It includes the member's part in estimating the censoring.
        """
        sets = self._sets
        pull = sets.at_risk(slopes[self._subject]) * self._per_survivor
        by_row = sets.event * np.r_[0.0, pull][sets.last] - sets.while_at_risk(pull * self._hazard)
        return slopes + np.bincount(self._subject, self._own * by_row)

    def mean(self, values: Floats | Booleans) -> tuple[float, Floats]:
        """The mean of values that are known for the uncensored, and each member's influence on it."""
        shares = self.weights / self.weights.sum()
        mean = float(shares @ values)
        return mean, self.influence(shares * (values - mean))
