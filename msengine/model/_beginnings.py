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
from msengine.model._process import process_of
from msengine.model._question import Question
from msengine.predict._process import Process
from msengine.predict._query import Start
from msengine.predict._solve import chance_of_state, mean_entries

# Steps let subjects enter a state at event times only, so entries are counted over a window of
# this share of the time so far, and over the next wider one if nobody enters in that.
_WINDOWS_FOR_STEPS, _WINDOW = (0.1, 0.3, 1.0), 1e-3


def by_initial_state(question: Question) -> Iterator[tuple[Question, float | Floats]]:
    """Questions with weights that suit their first state, and each one's share of the answer.

    Without an average, the share may be one per profile.
    """
    profiles, by_covariates = question.profiles, question.model.before_zero is not None
    if profiles.weights is None and (question.is_given or not by_covariates):
        yield question, 1.0
    elif question.is_given:
        yield _weighted(question, _given_weights(question)), 1.0
    elif profiles.states is None and not by_covariates:
        yield question, 1.0
    else:
        for state, mass in enumerate(_at_time_zero(question).T):
            start = replace(question.start, distribution=np.eye(question.model.initial.size)[state])
            part = replace(question, start=start)
            if mass.any():
                yield (
                    (part, mass)
                    if profiles.weights is None
                    else (_weighted(part, mass), mass.sum())
                )


def from_the_origin(question: Question) -> Question:
    """The same profiles, before anything is known of their later states."""
    start = Start(question.model.initial, 0.0, np.zeros(question.model.initial.size))
    return replace(question, start=start, is_given=False, is_timed=False)


def _weighted(question: Question, weights: Floats) -> Question:
    return question.among(np.flatnonzero(weights), weights[weights > 0])


def _at_time_zero(question: Question) -> Floats:
    """(profiles, states): the chance of each state, times the profile's share of any average."""
    model, profiles = question.model, question.profiles
    initial = model.initial if model.before_zero is None else model.before_zero
    mass = np.outer(np.ones(profiles.rows.size), initial)
    if profiles.weights is not None:
        for state in np.flatnonzero(initial):
            own = profiles.weights
            if profiles.states is not None and state in profiles.states:
                own = own * (profiles.states == state)
            mass[:, state] *= own / own.sum()
    return mass if model.before_zero is None else _after_moves_at_zero(question, mass)


def _after_moves_at_zero(question: Question, mass: Floats) -> Floats:
    everyone, intensities, totals = np.arange(len(mass)), {}, np.zeros(mass.shape)
    for fitted, edge in zip(question.model.transitions, question.model.graph.edges, strict=True):
        if fitted._at_zero is not None:
            x = design_matrix(fitted._design, question.profiles, everyone, np.zeros(len(mass)))
            intensities[edge] = intensity_at_zero(fitted._at_zero, fitted.hazard, x)
            totals[:, edge[0]] += intensities[edge]
    after, leaving = mass * np.exp(-totals), -mass * np.expm1(-totals) / np.maximum(totals, 1e-300)
    for (origin, target), intensity in intensities.items():
        after[:, target] += leaving[:, origin] * intensity
    return after


def _given_weights(question: Question) -> Floats:
    """Each profile's weight among those who would be where the question begins."""
    model, start, weights = question.model, question.start, question.profiles.weights
    assert weights is not None
    state = int(np.argmax(start.distribution))
    if weights.size == 1 or model.graph.absorbing[state]:
        return weights
    process, mass = process_of(model, question.phases), _at_time_zero(question)
    # The model's own subjects are known to have lived until the first of them was seen.
    begin = min(model.first_entry, start.time) if question.profiles.states is not None else 0.0
    timed = question.is_timed or not all(move.is_markov for move in process.leaving(state))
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
        [move for move in process.moves if move.target == state],
        np.arange(len(mass)),
    )
    rough = any(move.jumps.size or move.reset for move in inward)
    for width in _WINDOWS_FOR_STEPS if rough else (_WINDOW,):
        window = time + (time - begin) * width * np.array([-1.0, 0.0, 1.0])
        entries = np.zeros(len(mass))
        if all(move.is_markov for move in inward):
            for move in inward:
                there = _occupying(process, mass, begin, window[1:2], move.origin, seed)[:, 0]
                entries += (
                    there * np.diff(move.cumulative(window[None, ::2], everyone, np.zeros(1)))[:, 0]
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
    for move in process.leaving(state):
        ends = move.cumulative(np.array([[since, until]]), everyone, np.array([entered]))
        gathered += move.increments(ends)[:, 0]
    return np.exp(gathered.min() - gathered)
