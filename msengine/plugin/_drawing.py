"""A figure that estimators of changing effects share."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from msengine._types import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_TERMS_DRAWN = 8


def draw_effects(ax: "Axes", edges: Floats, details: xr.Dataset) -> None:
    """Each term's `coefficient` between `edges`, per `spread` of the term, named with its `effect`.

    Of many terms, those with the largest effects are drawn.
    """
    effects = details["coefficient"].to_numpy() * details["spread"].to_numpy()[:, None]
    drawn = np.sort(np.argsort(-np.abs(effects).max(axis=1), kind="stable")[:_MOST_TERMS_DRAWN])
    ax.axhline(0, color="#888888", linewidth=0.8)
    lines = [ax.step(edges, np.r_[effects[at], effects[at, -1]], where="post")[0] for at in drawn]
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
