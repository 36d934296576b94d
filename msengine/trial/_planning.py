"""Simulating variations of a design: grids of scenarios, and the search for a target power."""

import math
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from itertools import product
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from msengine._errors import MsengineError, MsengineWarning
from msengine._text import suggestion
from msengine.spec._arm import MOST_PATIENTS
from msengine.spec._section import as_plain, validate
from msengine.spec._trial import TrialSpec
from msengine.trial._arms import with_models
from msengine.trial._design import apportion, arm_sizes, make_design
from msengine.trial._result import Simulation
from msengine.trial._simulate import TrialInput, announced, open_spec

MOST_SCENARIOS = 1_000
_MOST_GROWTH = 64


def changed(spec: TrialSpec, changes: Mapping[tuple[str, ...], Any]) -> TrialSpec:
    """The spec with other values at these keys, checked again."""
    content = as_plain(spec)
    for path, value in changes.items():
        section = content
        for depth, key in enumerate(path[:-1]):
            if depth == 1 and key not in section and path[0] in ("arms", "analyses", "strata"):
                raise spec._source.error(
                    path[:2], f"there is none of this name. {suggestion(key, section)}"
                )
            if not isinstance(section := section.setdefault(key, {}), dict):
                raise spec._source.error(path[: depth + 1], "has no keys below it to vary.")
        section[path[-1]] = value
    varied = validate(TrialSpec, content, spec._source)
    varied._source = spec._source
    return with_models(varied)


def scenarios(
    spec: TrialInput,
    vary: Mapping[str, Sequence[Any]],
    replicates: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
) -> xr.Dataset:
    """Power over a grid. `vary` maps keys such as "arms.treated.hazard_ratio" to their values.

    Each key becomes a dimension. All scenarios share the seed, which steadies their differences.
    """
    for key, values in vary.items():
        if isinstance(values, str | Mapping) or not isinstance(values, Collection):
            raise MsengineError(f"vary: '{key}' takes a list of values, such as [{values!r}].")
    vary = {
        key: [v.item() if isinstance(v, np.generic) else v for v in values]
        for key, values in vary.items()
    }
    opened, sizes = open_spec(spec, replicates, seed), [len(values) for values in vary.values()]
    if not vary or not 1 <= math.prod(sizes) <= MOST_SCENARIOS:
        raise MsengineError(f"give lists of values that make 1 to {MOST_SCENARIOS:,} scenarios.")
    grid = [dict(zip(vary, values, strict=True)) for values in product(*vary.values())]
    specs = [
        changed(opened, {tuple(key.split(".")): value for key, value in point.items()})
        for point in grid
    ]
    designs, tables = [make_design(varied) for varied in specs], []
    for point, varied, design in zip(grid, specs, designs, strict=True):
        result = Simulation(varied, [design], workers, executor)
        for note in (note for note in result.notes if note.warning):
            warnings.warn(f"{point}: {note}", MsengineWarning, stacklevel=2)
        power = result.power_table.rename(estimate="power")[
            ["power", "standard_error", "decision_time"]
        ]
        tables.append(power.assign(power_any=result.power_any, power_all=result.power_all))
    joined = xr.concat(tables, "scenario", join="outer", data_vars="all")
    variables = {
        name: ((*vary, *item.dims[1:]), item.to_numpy().reshape(*sizes, *item.shape[1:]))
        for name, item in joined.data_vars.items()
    }
    labels = {
        key: [v if isinstance(v, int | float | str) else str(v) for v in values]
        for key, values in vary.items()
    }
    return xr.Dataset(variables, labels | dict(joined.coords))


@dataclass(frozen=True)
class SampleSize:
    """The fewest events or patients found to reach the target, and the design with that many.

    `standard_error` is the Monte Carlo error of `value`; `trace` lists every size tried.
    """

    value: int
    standard_error: float
    simulation: Simulation
    trace: pd.DataFrame


