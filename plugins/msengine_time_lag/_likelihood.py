"""The lag by the partial likelihood of a hazard ratio that starts after it."""

import numpy as np
from scipy.optimize import brentq

from msengine.numerics import compiled
from msengine.plugin import Floats
from msengine_time_lag._counts import Counts
from msengine_time_lag._covariates import Expansion
from msengine_time_lag._divergence import NO_ESTIMATE

LARGEST_LOG_RATIO = 20.0
_LEAST_EVENTS_AFTER = 5
_GRID = np.sinh(np.linspace(-1, 1, 41) * np.arcsinh(4))


def log_ratio(counts: Counts) -> tuple[float, float]:
    """The log hazard ratio over these times, and its standard error."""
    (control, treated), events = counts.risk, counts.events.sum(axis=0)

    def share(beta: float) -> Floats:
        return treated / (treated + control * np.exp(-beta))

    def score(beta: float) -> float:
        return float(counts.events[1].sum() - events @ share(beta))

    if not (control * treated).any():
        return 0.0, np.inf
    for limit in (-LARGEST_LOG_RATIO, LARGEST_LOG_RATIO):
        if score(limit) * limit >= 0:
            return limit, np.inf
    beta = brentq(score, -LARGEST_LOG_RATIO, LARGEST_LOG_RATIO, xtol=1e-10)
    return beta, float(events @ (share(beta) * (1 - share(beta)))) ** -0.5


class Surface:
    """The log-likelihood ratio over every lag, maximised and integrated over the log hazard ratio.

    Candidate k has the effect act on the k-th event time and after; its lag is the time before.
    """

    def __init__(self, counts: Counts) -> None:
        self.counts, events = counts, counts.events.sum(axis=0)
        self.size = int((np.cumsum(events[::-1]) >= _LEAST_EVENTS_AFTER).sum())
        self.before = np.r_[0.0, counts.times][: self.size]
        share, treated_events = counts.risk[1] / counts.risk.sum(axis=0), counts.events[1].copy()
        found = _over_the_ratio(share, events, treated_events, _GRID)
        self.peak, self.log_ratios, self.information = found[:, : self.size]
        if counts.adjustment is not None and self.size:
            self._profile_the_effects()
        # Laplace's integral against a standard normal prior for the log ratio.
        inflation = 1 + self.information
        shrinkage = self.log_ratios**2 * self.information / inflation
        self._evidence = self.peak - (np.log(inflation) + shrinkage) / 2

    def _profile_the_effects(self) -> None:
        """Let the covariates' effects move with the lag and the ratio, to second order.

        `expansion` is that about the best candidate, with the effects' score at a ratio of 1.
        """
        best, own = int(np.argmax(self.peak)), slice(self.size)
        local = Expansion.about(self.counts, best, self.log_ratios[best])
        at_one = local.effects_score + self.log_ratios[best] * local.cross[best]
        scores, net = (
            at_one - self.log_ratios[:, None] * local.cross[own],
            local.net_information[own],
        )
        step = -(local.slopes[own] * scores).sum(axis=1) / net
        self.expansion = local, at_one
        self.peak += ((scores @ local.effects_covariance * scores).sum(axis=1) + net * step**2) / 2
        self.log_ratios += step
        self.information *= net / np.maximum(local.information[own], 1e-12)

    def partial_likelihood(self) -> tuple[float, float]:
        """The lag of Park and Qiu, and the likelihood ratio statistic."""
        if not self.size:
            return NO_ESTIMATE
        best = int(np.argmax(self.peak >= self.peak.max() - 1e-9))
        return float(self.before[best]), 2 * float(self.peak[best])

    def probabilities(self) -> Floats:
        """Each candidate's posterior, with every event equally likely to be the first affected."""
        weights = self._prior() * np.exp(self._evidence - self._evidence.max())
        return weights / weights.sum()

    def posterior(self) -> tuple[float, float]:
        """The posterior mean, and the log Bayes factor."""
        if not self.size:
            return NO_ESTIMATE
        prior, most = self._prior(), self._evidence.max()
        weights = prior * np.exp(self._evidence - most)
        middles = (self.before + self.counts.times[: self.size]) / 2
        lag = weights @ middles / weights.sum()
        return float(lag), float(most + np.log(weights.sum() / prior.sum()))

    def _prior(self) -> Floats:
        return self.counts.events.sum(axis=0)[: self.size]


@compiled
def _over_the_ratio(share: Floats, events: Floats, treated_events: Floats, grid: Floats) -> Floats:
    """Per first affected time: the peak, the log ratio there and its information.

    The log-likelihood and its slope are summed backwards at each point of a `grid` of log ratios;
    a cubic between the two points around the peak finds it.
    """
    found, growth = np.empty((3, events.size)), np.expm1(grid)
    value, slope = np.zeros(grid.size), np.zeros(grid.size)
    for k in range(events.size - 1, -1, -1):
        left = 0
        for at in range(grid.size):
            scale = 1 + growth[at] * share[k]
            value[at] += grid[at] * treated_events[k] - events[k] * np.log(scale)
            slope[at] += treated_events[k] - events[k] * (1 - (1 - share[k]) / scale)
            if slope[at] > 0 and at + 1 < grid.size:
                left = at
        width, rising, falling = grid[left + 1] - grid[left], slope[left], slope[left + 1]
        information = max((rising - falling) / width, 1e-12)
        u = min(max(rising / (information * width), 0.0), 1.0)
        peak = value[left] + (value[left + 1] - value[left]) * u**2 * (3 - 2 * u)
        peak += width * u * (1 - u) * (rising * (1 - u) - falling * u)
        found[0, k], found[1, k], found[2, k] = peak, grid[left] + u * width, information
    return found
