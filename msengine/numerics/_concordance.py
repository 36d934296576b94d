"""Counting concordant pairs in n log n steps."""

from dataclasses import dataclass

import numpy as np

from msengine._types import Floats, Integers


@dataclass(frozen=True)
class Pairs:
    """Per subject, the weight of the pairs that it is in: those in the right order, and all.

    Every pair is counted at both its members. A tie in the scores is half right.
    """

    right: Floats
    every: Floats

    def __add__(self, other: "Pairs") -> "Pairs":
        return Pairs(self.right + other.right, self.every + other.every)

    def concordance(self) -> tuple[float, Floats]:
        """The share in the right order, and its derivative in the log of each subject's weight."""
        if not (total := self.every.sum()) > 0:
            return np.nan, np.full(self.every.size, np.nan)
        share = float(self.right.sum() / total)
        return share, (self.right - share * self.every) / (total / 2)


def count_pairs(
    score: Floats, order: Integers, stratum: Integers, as_case: Floats, as_control: Floats
) -> Pairs:
    """Pair each case with the controls of its stratum that come later in `order`.

    The case should have the higher score. A pair's weight is the product of its members' weights
    in those roles.
    """
    rank = np.unique(score, return_inverse=True)[1]
    first = _against_later(rank, order, stratum, as_case, as_control)
    return first + _against_later(rank.max() - rank, -order, stratum, as_control, as_case)


def _against_later(
    rank: Integers, order: Integers, stratum: Integers, own: Floats, others: Floats
) -> Pairs:
    span = np.ptp(order) + 1
    key = stratum * span + order - order.min()
    asking, asked = np.flatnonzero(own), np.flatnonzero(others)
    asked = asked[np.argsort(key[asked], kind="stable")]
    low = np.searchsorted(key[asked], key[asking], side="right")
    high = np.searchsorted(key[asked], (stratum[asking] + 1) * span)
    right, every = np.zeros(key.size), np.zeros(key.size)
    right[asking] = _weight_below(rank[asked], others[asked], low, high, rank[asking])
    every[asking] = _weight_within(others[asked], low, high)
    return Pairs(own * right, own * every)


def _weight_within(weights: Floats, low: Integers, high: Integers) -> Floats:
    running = np.r_[0.0, np.cumsum(weights)]
    return running[high] - running[low]


def _weight_below(
    rank: Integers, weights: Floats, low: Integers, high: Integers, bound: Integers
) -> Floats:
    """Per range [low, high), the weight of the ranks below `bound` and half that of those at it.

    A wavelet matrix: the entries are parted by one bit of their rank at a time, and each range
    follows those that agree with its bound so far.
    """
    total = np.zeros(bound.size)
    for bit in reversed(range(int(max(rank.max(initial=0), bound.max(initial=0))).bit_length())):
        clear, above = (rank >> bit) & 1 == 0, (bound >> bit) & 1 == 1
        total += above * _weight_within(weights * clear, low, high)
        before = np.r_[0, np.cumsum(clear)]
        low, high = (
            np.where(above, before[-1] + at - before[at], before[at]) for at in (low, high)
        )
        parted = np.r_[np.flatnonzero(clear), np.flatnonzero(~clear)]
        rank, weights = rank[parted], weights[parted]
    return total + _weight_within(weights, low, high) / 2
