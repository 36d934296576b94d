"""Figures that check a model: calibration and residuals."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from msengine.model._validation import Validation, without_repeats
from msengine.plugin._wording import number
from msengine.report._style import INK, GivenAxes, Panels, label_axes, line

_MOST_PANELS = 30


def calibration(validation: Validation, axes: GivenAxes = None) -> Figure:
    """Observed against held-out predicted probabilities, in bins; one of `axes` per outcome.

    Bars are the observed shares' intervals, and a calibrated model lies on the diagonal. States
    that repeat an endpoint are left out, and at most 30 outcomes are drawn.

    Parameters
    ----------
    validation
        From `msengine.validate`.
    axes
        Matplotlib axes to draw on. By default a new figure is made.

    Returns
    -------
    Figure

    Examples
    --------
    >>> import pandas as pd, msengine as ms
    >>> data = pd.DataFrame({"time": range(1, 41), "died": 1, "size": [3, 2] * 10 + [2, 1] * 10})
    >>> spec = {"data": {"layout": "survival", "time": "time", "event": "died"},
    ...         "states": ["alive", "dead"],
    ...         "transitions": {"alive -> dead": {"estimator": "cox", "formula": "size"}}}
    >>> len(ms.plots.calibration(ms.validate(spec, data, times=[20])).axes)
    1
    """
    table = without_repeats(validation, validation.calibration)
    outcomes = list(table.groupby("outcome", sort=False))[:_MOST_PANELS]
    times = np.unique(table["time"])
    panels = Panels(len(outcomes), axes, [f"At time {number(t, 4)}" for t in times], height=2.9)
    for ax, (outcome, own) in zip(panels.axes, outcomes, strict=True):
        for at, time in enumerate(times):
            bins, colour = own[own["time"] == time], line(at)["color"]
            ax.vlines(bins["predicted"], bins["lower"], bins["upper"], colour, linewidth=0.8)
            ax.plot(bins["predicted"], bins["observed"], "o", markersize=4, color=colour)
        end = min(max(1.05 * own[["predicted", "upper"]].max().max(), 0.01), 1.02)
        ax.plot([0, end], [0, end], color=INK, linewidth=0.8, linestyle="--")
        ax.set(xlim=(0, end), ylim=(0, end), aspect="equal")
        label_axes(ax, outcome, "Predicted probability", "Observed")
    dots = [Line2D([], [], marker="o", color=line(at)["color"]) for at in range(times.size)]
    return panels.finish(dots)
