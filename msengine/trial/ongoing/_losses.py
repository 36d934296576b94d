"""Who is still followed at a cut-off, and at what rate patients have been lost.

The data say only when each patient was last seen. Those who are still followed were seen lately,
so last contacts crowd before the cut-off; the lost are spread thinly over all the time before.
"""

from dataclasses import dataclass

import numpy as np

from msengine._types import Booleans, Floats
from msengine.spec._graph import Graph
from msengine.trial.ongoing._present import Present

# Last contacts are those of patients still followed while they come at this multiple of the rate
# over the first part of the time at risk.
_CROWDED, _FIRST_PART = 3.0, 1 / 3
# Added to the losses of that part, so that a stray one or two later are no crowd.
_PRIOR_LOSSES = 2


@dataclass(frozen=True)
class Losses:
    """Whoever was not seen in the last `lost_after` is lost. Before that, `count` were lost over
    the time at risk `exposure`."""

    followed: Booleans
    lost_after: float
    count: int
    exposure: float

    @property
    def rate(self) -> float:
        return self.count / self.exposure if self.exposure else 0.0


@dataclass(frozen=True)
class FollowUp:
    """Of `survival`, and of the `states`, which may end earlier, as when scans stop."""

    survival: Losses
    states: Losses


def follow_up(present: Present, graph: Graph, lost_after: float | None = None) -> FollowUp:
    """Best for all the patients of a trial at once. By default the data give `lost_after`."""
    dead = graph.absorbing[present.state]
    survival = _losses(present.so_far, present.alive_until, ~dead, lost_after)
    # Once only absorbing states are ahead, there is nothing left to look for.
    settled = ~(graph.index >= 0)[:, ~graph.absorbing].any(axis=1)
    end = present.history[:, settled].min(axis=1, initial=np.inf)
    unsettled = end > present.recorded_until
    end = np.where(unsettled, present.recorded_until, end)
    states = _losses(present.so_far, end, unsettled, lost_after)
    followed = survival.followed & (states.followed | ~unsettled)
    return FollowUp(survival, Losses(followed, states.lost_after, states.count, states.exposure))


def _losses(so_far: Floats, end: Floats, censored: Booleans, lost_after: float | None) -> Losses:
    """Times run back from the cut-off: a patient was at risk from `so_far` until `gap`."""
    gap = np.clip(so_far - end, 0, so_far)
    if lost_after is None:
        lost_after = _crowded_stretch(so_far, gap, censored)
    lost = censored & (gap > lost_after + 1e-7 * so_far.max(initial=0.0))
    exposure = float(_exposure_before(so_far, gap, np.array([lost_after]))[0])
    return Losses(censored & ~lost, lost_after, int(lost.sum()), exposure)


def _crowded_stretch(so_far: Floats, gap: Floats, censored: Booleans) -> float:
    """The stretch before the cut-off with the greatest excess of last contacts."""
    gaps, total = np.sort(gap[censored]), float((so_far - gap).sum())
    if not (gaps.size and total):
        return float(gaps.max(initial=0.0))
    before = _exposure_before(so_far, gap, gaps)
    early = _FIRST_PART * total
    rate = (np.count_nonzero(before <= early) + _PRIOR_LOSSES) / early
    excess = np.arange(1, gaps.size + 1) - _CROWDED * rate * (total - before)
    return float(gaps[np.argmax(excess)]) if excess.max() > 0 else 0.0


def _exposure_before(so_far: Floats, gap: Floats, times: Floats) -> Floats:
    """All the time at risk up to so long before the cut-off."""

    def beyond(values: Floats) -> Floats:
        ordered = np.sort(values)
        at = np.searchsorted(ordered, times)
        return np.r_[np.cumsum(ordered[::-1])[::-1], 0.0][at] - (ordered.size - at) * times

    return np.maximum(beyond(so_far) - beyond(gap), 0.0)
