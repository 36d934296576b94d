"""Sandwich variances."""

import numpy as np

from msengine.plugin import Floats, Integers, TransitionData


def needs_sandwich(data: TransitionData, asked: bool | None) -> bool:
    """Unless told, where the model's own variance is wrong: clusters, or sampling weights."""
    if asked is not None:
        return asked
    clustered = np.count_nonzero(np.bincount(data.cluster)) < data.subjects
    return bool(clustered or (data.weights != np.round(data.weights)).any())


def sandwich(covariance: Floats, scores: Floats, cluster: Integers) -> Floats:
    """From the inverse information and each row's weighted score."""
    totals = np.zeros((cluster.max() + 1, scores.shape[1]))
    np.add.at(totals, cluster, scores)
    influence = totals @ covariance
    return influence.T @ influence
