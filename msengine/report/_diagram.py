"""The state diagram: transient states from left to right, absorbing ones below."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch
from matplotlib.path import Path

from msengine._types import Floats
from msengine.model._fitted import Fit, results_of
from msengine.report._style import COLOURS, INK, GivenAxes, Panels, plain
from msengine.spec._graph import Graph

_WIDTH, _ROW, _BOX_HEIGHT = 8.6, 1.05, 0.46
_ALONG = np.linspace(0, 1, 81)[:, None]


def diagram(fit: Fit, axes: GivenAxes = None) -> Figure:
    """The states, and each transition with its number of events over all groups.

    Parameters
    ----------
    fit
        From `msengine.fit` or `msengine.load`.
    axes
        Matplotlib axes to draw on. By default a new figure is made.

    Returns
    -------
    Figure

    Examples
    --------
    >>> import msengine as ms
    >>> fit = ms.fit({"states": ["a", "b"], "transitions": {"a -> b": {"hazard": 0.1}}})
    >>> len(ms.plots.diagram(fit).axes)
    1
    """
    graph = results_of(fit).first.graph
    centres, box = _places(graph)
    height = centres[:, 1].max() + 0.6
    panels = Panels(1, axes, height=height, below=-0.5)
    (ax,) = panels.axes
    ax.set(xlim=(0, _WIDTH), ylim=(0, height))
    ax.set_axis_off()
    for state, centre, final in zip(graph.states, centres, graph.absorbing, strict=True):
        fill = "#EEEEEE" if final else "#E3F0F8"
        ax.add_patch(
            FancyBboxPatch(
                centre - box / 2,
                box[0],
                box[1],
                "round,pad=0,rounding_size=0.06",
                facecolor=fill,
                edgecolor=INK,
            )
        )
        ax.text(
            centre[0],
            centre[1],
            plain(state, max(int(box[0] * 13), 4)),
            ha="center",
            va="center",
            fontsize=9.5,
        )
    taken = np.empty((0, 2))
    for at, (origin, target) in enumerate(graph.edges):
        curve = _route(centres, box, origin, target, two_way=graph.index[target, origin] >= 0)
        ax.add_patch(
            FancyArrowPatch(
                path=Path(curve), arrowstyle="-|>", mutation_scale=12, color=INK, linewidth=0.9
            )
        )
        if results_of(fit).first.transitions[at].events is not None:
            spots = curve[(np.array([0.45, 0.3, 0.6, 0.18, 0.72]) * len(curve)).astype(int)]
            room = np.linalg.norm(spots[:, None] - taken, axis=2).min(axis=1, initial=0.36)
            taken = np.r_[taken, spots[[np.argmax(room)]]]
            events = sum(
                model.transitions[at].events or 0 for model in results_of(fit).models.values()
            )
            backing = {"facecolor": "white", "edgecolor": "none", "pad": 1.2}
            ax.text(
                taken[-1, 0],
                taken[-1, 1],
                f"{events:,}",
                ha="center",
                va="center",
                fontsize=9,
                color=COLOURS[0],
                bbox=backing,
            )
    return panels.finish()


def _places(graph: Graph) -> tuple[Floats, Floats]:
    """Each state's centre and the size of a box, in inches."""
    column = np.zeros(len(graph.states), dtype=int)
    onward = [
        (a, b)
        for a, b in graph.edges
        if not graph.absorbing[b] and (a < b or not graph.reaches[b, a])
    ]
    for _ in graph.states:
        for a, b in onward:
            column[b] = min(max(column[b], column[a] + 1), len(column))
    transient, final = np.flatnonzero(~graph.absorbing), np.flatnonzero(graph.absorbing)
    _, column[transient], sizes = np.unique(
        column[transient], return_inverse=True, return_counts=True
    )
    centres, lowest = (
        np.zeros((len(column), 2)),
        0.35 + (1.35 + 0.1 * sizes.size) * bool(final.size),
    )
    for at, size in enumerate(sizes):
        members = transient[column[transient] == at]
        centres[members, 0] = (at + 0.5) * _WIDTH / sizes.size
        centres[members, 1] = lowest + _ROW * ((sizes.max() + size) / 2 - 1 - np.arange(size))
    centres[final] = np.c_[
        (np.arange(final.size) + 0.5) * _WIDTH / max(final.size, 1), np.full(final.size, 0.35)
    ]
    return centres, np.array(
        [min(0.5 * _WIDTH / sizes.size, 0.85 * _WIDTH / max(final.size, 1), 1.7), _BOX_HEIGHT]
    )


def _route(centres: Floats, box: Floats, origin: int, target: int, two_way: bool) -> Floats:
    """The least bent curve that keeps out of other boxes, from the edge of one box to the other's."""
    start, end = centres[origin], centres[target]
    sideways = np.array([start[1] - end[1], end[0] - start[0]]) / np.linalg.norm(end - start)
    routes = []
    for bend in (0.35, 0.9, 1.4) if two_way else (0, 0.6, -0.6, 1.0, -1.0, 1.6, -1.6):
        curve = start + (end - start) * _ALONG + 2 * bend * sideways * _ALONG * (1 - _ALONG)
        inside = (np.abs(curve[:, None] - centres) < box / 2 + 0.03).all(axis=2)
        free = ~inside[:, [origin, target]].any(axis=1)
        routes.append((inside[free].sum(), curve[free] if free.sum() > 1 else curve))
    return min(routes, key=lambda route: route[0])[1]
