"""Where the nodes, arrows and weights of a graph of hypotheses go, in inches."""

from itertools import combinations

import numpy as np

from msengine._types import Booleans, Floats, Integers
from msengine.trial.design._hypotheses import Hypotheses

WIDTH = 8.6
_ROW, _MOST_COLUMNS = 1.1, 4
_ALONG = np.linspace(0, 1, 161)[:, None]
_BENDS, _APART = (0, 0.35, -0.35, 0.7, -0.7, 1.1, -1.1, 1.6, -1.6, 2.2, -2.2, 3, -3), 0.6
_LABEL_PLACES = np.array([0.45, 0.35, 0.55, 0.25, 0.65, 0.15, 0.75])


def node_places(graph: Hypotheses, arrows: Booleans) -> Floats:
    """(node, 2). Families that have no bearing on each other go one below the other."""
    places, top = np.zeros((len(arrows), 2)), 0.0
    for family in graph.families():
        own = arrows[np.ix_(family, family)]
        arms, analyses = np.array(graph.each)[family].T
        rows, columns = (np.unique(each, return_inverse=True)[1] for each in (arms, analyses))
        origins, targets = np.nonzero(own)
        # With a column for each analysis, no arrow may have to pass one.
        if columns.max() < _MOST_COLUMNS and (abs(columns[origins] - columns[targets]) == 1).all():
            step = min(WIDTH / (columns.max() + 1), 3.2)
            places[family] = np.c_[(columns - columns.max() / 2) * step, top + _ROW * rows]
        else:
            places[family] = _in_ring(own) + np.array([0, top])
        top = places[family, 1].max() + _ROW
    return np.c_[WIDTH / 2 + places[:, 0], 0.45 + places[:, 1].max() - places[:, 1]]


def _in_ring(arrows: Booleans) -> Floats:
    """From the top, down the right side and up the left, in an order with short arrows."""
    count, places = len(arrows), _ring_order(arrows)
    rows = np.minimum(places, count - places)
    x = np.sign(count / 2 - places) * np.sin(2 * np.pi * rows / count) ** 0.75
    # An arrow needs more height between boxes that are one above the other.
    steps = np.full(count // 2, 1.4)
    if count > 4:
        steps[[0, -1] if count % 2 == 0 else 0] = 1.0
    depths = np.r_[0, np.cumsum(steps)][rows]
    return np.c_[x * min(1.5 + 0.25 * count, 3.5), depths]


def _ring_order(arrows: Booleans) -> Integers:
    """Each node's place. Two are swapped for as long as that shortens the arrows."""
    places, pairs = np.arange(len(arrows)), np.argwhere(arrows)

    def length(places: Integers) -> float:
        steps = abs(places[pairs[:, 0]] - places[pairs[:, 1]])
        return float(np.minimum(steps, len(places) - steps).sum())

    while True:
        swaps = []
        for a, b in combinations(range(1, len(places)), 2):
            swaps.append(places.copy())
            swaps[-1][[a, b]] = places[[b, a]]
        if length(best := min(swaps, key=length, default=places)) >= length(places):
            return places
        places = best


def routes(arrows: Booleans, centres: Floats, box: Floats) -> dict[tuple[int, int], Floats]:
    """By arrow: the least bent curve that keeps clear of other boxes and of the arrow back."""
    curves: dict[tuple[int, int], Floats] = {}
    bends: dict[tuple[int, int], float] = {}
    for origin, target in np.argwhere(arrows).tolist():
        start, end = centres[origin], centres[target]
        sideways = np.array([start[1] - end[1], end[0] - start[0]]) / np.linalg.norm(end - start)
        found = []
        for bend in _BENDS[1:] if arrows[target, origin] else _BENDS:
            curve = start + (end - start) * _ALONG + 2 * bend * sideways * _ALONG * (1 - _ALONG)
            inside = (abs(curve[:, None] - centres) < box / 2 + 0.04).all(axis=2)
            free = ~inside[:, [origin, target]].any(axis=1)
            hidden = inside[free].sum() + (abs(curve[:, 0] - WIDTH / 2) > WIDTH / 2).sum()
            if abs(bend + bends.get((target, origin), np.inf)) >= _APART:
                found.append((hidden, bend, curve[free]))
        _, bends[origin, target], curves[origin, target] = min(found, key=lambda each: each[0])
    return curves


def label_places(curves: list[Floats]) -> Floats:
    """On each curve, the point that is clearest of the other curves and labels."""
    taken = np.empty((0, 2))
    for at, curve in enumerate(curves):
        spots = curve[(_LABEL_PLACES * len(curve)).astype(int)]
        others = np.vstack([np.empty((0, 2)), *curves[:at], *curves[at + 1 :]])
        from_curves = np.linalg.norm(spots[:, None] - others, axis=2).min(axis=1, initial=0.2)
        from_labels = np.linalg.norm(spots[:, None] - taken, axis=2).min(axis=1, initial=0.5)
        taken = np.r_[taken, spots[[np.argmax(from_curves + from_labels)]]]
    return taken
