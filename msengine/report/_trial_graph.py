"""How a trial's hypotheses depend on each other, as a figure and as a table."""

from itertools import combinations

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch
from matplotlib.path import Path

from msengine._errors import MsengineError
from msengine._types import Booleans, Floats, Integers
from msengine.report._diagram import _route
from msengine.report._style import COLOURS, INK, GivenAxes, Panels, plain
from msengine.report._summary import TextTable
from msengine.report._trial_words import joined, level
from msengine.trial.design._design import TrialDesign
from msengine.trial.design._hypotheses import Hypotheses
from msengine.trial.running._result import Simulation, run_of

_MOST_NODES, _MOST_ARROWS, _MOST_COLUMNS = 12, 36, 4
# In inches.
_WIDTH, _ROW, _BOX = 8.6, 1.05, np.array([1.5, 0.62])
_LABEL_PLACES = np.array([0.4, 0.3, 0.5, 0.2, 0.6, 0.12, 0.7])


def hypotheses(result: Simulation, axes: GivenAxes = None) -> Figure:
    """The hypotheses with their initial alphas, and the shares that each passes on once rejected.

    Under a hierarchy, a dashed arrow leads to the hypothesis that is tested next. There is room
    for 12 hypotheses and 36 arrows.

    Parameters
    ----------
    result
        From `msengine.simulate` or `msengine.assurance`.
    axes
        One to draw on; by default a new figure's.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that holds the axes.

    References
    ----------
    Bretz, Maurer, Brannath and Posch (2009). A graphical approach to sequentially rejective
    multiple test procedures. Statistics in Medicine 28, 586-604.

    Examples
    --------
    >>> import msengine as ms
    >>> control = {"medians": {"pfs": 8, "os": 20, "progression_share": 0.9}}
    >>> arms = {"control": control, "new": {"like": "control", "hazard_ratio": 0.7}}
    >>> both = {"PFS": {"events": 250, "alpha": 0.005}, "OS": {"events": 250, "alpha": 0.02}}
    >>> trial = {"arms": arms, "patients": 400, "analyses": both, "multiplicity": "pass_on"}
    >>> len(ms.plots.hypotheses(ms.simulate(trial, 100)).axes)
    1
    """
    design = run_of(result).design
    if not can_be_drawn(graph := design.hypotheses):
        raise MsengineError(
            f"this figure has room for {_MOST_NODES} hypotheses and {_MOST_ARROWS} arrows. "
            "The report has a table of them."
        )
    arrows = _arrows(graph)
    centres = _in_columns(graph) if _fits_columns(graph, arrows) else _in_ring(arrows)
    height = centres[:, 1].max() + 0.45
    panels = Panels(1, axes, height=height, below=-0.5)
    (ax,) = panels.axes
    ax.set(xlim=(0, _WIDTH), ylim=(0, height))
    ax.set_axis_off()
    for hypothesis, alpha, (x, y) in zip(graph.each, graph.alphas, centres, strict=True):
        corner = x - _BOX[0] / 2, y - _BOX[1] / 2
        fill, rounded = "#E3F0F8" if alpha else "#F4F4F4", "round,pad=0,rounding_size=0.1"
        ax.add_patch(
            FancyBboxPatch(corner, _BOX[0], _BOX[1], rounded, facecolor=fill, edgecolor=INK)
        )
        name, arm = list(design.analyses)[hypothesis.analysis], design.arms[hypothesis.arm]
        lines = [plain(arm, 20, 1), plain(name, 20, 1)] if design.arms[2:] else [plain(name, 20)]
        text = "\n".join([*lines, f"\N{GREEK SMALL LETTER ALPHA} = {level(alpha, 4)}"])
        ax.text(x, y, text, ha="center", va="center", fontsize=9)
    curves = {(a, b): _route(centres, _BOX, a, b, arrows[b, a]) for a, b in np.argwhere(arrows)}
    for (a, b), curve in curves.items():
        dashes = "-" if graph.weights[a, b] else "--"
        ax.plot(*curve[:-1].T, color=INK, linewidth=0.9, linestyle=dashes)
        head = Path(curve[[max(len(curve) - 5, 0), -1]])
        ax.add_patch(
            FancyArrowPatch(path=head, arrowstyle="-|>", mutation_scale=12, color=INK, linewidth=0)
        )
    weighted = {pair: curve for pair, curve in curves.items() if graph.weights[pair]}
    backing = {"facecolor": "white", "edgecolor": "none", "pad": 1.2}
    for pair, (x, y) in zip(weighted, _label_places(list(weighted.values())), strict=True):
        weight = level(graph.weights[pair], 4)
        ax.text(x, y, weight, ha="center", va="center", fontsize=9, color=COLOURS[0], bbox=backing)
    return panels.finish()


