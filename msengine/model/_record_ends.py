"""When the records of sampled paths would end, drawn from how the subjects' own did.

Such endings are not independent censoring. A rounded censoring counts as at risk for all its step.
After the last scan a death is recorded, while a survivor may be censored back at that scan.
"""

from dataclasses import dataclass

import numpy as np

from msengine._types import Booleans, Floats, Integers
from msengine.history._cohort import Cohort
from msengine.history._last_seen import entry_intervals
from msengine.history._recorded import INSTANT


@dataclass(frozen=True)
class FollowUp:
    """Per path: moves are looked for up to `watched`, and survival is recorded up to `recorded`."""

    watched: Floats
    recorded: Floats


@dataclass(frozen=True)
class LastScans:
    """Per path, for one state: its `last` scan, and what the record makes of the time after it.

    A survivor who is not seen in the state is `censored` then, and so is a death after `deaths_until`.
    Scans are usually `apart` by this much.
    """

    last: Floats
    censored: Floats
    deaths_until: Floats
    apart: float


class RecordEnds:
    """Each subject's last visit, and the ends of its stays and of its survival as recorded."""

    def __init__(self, cohort: Cohort, rng: np.random.Generator) -> None:
        visits = cohort.visits
        assert visits is not None
        self._cohort, self._visits, self._rng = cohort, visits, rng
        self._weights = cohort.weights[cohort.first_row]
        self._begun, self._ended = visits.time[visits.first], visits.time[visits.last]
        self._alive: Booleans = visits.possible[visits.last] @ ~cohort.graph.absorbing
        self._stays_end = self._begun.copy()
        np.maximum.at(self._stays_end, cohort.rows.subject, cohort.rows.stop)
        followed = (time[cohort.first_row] for time, _ in cohort.follow_up.values())
        self._recorded = np.max([self._ended, self._stays_end, *followed], axis=0)

    def follow_up(self, begun: Floats) -> FollowUp:
        """For paths that begin at these times, by Kaplan-Meier with the censorings as its events."""
        visits, last = self._visits, np.flatnonzero(self._visits.last)
        before = np.maximum(last - 1, np.flatnonzero(visits.first))
        # An undated death counts from the middle of its interval, like a censoring in its step.
        undated = ~visits.entry[last] & ~self._alive
        watched = np.where(undated, (visits.time[before] + self._ended) / 2, self._ended)
        order = np.lexsort((self._rng.random(last.size), watched))
        order = order[watched[order] > self._begun[order]]
        weights, by_entry = self._weights[order], order[np.argsort(self._begun[order])]
        entered = np.r_[0.0, np.cumsum(self._weights[by_entry])]
        at_risk = entered[np.searchsorted(self._begun[by_entry], watched[order])]
        at_risk -= np.cumsum(weights) - weights
        shares = (weights * self._alive[order] / at_risk.clip(weights)).clip(max=1 - 1e-9)
        hazard = np.r_[0.0, np.cumsum(-np.log1p(-shares))]
        so_far = hazard[np.searchsorted(watched[order], begun, "right")]
        drawn = np.searchsorted(hazard[1:], so_far + self._rng.exponential(size=begun.size))
        end = self._recorded.max()
        return FollowUp(np.r_[watched[order], end][drawn], np.r_[self._recorded[order], end][drawn])

    def last_scans(
        self, state: int, begun: Floats, follow_up: FollowUp, draws: Floats
    ) -> LastScans:
        """Scans stop with the last one before follow-up ends, or early.

        The uniform `draws` are shared between states, whose scans mostly stop together.
        """
        graph = self._cohort.graph
        # A scan that finds a state beyond this one has not stopped either.
        beyond_it = np.flatnonzero(~graph.reaches[:, state] & ~graph.absorbing).tolist()
        after, by = entry_intervals(self._cohort, (state, *beyond_it))
        after, seen = np.maximum(after, self._begun), np.isfinite(by)
        gap = np.quantile((by - after)[seen], 0.9) * (1 + INSTANT) if seen.any() else np.inf
        early = ~seen & (self._ended - after > gap)
        cut = ~seen & (self._stays_end < self._ended * (1 - 10 * INSTANT))
        last, censored = follow_up.watched, follow_up.recorded
        if (usual := np.flatnonzero(~seen & ~early & self._alive)).size:
            like = usual[self._nearest(self._ended[usual], last)]
            scanned = (after[like] < np.minimum(self._ended[like], last)) & (
                last - after[like] <= gap
            )
            last = np.where(scanned, after[like], last)
            censored = np.where(scanned & cut[like], self._stays_end[like], censored)
        # Whoever is seen to move had a further scan. Scans are known to have stopped only in a record
        # that goes on for a gap more, so no shorter one counts as having had the chance.
        scanned_until = np.minimum(np.where(seen, (after + by) / 2, after), self._ended - gap)
        stop = begun + self._early_stops(scanned_until - self._begun, early, draws)
        stops = (stop < last) & (follow_up.watched - stop > gap)
        last = np.where(stops, stop, last)
        beyond = np.median((self._stays_end - after)[early & cut]) if (early & cut).any() else 0.0
        back = self._rng.random(begun.size) < self._share(cut, early & self._alive)
        censored = np.where(stops, np.where(back, stop + beyond, follow_up.recorded), censored)
        # PFS often counts only the deaths that come within some time of the last scan.
        dead, grace = ~seen & ~self._alive, np.inf
        if (dead & cut).any():
            grace = np.quantile((self._ended - after)[dead], np.mean(~cut[dead]))
        apart = float(np.median((by - after)[seen])) if seen.any() else 0.0
        return LastScans(last, censored, np.where(stops, stop + grace, np.inf), apart)

    def _early_stops(self, scanned: Floats, early: Booleans, draws: Floats) -> Floats:
        """Times since entry, by Kaplan-Meier, one subject at a time."""
        order = np.lexsort((early, scanned))
        at_risk = np.cumsum(self._weights[order][::-1])[::-1]
        so_far = 1 - np.cumprod(1 - (self._weights * early)[order] / at_risk)
        return np.r_[scanned[order], np.inf][np.searchsorted(so_far, draws, "right")]

    def at_step_ends(self, times: Floats) -> Floats:
        """With `rounded`, when a move that is found at each time is recorded."""
        ends = np.unique(np.r_[self._cohort.rows.stop, self._recorded, np.inf])
        return ends[np.searchsorted(ends, times * (1 - INSTANT / 10))]

    def _nearest(self, values: Floats, wanted: Floats) -> Integers:
        """The position of the value nearest to each that is wanted; of equal ones, any."""
        order = np.argsort(values)
        ordered = values[order]
        nearest = ordered[np.searchsorted((ordered[:-1] + ordered[1:]) / 2, wanted)]
        low, high = (np.searchsorted(ordered, nearest, side) for side in ("left", "right"))
        return order[self._rng.integers(low, high)]

    def _share(self, which: Booleans, among: Booleans) -> float:
        return float(np.average(which[among], weights=self._weights[among])) if among.any() else 0.0
