"""Figures of a trial simulation."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from msengine.report._style import COLOURS, INK, GivenAxes, Panels, label_axes, line, plain
from msengine.report._trial_summary import trial_length
from msengine.trial.running._result import Simulation, run_of

_POINTS = 120


def _by_arm(result: Simulation, table: xr.Dataset) -> xr.Dataset:
    return (
        table
        if "arm" in table.dims
        else table.expand_dims(arm=list(run_of(result).design.arms[1:]))
    )


def _arm_legend(result: Simulation, first: int) -> tuple[list[str], list[Line2D]]:
    arms = run_of(result).design.arms
    if len(arms) - first < 2:
        return [], []
    return list(arms[first:]), [
        Line2D([], [], linewidth=2, **line(at)) for at in range(first, len(arms))
    ]


def power(result: Simulation, axes: GivenAxes = None) -> Figure:
    """Each hypothesis's power, by the look at which it is rejected.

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

    Examples
    --------
    >>> import msengine as ms
    >>> control = {"medians": {"pfs": 8, "os": 20, "progression_share": 0.9}}
    >>> arms = {"control": control, "new": {"like": "control", "hazard_ratio": 0.7}}
    >>> trial = {"arms": arms, "patients": 400, "analyses": {"PFS": {"events": 250}}}
    >>> len(ms.plots.power(ms.simulate(trial, 100)).axes)
    1
    """
    table = (
        _by_arm(result, result.looks)["power"]
        .stack(row=["arm", "endpoint"])
        .fillna(0)
        .transpose("row", "look")
    )
    looks = [f"Look {look}" for look in table["look"].to_numpy()]
    panels = Panels(1, axes, looks * (len(looks) > 1), height=0.45 * len(table) + 0.2, beside=0.3)
    (ax,), edges = panels.axes, np.cumsum(np.c_[np.zeros(len(table)), table], axis=1)
    for at, shares in enumerate(table.to_numpy().T):
        ax.barh(
            range(len(table)),
            shares,
            0.45,
            left=edges[:, at],
            color=line(at)["color"],
            edgecolor="white",
        )
    for at, ((arm, endpoint), total) in enumerate(
        zip(table["row"].to_numpy(), edges[:, -1], strict=True)
    ):
        name = f"{arm}, {endpoint}" if len(run_of(result).design.arms) > 2 else endpoint
        ax.text(0.003, at - 0.27, f"{plain(name, 80, 1)}: {total:.1%}", va="bottom", fontsize=9.5)
    label_axes(ax, "", "Power", "")
    ax.set(xlim=(0, 1), ylim=(len(table) - 0.6, -0.7), yticks=[])
    return panels.finish([Patch(color=line(at)["color"]) for at in range(len(looks))])


def boundaries(result: Simulation, axes: GivenAxes = None) -> Figure:
    """Each analysis's boundaries, and where its statistics fell.

    Parameters
    ----------
    result
        From `msengine.simulate` or `msengine.assurance`.
    axes
        One per analysis to draw on; by default a new figure's.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that holds the axes.

    Examples
    --------
    >>> import msengine as ms
    >>> control = {"medians": {"pfs": 8, "os": 20, "progression_share": 0.9}}
    >>> arms = {"control": control, "new": {"like": "control", "hazard_ratio": 0.7}}
    >>> trial = {"arms": arms, "patients": 400, "analyses": {"PFS": {"events": 250}}}
    >>> len(ms.plots.boundaries(ms.simulate(trial, 100)).axes)
    1
    """
    design, looks, trials = (
        run_of(result).design,
        _by_arm(result, result.looks),
        _by_arm(result, result.replicates),
    )
    futile = any(a.spec.futility and a.spec.futility.z for a in design.analyses.values())
    names = [
        *["Success at or above", "Futility below"][: 1 + futile],
        *(f"{arm}: median and 90% of trials" for arm in design.arms[1:]),
    ]
    panels = Panels(len(design.analyses), axes, names)
    marks: list[dict[str, object]] = [
        {"color": INK, "marker": "v"},
        {"color": INK, "marker": "x", "linestyle": ":"},
    ]
    for ax, (name, analysis) in zip(panels.axes, design.analyses.items(), strict=True):
        own = looks.sel(endpoint=name).isel(look=slice(analysis.looks))
        events = own["events"].to_numpy().reshape(-1, analysis.looks)[0]
        for at, arm in enumerate(design.arms[1:], 1):
            ax.plot(events, own["critical_z"].sel(arm=arm).to_numpy(), **marks[0])  # type: ignore[arg-type]
            z = np.nan_to_num(trials["z"].sel(arm=arm, endpoint=name).to_numpy()[:, : events.size])
            low, middle, high = np.quantile(z, [0.05, 0.5, 0.95], axis=0)
            shifted = events + 0.02 * at * events[-1]
            ax.errorbar(
                shifted,
                middle,
                [middle - low, high - middle],
                fmt="o",
                color=line(at)["color"],
                capsize=3,
            )
        if analysis.spec.futility and analysis.spec.futility.z:
            ax.plot(events[:-1], np.array(analysis.spec.futility.z, dtype=float), **marks[1])  # type: ignore[arg-type]
        ax.axhline(0, color="#BBBBBB", linewidth=0.8)
        label_axes(ax, name, "Events", "z")
        ax.set_xlim(0, max(events[-1], 1) * (1.08 + 0.02 * len(design.arms)))
    handles = [Line2D([], [], **mark) for mark in marks[: 1 + futile]]  # type: ignore[arg-type]
    return panels.finish(
        handles
        + [Line2D([], [], marker="o", color=line(at)["color"]) for at in range(1, len(design.arms))]
    )


def timeline(result: Simulation, axes: GivenAxes = None) -> Figure:
    """Accrual, and when each look takes place: the median and 90% of the trials.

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

    Examples
    --------
    >>> import msengine as ms
    >>> control = {"medians": {"pfs": 8, "os": 20, "progression_share": 0.9}}
    >>> arms = {"control": control, "new": {"like": "control", "hazard_ratio": 0.7}}
    >>> trial = {"arms": arms, "patients": 400, "analyses": {"PFS": {"events": 250}}}
    >>> len(ms.plots.timeline(ms.simulate(trial, 100)).axes)
    1
    """
    design, table = (
        run_of(result).design,
        result.looks[["time_p05", "time_median", "time_p95"]].to_dataframe().dropna(),
    )
    panels = Panels(1, axes, height=0.42 * (len(table) + 1) + 0.2, beside=0.3)
    (ax,), end = (
        panels.axes,
        design.accrual.inverse(np.ones((1, 1)), np.empty((1, 0))).item() if design.accrual else 0.0,
    )
    ax.barh(0, end, 0.25, color="#AAAAAA")
    ax.annotate(
        f"Accrual of {design.patients:,} patients",
        (0, -0.2),
        (3, 0),
        textcoords="offset points",
        fontsize=9.5,
    )
    for at, ((name, look), (low, middle, high)) in enumerate(
        zip(table.index, table.to_numpy(), strict=True), 1
    ):
        colour = line(list(design.analyses).index(name))["color"]
        ax.plot([0, low], [at, at], color="#DDDDDD", linewidth=0.8)
        ax.errorbar(
            middle,
            at,
            xerr=[[middle - low], [high - middle]],
            fmt="o",
            color=colour,
            capsize=4,
            linewidth=2,
        )
        ax.annotate(
            f"{plain(name, 60, 1)}, look {look}",
            (0, at - 0.1),
            (3, 0),
            textcoords="offset points",
            fontsize=9.5,
        )
    label_axes(ax, "", "Time since accrual began", "")
    ax.set(xlim=(0, None), ylim=(len(table) + 0.5, -0.7), yticks=[])
    return panels.finish()


def hazard_ratios(result: Simulation, axes: GivenAxes = None) -> Figure:
    """Each endpoint's true hazard ratio over time.

    Parameters
    ----------
    result
        From `msengine.simulate` or `msengine.assurance`.
    axes
        One per endpoint to draw on; by default a new figure's.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that holds the axes.

    Examples
    --------
    >>> import msengine as ms
    >>> control = {"medians": {"pfs": 8, "os": 20, "progression_share": 0.9}}
    >>> arms = {"control": control, "new": {"like": "control", "hazard_ratio": 0.7}}
    >>> trial = {"arms": arms, "patients": 400, "analyses": {"PFS": {"events": 250}}}
    >>> len(ms.plots.hazard_ratios(ms.simulate(trial, 100)).axes)
    2
    """
    times, (names, handles) = (
        np.linspace(0, trial_length(result), _POINTS)[1:],
        _arm_legend(result, 1),
    )
    ratios = (
        result.hazard_ratio(times)
        .to_numpy()
        .reshape(-1, times.size, len(run_of(result).design.endpoints))
    )
    panels = Panels(ratios.shape[2], axes, names)
    for at, (ax, name) in enumerate(zip(panels.axes, run_of(result).design.endpoints, strict=True)):
        for arm, own in enumerate(ratios, 1):
            ax.plot(times, own[:, at], linewidth=2, **line(arm))
        ax.axhline(1, color=COLOURS[0], linewidth=0.8)
        label_axes(ax, name, "Time since entry", "Hazard ratio against control")
        ax.set(xlim=(0, None), ylim=(0, 1.08 * np.nanmax(np.r_[ratios.ravel(), 1])))
    return panels.finish(handles)


def arms(result: Simulation, axes: GivenAxes = None) -> Figure:
    """The true curve of each endpoint in each arm.

    Parameters
    ----------
    result
        From `msengine.simulate` or `msengine.assurance`.
    axes
        One per endpoint to draw on; by default a new figure's.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that holds the axes.

    Examples
    --------
    >>> import msengine as ms
    >>> control = {"medians": {"pfs": 8, "os": 20, "progression_share": 0.9}}
    >>> arms = {"control": control, "new": {"like": "control", "hazard_ratio": 0.7}}
    >>> trial = {"arms": arms, "patients": 400, "analyses": {"PFS": {"events": 250}}}
    >>> len(ms.plots.arms(ms.simulate(trial, 100)).axes)
    2
    """
    times, (names, handles) = np.linspace(0, trial_length(result), _POINTS), _arm_legend(result, 0)
    curves = result.survival(times).to_numpy()
    panels = Panels(curves.shape[2], axes, names)
    for at, (ax, name) in enumerate(zip(panels.axes, run_of(result).design.endpoints, strict=True)):
        for arm, own in enumerate(curves):
            ax.plot(times, own[:, at], linewidth=2, **line(arm))
        label_axes(ax, name, "Time since entry", "Probability without the event")
        ax.set(xlim=(0, None), ylim=(0, 1.02))
    return panels.finish(handles)
