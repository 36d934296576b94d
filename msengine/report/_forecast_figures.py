"""Figures of a forecast."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from msengine._types import Floats
from msengine.report._style import COLOURS, INK, Panels, label_axes, plain
from msengine.trial.ongoing._forecast import Outlook
from msengine.trial.ongoing._hindsight import Hindsight

QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
_POINTS, _MOST_LABELLED = 80, 6
_AHEAD, _REAL = COLOURS[:2]
_SHADES = {"90%": 0.15, "50%": 0.3}


def horizon(outlook: Outlook) -> float:
    """A little past the last cut, unless its interval has a very long tail."""
    standing = outlook.standing
    waits = outlook.quantiles([0.5, 0.95]) - standing.cutoff
    so_far = max(standing.cutoff - standing.start, 1e-9)
    waits = np.minimum(waits[:, 1], 2.5 * waits[:, 0])
    furthest = min(waits[np.isfinite(waits)].max(initial=0.0), 30 * so_far)
    return standing.cutoff + (1.1 * furthest if furthest > 0 else so_far)


def fan(outlook: Outlook, real: Hindsight | None) -> Figure:
    """The events so far and those ahead, with each count that a cut waits for."""
    standing, futures, end = outlook.standing, outlook.futures, horizon(outlook)
    handles: list[Any] = [Line2D([], [], color=INK), Line2D([], [], color=_AHEAD)]
    handles += [Patch(color=_AHEAD, alpha=alpha, linewidth=0) for alpha in _SHADES.values()]
    names = ["So far", "Median", *_SHADES]
    if real:
        handles.append(Line2D([], [], color=_REAL))
        names.append("What happened")
    panels = Panels(len(futures.past), None, names, height=3.0 if len(futures.past) < 3 else 2.3)
    ahead = np.linspace(standing.cutoff, end, _POINTS)
    for ax, (name, past) in zip(panels.axes, futures.past.items(), strict=True):
        counts, x = np.quantile(futures.counts(name, ahead), QUANTILES, axis=0), _x(outlook, ahead)
        for at, alpha in enumerate((0.15, 0.18)):
            ax.fill_between(x, counts[at], counts[-1 - at], color=_AHEAD, alpha=alpha, linewidth=0)
        ax.plot(x, counts[2], color=_AHEAD)
        if real:
            _steps(ax, outlook, real.events[name], standing.cutoff, min(real.end, end), _REAL)
        _steps(ax, outlook, past, standing.start, standing.cutoff, INK)
        ax.axvline(x[0], color=INK, linewidth=0.6, linestyle=":")
        waiting = [cut for cut in outlook.targets.cuts if name in cut.counts]
        top = 1.08 * max(ax.get_ylim()[1], 1)
        for cut in (cut for cut in waiting if cut.counts[name] < 1.5 * top):
            ax.axhline(cut.counts[name], color=INK, linewidth=0.6, linestyle="--")
            top = max(top, 1.08 * cut.counts[name])
            if len(waiting) <= _MOST_LABELLED:
                place = ax.get_yaxis_transform()
                ax.text(
                    0.01,
                    cut.counts[name],
                    plain(cut.name, 30, 1),
                    transform=place,
                    va="bottom",
                    size=8.5,
                )
        ax.set_ylim(0, top)
        ax.yaxis.set_major_locator(MaxNLocator(5, integer=True))
        label_axes(ax, name, _calendar_axis(ax, outlook, standing.start, end), "Events")
    return panels.finish(handles)


def _steps(
    ax: Axes, outlook: Outlook, dates: Floats, start: float, end: float, colour: str
) -> None:
    times = np.r_[start, dates[(dates > start) & (dates < end)], end]
    counts = np.searchsorted(dates, times * (1 + 1e-9), side="right")
    ax.step(_x(outlook, times), counts, where="post", color=colour, linewidth=1.3)


def _x(outlook: Outlook, times: Floats) -> Floats:
    """Matplotlib's dates are days since 1970 too."""
    calendar = outlook.standing.calendar
    return times if calendar.first_day is None else calendar.first_day + times * calendar.days


def _calendar_axis(ax: Axes, outlook: Outlook, start: float, end: float) -> str:
    """Returns its label."""
    ax.set_xlim(*_x(outlook, np.array([start, end])))
    if outlook.standing.calendar.first_day is None:
        return "Calendar time"
    locator: Any = AutoDateLocator(minticks=3, maxticks=7)  # type: ignore[no-untyped-call]
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(ConciseDateFormatter(locator, show_offset=False))  # type: ignore[no-untyped-call]
    return "Date"
