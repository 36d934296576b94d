"""The comparison of a fit's groups, from their data alone."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from msengine.history._build import written_out
from msengine.model._fitted import Fit, results_of
from msengine.plugin._wording import format_interval, format_p, number
from msengine.report._summary import TextTable
from msengine.trial.analysis._tests import LogRank
from msengine.trial.design._analyses import LookTest
from msengine.trial.ongoing._comparisons import comparisons
from msengine.trial.ongoing._subjects import why_not_comparable

_USUAL_CONTROLS = ("control", "placebo", "obs", "observation", "standard", "soc", "reference")
_MOST_GROUPS = 30
_MOST_COPIES = 2_000_000


def arm_comparisons(fit: Fit) -> pd.DataFrame | None:
    """None where there are no groups or no data, or the tests would be wrong for them."""
    results = results_of(fit)
    if not (fit.endpoints and results.first.cohort and 1 < len(fit.groups) <= _MOST_GROUPS):
        return None
    subjects = sum(own.weights[own.first_row].sum() for own in results.cohorts.values())
    if subjects > _MOST_COPIES or why_not_comparable(fit.spec, results.cohorts):
        return None
    if "arms" not in results.cache:
        cohorts = {str(group): written_out(own) for group, own in results.cohorts.items()}
        test = LookTest(LogRank(), LogRank.Options())
        results.cache["arms"] = comparisons(cohorts, results.first.endpoints, _control(fit), test)
    return results.cache["arms"]


def _control(fit: Fit) -> str:
    usual = (group for group in fit.groups if group.casefold() in _USUAL_CONTROLS)
    return fit.spec.control or next(usual, fit.groups[0])


def arm_tables(fit: Fit) -> list[TextTable]:
    if (table := arm_comparisons(fit)) is None:
        return []
    control, tests, differences = _control(fit), [], []
    control = f"{fit.spec.by} {control}" if control[:1].isdigit() else control
    for row in table.to_dict("records"):
        names, p = [row["group"], row["endpoint"]], 2 * min(row["p_value"], 1 - row["p_value"])
        ratio = format_interval(row["hazard_ratio"], row["lower"], row["upper"])
        medians = [_cell(row, key) for key in ("median", "control_median")]
        tests.append([*names, *medians, ratio, format_p(p).removeprefix("p ").removeprefix("= ")])
        if not np.isnan(row["rmst_difference"]):
            cells = [_cell(row, key) for key in ("rmst_difference", "milestone_difference")]
            differences.append([*names, number(row["horizon"]), *cells])
    return [
        TextTable(
            f"Against {control}, from the data alone (95% CI; two-sided log-rank test{_reading(fit)})",
            ["Group", "Endpoint", "Median", f"Median of {control}", "Hazard ratio", "p"],
            tests,
            4,
        ),
        TextTable(
            f"Differences from {control}, by Kaplan-Meier (95% CI)",
            ["Group", "Endpoint", "Time", "Mean up to then", "Share without the event then"],
            differences,
            3,
        ),
    ]


def _reading(fit: Fit) -> str:
    """Where the fit's histories are not the record, which `compare_arms` tests."""
    keys = (fit.spec.data.model_extra if fit.spec.data else None) or {}
    carried = any(note.rule == "unknown_state" for note in fit.notes)
    if carried and keys.get("unknown_state") == "carry_forward":
        return "; censored PFS carried forward"
    return "; each event at the end of its rounding step" if keys.get("rounded") else ""


def _cell(row: Mapping[Any, Any], key: str) -> str:
    if np.isnan(row[key]):
        return ""
    text = format_interval(row[key], row[f"{key}_lower"], row[f"{key}_upper"])
    return text.replace("inf", "not reached")
