"""Small tables of text that sum up a fit, for the terminal and for pages."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from msengine._text import counted, listing
from msengine.estimate._model import TransitionFit
from msengine.history._cohort import Cohort
from msengine.history._event_free import EventFree
from msengine.model._fitted import Fit, results_of
from msengine.model._visit_checks import as_seen
from msengine.plugin._registry import registry
from msengine.plugin._wording import format_interval, number
from msengine.report._bands import has_bands, with_bands
from msengine.report._csv import long_table
from msengine.report._grid import round_steps, table_times
from msengine.report._recurrent import mean_counts, observed_mean, recurrences, shown_times

MOST_COEFFICIENTS_SHOWN = 60
_MOST_EVENT_NUMBERS = 8


@dataclass(frozen=True)
class TextTable:
    """The last `numeric` columns hold numbers."""

    title: str
    header: list[str]
    rows: list[list[str]]
    numeric: int = 0


def grouped(
    title: str, header: list[str], rows: Iterable[tuple[object, list[str]]], numeric: int = 0
) -> TextTable:
    """A table with a first column for the group, unless the groups are None."""
    rows = list(rows)
    if all(group is None for group, _ in rows):
        return TextTable(title, header, [cells for _, cells in rows], numeric)
    return TextTable(title, ["Group", *header], [[str(g), *cells] for g, cells in rows], numeric)


def data_table(cohorts: Mapping[str | None, Cohort]) -> TextTable:
    rows = []
    for group, cohort in cohorts.items():
        graph, stays = cohort.graph, cohort.rows
        for name, (origin, _), events in zip(
            graph.transitions, graph.edges, cohort.events(), strict=True
        ):
            here = stays.origin == origin
            subjects, exposure = (
                np.unique(stays.subject[here]).size,
                (stays.stop - stays.start)[here].sum(),
            )
            rows.append((group, [name, f"{subjects:,}", f"{events:,}", number(exposure, 4)]))
    header = ["Transition", "At risk", "Events", "Time at risk"]
    title = counted(sum(cohort.size for cohort in cohorts.values()), "subject")
    title += ", as recorded at visits" * any(c.visits is not None for c in cohorts.values())
    return grouped(title, header, rows, 3)


def transition_table(fit: Fit) -> TextTable:
    rows = [
        (
            group,
            [
                t.name,
                t.estimator or "typed",
                "" if t.events is None else f"{t.events:,}",
                _fitted_with(t, model.transitions)
                or _findings(t, has_own_aic=model.loglik is None),
            ],
        )
        for group, model in results_of(fit).models.items()
        for t in model.transitions
    ]
    events = "Events (estimated)" if results_of(fit).first.at_visits else "Events"
    return grouped("Transitions", ["Transition", "Estimator", events, "Details"], rows)


def likelihood_table(fit: Fit) -> TextTable:
    """Visits tie the transitions together, so there is one likelihood for them all."""
    rows = [
        (group, [f"{size:,}", f"{model.loglik:.2f}", f"{2 * size - 2 * model.loglik:.2f}"])
        for group, model in results_of(fit).models.items()
        if model.loglik is not None and (size := model.parameters) is not None
    ]
    return grouped("The whole model", ["Parameters", "Log-likelihood", "AIC"], rows, 3)


def as_seen_table(fit: Fit, endpoints: list[str]) -> TextTable:
    rows, medians = [], fit.quantile(0.5).isel(probability=0)
    for group, model in results_of(fit).models.items():
        seen, own = as_seen(results_of(fit), group), medians.sel(group=group) if group else medians
        for name in endpoints:
            curves = (EventFree(c, model.endpoints[name]) for c in (seen.expected, seen.observed))
            values = [
                own.sel(endpoint=name).item(),
                *(c.times[c.survival <= 0.5 + 1e-12].min(initial=np.inf) for c in curves),
            ]
            rows.append((group, [name, *(number(v).replace("inf", "not reached") for v in values)]))
    header = ["Endpoint", "The disease", "Model as seen", "Kaplan-Meier"]
    return grouped("Medians of the disease and as seen", header, rows, 3)


def _fitted_with(transition: TransitionFit, every: Iterable[TransitionFit]) -> str:
    """Transitions that were fitted together share one line of findings."""
    if not _in_its_own_words(transition):
        return ""
    same = (t for t in every if t.events and t.details.identical(transition.details))
    first = next(same, transition)
    return "" if first is transition else f"fitted with {first.name}"


def _findings(transition: TransitionFit, has_own_aic: bool) -> str:
    details, parts = transition.details, ["clock reset"] * (transition.clock == "reset")
    shown = {"aic": "AIC"} if has_own_aic else {}
    if line := _in_its_own_words(transition):
        parts.append(line)
    else:
        shown = {"shape": "shape", "lag": "lag", "p_value": "p"} | shown
        if "change_points" in details:
            points = [number(point) for point in details["change_points"].to_numpy().ravel()]
            parts.append(f"changes at {' and '.join(points)}" if points else "no change point")
    if "tail_events" in details:
        start, events = number(float(details["tail_from"]), 4), int(details["tail_events"])
        parts.append(f"a tail from {start}, on {counted(events, 'event')}")
    for name, words in shown.items():
        if name in details and details[name].ndim == 0 and np.isfinite(details[name]):
            parts.append(f"{words} {number(float(details[name]), 5 if name == 'aic' else 3)}")
    return "; ".join(parts)


def _in_its_own_words(transition: TransitionFit) -> str:
    """The estimator's plugin may be gone since the model was saved."""
    offer = registry().offers["estimator"].get(transition.estimator or "")
    return str(offer.item.describe(transition.details)) if offer and transition.events else ""


