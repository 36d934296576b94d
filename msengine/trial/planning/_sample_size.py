"""The search for the events or patients that reach a target power."""

import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cache
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy.special import ndtri

from msengine._errors import MsengineError, MsengineWarning
from msengine._text import listing, suggestion
from msengine.spec._arm import MOST_PATIENTS
from msengine.spec._trial import TrialSpec
from msengine.trial.design._cells import apportion, arm_sizes
from msengine.trial.design._design import make_design
from msengine.trial.planning._scenarios import changed
from msengine.trial.running._result import Simulation
from msengine.trial.running._run import run_design
from msengine.trial.running._simulate import TrialInput, open_spec, with_warnings

_MOST_GROWTH = 64
_SWEEP = 16
_LOOSE = 0.1


@dataclass(frozen=True)
class SampleSize:
    """The result of `msengine.sample_size`.

    Attributes
    ----------
    value
        The fewest events or patients found to reach the target.
    unit
        What `value` counts, such as "patients" or "PFS events".
    standard_error
        The Monte Carlo error of `value`.
    simulation
        The design with that many.
    trace
        A row for each size tried: `events` or `patients`, `power` and `standard_error`.

    Examples
    --------
    >>> import msengine as ms
    >>> control = {"medians": {"pfs": 8, "os": 20, "progression_share": 0.9}}
    >>> arms = {"control": control, "new": {"like": "control", "hazard_ratio": 0.7}}
    >>> trial = {"arms": arms, "patients": 400, "analyses": {"PFS": {"events": 250}}}
    >>> list(ms.sample_size(trial, replicates=200).trace)
    ['events', 'power', 'standard_error']
    """

    value: int
    unit: str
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
    """Search for the number of events or patients that reaches a power.

    Every size is simulated with one seed. With several arms, the least powered must reach the target.

    Parameters
    ----------
    spec
        The path of a YAML trial spec, a dict with the same keys, or a `TrialSpec`.
    power
        The target, between 0 and 1.
    endpoint
        The analysis whose power counts, or "any" or "all". Needed where there are several.
    vary
        "events" scales the looks of that analysis, or of all. "patients" scales the arms and keeps
        the event counts. "both" scales arms and counts together, and gives patients.
    replicates, seed
        In place of the spec's.
    workers, executor
        A number of threads (by default every core), or a `concurrent.futures` executor or Dask
        client. The result does not depend on them.

    Returns
    -------
    SampleSize
        The smallest size found, and the simulation of that design.

    Raises
    ------
    MsengineError
        If no size reaches the power, or the least one does.

    Examples
    --------
    >>> import msengine as ms
    >>> control = {"medians": {"pfs": 8, "os": 20, "progression_share": 0.9}}
    >>> arms = {"control": control, "new": {"like": "control", "hazard_ratio": 0.7}}
    >>> trial = {"arms": arms, "patients": 400, "analyses": {"PFS": {"events": 250}}}
    >>> found = ms.sample_size(trial, power=0.8, replicates=2000)
    >>> round(found.value / 50) * 50, found.unit
    (250, 'PFS events')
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
    resize, first, bounds, driver = _resizer(opened, str(target), vary)
    tried: dict[int, tuple[float, float]] = {}

    def run(size: int) -> Simulation:
        varied = resize(size)
        return Simulation(run_design(varied, make_design(varied), workers, executor))

    @cache
    def power_at(size: int) -> float:
        result = run(size)
        table = (
            result.power_table.sel(endpoint=target)
            if target in names
            else result.overall.sel(rejected=target)
        )
        tried[size] = float(table["estimate"].min()), float(table["standard_error"].max())
        return tried[size][0]

    unit = f"{opened.analyses[driver].endpoint or driver} events" if driver else "patients"
    value = _search(power_at, power, first, bounds)
    if value is None:
        raise MsengineError(_not_found(opened, str(target), vary, power, tried, unit))
    wider = {
        size: power_at(size)
        for size in (max(int(0.85 * value), bounds[0]), min(int(1.15 * value) + 1, bounds[1]))
    }
    slope = np.ptp(list(wider.values())) / max(np.ptp(list(wider)), 1)
    trace = pd.DataFrame(
        [(size, *tried[size]) for size in sorted(tried)],
        columns=["events" if driver else "patients", "power", "standard_error"],
    )
    error = float(tried[value][1] / slope) if slope else np.inf
    found = SampleSize(value, unit, error, with_warnings(run(value)), trace)
    for text in _search_warnings(found, driver):
        warnings.warn(text, MsengineWarning, stacklevel=2)
    return found


def _search_warnings(found: SampleSize, driver: str | None) -> Iterator[str]:
    if found.standard_error > _LOOSE * found.value:
        yield (
            f"power hardly changes near {found.value:,} {found.unit}, so that number is very "
            "uncertain. Vary something else, or use more replicates."
        )
    if driver:
        events = float(found.simulation.looks["events"].sel(endpoint=driver).max())
        if abs(events / found.value - 1) > 0.02:
            yield (
                f"with a count of {found.value:,}, the last look has {events:,.0f} {found.unit} on "
                "average: other rules time it too. The power rests on that number."
            )


def _not_found(
    spec: TrialSpec,
    target: str,
    vary: str,
    power: float,
    tried: Mapping[int, tuple[float, float]],
    unit: str,
) -> str:
    names = list(spec.analyses)
    aims = [spec.analyses[spec.analyses[n].at or n] for n in names if target in (n, "any", "all")]
    if (least := tried[min(tried)][0]) >= power:
        cause = "The effect is too large to size a trial by"
        if vary == "patients" and any(aim.events for aim in aims):
            cause = "The event counts set the power: vary `events` or `both`"
        elif vary == "events" and any(aim.times or aim.min_follow_up is not None for aim in aims):
            cause = "`times` or `min_follow_up` sets the power: vary `patients`, or remove that key"
        return f"the power is {least:.3f} even with the fewest {unit}, {min(tried):,}. {cause}."
    remedies = ["add patients"] if vary == "events" else []
    if vary == "patients" and any(aim.events for aim in aims):
        remedies.append("vary `both` patients and events")
    if any(aim.max_time or not aim.events for aim in aims):
        remedies.append("analyse later")
    if spec.multiplicity == "hierarchy" and target in names[1:]:
        remedies.append(f"raise the power of {listing(names[: names.index(target)])} above it")
    best = max(tried, key=lambda size: tried[size][0])
    advice = ", or ".join([*remedies, "assume a larger effect"])
    return (
        f"a power of {power:g} is out of reach: the best found is {tried[best][0]:.3f}, "
        f"with {best:,} {unit}. {advice[0].upper()}{advice[1:]}."
    )


def _resizer(
    spec: TrialSpec, target: str, vary: str
) -> tuple[Callable[[int], TrialSpec], int, tuple[int, int], str | None]:
    """How to make the spec of a size, the spec's own size, the least and most that it can have, and
    the analysis whose events it counts, if it counts events."""
    sizes, counts = (
        arm_sizes(spec),
        {name: a.events for name, a in spec.analyses.items() if a.events},
    )
    if vary == "events" and target in spec.analyses:
        driver = spec.analyses[target].at or target
        counts = {name: events for name, events in counts.items() if name == driver}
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
        counted = max(counts, key=lambda name: counts[name][-1])
        return resize, first, (min(least, first), sum(sizes)), counted
    thinnest = min(sizes) * min((stratum.share for stratum in spec.strata.values()), default=1)
    least = max(least, math.ceil(2 * first / thinnest), largest * (vary == "patients"))
    return resize, first, (min(least, first), min(_MOST_GROWTH * first, MOST_PATIENTS)), None


def _search(
    power_at: Callable[[int], float], target: float, first: int, bounds: tuple[int, int]
) -> int | None:
    """Bracket the target by doubling, then close in: power is nearly a probit line in root size.

    None where no size within the bounds reaches the target, or even the least one does.
    """
    found, size = {first: power_at(first)}, first
    enough = found[first] >= target
    limit = bounds[0] if enough else bounds[1]
    while (found[size] >= target) == enough and size != limit:
        size = min(max(size // 2 if enough else 2 * size, bounds[0]), bounds[1])
        found[size] = power_at(size)
    if max(found.values()) < target:
        # An effect that wanes has its best power part of the way, where doubling may have missed it.
        best = max(found, key=lambda tried: found[tried])
        sweep = np.geomspace(max(best // 8, bounds[0]), min(2 * best, bounds[1]), _SWEEP)
        found |= {size: power_at(size) for size in sorted({round(s) for s in sweep} - set(found))}
    reaching = [tried for tried in found if found[tried] >= target]
    if not reaching or (high := min(reaching)) == bounds[0]:
        return None
    if high == min(found):
        return _search(power_at, target, high, bounds)
    low = max(tried for tried in found if tried < high)
    while high - low > max(1, high // 1000):
        below, wanted, above = ndtri(np.clip([found[low], target, found[high]], 1e-6, 1 - 1e-6))
        share = np.clip((wanted - below) / (above - below), 0.1, 0.9) if above > below else 0.5
        size = min(max(round((low**0.5 + share * (high**0.5 - low**0.5)) ** 2), low + 1), high - 1)
        found[size] = power_at(size)
        low, high = (low, size) if found[size] >= target else (size, high)
    return high
