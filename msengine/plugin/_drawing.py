"""A figure that estimators of changing effects share."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from msengine._types import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_TERMS_DRAWN = 8


def draw_effects(ax: "Axes", edges: Floats, details: xr.Dataset) -> None:
    """Draw effects that change in steps. Of many terms, the eight with the largest are drawn.

    Parameters
    ----------
    ax
        Where to draw.
    edges : (steps + 1,)
        Where the steps begin and end.
    details
        Has `coefficient` (term, step); `spread` (term), the standard deviation per which each is
        drawn; and `effect` (term), a word for the legend. With `lower` and `upper`, shaped like
        `coefficient`, each effect gets a band.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> arrays = {
    ...     "coefficient": (("term", "step"), [[0.5, 0.1]]),
    ...     "spread": ("term", [2.0]),
    ...     "effect": ("term", ["changing"]),
    ... }
    >>> ax = Figure().subplots()
    >>> draw_effects(ax, np.array([0, 6, 12]), xr.Dataset(arrays, {"term": ["age"]}))
    >>> ax.lines[-1].get_ydata()
    array([1. , 0.2, 0.2])
    """
    effects = details["coefficient"].to_numpy() * details["spread"].to_numpy()[:, None]
    drawn = np.sort(np.argsort(-np.abs(effects).max(axis=1), kind="stable")[:_MOST_TERMS_DRAWN])
    ax.axhline(0, color="#888888", linewidth=0.8)
    lines = [ax.step(edges, np.r_[effects[at], effects[at, -1]], where="post")[0] for at in drawn]
    if "lower" in details and "upper" in details:
        limits = np.array([details["lower"], details["upper"]])
        limits = np.dstack([limits, limits[:, :, -1]]) * details["spread"].to_numpy()[:, None]
        for at, line in zip(drawn, lines, strict=True):
            (lower, upper), colour = limits[:, at], line.get_color()
            ax.fill_between(edges, lower, upper, step="post", color=colour, alpha=0.15, lw=0)
    names = [
        f" {details['term'].item(at)}: {details['effect'].item(at)}".replace("$", r"\$")
        for at in drawn
    ]
    title = f"{drawn.size} of {len(effects):,} terms" if drawn.size < len(effects) else None
    ax.legend(
        lines,
        names,
        title=title,
        frameon=False,
        fontsize="small",
        loc="upper left",
        bbox_to_anchor=(1, 1),
    )
    ax.set_ylabel("Effect of one standard deviation")