def coefficient_table(fit: Fit) -> TextTable:
    """All but those of `event_number_table`."""
    table = fit.coefficients()
    table = table[~_is_by_event(fit, table)]
    table = table[(table["estimate"] != 0) | (table["lower"] < table["upper"])]
    rows = [
        (row.get("group"), [row["transition"], row["term"], *_effect(row), _p(row["p_value"])])
        for row in table.head(MOST_COEFFICIENTS_SHOWN).to_dict("records")
    ]
    title = "Coefficients" + (f" (first {len(rows)} of {len(table):,})" * (len(rows) < len(table)))
    return grouped(title, ["Transition", "Term", "Scale", "Estimate (95% CI)", "p"], rows, 2)


def term_table(fit: Fit) -> TextTable:
    """Left out where it would only repeat the coefficients' p-values."""
    effects, drifts = fit.term_tests(), fit.proportionality_test()
    if drifts.empty and not (effects["df"] > 1).any():
        return TextTable("", [], [])
    cells: dict[tuple[str | None, str, str], list[str]] = {}
    for column, table in ((2, drifts), (1, effects)):
        for row in table.to_dict("records"):
            key = row.get("group"), row["transition"], row["term"]
            cells.setdefault(key, [str(row["df"]), "", ""])[column] = _p(row["p_value"])
    width, listed = 2 + (not drifts.empty), list(cells.items())[:MOST_COEFFICIENTS_SHOWN]
    rows = [(group, [name, term, *own[:width]]) for (group, name, term), own in listed]
    header = ["Transition", "Term", "df", "No effect: p", "Proportional hazards: p"][: 2 + width]
    title = "Tests of whole terms" + f" (first {len(rows)} of {len(cells):,})" * (
        len(rows) < len(cells)
    )
    return grouped(title, header, rows, width)


def _effect(row: Mapping[Any, Any]) -> tuple[str, str]:
    """A coefficient's scale, and its value with the interval: as a ratio if it is the log of one."""
    if np.isnan(row["ratio"]):
        return row["scale"], format_interval(row["estimate"], row["lower"], row["upper"])
    return row["scale"][4:], format_interval(row["ratio"], row["ratio_lower"], row["ratio_upper"])


def _p(p_value: float) -> str:
    return "<0.001" if p_value < 0.001 else number(p_value, 2)


def _is_by_event(fit: Fit, table: pd.DataFrame) -> np.ndarray:
    """The effects on recurrences, unless a transition has several of one name."""
    effects = np.array([scale.endswith(("ratio", "difference")) for scale in table["scale"]], bool)
    keys = [key for key in ("group", "transition", "term", "scale") if key in table]
    named = table["transition"].isin(list(recurrences(fit))) & ~table.duplicated(keys, keep=False)
    return effects & named.to_numpy(bool)


def event_number_table(fit: Fit) -> TextTable:
    """The effects on recurrent events, with the estimator's tests of constancy if it has any."""
    table, numbers = fit.coefficients(), recurrences(fit)
    cells: dict[tuple[str | None, str, str], dict[str, str]] = {}
    for row in table[_is_by_event(fit, table)].to_dict("records"):
        scale, shown = _effect(row)
        cells.setdefault((row.get("group"), row["term"], scale), {})[row["transition"]] = shown
    if not cells:
        return TextTable("", [], [])
    moves, scales = list(numbers)[:_MOST_EVENT_NUMBERS], {scale for *_, scale in cells}
    listed = list(cells.items())[:MOST_COEFFICIENTS_SHOWN]
    tests = [_p(_constancy(fit, group, term, list(own))) for (group, term, _), own in listed]
    rows = [
        (
            group,
            [term + f", {scale}" * (len(scales) > 1)]
            + [own.get(move, "").replace(" (", "\n(") for move in moves]
            + [test] * any(tests),
        )
        for ((group, term, scale), own), test in zip(listed, tests, strict=True)
    ]
    title = (
        f"{min(scales).capitalize() if len(scales) == 1 else 'Effect'}s by event number (95% CI)"
    )
    if len(moves) < len(numbers) or len(rows) < len(cells):
        title += f": {len(rows)} of {len(cells):,} terms, {len(moves)} of {len(numbers)} events"
    header = ["Term", *(f"Event {numbers[move]}" for move in moves), *["Constant: p"] * any(tests)]
    return grouped(title, header, rows, len(header) - 1)