def sample_size(
    spec: TrialInput,
    power: float = 0.8,
    endpoint: str | None = None,
    vary: Literal["events", "patients", "both"] = "events",
    replicates: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
) -> SampleSize:
    """Search for the size at which an analysis (or "any", or "all") reaches a `power`.

    `events` scales the looks of that analysis, or of all; `patients` scales the arms and keeps the
    event counts; `both` scales arms and counts together, and gives patients. With several arms,
    the least powered one must reach the target.
    """
    opened = open_spec(spec, replicates, seed)
    names = list(opened.analyses)
    target = endpoint or (names[0] if len(names) == 1 else None)
    if target not in (*names, "any", "all"):
        raise MsengineError(
            f"say which power to reach with `endpoint`. {suggestion(target, [*names, 'any', 'all'])}"
        )
    if not 0 < power < 1 or vary not in ("events", "patients", "both"):
        raise MsengineError("power lies between 0 and 1, and `vary` is events, patients or both.")
    resize, first, bounds = _resizer(opened, str(target), vary)
    tried: dict[int, tuple[float, float]] = {}

    def run(size: int) -> Simulation:
        varied = resize(size)
        return Simulation(varied, [make_design(varied)], workers, executor)

    def power_at(size: int) -> float:
        result = run(size)
        table = (
            result.power_table.sel(endpoint=target)
            if target in names
            else result.overall.sel(rejected=target)
        )
        tried[size] = float(table["estimate"].min()), float(table["standard_error"].max())
        return tried[size][0]

    unit = "events" if vary == "events" else "patients"
    value = _search(power_at, power, first, bounds, unit)
    wider = {
        size: tried[size][0] if size in tried else power_at(size)
        for size in (max(int(0.85 * value), bounds[0]), min(int(1.15 * value) + 1, bounds[1]))
    }
    slope = np.ptp(list(wider.values())) / max(np.ptp(list(wider)), 1)
    trace = pd.DataFrame(
        [(size, *tried[size]) for size in sorted(tried)], columns=[unit, "power", "standard_error"]
    )
    return SampleSize(
        value, float(tried[value][1] / slope) if slope else np.inf, announced(run(value)), trace
    )


def _resizer(
    spec: TrialSpec, target: str, vary: str
) -> tuple[Callable[[int], TrialSpec], int, tuple[int, int]]:
    """How to make the spec of a size, the spec's own size, and the least and most that it can have."""
    sizes, counts = (
        arm_sizes(spec),
        {name: a.events for name, a in spec.analyses.items() if a.events},
    )
    if vary == "events" and target in spec.analyses:
        clock = spec.analyses[target].at or target
        counts = {name: events for name, events in counts.items() if name == clock}
    if vary == "events" and not counts:
        raise MsengineError(f"'{target}' is not timed by `events`. Vary the patients instead.")
    largest = max((events[-1] for events in counts.values()), default=0)
    first = largest if vary == "events" else sum(sizes)

    def resize(size: int) -> TrialSpec:
        changes: dict[tuple[str, ...], Any] = {}
        for name, events in counts.items() if vary != "patients" else ():
            changes["analyses", name, "events"] = [round(count * size / first) for count in events]
        if vary != "events" and spec.patients:
            changes["patients",] = size
        elif vary != "events":
            changes |= {
                ("arms", arm, "size"): int(n)
                for arm, n in zip(spec.arms, apportion(size, np.array(sizes)), strict=True)
            }
        return changed(spec, changes)

    # Looks must stay at least one event apart, and every arm and stratum must keep a patient.
    closest = min((min(np.diff([0, *events])) for events in counts.values()), default=first)
    least = 2 if vary == "patients" else math.ceil(first / closest) + 1
    if vary == "events":
        return resize, first, (min(least, first), sum(sizes))
    thinnest = min(sizes) * min((stratum.share for stratum in spec.strata.values()), default=1)
    least = max(least, math.ceil(2 * first / thinnest), largest * (vary == "patients"))
    return resize, first, (min(least, first), min(_MOST_GROWTH * first, MOST_PATIENTS))


def _search(
    power_at: Callable[[int], float], target: float, first: int, bounds: tuple[int, int], unit: str
) -> int:
    """Bracket the target by doubling, then close in: power is nearly a probit line in root size."""
    found, size = {first: power_at(first)}, first
    enough = found[first] >= target
    while (found[size] >= target) == enough:
        if size == bounds[not enough]:
            if enough:
                return size
            remedy = "Add patients" if unit == "events" else "Vary `both` patients and events"
            best = max(found, key=lambda tried: found[tried])
            raise MsengineError(
                f"a power of {target:g} is out of reach: the best is {found[best]:.3f}, "
                f"with {best:,} {unit}. "
                f"{remedy}, or assume a larger effect."
            )
        size = min(max(size // 2 if enough else 2 * size, bounds[0]), bounds[1])
        found[size] = power_at(size)
    low = max(tried for tried in found if found[tried] < target)
    high = min(tried for tried in found if found[tried] >= target)
    while high - low > max(1, high // 1000):
        below, wanted, above = ndtri(np.clip([found[low], target, found[high]], 1e-6, 1 - 1e-6))
        share = np.clip((wanted - below) / (above - below), 0.1, 0.9) if above > below else 0.5
        size = min(max(round((low**0.5 + share * (high**0.5 - low**0.5)) ** 2), low + 1), high - 1)
        found[size] = power_at(size)
        low, high = (low, size) if found[size] >= target else (size, high)
    return high
