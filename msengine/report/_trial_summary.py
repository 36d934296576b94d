"""Small tables of text that sum up a trial simulation, for the terminal and for pages."""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import xarray as xr

from msengine.plugin._wording import number
from msengine.report._summary import TextTable
from msengine.report._trial_effects import Assumptions
from msengine.report._trial_looks import look_tables, narrowed, of_hypothesis
from msengine.report._trial_words import TimeUnit, share, subgroup_name
from msengine.trial.design._analyses import Population
from msengine.trial.running._result import Simulation, run_of

# The terminal, the page and the figures all need the same solved curves.
_ASSUMED: WeakKeyDictionary[Simulation, Assumptions] = WeakKeyDictionary()


def assumptions_of(result: Simulation) -> Assumptions:
    if result not in _ASSUMED:
        run, length = run_of(result), float(result.looks["time_p95"].max())
        _ASSUMED[result] = Assumptions(run.design, run.ends, length, run.spec.seed)
    return _ASSUMED[result]


def terminal_tables(result: Simulation, null: Simulation | None) -> list[TextTable]:
    assumed, unit = assumptions_of(result), TimeUnit.of(result.spec)
    return [
        narrowed(arm_table(result, assumed, unit)),
        narrowed(effect_table(assumed, unit)),
        *look_tables(assumed.design, result.looks, unit, result.boundaries),
        narrowed(power_table(result, null, unit)),
    ]


def power_table(result: Simulation, null: Simulation | None, unit: TimeUnit) -> TextTable:
    design, rows = run_of(result).design, []
    runs, analyses = [result, null] if null else [result], list(design.analyses.values())
    for hypothesis in design.hypotheses.each:
        own = [of_hypothesis(design, run.power_table, hypothesis) for run in runs]
        tests = dict.fromkeys(test.method.name for test in analyses[hypothesis.analysis].tests)
        decided = number(own[0]["decision_time"].item())
        rows.append([design.label(hypothesis), ", ".join(tests), decided, *map(_with_error, own)])
    for which in ("any", "all") if len(rows) > 1 else ():
        overall = (run.overall.sel(rejected=which) for run in runs)
        rows.append([which.title(), "", "", *map(_with_error, overall)])
    header = ["Hypothesis", "Test", unit.heading("Mean time to decision"), "Power"]
    if null:
        header.append("Type I error" + " without margins" * any(a.spec.margin for a in analyses))
    title = f"Power in {result.spec.replicates:,} simulated trials (Monte Carlo error)"
    return TextTable(title, header, rows, len(header) - 2)


def _with_error(own: xr.Dataset) -> str:
    return share(own["estimate"].item(), own["standard_error"].item())


def arm_table(result: Simulation, assumed: Assumptions, unit: TimeUnit) -> TextTable:
    """What each arm's hazards imply within the length of the trial, also in analysed subgroups."""
    design, end = assumed.design, number(assumed.length)
    header = ["Arm", *["Stratum"] * (len(assumed.populations) > 1), "Patients"]
    names = len(header) - 1
    header += [
        f"Response rate ({name})" + f" by {end}" * assumed.still_rises(name)
        if name in assumed.responses
        else f"Median {name}"
        for name in design.endpoints
    ]
    whole = _whole_arm_columns(result, assumed)
    rows = []
    for strata in assumed.populations:
        subgroup = subgroup_name(design, strata)
        for arm, name in enumerate(design.arms):
            row = [name, subgroup or "all"][:names]
            row.append(f"{design.size_of(Population((arm,), strata)):,}")
            for endpoint in design.endpoints:
                if endpoint in assumed.responses:
                    row.append(share(assumed.rate(arm, strata, endpoint)))
                else:
                    median = assumed.median(arm, strata, endpoint)
                    row.append(number(median) if median < np.inf else f"over {end}")
            rows.append(row + ["" if subgroup else cells[arm] for cells in whole.values()])
    title = f"Arms (times in {unit.name})" if unit.name else "Arms"
    return TextTable(title, [*header, *whole], rows, len(header) + len(whole) - names)


def _whole_arm_columns(result: Simulation, assumed: Assumptions) -> dict[str, list[str]]:
    design, end, columns = assumed.design, assumed.length, {}
    lost = {cell.arm: cell.dropout for cell in design.cells}
    if any(lost.values()):
        shares = [f"{-np.expm1(-rate * end):.1%}" for rate in lost.values()]
        columns[f"Dropout by {number(end)}"] = shares
    timed = [name for name in design.endpoints if name not in assumed.responses]
    if len(timed) > 1:
        # A fitted model says nothing of the far tail, on which a correlation would depend.
        fitted = any(arm.model is not None for arm in result.spec.arms.values())
        found = None if fitted else result.correlation(timed[0], timed[1])
        if found is None or found["estimate"].isnull().any():
            found = result.correlation(timed[0], timed[1], end)
        until = f" up to {number(end)}" if np.isfinite(found.attrs["horizon"]) else ""
        columns[f"Correlation of {timed[0]} and {timed[1]}{until}"] = [
            "" if np.isnan(value) else f"{value:.2f}" for value in found["estimate"].to_numpy()
        ]
    return columns


def effect_table(assumed: Assumptions, unit: TimeUnit) -> TextTable:
    """Each analysis's true effect, then those of the endpoints that none tests."""
    design, effects = assumed.design, assumed.effects
    names = {
        "Arm": [design.arms[each.arm] for each in effects],
        "Analysis": [each.analysis or f"{each.endpoint} (not tested)" for each in effects],
    }
    if len(assumed.populations) > 1:
        names["Stratum"] = [subgroup_name(design, each.strata) or "all" for each in effects]
    numbers = {unit.heading("Data cut at"): [number(each.end) for each in effects]}
    if not all(each.rates for each in effects):
        numbers["Average hazard ratio"] = [
            "" if np.isnan(each.ratio) else f"{each.ratio:.3f}" for each in effects
        ]
    if any(each.rates for each in effects):
        numbers["Response rates"] = [
            f"{share(each.rates[1])} against {share(each.rates[0])}" if each.rates else ""
            for each in effects
        ]
    columns = names | numbers
    rows = [list(row) for row in zip(*columns.values(), strict=True)]
    return TextTable(f"True effects against {design.arms[0]}", list(columns), rows, len(numbers))


def frame_table(title: str, table: Any) -> TextTable:
    """Any small data frame."""
    rows = [
        [number(v, 4) if isinstance(v, float) else str(v) for v in row]
        for row in table.astype(object).to_numpy()
    ]
    numeric = next(
        (at for at, kind in enumerate(table.dtypes[::-1]) if kind.kind not in "fi"), table.shape[1]
    )
    return TextTable(title, [str(name).replace("_", " ") for name in table.columns], rows, numeric)