def _constancy(fit: Fit, group: str | None, term: str, moves: list[str]) -> float:
    """The p-value of a constant effect, if one fit gave the term's effects on all these moves."""
    first, *others = (
        t.details for t in results_of(fit).models[group].transitions if t.name in moves
    )
    if "constancy_p_value" not in first or first.sizes.get("event") != 1 + len(others):
        return np.nan
    return float(first["constancy_p_value"].to_series().get(term, np.nan))


def mean_count_table(fit: Fit) -> TextTable:
    if not (numbers := recurrences(fit)):
        return TextTable("", [], [])
    rows, times = [], shown_times(fit)
    for group, curve in mean_counts(fit).items():
        values = [curve[k].sel(time=times) for k in ("estimate", "lower", "upper") if k in curve]
        shown = [format_interval(*own).replace(" (", "\n(") for own in np.transpose(values)]
        rows.append((group, ["Model" + " (95% CI)" * ("lower" in curve), *shown]))
        if cohort := results_of(fit).models[group].cohort:
            rows.append((group, ["The data alone", *map(number, observed_mean(cohort, times))]))
    title = f"Mean number of events (up to {max(numbers.values())} each), by time"
    title += f"; the model is for {whom}" if (whom := held_constant(fit)) else ""
    return grouped(title, ["From", *(number(time, 4) for time in times)], rows, times.size)


def comparison_table(table: pd.DataFrame) -> TextTable:
    rows = []
    for row in table.to_dict("records"):
        figures = [
            "" if np.isnan(row[key]) else f"{row[key]:.1f}"
            for key in ("loglik", "aic", "delta_aic", "bic")
        ]
        cells = [
            row["transition"],
            row["estimator"],
            row["problem"],
            number(row["parameters"]),
            *figures,
        ]
        rows.append((row.get("group"), [*cells, number(row["distance"], 2)]))
    header = [
        "Transition",
        "Estimator",
        "Problem",
        "Parameters",
        "Log-likelihood",
        "AIC",
        "Above best",
        "BIC",
        "Distance",
    ]
    return grouped("Candidates, best first", header, rows, 6)


def held_constant(fit: Fit) -> str:
    """Whom the default curves describe, where that is not the cohort."""
    changing = dict.fromkeys(
        column for model in results_of(fit).models.values() for column in model.changing
    )
    return f"subjects who keep {listing(changing, 4)} as at entry" if changing else ""


def endpoint_table(fit: Fit) -> TextTable:
    """Each endpoint (each state, if there is none) at a few round times."""
    times = table_times(fit)
    if times.size > 6:
        times = round_steps(float(times.max()), 6)[1:]
    name = "endpoint" if fit.endpoints else "state"
    curves = fit.survival(times) if fit.endpoints else fit.occupation(times)
    rows = [
        (group, [str(label), *(f"{value:.3f}" for value in own.sel({name: label}).to_numpy())])
        for group in fit.groups or [None]
        for own in [curves.sel(group=group) if group else curves]
        for label in own[name].to_numpy()
    ]
    title = "Probability without the event, by time" if fit.endpoints else "Probability, by time"
    title += f", for {whom}" if (whom := held_constant(fit)) else ""
    return grouped(title, [name.title(), *(number(time, 4) for time in times)], rows, times.size)


def summaries(fit: Fit) -> pd.DataFrame:
    """Each endpoint's median, and its restricted mean up to the last of the tables' times."""
    if "summaries" not in (cache := results_of(fit).cache):
        end = float(table_times(fit).max())
        medians = with_bands(fit, "quantile", 0.5).isel(probability=0, drop=True)
        means = with_bands(fit, "restricted_mean", end).isel(time=0, drop=True)
        parts = (
            long_table(medians).assign(statistic="median", horizon=np.nan),
            long_table(means).assign(statistic="restricted_mean", horizon=end),
        )
        table = pd.concat(parts, ignore_index=True)
        order = ["group", "endpoint", "statistic", "horizon", "estimate", "lower", "upper"]
        cache["summaries"] = table[[column for column in order if column in table]]
    return cache["summaries"]


def summary_table(fit: Fit) -> TextTable:
    if not fit.endpoints:
        return TextTable("", [], [])
    records, rows = summaries(fit).to_dict("records"), []
    for pair in zip(records[: len(records) // 2], records[len(records) // 2 :], strict=True):
        median, mean = (
            format_interval(row["estimate"], row.get("lower", np.nan), row.get("upper", np.nan))
            for row in pair
        )
        group = pair[0].get("group")
        if (results_of(fit).models[group].follow_up or np.inf) < pair[0]["estimate"] < np.inf:
            median = f"extrapolated: {median}"
        rows.append((group, [pair[0]["endpoint"], median.replace("inf", "not reached"), mean]))
    header = ["Endpoint", "Median", f"Mean up to {number(records[-1]['horizon'], 4)}"]
    title = "Medians and restricted means" + " (95% CI)" * has_bands(fit)
    title += f", for {whom}" if (whom := held_constant(fit)) else ""
    return grouped(title, header, rows, 2)


def fit_tables(fit: Fit) -> list[TextTable]:
    """What the terminal shows of a fit."""
    tables = [transition_table, likelihood_table, event_number_table, coefficient_table]
    tables += [term_table, mean_count_table, endpoint_table, summary_table]
    return [table(fit) for table in tables]
