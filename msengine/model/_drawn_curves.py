"""A statistic under draws of the hazards: the exact estimate, plus how far each draw is from it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from msengine._errors import MsengineError
from msengine._types import Floats
from msengine.estimate._draws import (
    DRAWS,
    DRAWS_SOLVED_ALONE,
    drawn_hazards,
    drawn_model,
    generator,
    scattered,
)
from msengine.estimate._model import Model
from msengine.estimate._results import Results
from msengine.estimate._summarised import can_summarise, summarise
from msengine.hazards import Hazard
from msengine.model._background_apart import hazards_apart, process_apart
from msengine.model._beginnings import by_initial_state
from msengine.model._curves import endpoint_curves
from msengine.model._predictions import STATISTICS
from msengine.model._process import process_of
from msengine.model._request import Request
from msengine.model._waning import hazards_side_by_side, process_for, side_by_side
from msengine.predict._batch import Batch, is_batchable
from msengine.predict._scaled_batch import ScaledBatch

MOST_VALUES = 100_000_000
_FEW_STEPS = 95


def drawn_curves(
    results: Results,
    group: str | None,
    name: str,
    requests: Sequence[Request],
    estimates: Sequence[Floats],
) -> list[Floats]:
    """Per request, (draws, profile, time, column). All are under the same draws."""
    requests = _summarised(results, group, requests)
    statistic, found = STATISTICS[name], []
    # The batch takes the share who move at time 0 as given, though covariates' effects decide it.
    together = statistic.dimension != "transition" and requests[0].model.before_zero is None
    together &= all(
        is_batchable(process_apart(process_of(each.model, each.periods)).transitions)
        for each in requests
    )
    is_slow = requests[0].waning and any(t.clock == "reset" for t in requests[0].model.transitions)
    count = results.spec.draws or (DRAWS if together and not is_slow else DRAWS_SOLVED_ALONE)
    if count * sum(estimate.size for estimate in estimates) > MOST_VALUES:
        raise MsengineError(
            "intervals for so many profiles and times would not fit in memory. Ask for fewer at "
            "once, or set `draws` lower."
        )
    solver = _Solver(results, group, count)
    for request, estimate in zip(requests, estimates, strict=True):
        if not together:
            values = solver.one_by_one(request, name)
        elif name == "quantile":
            values = _quantiles(replace(request, solver=solver), estimate)
        else:
            values = statistic.compute(replace(request, solver=solver)).values
        values = values.reshape(count + 1, *estimate.shape)
        # A quantile that is not reached has no distance to add.
        known = np.isfinite(estimate) & np.isfinite(values[0])
        shift = np.subtract(estimate, values[0], out=np.zeros(estimate.shape), where=known)
        is_chance = name in ("occupation", "survival", "cumulative_incidence")
        least = 0 if request.state_values is None else -np.inf
        found.append(np.clip(values[1:] + shift, least, 1 if is_chance else None))
    return found


def _summarised(results: Results, group: str | None, requests: Sequence[Request]) -> list[Request]:
    model, first = results.models[group], requests[0]
    if first.model is model.risk_score_model:
        if (summary := model.summarised) is None or summary.population is None:
            raise MsengineError("this model file has no intervals for the mean. Give `covariates`.")
        return [
            replace(each, model=summary, periods={0.0: summary.population}) for each in requests
        ]
    if first.profiles.weights is None or not can_summarise(model):
        return list(requests)
    if first.waning:
        return _summarised_with_reference(requests)
    summary, versions = summarise(model, [p for each in requests for p in each.periods.values()])
    rest = iter(versions)
    return [
        replace(each, model=summary, periods={time: next(rest) for time in each.periods})
        for each in requests
    ]


def _summarised_with_reference(requests: Sequence[Request]) -> list[Request]:
    """The groups of like subjects must be the same under the hazards that theirs wane to."""
    model, wanings = requests[0].model, [each.waning for each in requests if each.waning]
    both = replace(model, transitions=model.transitions + wanings[0].model.transitions)
    parts = [*(each.periods for each in requests), *(each.periods for each in wanings)]
    summary, versions = summarise(both, [profiles for part in parts for profiles in part.values()])
    rest, size = iter(versions), len(model.transitions)
    periods = [{time: next(rest) for time in part} for part in parts]
    own = replace(summary, transitions=summary.transitions[:size])
    reference = replace(summary, transitions=summary.transitions[size:])
    return [
        replace(
            each,
            model=own,
            periods=periods[at],
            waning=replace(waning, model=reference, periods=periods[len(requests) + at]),
        )
        for at, (each, waning) in enumerate(zip(requests, wanings, strict=True))
    ]


@dataclass(frozen=True)
class _Solver:
    """Every answer begins with the one under the estimate itself, and then has `count` draws."""

    results: Results
    group: str | None
    count: int

    def __call__(self, request: Request, absorbing: Sequence[int], integrated: bool) -> Floats:
        mass, model = _first_states(request), request.model
        profiles, first = np.nonzero(mass)
        times, process = np.unique(request.times), process_apart(side_by_side(request))
        waning = request.waning if request.waning and request.waning.affected else None
        batch = (ScaledBatch if waning else Batch)(
            process, request.start, profiles, first, times, absorbing, model.follow_up or times[-1]
        )
        draws = self._hazards(model, self.group)
        if waning and isinstance(batch, ScaledBatch):
            batch.scale_like(process_apart(process_for(request)).transitions)
            draws = hazards_side_by_side(request, draws, self._hazards(waning.model, waning.group))
        shares = self._drawn_shares(request, mass)[:, profiles, first]
        averaged = request.profiles.weights is not None
        starts = np.zeros(1, np.int64) if averaged else np.unique(profiles, return_index=True)[1]
        parts, done = [], 0
        for occupation in batch.solve(map(hazards_apart, draws)):
            own, done = shares[done : done + len(occupation)], done + len(occupation)
            if averaged:
                occupation = np.einsum("dp,dpts->dts", own, occupation)[:, None]
            else:
                occupation = np.add.reduceat(occupation * own[:, :, None, None], starts, axis=1)
            occupation /= np.add.reduceat(own, starts, axis=1)[:, :, None, None]
            parts.append(_at_times(batch.nodes, occupation, request.times, integrated))
        return np.concatenate(parts).reshape(-1, request.times.size, process.states)

    def _hazards(self, model: Model, group: str | None) -> Iterable[Sequence[Hazard]]:
        estimate = [fitted.hazard for fitted in model.transitions]
        return chain([estimate], drawn_hazards(self.results, group, self.count))

    def one_by_one(self, request: Request, name: str) -> Floats:
        compute, rng = STATISTICS[name].compute, generator(self.results, self.group, "subjects")
        values, fixed = [compute(request).values], self.results.spec.initial is not None
        waning = request.waning
        others = iter(drawn_hazards(self.results, waning.group, self.count) if waning else ())
        for hazards in drawn_hazards(self.results, self.group, self.count):
            model = drawn_model(request.model, hazards, fixed, rng)
            drawn = replace(request, model=model)
            if waning:
                pairs = zip(waning.model.transitions, next(others), strict=True)
                fitted = tuple(replace(each, hazard=hazard) for each, hazard in pairs)
                reference = replace(waning.model, transitions=fitted)
                drawn = replace(drawn, waning=replace(waning, model=reference))
            if not request.is_given:
                drawn = replace(drawn, start=replace(request.start, distribution=model.initial))
            if request.profiles.states is not None and model.population is not None:
                drawn = drawn.among(np.arange(request.profiles.rows.size), model.population.weights)
            values.append(compute(drawn).values)
        return np.array(values)

    def _drawn_shares(self, request: Request, mass: Floats) -> Floats:
        """The model's own subjects, and their first states, are a sample too."""
        size, rng = (
            request.model.effective_size or np.inf,
            generator(self.results, self.group, "subjects"),
        )
        noise = rng.standard_normal((self.count, *mass.shape))
        if request.profiles.states is not None:
            drawn = mass * scattered(size * mass, noise)
        else:
            drawn = mass * scattered(size * mass.sum(axis=0) / mass.sum(), noise[:, :1])
        if self.results.spec.initial is not None:
            drawn *= mass.sum(axis=0) / np.maximum(drawn.sum(axis=1, keepdims=True), 1e-300)
        return np.r_[mass[None], drawn]


