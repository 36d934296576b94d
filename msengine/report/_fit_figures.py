"""Figures of a fitted model."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from msengine._errors import MsengineError
from msengine._types import Floats
from msengine.estimate._model import Model
from msengine.history._event_free import competing_states, event_free
from msengine.history._last_seen import is_delayed
from msengine.model._checks import check_hazard
from msengine.model._fitted import Fit, results_of
from msengine.model._transition import transition_position
from msengine.model._visit_checks import as_seen
from msengine.plugin._estimator import Estimator
from msengine.plugin._registry import registry
from msengine.report._bands import with_bands
from msengine.report._grid import horizon, round_steps
from msengine.report._style import INK, GivenAxes, Panels, label_axes, line
from msengine.report._summary import held_constant

_POINTS = 250
_MOST_GROUPS_AT_RISK = 8
_MOST_STATES = 30
_HATCHES = ("", "//", "..", "xx")
_AS_SEEN: dict[str, Any] = {"linewidth": 1.4, "linestyle": (0, (3, 1.5))}


def delayed_endpoints(fit: Fit) -> list[str]:
    """Those that the data at hand record later, or otherwise, than they happen."""
    model = results_of(fit).first
    return [n for n, s in model.endpoints.items() if model.cohort and is_delayed(model.cohort, s)]


def _groups(fit: Fit) -> Iterator[tuple[Fit, Model, dict[str, Any]]]:
    for position, (group, model) in enumerate(results_of(fit).models.items()):
        yield fit.group(group) if group else fit, model, line(position)


def _legend(fit: Fit, observed: str | None) -> tuple[list[str], list[Any]]:
    """An entry per group, and one for the thin lines from the data."""
    names, handles = (
        list(fit.groups) or ["Model"],
        [Line2D([], [], linewidth=2, **line(at)) for at in range(len(results_of(fit).models))],
    )
    if observed == "Kaplan-Meier" and held_constant(fit):
        names = [f"{name}, covariates as at entry" for name in names]
    if observed and results_of(fit).first.cohort:
        return [*names, f"{observed} (thin)"], [*handles, Line2D([], [], linewidth=0.8, color=INK)]
    return (names, handles) if fit.groups else ([], [])


def endpoints(fit: Fit, axes: GivenAxes = None) -> Figure:
    """Each endpoint's curve over Kaplan-Meier, with numbers at risk; one of `axes` per endpoint.

    The 95% band is the model's or, where its intervals are off, Kaplan-Meier's. Where another
    event competes, one less Aalen-Johansen's incidence takes Kaplan-Meier's place. For states seen
    at visits, a dashed line is the model as those visits would see it: Kaplan-Meier's counterpart.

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
    >>> len(ms.plots.endpoints(fit).axes)
    1
    """
    names, handles = _legend(fit, "Kaplan-Meier")
    first = results_of(fit).first
    competes = [bool(competing_states(first.graph, s)) for s in first.endpoints.values()]
    if first.cohort and any(competes):
        names[-1] = "Kaplan-Meier or " * (not all(competes)) + "Aalen-Johansen (thin)"
    if late := delayed_endpoints(fit):
        names = [f"{name}, the disease" for name in names[:-1]] + ["Model as seen", names[-1]]
        handles.insert(-1, Line2D([], [], color=INK, **_AS_SEEN))
    counted = (
        len(results_of(fit).models)
        if results_of(fit).first.cohort and len(results_of(fit).models) <= _MOST_GROUPS_AT_RISK
        else 0
    )
    panels = Panels(
        len(fit.endpoints), axes, names, height=2.9, below=0.18 * counted + 0.25 * bool(counted)
    )
    end = max(horizon(model) for model in results_of(fit).models.values())
    ticks = round_steps(end, 7)
    for row, (own, model, style) in enumerate(_groups(fit)):
        times, fine = (
            np.linspace(0, horizon(model), _POINTS),
            np.linspace(0, horizon(model), 3 * _POINTS),
        )
        curves = with_bands(own, "survival", times)
        seen = as_seen(results_of(fit), list(results_of(fit).models)[row]) if late else None
        cohort = seen.observed if seen else model.cohort
        observed = event_free(cohort, model.endpoints, np.r_[fine, ticks]) if cohort else None
        for at, ax in enumerate(panels.axes):
            ax.plot(times, curves["estimate"][:, at].to_numpy(), linewidth=2, **style)
            if seen and (name := fit.endpoints[at]) in late:
                values = seen.survival(model.endpoints[name], fine)
                ax.plot(fine, values, color=style["color"], **_AS_SEEN)
            band, span = (curves, times) if "lower" in curves else (observed, fine)
            if band is not None:
                lower, upper = (band[key][: span.size, at].to_numpy() for key in ("lower", "upper"))
                ax.fill_between(span, lower, upper, color=style["color"], alpha=0.12, linewidth=0)
            if observed is not None:
                ax.step(
                    fine,
                    observed["estimate"][: fine.size, at].to_numpy(),
                    where="post",
                    linewidth=0.8,
                    color=style["color"],
                )
                if counted:
                    _numbers_at_risk(
                        ax,
                        ticks,
                        observed["at_risk"][fine.size :, at].to_numpy(),
                        row,
                        style["color"],
                    )
    for ax, name in zip(panels.axes, fit.endpoints, strict=True):
        label_axes(ax, name, "Time", "Probability without the event")
        ax.set(ylim=(0, 1.02), xlim=(0, end * 1.03), xticks=ticks)
    return panels.finish(handles)


def _numbers_at_risk(ax: Axes, times: Floats, numbers: Floats, row: int, colour: str) -> None:
    where: dict[str, Any] = {
        "xycoords": ("data", "axes fraction"),
        "textcoords": "offset points",
        "fontsize": 8.5,
        "annotation_clip": False,
    }
    if row == 0:
        ax.annotate("At risk", (0, 0), (-12, -46), color=INK, **where)
    for time, number in zip(times, numbers, strict=True):
        ax.annotate(
            f"{number:,}", (time, 0), (0, -59 - 13 * row), ha="center", color=colour, **where
        )


def occupation(fit: Fit, axes: GivenAxes = None) -> Figure:
    """The probability of each state, stacked; one of `axes` per group.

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
    >>> len(ms.plots.occupation(fit).axes)
    1
    """
    panels = Panels(len(results_of(fit).models), axes, fit.states)
    looks = [
        {"facecolor": line(at)["color"], "hatch": _HATCHES[at // 10 % 4], "edgecolor": "white"}
        for at in range(len(fit.states))
    ]
    for ax, group, (own, model, _) in zip(
        panels.axes, results_of(fit).models, _groups(fit), strict=True
    ):
        times = np.linspace(0, horizon(model), _POINTS)
        tops = np.cumsum(np.c_[0 * times, own.occupation(times).to_numpy()], axis=1)
        for at, look in enumerate(looks):
            ax.fill_between(times, tops[:, at], tops[:, at + 1], linewidth=0.4, **look)
        label_axes(ax, group or "", "Time", "Probability")
        ax.set(xlim=(0, times[-1]), ylim=(0, 1))
    return panels.finish([Patch(**look) for look in looks])


def prevalence(fit: Fit, axes: GivenAxes = None) -> Figure:
    """The expected share in each state as last seen, over the observed; one of `axes` per state.

    Parameters
    ----------
    fit
        From `msengine.fit`, or `msengine.load` of a file with its data.
    axes
        Matplotlib axes to draw on. By default a new figure is made.

    Returns
    -------
    Figure

    Examples
    --------
    >>> import pandas as pd, msengine as ms
    >>> data = pd.DataFrame({"clear": [0, 2, 2, 4], "found": [2, 4, 4, None]})
    >>> spec = {"data": {"layout": "survival", "after": "clear", "time": "found"},
    ...         "states": ["well", "ill"], "transitions": {"well -> ill": "exponential"}}
    >>> len(ms.plots.prevalence(ms.fit(spec, data)).axes)
    2
    """
    names, handles = _legend(fit, "Observed")
    names[0] = names[0] if fit.groups else "Expected"
    panels = Panels(min(len(fit.states), _MOST_STATES), axes, names)
    models = results_of(fit).models.values()
    times = np.linspace(min(m.first_entry for m in models), max(map(horizon, models)), 2 * _POINTS)
    shares = fit.prevalence(times)
    for position, group in enumerate(fit.groups or [None]):
        own, style = shares.sel(group=group) if group else shares, line(position)
        for at, ax in enumerate(panels.axes):
            expected, observed, lower, upper = (
                own[key][:, at].to_numpy() for key in ("expected", "observed", "lower", "upper")
            )
            ax.plot(times, expected, linewidth=2, **style)
            ax.step(times, observed, where="post", linewidth=0.8, color=style["color"])
            ax.fill_between(times, lower, upper, color=style["color"], alpha=0.12, linewidth=0)
    for ax, state in zip(panels.axes, fit.states, strict=False):
        label_axes(ax, state, "Time", "Share, as last seen")
        ax.set(xlim=(times[0], None), ylim=(0, None))
    return panels.finish(handles)


def _at_risk_span(model: Model, transition: int) -> tuple[float, float]:
    if model.cohort is None:
        return 0.0, horizon(model)
    if model.at_visits and model.transitions[transition].clock != "reset":
        return model.first_entry, horizon(model)  # a state is entered before it is first seen
    rows = model.cohort.rows.take(model.cohort.rows.origin == model.graph.edges[transition][0])
    since = np.nan_to_num(rows.entered) if model.transitions[transition].clock == "reset" else 0.0
    return (
        (float((rows.start - since).min()), float((rows.stop - since).max()))
        if rows.row.size
        else (0.0, horizon(model))
    )


def _chosen(fit: Fit, transitions: Sequence[str] | None) -> list[int]:
    return [
        transition_position(results_of(fit).first.graph, name)
        for name in (fit.transitions if transitions is None else transitions)
    ]


def _clock(model: Model, transition: int) -> str:
    return "Time in the state" if model.transitions[transition].clock == "reset" else "Time"


def hazards(fit: Fit, axes: GivenAxes = None, transitions: Sequence[str] | None = None) -> Figure:
    """Each hazard, with a mark at each change point; one of `axes` per transition.

    Parameters
    ----------
    fit
        From `msengine.fit` or `msengine.load`.
    axes
        Matplotlib axes to draw on. By default a new figure is made.
    transitions
        Their names; by default all.

    Returns
    -------
    Figure

    Examples
    --------
    >>> import msengine as ms
    >>> fit = ms.fit({"states": ["a", "b"], "transitions": {"a -> b": {"hazard": 0.1}}})
    >>> len(ms.plots.hazards(fit).axes)
    1
    """
    chosen, (names, handles) = _chosen(fit, transitions), _legend(fit, None)
    panels = Panels(len(chosen), axes, names)
    for own, model, style in _groups(fit):
        spans, grids = [_at_risk_span(model, at) for at in chosen], []
        for at, (low, high) in zip(chosen, spans, strict=True):
            breaks = model.transitions[at].hazard.breaks()
            grid = np.r_[np.linspace(low, high, _POINTS // 2)[1:], breaks, breaks * (1 + 1e-9)]
            grids.append(np.sort(grid[(grid > low) & (grid <= high)]))
        rates = np.split(
            own.hazard(np.concatenate(grids)).to_numpy(), np.cumsum([g.size for g in grids])
        )
        for ax, at, grid, rate in zip(panels.axes, chosen, grids, rates, strict=False):
            ax.plot(grid, rate[:, at], linewidth=1.6, **style)
            if (
                found := model.transitions[at].details.get("change_points")
            ) is not None and found.size:
                ax.plot(
                    found.to_numpy(),
                    np.zeros(found.size),
                    "^",
                    color=style["color"],
                    markersize=6,
                    clip_on=False,
                )
    for ax, at in zip(panels.axes, chosen, strict=True):
        smoothed = results_of(fit).first.transitions[at].hazard.jump_times().size > 0
        label_axes(
            ax,
            fit.transitions[at],
            _clock(results_of(fit).first, at),
            "Hazard, smoothed" if smoothed else "Hazard",
        )
        ax.set(xlim=(0, None), ylim=(0, None))
    return panels.finish(handles)


def cumulative_hazards(
    fit: Fit, axes: GivenAxes = None, transitions: Sequence[str] | None = None
) -> Figure:
    """Each cumulative hazard over Nelson-Aalen; one of `axes` per transition.

    With covariates, the model's is the mean over those at risk, which is what Nelson-Aalen estimates.
    States seen at visits have no Nelson-Aalen estimate, so the model is drawn alone.

    Parameters
    ----------
    fit
        From `msengine.fit` or `msengine.load`.
    axes
        Matplotlib axes to draw on. By default a new figure is made.
    transitions
        Their names; by default all.

    Returns
    -------
    Figure

    Examples
    --------
    >>> import msengine as ms
    >>> fit = ms.fit({"states": ["a", "b"], "transitions": {"a -> b": {"hazard": 0.1}}})
    >>> len(ms.plots.cumulative_hazards(fit).axes)
    1
    """
    overlaid = results_of(fit).first.cohort is not None and not results_of(fit).first.at_visits
    chosen = _chosen(fit, transitions)
    names, handles = _legend(fit, "Nelson-Aalen" if overlaid else None)
    panels = Panels(len(chosen), axes, names)
    for own, model, style in _groups(fit):
        times = np.linspace(0, horizon(model), _POINTS)
        without_data = None if overlaid else own.cumulative_hazard(times).to_numpy()
        for ax, at in zip(panels.axes, chosen, strict=True):
            if without_data is not None:
                ax.plot(times, without_data[:, at], linewidth=2, **style)
                continue
            check = check_hazard(model, at)
            shown = np.r_[_at_risk_span(model, at)[0], check.times]
            drawn = "steps-post" if model.transitions[at].hazard.jump_times().size else "default"
            ax.plot(shown, np.r_[0, check.model], linewidth=2, drawstyle=drawn, **style)
            ax.step(
                shown, np.r_[0, check.observed], where="post", linewidth=0.8, color=style["color"]
            )
    for ax, at in zip(panels.axes, chosen, strict=True):
        label_axes(ax, fit.transitions[at], _clock(results_of(fit).first, at), "Cumulative hazard")
        ax.set(xlim=(0, None), ylim=(0, None))
    return panels.finish(handles)


def details(fit: Fit, transition: str, axes: GivenAxes = None) -> Figure:
    """The estimator's own figure for a transition, of one group's model.

    Parameters
    ----------
    fit
        From `msengine.fit` or `msengine.load`.
    axes
        Matplotlib axes to draw on. By default a new figure is made.
    transition
        Its name.

    Returns
    -------
    Figure

    Examples
    --------
    >>> import msengine as ms
    >>> import pandas as pd
    >>> data = pd.DataFrame({"time": range(1, 41), "died": 1, "x": [0, 1] * 20})
    >>> spec = {"data": {"layout": "survival", "time": "time", "event": "died"}, "states": ["a", "b"]}
    >>> model = {"estimator": "tv_cox", "formula": "x", "options": {"penalty": 1}}
    >>> fit = ms.fit(spec | {"transitions": {"a -> b": model}}, data)
    >>> len(ms.plots.details(fit, "a -> b").axes)
    1
    """
    if (figure := estimator_figure(fit, transition, axes)) is None:
        raise MsengineError(f"the estimator of '{transition}' has no figure of its own.")
    return figure


def has_figure(estimator: str | None) -> bool:
    offer = registry().offers["estimator"].get(estimator or "")
    return offer is not None and type(offer.item).plot is not Estimator.plot


def estimator_figure(fit: Fit, transition: str, axes: GivenAxes = None) -> Figure | None:
    fitted = fit[transition]
    if not has_figure(fitted.estimator):
        return None
    estimator = registry().find("estimator", str(fitted.estimator))
    panels = Panels(1, axes, height=2.9, beside=2.9)
    return panels.finish() if estimator.plot(fitted.details, panels.axes[0]) else None
