"""The effects' likelihood, with a baseline on pieces of time of its own."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from msengine.numerics import Exposure
from msengine.plugin import Floats, Integers, TransitionData
from msengine_time_varying._cuts import baseline_cuts, before_ties, finest_cuts, spread_ties
from msengine_time_varying._sandwich import typical_event

_ROWS_PER_CHUNK = 2048


@dataclass(frozen=True)
class Expansion:
    """The log-likelihood near `theta` (terms, shapes), and the baseline that is best there.

    Per piece, `baseline` is the rate where all terms are 0, and `means` are the terms' means at risk.
    """

    theta: Floats
    value: float
    score: Floats
    information: Floats
    baseline: Floats
    means: Floats


class Pieces:
    """A piecewise exponential model, whose baseline is profiled out.

    The effects on the intervals are ``theta @ basis.T``. Under the identity link the likelihood is
    least squares, with each interval weighted by its crude rate, and effects are multiples of `unit`.
    With events at time 0, the first piece is that instant, and belongs to the first interval.
    """

    def __init__(
        self, data: TransitionData, cuts: Floats, link: str, instant: float, finest: bool = False
    ) -> None:
        self.link, times = link, data.stop[data.event]
        times = np.sort(times[times > instant])
        cuts = before_ties(times, cuts)
        fine = baseline_cuts(data, times, cuts)
        fine = finest_cuts(times, fine) if finest else fine
        self.cuts = np.r_[instant, fine] if instant else fine
        self._edges = np.r_[0.0, self.cuts * (1 + 1e-12), np.inf]
        self.interval = np.r_[0, np.searchsorted(cuts, self.cuts, "right")]
        self._bounds = np.searchsorted(self.interval, np.arange(cuts.size + 2))
        weights = data.weights[data.event]
        if data.needs_sandwich:  # so that the events weigh what they tell
            data = replace(data, weights=data.weights * weights.sum() / (weights @ weights))
        self._piece = np.searchsorted(self._edges[1:], data.stop)
        self.data = data = replace(data, stop=spread_ties(data, self._edges[self._piece]))
        counted = data.weights * data.event
        self.events = np.bincount(self._piece, counted, self.interval.size)
        self.interval_events = np.bincount(self.interval, self.events)
        self._observed = np.zeros((cuts.size + 1, data.x.shape[1]))
        np.add.at(
            self._observed,
            self.interval[self._piece[data.event]],
            data.x[data.event] * counted[data.event, None],
        )
        self._blocks = [self._block(first, end) for first, end in pairwise(self._bounds)]
        exposure = [own.per_interval(data.weights[rows]).sum() for rows, own in self._blocks]
        rates = self.interval_events.clip(0.5) / np.where(exposure, exposure, 1.0)
        typical = np.exp(np.average(np.log(rates), weights=self.interval_events))
        self.unit = 1.0 if link == "log" else float(typical)
        self._worth = np.ones(rates.size) if link == "log" else self.unit / rates

    def expand(self, theta: Floats, basis: Floats) -> Expansion:
        value, score = 0.0, np.zeros(theta.shape)
        informations, baselines, means = [], [], []
        for at, beta in enumerate(basis @ theta.T):
            own, slope, information, baseline, mean = self._expand_interval(at, beta)
            value += own
            score += np.outer(slope, basis[at])
            informations.append(information)
            baselines.append(baseline)
            means.append(mean)
        products = basis[:, :, None] * basis[:, None, :]
        total = np.tensordot(np.array(informations), products, (0, 0)).transpose(0, 2, 1, 3)
        total = total.reshape(theta.size, theta.size)
        return Expansion(theta, value, score, total, np.concatenate(baselines), np.vstack(means))

    def score_variance(self, near: Expansion, basis: Floats) -> Floats:
        """The middle of the sandwich, from the clusters' martingale residuals."""
        data, size, beta = self.data, near.theta.size, near.theta @ basis.T
        variance = np.zeros((size, size))
        for rows, time in self._chunks():
            x, hit = data.x[rows], np.flatnonzero(data.event[rows])
            residuals = -time * self._rates(x, beta, near.baseline)
            residuals[hit, self._piece[rows[hit]]] += 1
            residuals *= data.weights[rows, None] * self._worth[self.interval]
            scores = [
                x * residuals[:, a:b].sum(axis=1, keepdims=True)
                - residuals[:, a:b] @ near.means[a:b]
                for a, b in pairwise(self._bounds)
            ]
            firsts = np.flatnonzero(np.diff(data.cluster[rows], prepend=-1))
            totals = np.tensordot(np.add.reduceat(scores, firsts, axis=1), basis, (0, 0))
            totals = totals.reshape(firsts.size, size)
            variance += totals.T @ totals
        # One typical event more, or a rare level without events would seem to be known exactly.
        typical = typical_event(data.x, self.expected_events())
        shares = self.interval_events / self.interval_events.sum() * self._worth**2
        return variance + np.kron(typical, (basis.T * shares) @ basis)

    def expected_events(self) -> Floats:
        """Each row's weighted events, if no term had an effect."""
        exposure = Exposure(self.data.start, self.data.stop, self._edges[1:-1])
        total = exposure.per_interval(self.data.weights)
        rates = self.events / np.where(total > 0, total, np.inf)
        return self.data.weights * exposure.per_row(rates).clip(0)

    def negative_share(self, beta: Floats, baseline: Floats) -> float:
        """The share of the time at risk in which the fitted intensity is below 0."""
        negative = total = 0.0
        for rows, time in self._chunks():
            time *= self.data.weights[rows, None]
            negative += time[self._rates(self.data.x[rows], beta, baseline) < 0].sum()
            total += time.sum()
        return negative / total

    def _expand_interval(
        self, at: int, beta: Floats
    ) -> tuple[float, Floats, Floats, Floats, Floats]:
        (rows, exposure), observed = self._blocks[at], self._observed[at]
        events = self.events[self._bounds[at] : self._bounds[at + 1]]
        x, risk = self.data.x[rows], self.data.weights[rows]
        if self.link == "log":
            risk = risk * np.exp((x @ beta).clip(-200, 200))
        total = exposure.per_interval(risk)
        total = np.where(total > 0, total, np.inf)
        means, rates = exposure.per_interval(risk, x) / total[:, None], events / total
        score = observed - events @ means
        if self.link == "log":
            x *= np.sqrt(risk * exposure.per_row(rates).clip(0))[:, None]
            value = observed @ beta - events[events > 0] @ np.log(total[events > 0])
            return float(value), score, x.T @ x - (means.T * events) @ means, rates, means
        x *= np.sqrt(risk * exposure.per_row(np.ones(events.size)))[:, None]
        squares = self.unit * (x.T @ x - (means.T * np.nan_to_num(total, posinf=0.0)) @ means)
        score, squares = score * self._worth[at], squares * self._worth[at]
        value = score @ beta - beta @ squares @ beta / 2
        baseline = rates - self.unit * means @ beta
        return float(value), score - squares @ beta, squares, baseline, means

    def _block(self, first: int, end: int) -> tuple[Integers, Exposure]:
        """The rows at risk in these pieces, and their time in each."""
        data, low, high = self.data, self._edges[first], self._edges[end]
        rows = np.flatnonzero((data.start * (1 + 2e-12) < high) & (data.stop > low))
        start, stop = data.start[rows].clip(low), data.stop[rows].clip(max=high)
        return rows, Exposure(start, stop, self._edges[first + 1 : end])

    def _rates(self, x: Floats, beta: Floats, baseline: Floats) -> Floats:
        if self.link == "log":
            return baseline * np.exp((x @ beta).clip(-200, 200))[:, self.interval]
        return baseline + self.unit * (x @ beta)[:, self.interval]

    def _chunks(self) -> Iterator[tuple[Integers, Floats]]:
        """Whole clusters' rows, and their time in each piece."""
        data, order = self.data, np.argsort(self.data.cluster, kind="stable")
        cluster = data.cluster[order]
        firsts = np.unique(np.searchsorted(cluster, cluster[::_ROWS_PER_CHUNK]))
        for rows in np.split(order, firsts[1:]):
            yield rows, np.diff(np.clip(self._edges, data.start[rows, None], data.stop[rows, None]))
