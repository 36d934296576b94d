"""Tables of a trial's looks and boundaries, from the `looks` and `boundaries` datasets.

A column is left out where the dataset has nothing for it.
"""

import textwrap
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from msengine.plugin._wording import number
from msengine.report._summary import TextTable
from msengine.report._trial_words import TimeUnit, fixed, level, share
from msengine.trial.design._analyses import Analysis
from msengine.trial.design._design import TrialDesign
from msengine.trial.design._hypotheses import Hypothesis

# Cells by their column's heading, and a look's numbers by variable (NaN for any that is absent).
Row = dict[str, str]
Look = defaultdict[str, float]

_NAMES = ("Hypothesis", "Look")
_FRACTIONS = ("Events", "Information", "Spending time")
_BOUNDS = ("Critical z", "Nominal p", "Hazard ratio at bound", "Cumulative alpha")
_POWER, _ALONE, _FUTILITY = "Cumulative power", "Cumulative power alone", "Futility bound"
_OUTCOMES = ("Succeeds here", "Stops for futility", "Median estimated hazard ratio")
_LEAST_SHOWN_GAP = 0.005
_TERMINAL, _BETWEEN_COLUMNS = 100, 3


def look_tables(
    design: TrialDesign, looks: xr.Dataset, unit: TimeUnit, boundaries: xr.Dataset | None = None
) -> list[TextTable]:
    """For a terminal of 100 columns. Of the `boundaries`, only those at the highest alpha."""
    rows, time = _look_rows(design, looks, unit), unit.heading("Time")
    when = (time, "90% of trials", "Patients", *_FRACTIONS)
    tables = [
        _table("Looks", rows, when),
        _table(_bounds_title(design), rows, (*_BOUNDS, _POWER, _FUTILITY)),
    ]
    if any(row[name] for row in rows for name in _OUTCOMES[1:]):
        tables.append(_table("Outcomes by look", rows, _OUTCOMES))
    if boundaries is not None:
        highest = [row for _, levels in _level_rows(design, boundaries) for row in levels[-1]]
        heading = "Boundaries at the highest alpha that can be passed on"
        tables.append(_table(heading, highest, (*_BOUNDS, _ALONE)))
    return [narrowed(table) for table in tables]


def narrowed(table: TextTable) -> TextTable:
    """With its headings broken until it fits a terminal, which would break its names instead."""
    cells = [
        max((len(row[at]) for row in table.rows), default=0) for at in range(len(table.header))
    ]
    for most in (_TERMINAL, 16, 12, 1):
        lines = [
            textwrap.wrap(heading, max(width, most), break_long_words=False)
            for heading, width in zip(table.header, cells, strict=True)
        ]
        widths = [max([width, *map(len, own)]) for width, own in zip(cells, lines, strict=True)]
        if sum(widths) + _BETWEEN_COLUMNS * (len(widths) - 1) <= _TERMINAL:
            break
    return replace(table, header=["\n".join(own) for own in lines])


def protocol_table(design: TrialDesign, looks: xr.Dataset, unit: TimeUnit) -> TextTable:
    """For a page, which has room for all that a protocol gives of a look."""
    columns = (unit.heading("Time"), *_FRACTIONS, *_BOUNDS, _POWER, _FUTILITY)
    return _table(_bounds_title(design), _look_rows(design, looks, unit), columns)


def outcome_table(design: TrialDesign, looks: xr.Dataset, unit: TimeUnit) -> TextTable:
    columns = (unit.heading("Time"), "90% of trials", "Patients", *_OUTCOMES)
    return _table("Timing and outcome of each look", _look_rows(design, looks, unit), columns)


def level_tables(design: TrialDesign, boundaries: xr.Dataset) -> list[TextTable]:
    """One for each hypothesis that can gain alpha."""
    return [
        _table(
            f"{design.label(hypothesis)}: boundaries at each alpha",
            [row for rows in levels for row in rows],
            (*_BOUNDS, _ALONE),
            ("Alpha", "Look"),
        )
        for hypothesis, levels in _level_rows(design, boundaries)
    ]


def of_hypothesis(design: TrialDesign, table: xr.Dataset, hypothesis: Hypothesis) -> xr.Dataset:
    """With only the looks that it has."""
    looks = list(design.analyses.values())[hypothesis.analysis].looks
    place = {"arm": hypothesis.arm - 1, "endpoint": hypothesis.analysis, "look": slice(looks)}
    return table.isel(place, missing_dims="ignore")