def can_be_drawn(graph: Hypotheses) -> bool:
    return len(graph.each) <= _MOST_NODES and _arrows(graph).sum() <= _MOST_ARROWS


def graph_table(design: TrialDesign) -> TextTable:
    graph, rows = design.hypotheses, []
    names, arrows = [design.label(each) for each in graph.each], _arrows(graph)
    for at, name in enumerate(names):
        if graph.gates.any():
            links = [names[before] for before in np.flatnonzero(arrows[:, at])]
        else:
            weights = graph.weights[at]
            links = [f"{names[to]} ({level(weights[to], 4)})" for to in np.flatnonzero(weights)]
        rows.append([name, joined(links) if links else "", level(graph.alphas[at], 4)])
    if graph.gates.any():
        return TextTable("The sequence", ["Hypothesis", "Tested after", "Alpha"], rows, 1)
    return TextTable("The graph", ["Hypothesis", "Passes to (weight)", "Initial alpha"], rows, 1)


def _arrows(graph: Hypotheses) -> Booleans:
    """A gate that follows from two others is not drawn."""
    return (graph.weights > 0) | (graph.gates & ~(graph.gates @ graph.gates))


def _fits_columns(graph: Hypotheses, arrows: Booleans) -> bool:
    """With a column for each analysis, no arrow would have to pass one."""
    columns = np.array([each.analysis for each in graph.each])
    origins, targets = np.nonzero(arrows)
    return columns.max() < _MOST_COLUMNS and (abs(columns[origins] - columns[targets]) == 1).all()


def _in_columns(graph: Hypotheses) -> Floats:
    arms, columns = np.array(graph.each).T
    rows = np.unique(arms, return_inverse=True)[1]
    step = min(_WIDTH / (columns.max() + 1), 3.2)
    return np.c_[
        _WIDTH / 2 + (columns - columns.max() / 2) * step, 0.4 + _ROW * (rows.max() - rows)
    ]


def _in_ring(arrows: Booleans) -> Floats:
    """From the top, down the right side and up the left, in an order with short arrows."""
    count, places = len(arrows), _ring_order(arrows)
    rows = np.minimum(places, count - places)
    x = np.sign(count / 2 - places) * np.sin(2 * np.pi * rows / count) ** 0.75
    # An arrow needs more height between boxes that are one above the other.
    steps = np.full(count // 2, 1.3 if count > 4 else 1.5)
    if count > 4:
        steps[[0, -1] if count % 2 == 0 else 0] = 0.85
    depths = np.r_[0, np.cumsum(steps)][rows]
    return np.c_[_WIDTH / 2 + x * min(1.5 + 0.25 * count, 3.5), 0.4 + depths.max() - depths]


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


def _label_places(curves: list[Floats]) -> Floats:
    """On each curve, the point that is clearest of the other curves and labels."""
    taken = np.empty((0, 2))
    for at, curve in enumerate(curves):
        spots = curve[(_LABEL_PLACES * len(curve)).astype(int)]
        others = np.vstack([np.empty((0, 2)), *curves[:at], *curves[at + 1 :]])
        from_curves = np.linalg.norm(spots[:, None] - others, axis=2).min(axis=1, initial=0.2)
        from_labels = np.linalg.norm(spots[:, None] - taken, axis=2).min(axis=1, initial=0.5)
        taken = np.r_[taken, spots[[np.argmax(from_curves + from_labels)]]]
    return taken
