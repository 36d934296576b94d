"""The lag by the partial likelihood of a hazard ratio that starts after it."""

import numpy as np
from scipy.optimize import brentq

from msengine.numerics import compiled
from msengine.plugin import Floats
from msengine_time_lag._counts import Counts
from msengine_time_lag._divergence import NO_ESTIMATE

LARGEST_LOG_RATIO = 20.0
_LEAST_EVENTS_AFTER = 5
_GRID = np.sinh(np.linspace(-1, 1, 41) * np.arcsinh(4))
# The posterior's prior for the log hazard ratio is normal with this standard deviation.
_PRIOR_SPREAD = 1.0


def log_ratio(counts: Counts) -> tuple[float, float]:
    """The log hazard ratio over these times, with Breslow's rule for ties, and its standard error."""
    (control, treated), events = counts.at_risk, counts.events.sum(axis=0)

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
        self._counts, events = counts, counts.events.sum(axis=0)
        self.size = int((np.cumsum(events[::-1]) >= _LEAST_EVENTS_AFTER).sum())
        self._before = np.r_[0.0, counts.times][: self.size]
        share, treated_events = (
            counts.at_risk[1] / counts.at_risk.sum(axis=0),
            counts.events[1].copy(),
        )
        self.peak, self.evidence = _over_the_ratio(share, events, treated_events, _GRID)[
            :, : self.size
        ]

    def partial_likelihood(self) -> tuple[float, float]:
        """The lag of Park and Qiu, and the likelihood ratio statistic."""
        if not self.size:
            return NO_ESTIMATE
        best = int(np.argmax(self.peak >= self.peak.max() - 1e-9))
        return float(self._before[best]), 2 * float(self.peak[best])

    def posterior(self) -> tuple[float, float]:
        """The posterior mean, with every event equally likely to be the first affected; and the log
        Bayes factor."""
        if not self.size:
            return NO_ESTIMATE
        prior = self._counts.events.sum(axis=0)[: self.size]
        weights = prior * np.exp(self.evidence - self.evidence.max())
        middles = (self._before + self._counts.times[: self.size]) / 2
        return float(weights @ middles / weights.sum()), float(
            self.evidence.max() + np.log(weights.sum() / prior.sum())
        )


@compiled
def _over_the_ratio(share: Floats, events: Floats, treated_events: Floats, grid: Floats) -> Floats:
    """Per first affected time: the peak, and the log of Laplace's integral against the prior.

    The log-likelihood and its slope are summed backwards at each point of a `grid` of log ratios;
    a cubic between the two points around the peak finds it.
    """
    found, growth = np.empty((2, events.size)), np.expm1(grid)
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
        beta, inflation = grid[left] + u * width, 1 + information * _PRIOR_SPREAD**2
        found[0, k] = peak
        found[1, k] = peak - np.log(inflation) / 2 - beta**2 * information / (2 * inflation)
    return found