def _bounds_title(design: TrialDesign) -> str:
    if design.hypotheses.weights.any():
        return "Boundaries at the initial alpha (the power counts any that is passed on)"
    if design.hypotheses.gates.any():
        return "Boundaries (the power needs the earlier hypotheses to be rejected too)"
    return "Boundaries"


def _table(
    title: str, rows: Sequence[Row], columns: Sequence[str], names: Sequence[str] = _NAMES
) -> TextTable:
    used = [column for column in columns if any(row[column] for row in rows)]
    header = [*names, *used]
    return TextTable(title, header, [[row[column] for column in header] for row in rows], len(used))


def _each_look(own: xr.Dataset) -> list[Look]:
    columns = {str(name): own[name].to_numpy() for name in own if own[name].dims == ("look",)}
    return [
        defaultdict(lambda: np.nan, {name: float(values[at]) for name, values in columns.items()})
        for at in range(own.sizes["look"])
    ]


def _look_rows(design: TrialDesign, looks: xr.Dataset, unit: TimeUnit) -> list[Row]:
    rows, analyses = [], list(design.analyses.values())
    gap = abs(looks["spending_time"] - looks["information"])
    differs = bool((gap >= _LEAST_SHOWN_GAP).any())
    for hypothesis in design.hypotheses.each:
        for at, look in enumerate(_each_look(of_hypothesis(design, looks, hypothesis))):
            early, late = number(look["time_p05"]), number(look["time_p95"])
            futility = _futility(analyses[hypothesis.analysis], at, look["futility_z"])
            rows.append(
                _bound_cells(design, hypothesis, at, look)
                | {
                    unit.heading("Time"): number(look["time"]),
                    "90% of trials": f"{early} to {late}" if early != late else "",
                    "Patients": _count(look["patients"]),
                    "Events": _count(look["events"]),
                    "Information": fixed(look["information"]),
                    "Spending time": fixed(look["spending_time"]) if differs else "",
                    _POWER: share(look["cumulative_power"]),
                    _FUTILITY: futility,
                    _OUTCOMES[0]: share(look["power"]),
                    _OUTCOMES[1]: share(look["futility"]) if futility else "",
                    _OUTCOMES[2]: fixed(look["hazard_ratio_median"]),
                }
            )
    return rows


def _level_rows(
    design: TrialDesign, boundaries: xr.Dataset
) -> Iterator[tuple[Hypothesis, list[list[Row]]]]:
    """For each hypothesis that can gain alpha: its rows at each level, ascending."""
    for hypothesis, initial in zip(design.hypotheses.each, design.hypotheses.alphas, strict=True):
        own = of_hypothesis(design, boundaries, hypothesis)
        alphas = own["alpha"].dropna("level").to_numpy()
        if alphas[-1] <= initial * (1 + 1e-9):
            continue
        levels = [
            [
                _bound_cells(design, hypothesis, at, look)
                | {"Alpha": "" if at else level(alpha, 4), _ALONE: share(look["cumulative_power"])}
                for at, look in enumerate(_each_look(own.isel(level=position)))
            ]
            for position, alpha in enumerate(alphas)
        ]
        yield hypothesis, levels


def _bound_cells(design: TrialDesign, hypothesis: Hypothesis, at: int, look: Look) -> Row:
    analysis = list(design.analyses.values())[hypothesis.analysis]
    cut = design.cuts[analysis.cuts[at]]
    can_succeed = np.isfinite(look["critical_z"])
    return {
        "Hypothesis": "" if at else design.label(hypothesis),
        "Look": f"{at + 1} ({cut.name})" if cut.is_named else str(at + 1),
        "Critical z": fixed(look["critical_z"]) if can_succeed else "none",
        "Nominal p": level(look["nominal_p"]) if can_succeed else "",
        "Hazard ratio at bound": fixed(look["hazard_ratio_at_bound"]),
        "Cumulative alpha": level(look["alpha_spent"], 4 if at == analysis.looks - 1 else 3),
    }


def _futility(analysis: Analysis, at: int, z: float) -> str:
    futility = analysis.spec.futility
    if futility and futility.hazard_ratio and at < analysis.looks - 1:
        return f"HR > {ratio:g}" if (ratio := futility.hazard_ratio[at]) else ""
    return f"z < {z:.3f}" if np.isfinite(z) else ""


def _count(mean: float) -> str:
    return "" if np.isnan(mean) else f"{mean:,.0f}"
