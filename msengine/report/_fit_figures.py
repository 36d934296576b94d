"""Figures of a fitted model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from msengine.model._fitted import Fit
from msengine.model._kaplan_meier import kaplan_meier
from msengine.report._grid import horizon, with_bands
from msengine.report._style import legend, line, panels, plain

_POINTS = 600


def endpoints(fit: Fit, axes: Axes | Sequence[Axes] | None = None) -> Figure:
    """Each endpoint's model curve over its Kaplan-Meier curve; one of `axes` per endpoint."""
    figure, axs = panels(len(fit.endpoints), axes, height=4.0)
    entries: list[tuple[Any, str]] = []
    for position, (group, model) in enumerate(fit._models.items()):
        style, times = line(position), np.linspace(0, horizon(model), _POINTS)
        curves = with_bands(fit.group(group) if group else fit, "survival", times)
        for ax, (name, states) in zip(axs, model.endpoints.items(), strict=True):
            curve = curves.sel(endpoint=name)
            ax.plot(times, curve["estimate"], linewidth=2, **style)
            if "lower" in curve:
                ax.fill_between(
                    times,
                    curve["lower"],
                    curve["upper"],
                    color=style["color"],
                    alpha=0.15,
                    linewidth=0,
                )
            if model.cohort:
                observed = kaplan_meier(model.cohort, states)
                fine = np.linspace(0, observed.stop.max(initial=0), 4 * _POINTS)
                steps = observed.survival[observed.index(fine)]
                ax.step(fine, steps, where="post", linewidth=0.8, color=style["color"], alpha=0.8)
            ax.set(title=plain(name), xlabel="Time", ylim=(0, 1.02))
        entries.append((Line2D([], [], linewidth=2, **style), group or "Model"))
    axs[0].set_ylabel("Probability without the event")
    if fit._any.cohort:
        entries.append((Line2D([], [], linewidth=0.8, color="#444444"), "Kaplan-Meier (thin)"))
    legend(figure, axs[0], entries, axes is None)
    return figure
