"""How a trial's hypotheses depend on each other, as a figure and as a table."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch
from matplotlib.path import Path

from msengine._errors import MsengineError
from msengine._types import Booleans, Floats
from msengine.report._graph_layout import WIDTH, label_places, node_places, routes
from msengine.report._style import COLOURS, INK, GivenAxes, Panels, plain
from msengine.report._summary import TextTable
from msengine.report._trial_words import joined, level, weight
from msengine.trial.design._design import TrialDesign
from msengine.trial.design._hypotheses import Hypotheses
from msengine.trial.running._result import Simulation, run_of

_MOST_NODES, _MOST_ARROWS = 12, 36
_BOX_WIDTH, _LETTERS = 1.5, 19


def hypotheses(result: Simulation, axes: GivenAxes = None) -> Figure:
    """The hypotheses with their initial alphas, and the shares that each passes on once rejected.

    An arrow with two heads has its weight both ways. Under a hierarchy, a dashed arrow leads to
    the hypothesis that is tested next. There is room for 12 hypotheses and 36 arrows.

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
    arrows, texts = _arrows(graph), [_node_text(design, at) for at in range(len(graph.each))]
    box = np.array([_BOX_WIDTH, 0.17 + 0.15 * max(3, *(text.count("\n") + 1 for text in texts))])
    centres = node_places(graph, arrows)
    height = centres[:, 1].max() + 0.5
    panels = Panels(1, axes, height=height, below=-0.5)
    (ax,) = panels.axes
    ax.set(xlim=(0, WIDTH), ylim=(0, height))
    ax.set_axis_off()
    for text, alpha, centre in zip(texts, graph.alphas, centres, strict=True):
        fill, rounded = "#E3F0F8" if alpha else "#F4F4F4", "round,pad=0,rounding_size=0.1"
        corner = centre - box / 2
        ax.add_patch(FancyBboxPatch(corner, box[0], box[1], rounded, facecolor=fill, edgecolor=INK))
        ax.text(centre[0], centre[1], text, ha="center", va="center", fontsize=9)
    _draw_arrows(ax, graph, arrows, centres, box)
    return panels.finish()


def _node_text(design: TrialDesign, at: int) -> str:
    arm, analysis = design.hypotheses.each[at]
    arms = [plain(design.arms[arm], _LETTERS, 1)] if len(design.arms) > 2 else []
    name = plain(list(design.analyses)[analysis], _LETTERS, 3 - len(arms))
    alpha = f"\N{GREEK SMALL LETTER ALPHA} = {level(design.hypotheses.alphas[at], 4)}"
    return "\n".join([*arms, name, alpha])


def _draw_arrows(
    ax: Axes, graph: Hypotheses, arrows: Booleans, centres: Floats, box: Floats
) -> None:
    """Two arrows that return the same weight are drawn as one with two heads."""
    mutual = (graph.weights > 0) & (graph.weights == graph.weights.T)
    curves = routes(arrows & ~np.tril(mutual), centres, box)
    for pair, curve in curves.items():
        ax.plot(*curve.T, color=INK, linewidth=0.9, linestyle="-" if graph.weights[pair] else "--")
        for end in (curve, curve[::-1]) if mutual[pair] else (curve,):
            head = Path(end[[max(len(end) - 5, 0), -1]])
            ax.add_patch(
                FancyArrowPatch(path=head, arrowstyle="-|>", mutation_scale=13, color=INK, lw=0)
            )
    weighted = {pair: curve for pair, curve in curves.items() if graph.weights[pair]}
    backing = {"facecolor": "white", "edgecolor": "none", "pad": 1.2}
    for pair, (x, y) in zip(weighted, label_places(list(weighted.values())), strict=True):
        text = weight(graph.weights[pair])
        ax.text(x, y, text, ha="center", va="center", fontsize=9, color=COLOURS[0], bbox=backing)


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
            links = [f"{names[to]} ({weight(weights[to])})" for to in np.flatnonzero(weights)]
        rows.append([name, joined(links) if links else "", level(graph.alphas[at], 4)])
    if graph.gates.any():
        return TextTable("The sequence", ["Hypothesis", "Tested after", "Alpha"], rows, 1)
    return TextTable("The graph", ["Hypothesis", "Passes to (weight)", "Initial alpha"], rows, 1)


def _arrows(graph: Hypotheses) -> Booleans:
    """A gate that follows from two others is not drawn."""
    return (graph.weights > 0) | (graph.gates & ~(graph.gates @ graph.gates))
