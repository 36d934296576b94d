"""A treatment effect that wanes: each subject's hazards move to those of a reference."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from msengine._errors import MsengineError
from msengine._text import label, listing, suggestion
from msengine._types import Floats
from msengine.estimate._results import Results
from msengine.hazards import Hazard
from msengine.history._arguments import read_time
from msengine.model._process import process_of
from msengine.model._profiles import read_later_values
from msengine.model._request import Request, Waning
from msengine.predict._process import Process, Transition, as_intensities

_STEPS = 12
_FORM = (
    "waning takes the keys from, until and to, as in {'from': 24, 'until': 60, 'to': 'control'} "
    "for a group, or with 'to': {'arm': 'control'} for a covariate."
)


def read_waning(results: Results, group: str | None, request: Request, given: Any) -> Waning:
    if not isinstance(given, Mapping) or set(given) != {"from", "until", "to"}:
        raise MsengineError(_FORM)
    start, end = (read_time(given[key], f"waning: '{key}'") for key in ("from", "until"))
    if end < start:
        raise MsengineError(f"waning: 'until' ({end:g}) cannot be before 'from' ({start:g}).")
    model, to = request.model, given["to"]
    if isinstance(to, Mapping):
        if not to:
            raise MsengineError(_FORM)
        values = read_later_values(to, model, "waning")
        periods = {time: profiles.changed(values) for time, profiles in request.periods.items()}
        affected = [at for at, design in enumerate(model.designs) if set(design.columns) & set(to)]
        return Waning(start, end, group, model, periods, tuple(affected))
    if None in results.models:
        raise MsengineError(
            f"waning to the group '{to}' needs the whole fit of a spec with `by`. For a covariate, "
            f"write 'to': {{'arm': {to!r}}}."
        )
    if (name := label(to)) not in results.models:
        hint = suggestion(name, [str(each) for each in results.models])
        raise MsengineError(f"waning: there is no group '{name}'. {hint}")
    reference = results.models[name]
    if lacking := set(reference.columns) - set(model.columns):
        raise MsengineError(f"waning: group '{group}' has no model of {listing(sorted(lacking))}.")
    affected = [at for at, fitted in enumerate(model.transitions) if fitted.estimator]
    return Waning(start, end, name, reference, request.periods, tuple(affected) * (name != group))


def process_for(request: Request) -> Process:
    """A hazard that wanes is two transitions along one edge, whose multipliers add up to 1."""
    both, waning = side_by_side(request), request.waning
    if waning is None:
        return both
    times, lost = _steps(waning)
    transitions, own = list(both.transitions), len(request.model.transitions)
    for extra, at in enumerate(waning.affected, own):
        transitions[at] = _scaled(transitions[at], times, 1 - lost)
        transitions[extra] = _scaled(transitions[extra], times, lost)
    return replace(both, transitions=tuple(transitions))


def side_by_side(request: Request) -> Process:
    """The model's transitions, then those of the reference that they wane to, all at full strength."""
    process = process_of(request.model, request.periods)
    if (waning := request.waning) is None:
        return process
    reference = process_of(waning.model, waning.periods).transitions
    added = tuple(reference[at] for at in waning.affected)
    return replace(process, transitions=process.transitions + added)


def hazards_side_by_side(
    request: Request, own: Iterable[Sequence[Hazard]], reference: Iterable[Sequence[Hazard]]
) -> Iterable[list[Hazard]]:
    """Per draw. Steps become intensities among their own model's rivals, before the two are mixed."""
    assert request.waning is not None
    transitions = process_of(request.model, request.periods).transitions
    for pair in zip(own, reference, strict=True):
        first, second = (
            as_intensities([replace(t, hazard=h) for t, h in zip(transitions, side, strict=True)])
            for side in pair
        )
        yield [t.hazard for t in (*first, *(second[at] for at in request.waning.affected))]


def _steps(waning: Waning) -> tuple[Floats, Floats]:
    """Times from 0, and the share of the effect that is lost after each."""
    times = np.r_[0.0, np.linspace(waning.start, waning.end, _STEPS + 1)]
    lost = np.r_[0.0, (np.arange(_STEPS) + 0.5) / _STEPS, 1.0]
    lasting = np.diff(times, append=np.inf) > 0
    return times[lasting], lost[lasting]


def _scaled(transition: Transition, times: Floats, ratios: Floats) -> Transition:
    own = np.array([period.start for period in transition.periods])
    periods = (
        replace(
            transition.periods[np.searchsorted(own, start, "right") - 1],
            start=float(start),
            ratio=float(ratios[np.searchsorted(times, start, "right") - 1]),
        )
        for start in np.union1d(own, times)
    )
    return replace(transition, periods=tuple(periods))
