"""True values, counted in uncensored paths, and how closely a cohort can estimate them.

Each standard error is that of an estimator that knows nothing of the hazards' form: it takes each
state and profile by itself. A model of the right family does at least about as well.
"""

from functools import cached_property

import numpy as np

from known_truth.process import END

WIDTH = 1 / 16
EDGES = np.arange(0, END + WIDTH / 2, WIDTH)
_BINS = EDGES.size - 1


class Tally:
    """Weighted time at risk (state, profile, bin) and events (move, profile, bin) after time 0."""

    def __init__(self, paths, entry, exit, weights, reset=False):
        self.exposure, self.events = np.zeros((2, 4, _BINS)), np.zeros((3, 4, _BINS))
        weights = np.broadcast_to(weights, len(paths))
        for state, entered, left in ((0, 0.0, paths.left), (1, paths.left, paths.died)):
            entered = np.broadcast_to(entered, len(paths))
            start, stop = np.maximum(entered, entry), np.minimum(left, exit)
            origin = np.broadcast_to(entered if reset else 0.0, len(paths))
            move = np.where(state == 1, 2, np.where(paths.left < paths.died, 0, 1))
            for profile, begins, ends in (
                (paths.first, start, np.minimum(stop, paths.change)),
                (paths.second, np.maximum(start, paths.change), stop),
            ):
                at = np.flatnonzero(begins < ends)
                own, w, last = profile[at], weights[at], ends[at] - origin[at]
                self.exposure[state] += _time_before(last, own, w)
                self.exposure[state] -= _time_before(begins[at] - origin[at], own, w)
                cell = (move[at] * 4 + own) * _BINS + _bin(last)
                moved = w * (ends[at] == left[at])
                self.events += np.bincount(cell, moved, self.events.size).reshape(3, 4, -1)


def _bin(times):
    return np.maximum(np.ceil(times / WIDTH).astype(int) - 1, 0)


def _time_before(times, profiles, weights):
    """(profile, bin): the weighted sum of how much of the bin lies before each time."""
    bins = _bin(times)
    ending, part = (
        np.bincount(profiles * _BINS + bins, values, 4 * _BINS).reshape(4, -1)
        for values in (weights, weights * (times - bins * WIDTH))
    )
    return part + WIDTH * (ending.sum(axis=1, keepdims=True) - ending.cumsum(axis=1))


class Evidence:
    """What a cohort holds. Weights are scaled to sum to Kish's effective number of subjects."""

    def __init__(self, cohort, reset, kept=slice(None), since=0.0):
        weights = cohort.weights[kept]
        seen = cohort.paths.take(kept), np.maximum(cohort.entry[kept], since), cohort.exit[kept]
        weights = weights * weights.sum() / (weights @ weights)
        self.forward = Tally(*seen, weights)
        self.own_clock = Tally(*seen, weights, reset=True) if reset else self.forward


class Truth:
    """Counts in paths from `start` on. Each method gives values and their standard errors."""

    def __init__(self, paths, evidence, reset, pooled, start=0.0):
        self.paths, self.start, self._evidence, self._reset = paths, start, evidence, reset
        self._pooled = pooled  # where the profiles make no difference

    def of(self, paths):
        return Truth(paths, self._evidence, self._reset, self._pooled, self.start)

    def occupation(self, times):
        return self._means(times, lambda t: [self.paths.state(t) == state for state in range(3)])

    def survival(self, times):
        return self._means(times, lambda t: [self.paths.left > t, self.paths.died > t])

    def cumulative_incidence(self, times):
        paths = self.paths
        ill, began_stable = paths.left < paths.died, paths.left > self.start
        return self._means(
            times, lambda t: [began_stable, ill & (paths.left <= t), paths.died <= t]
        )

    def restricted_mean(self, times):
        ends = self.paths.left, self.paths.died
        return self._means(times, lambda t: [np.clip(e, self.start, t) - self.start for e in ends])

    def time_in_state(self, times):
        def spent(t):
            left, died = (np.clip(e, self.start, t) for e in (self.paths.left, self.paths.died))
            return [left - self.start, died - left, t - died]

        return self._means(times, spent)

    def share_reached(self, endpoint, time, share):
        """Of the shares that reach an endpoint just before and at a time, the nearest to `share`."""
        reached = np.maximum((self.paths.left, self.paths.died)[endpoint], self.start)
        last = min(time, END)
        before = np.mean(reached < last - 1e-9)
        by = np.mean(reached <= last + 1e-9) if time < END else 1.0
        return np.clip(share, before, by), np.sqrt(share * (1 - share) / self._subjects(last))

    def gathered(self, spans):
        """(span, move): the hazard among those at risk, summed over spans of the move's clock."""
        tally = self._tally
        if self._reset:  # all who enter within follow-up stay at risk for as long as is asked about
            exit = np.where(self.paths.left <= END, self.paths.left + np.max(spans), END)
            tally = Tally(self.paths, self.start, exit, 1.0, reset=True)
        exposure, events = self._cells(tally.exposure)[[0, 0, 1]], self._cells(tally.events)
        seen = self._cells(self._evidence.own_clock.exposure)[[0, 0, 1]]
        total = np.maximum(exposure.sum(axis=1), WIDTH)
        rate = events.sum(axis=1) / total
        # With one event more, since no event among few at risk is no proof of a rate of 0.
        variance = (1 + (events * (1 + exposure / np.maximum(seen, WIDTH))).sum(axis=1)) / total**2
        within = np.array([(a <= EDGES[:-1]) & (b >= EDGES[1:]) for a, b in spans]) * WIDTH
        return within @ rate.T, np.sqrt(within**2 @ variance.T)

    @cached_property
    def _tally(self):
        return Tally(self.paths, self.start, END, 1.0)

    def _cells(self, table):
        return table.sum(axis=1, keepdims=True) if self._pooled else table

    def _subjects(self, time):
        """How many fully seen paths of these subjects the cohort is worth up to a time.

        Time that they spend in a state and profile counts against the cohort's time there, as in
        importance sampling. The paths' own number is allowed for too.
        """
        used = EDGES[:-1] < max(time, self.start + WIDTH)
        asked = self._cells(self._tally.exposure)[..., used] / len(self.paths)
        seen = np.maximum(self._cells(self._evidence.forward.exposure)[..., used], WIDTH)
        return 1 / ((asked**2 / seen).sum() / asked.sum() + 1 / len(self.paths))

    def _means(self, times, outcomes):
        values = np.array([outcomes(t) for t in times], float)
        subjects = np.array([[self._subjects(t)] for t in times])
        # One subject more or fewer, since a count near 0 is not normal.
        return values.mean(axis=2), np.sqrt(values.var(axis=2) / subjects + 1 / subjects**2)