def _first_states(request: Request) -> Floats:
    """(profiles, states): the chance of each first state, times the profile's share of any mean."""
    mass = np.zeros((request.profiles.rows.size, request.model.initial.size))
    for part, share in by_initial_state(request):
        if (weights := part.profiles.weights) is None:
            mass += np.outer(share * np.ones(len(mass)), part.start.distribution)
        else:
            mass[part.profiles.rows] += np.outer(
                share * weights / weights.sum(), part.start.distribution
            )
    return mass


def _at_times(nodes: Floats, occupation: Floats, times: Floats, integrated: bool) -> Floats:
    if integrated:
        areas = (occupation[:, :, 1:] + occupation[:, :, :-1]) * np.diff(nodes)[:, None] / 2
        occupation = np.pad(np.cumsum(areas, axis=2), ((0, 0), (0, 0), (1, 0), (0, 0)))
    place = np.interp(times, nodes, np.arange(nodes.size))
    below, share = place.astype(np.int64), (place % 1)[:, None]
    if not share.any():
        return occupation[:, :, below]
    return (
        occupation[:, :, below] * (1 - share)
        + occupation[:, :, np.ceil(place).astype(np.int64)] * share
    )


def _quantiles(request: Request, estimate: Floats) -> Floats:
    """Read off the drawn curves, on a grid that is finest around the estimates."""
    model, begin = request.model, request.start.time
    assert request.probabilities is not None
    waits = estimate[np.isfinite(estimate) & (estimate > begin)] - begin
    span = max((model.follow_up or 1.0) - begin, 0.0)
    jumps = np.unique(np.concatenate([t.hazard.jump_times() for t in model.transitions]))
    only_steps = all(t.ends_with_data or t.events == 0 for t in model.transitions)
    span = span if only_steps else max(2 * span, 8 * waits.max(initial=1e-9))
    near = np.geomspace(waits.min() / 3, waits.max() * 3, 60) if waits.size else np.empty(0)
    far = np.empty(0) if only_steps else span * 2.0 ** np.arange(1, 11)
    times = begin + np.unique(np.r_[span * np.linspace(0, 1, 30), near[near < span], far])
    # With few distinct event times a quantile is one of them, and never a time between two.
    on_steps = only_steps and jumps.size < _FEW_STEPS
    if on_steps:
        times = np.unique(np.r_[begin, jumps[jumps > begin], begin + waits, times[-1]])
    drawn = endpoint_curves(replace(request, times=times)).values
    exact = endpoint_curves(replace(request, times=times, solver=None)).values
    by_draw, found = drawn.reshape(-1, *exact.shape), []
    curves = (by_draw - by_draw[0] + exact).reshape(drawn.shape)
    for level in 1 - request.probabilities:
        after = (curves <= level).argmax(axis=1)
        before = np.maximum(after - 1, 0)
        above, below = (np.take_along_axis(curves, at[:, None], 1)[:, 0] for at in (before, after))
        share = (above - level) / np.where(above > below, above - below, np.inf)
        crossing = times[before] + (1 if on_steps else share) * (times[after] - times[before])
        found.append(np.where(below <= level, crossing, np.inf))
    quantiles = np.stack(found, axis=1)
    if on_steps:
        quantiles[: len(estimate)] = estimate
    return quantiles
