"""Who is in which state when a prediction begins.

Covariates go with the state: those who are still alive at a later time, or have progressed by then,
are not the cohort of time 0.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from msengine._types import Floats
from msengine.estimate._time_zero import intensity_at_zero
from msengine.formula._profiles import design_matrix
from msengine.model._request import Request
from msengine.model._waning import process_for
from msengine.predict._process import Process
from msengine.predict._query import Start
from msengine.predict._solve import chance_of_state, mean_entries

# Steps let subjects enter a state at event times only, so entries are counted over a window of
# this share of the time so far, and over the next wider one if nobody enters in that.
_WINDOWS_FOR_STEPS, _WINDOW = (0.1, 0.3, 1.0), 1e-3


def by_initial_state(request: Request) -> Iterator[tuple[Request, float | Floats]]:
    """Requests with weights that suit their first state, and each one's share of the answer.

    Without an average, the share may be one per profile.
    """
    profiles, by_covariates = request.profiles, request.model.before_zero is not None
    if profiles.weights is None and (request.is_given or not by_covariates):
        yield request, 1.0
    elif request.is_given:
        yield _weighted(request, _given_weights(request)), 1.0
    elif profiles.states is None and not by_covariates:
        yield request, 1.0
    else:
        for state, mass in enumerate(_at_time_zero(request).T):
            start = replace(request.start, distribution=np.eye(request.model.initial.size)[state])
            part = replace(request, start=start)
            if mass.any():
                yield (
                    (part, mass)
                    if profiles.weights is None
                    else (_weighted(part, mass), mass.sum())
                )


def from_the_origin(request: Request) -> Request:
    """The same profiles, before anything is known of their later states."""
    start = Start(request.model.initial, 0.0, np.zeros(request.model.initial.size))
    return replace(request, start=start, is_given=False, is_timed=False)


def _weighted(request: Request, weights: Floats) -> Request:
    return request.among(np.flatnonzero(weights), weights[weights > 0])


def _at_time_zero(request: Request) -> Floats:
    """(profiles, states): the chance of each state, times the profile's share of any average."""
    model, profiles = request.model, request.profiles
    initial = model.initial if model.before_zero is None else model.before_zero
    mass = np.outer(np.ones(profiles.rows.size), initial)
    if profiles.weights is not None:
        for state in np.flatnonzero(initial):
            own = profiles.weights
            if profiles.states is not None and state in profiles.states:
                own = own * (profiles.states == state)
            mass[:, state] *= own / own.sum()
    return mass if model.before_zero is None else _after_moves_at_zero(request, mass)


def _after_moves_at_zero(request: Request, mass: Floats) -> Floats:
    everyone, intensities, totals = np.arange(len(mass)), {}, np.zeros(mass.shape)
    for fitted, edge in zip(request.model.transitions, request.model.graph.edges, strict=True):
        if fitted.at_zero is not None:
            x = design_matrix(fitted.design, request.profiles, everyone, np.zeros(len(mass)))
            intensities[edge] = intensity_at_zero(fitted.at_zero, fitted.hazard, x)
            totals[:, edge[0]] += intensities[edge]
    after, leaving = mass * np.exp(-totals), -mass * np.expm1(-totals) / np.maximum(totals, 1e-300)
    for (origin, target), intensity in intensities.items():
        after[:, target] += leaving[:, origin] * intensity
    return after


def _given_weights(request: Request) -> Floats:
    """Each profile's weight among those who would be where the request begins."""
    model, start, weights = request.model, request.start, request.profiles.weights
    assert weights is not None
    state = int(np.argmax(start.distribution))
    if weights.size == 1 or model.graph.absorbing[state]:
        return weights
    process, mass = process_for(request), _at_time_zero(request)
    # The model's own subjects are known to have lived until the first of them was seen.
    begin = min(model.first_entry, start.time) if request.profiles.states is not None else 0.0
    timed = request.is_timed or not all(
        transition.is_markov for transition in process.leaving(state)
    )
    entered, found = float(start.entered[state]), np.zeros(weights.size)
    if timed and (entered > begin or mass[:, state].any()):
        found = mass[:, state]
        if entered > begin:
            found = _entering(process, mass, begin, entered, state, model.seed)
        found = found * _staying(process, state, entered, max(entered, begin), start.time)
    if not found.any():
        found = _occupying(process, mass, begin, np.array([start.time]), state, model.seed)[:, 0]
    # Where nobody would be in the state, as a later one at time 0, all subjects are put there.
    return found / found.max() if found.any() else weights


def _occupying(
    process: Process, mass: Floats, begin: float, times: Floats, state: int, seed: int
) -> Floats:
    """(profiles, times): how much of the `mass` at `begin` is in a state."""
    if times[-1] == begin:
        return np.repeat(mass[:, [state]], times.size, axis=1)
    found = np.zeros((len(mass), times.size))
    for first in np.flatnonzero(mass.any(axis=0)):
        start = Start(np.eye(process.states)[first], begin, np.zeros(process.states))
        for profiles, chance in chance_of_state(process, start, times, state, seed):
            found[profiles] += mass[profiles, first, None] * chance
    return found


def _entering(
    process: Process, mass: Floats, begin: float, time: float, state: int, seed: int
) -> Floats:
    """In proportion to each profile's rate of entry into a state at a time."""
    inward, everyone = (
        [transition for transition in process.transitions if transition.target == state],
        np.arange(len(mass)),
    )
    rough = any(transition.jumps.size or transition.reset for transition in inward)
    for width in _WINDOWS_FOR_STEPS if rough else (_WINDOW,):
        window = time + (time - begin) * width * np.array([-1.0, 0.0, 1.0])
        entries = np.zeros(len(mass))
        if all(transition.is_markov for transition in inward):
            for transition in inward:
                there = _occupying(process, mass, begin, window[1:2], transition.origin, seed)[:, 0]
                entries += (
                    there
                    * np.diff(transition.cumulative(window[None, ::2], everyone, np.zeros(1)))[:, 0]
                )
        else:
            entries = _entries_within(process, mass, begin, window[::2], state, seed)
        if entries.any():
            break
    return entries


def _entries_within(
    process: Process, mass: Floats, begin: float, window: Floats, state: int, seed: int
) -> Floats:
    found = np.zeros(len(mass))
    for first in np.flatnonzero(mass.any(axis=0)):
        start = Start(np.eye(process.states)[first], begin, np.zeros(process.states))
        found += mass[:, first] * np.diff(mean_entries(process, start, window, state, seed))[:, 0]
    return found.clip(0)


def _staying(process: Process, state: int, entered: float, since: float, until: float) -> Floats:
    everyone, gathered = np.arange(process.profiles), np.zeros(process.profiles)
    for transition in process.leaving(state):
        ends = transition.cumulative(np.array([[since, until]]), everyone, np.array([entered]))
        gathered += transition.increments(ends)[:, 0]
    return np.exp(gathered.min() - gathered)
