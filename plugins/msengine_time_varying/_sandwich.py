"""What a sandwich needs where a few clusters, or a few heavy weights, hold the information."""

import numpy as np

from msengine.plugin import Floats, Integers

_MANY_CLUSTERS, _MOST_LEVERAGE, _LEAST_FREEDOM = 500, 0.5, 2.0


def small_sample(x: Floats, expected: Floats, cluster: Integers) -> tuple[float, Floats]:
    """The variance's multiple, and each term's degrees of freedom, from the rows' expected events.

    Residuals fall short by their cluster's leverage, and a term's variance is in effect a sum over
    the clusters that tell of it. Both are taken from a model with constant effects.
    """
    order = np.argsort(cluster, kind="stable")
    firsts = np.flatnonzero(np.diff(cluster[order], prepend=-1))
    rows = ((x - expected @ x / expected.sum()) * np.sqrt(expected)[:, None])[order]
    root = np.linalg.inv(np.linalg.cholesky(rows.T @ rows + np.eye(x.shape[1])))
    white = rows @ root.T
    if firsts.size < _MANY_CLUSTERS:
        squares = sum(((own.T @ own) ** 2).sum() for own in np.split(white, firsts[1:]))
    else:  # an upper bound, which needs no loop
        squares = (np.add.reduceat((white**2).sum(axis=1), firsts) ** 2).sum()
    leverage = min(float(squares) / max(x.shape[1], 1), _MOST_LEVERAGE)
    shares = np.add.reduceat((white @ root) ** 2, firsts)
    freedom = shares.sum(axis=0) ** 2 / (shares**2).sum(axis=0).clip(1e-300) - 1
    return 1 / (1 - leverage), freedom.clip(_LEAST_FREEDOM)


def typical_event(x: Floats, expected: Floats) -> Floats:
    """(terms, terms): what one event adds to the score's variance, among those that tell of a term.

    It is found for uncorrelated versions of the terms, or it would swamp what little tells
    overlapping ones apart. An outlier that is hardly at risk hardly counts.
    """
    shares = expected / expected.sum()
    x = x - shares @ x
    values, vectors = np.linalg.eigh((x.T * shares) @ x)
    roots = np.sqrt(values.clip(1e-13))
    squares, root = (x @ (vectors / roots @ vectors.T)) ** 2, vectors * roots @ vectors.T
    return root * (shares @ squares**2 / (shares @ squares).clip(1e-300)) @ root
