"""Paths that go on from what is known of each patient."""

from dataclasses import replace
from functools import reduce

import numpy as np

from msengine._errors import MsengineError
from msengine._types import Booleans, Floats, Integers
from msengine.numerics._random import exponentials, uniforms
from msengine.predict._process import Process, Transition
from msengine.predict._sampler import MOST_MOVES_PER_PATH, leave
from msengine.trial.ongoing._present import Present

# The hazards are taken as constant within so many parts of the interval in which a state was entered.
_PARTS = 16
_FIRST_TRIES, _MOST_TRIES, _TRIES_AT_ONCE = 4, 4096, 200_000


def continue_paths(
    process: Process,
    profiles: Integers | None,
    present: Present,
    draws: int,
    rng: np.random.Generator,
    until: float = np.inf,
) -> Floats:
    """(states, draws, patients): when each state is first entered, in time since entry, or infinity.

    The history is as recorded, and the rest as it happens, whether or not anyone sees it. So a time
    can lie before the cut-off. `profiles` has each patient's; None is the first for all. Moves
    after `until` may be left out, which matters only where paths can go on for ever.
    """
    if profiles is None:
        profiles = np.zeros(present.size, dtype=np.int64)

    def sample(whom: Integers, patients: Present, tries: int) -> tuple[Floats, Booleans]:
        return _Paths(process, profiles[whom], patients, tries, rng, until).sample()

    entered, refuted = sample(np.arange(present.size), present, draws)
    # Rejection makes the paths conditional on the later contacts, exactly.
    (draw, patient), tries = np.nonzero(refuted), _FIRST_TRIES
    while patient.size:
        left, step = np.empty(patient.size, dtype=bool), max(_TRIES_AT_ONCE // tries, 1)
        for own in (np.s_[start : start + step] for start in range(0, patient.size, step)):
            whom = patient[own]
            tried, wrong = sample(whom, present.take(whom), tries)
            entered[:, draw[own], whom] = tried[:, wrong.argmin(axis=0), np.arange(whom.size)]
            left[own] = wrong.all(axis=0)
        draw, patient = draw[left], patient[left]
        # Whoever has had no luck in any draw is taken to have none.
        never = np.bincount(patient)[patient] == draws
        if (hopeless := np.where(never, draws, 1) * tries >= _MOST_TRIES).any():
            whom = patient[hopeless]
            again = _from_last_contact(present.take(whom))
            entered[:, draw[hopeless], whom] = sample(whom, again, 1)[0][:, 0]
        draw, patient, tries = draw[~hopeless], patient[~hopeless], 4 * tries
    return entered


def _from_last_contact(present: Present) -> Present:
    """For those who outlived all that the hazards allow: they go on in their last known state."""
    checks = np.full_like(present.checks, -np.inf)
    return replace(present, known_until=present.alive_until, checks=checks)


class _Paths:
    """So many draws for each patient, without regard to the `checks`. Path d * patients + p is p's."""

    def __init__(
        self,
        process: Process,
        profiles: Integers,
        present: Present,
        draws: int,
        rng: np.random.Generator,
        until: float,
    ) -> None:
        self.process, self.profiles, self.present = process, profiles, present
        self.draws, self.rng, self.until = draws, rng, until
        self.order = process.order()
        self.entered = np.repeat(present.history.T[:, None], draws, axis=1)
        self.refuted = np.zeros((draws, present.size), dtype=bool)
        self.last_check = present.checks.max(axis=1, initial=-np.inf)
        self.ahead: dict[int, list[int]] = {}
        self.waiting: dict[int, list[tuple[Integers, Integers, Floats]]] = {}

    def sample(self) -> tuple[Floats, Booleans]:
        """With whether each path is at odds with a check."""
        present, process = self.present, self.process
        for state in np.unique(present.state).tolist():
            if process.leaving(state):
                who = np.flatnonzero(present.state == state)
                since, now = self._entry_times(state, who), present.known_until[who][None]
                path = np.arange(self.draws)[:, None] * present.size + who
                self._move(state, path, who[None], since, now)
        order = self.order
        for _ in range(MOST_MOVES_PER_PATH * process.states):
            if not self.waiting:
                return self._finished()
            state = min(self.waiting, key=order.index) if order else next(iter(self.waiting))
            path, who, now = map(np.concatenate, zip(*self.waiting.pop(state), strict=True))
            if order is None:
                goes_on = self._has_news(state, path, who, now)
                path, who, now = path[goes_on], who[goes_on], now[goes_on]
            if path.size:
                now = now[None]
                self._move(state, path[None], who[None], now, now)
        raise MsengineError(
            f"a sampled path made more than {MOST_MOVES_PER_PATH:,} moves. Check the time unit of "
            "the hazards, or give the model a state that ends it."
        )

    def _has_news(self, state: int, path: Integers, who: Integers, now: Floats) -> Booleans:
        """Round a cycle, whether there is still a state to enter or a check to pass."""
        if state not in self.ahead:
            onward = self.process.reachable_from([state]).transitions
            self.ahead[state] = sorted({transition.target for transition in onward})
        ahead = self.ahead[state]
        unentered = np.isinf(self.entered.reshape(self.process.states, -1)[:, path][ahead])
        return unentered.any(axis=0) & (now <= self.until) | (now <= self.last_check[who])

    def _move(self, state: int, path: Integers, who: Integers, since: Floats, now: Floats) -> None:
        """`path` is (rows, columns); `who` has one row, and `since` and `now` one or as many."""
        transitions = self.process.leaving(state)
        time, winners = self._leave(transitions, path.shape, self.profiles[who], since, now)
        for transition, wins in zip(transitions, winners, strict=True):
            at = np.flatnonzero(wins)
            moved, when = path.ravel()[at], time.ravel()[at]
            first = self.entered[transition.target].reshape(-1)
            first[moved] = np.minimum(first[moved], when) if self.order is None else when
            if self.process.leaving(transition.target):
                whom = np.tile(who[0], len(path))[at]
                self.waiting.setdefault(transition.target, []).append((moved, whom, when))
        ruled_out = self._ruled_out(state)
        for times in ruled_out.T[(ruled_out > -np.inf).any(axis=0)]:
            own = times[who]
            self.refuted.reshape(-1)[path[(now <= own) & (own < time)]] = True

    def _ruled_out(self, state: int) -> Floats:
        """(patients, checks): their times where they rule this state out, else minus infinity."""
        return np.where(self.present.allowed[:, :, state], -np.inf, self.present.checks)

    def _finished(self) -> tuple[Floats, Booleans]:
        for state in range(self.process.states):
            if not self.process.leaving(state):
                last = self._ruled_out(state).max(axis=1, initial=-np.inf)
                self.refuted |= self.entered[state] <= last
        return self.entered, self.refuted

    def _leave(
        self,
        transitions: list[Transition],
        shape: tuple[int, ...],
        profiles: Integers,
        since: Floats,
        now: Floats,
    ) -> tuple[Floats, list[Booleans]]:
        """When each path leaves, and for each transition whether by it."""
        if not _are_plain(transitions):
            flat = [np.broadcast_to(each, shape).ravel() for each in (profiles, since, now)]
            time, target = leave(transitions, flat[0], flat[1], flat[2], self.rng)
            return time.reshape(shape), [
                np.isfinite(time) & (target == t.target) for t in transitions
            ]
        times = [self._reach(each, shape, profiles[0], since, now) for each in transitions]
        time = reduce(np.minimum, times)
        left, winners = time < np.inf, []
        for own in times:
            winners.append(left & (own == time))
            left = left & ~winners[-1]
        return time, winners

    def _reach(
        self,
        transition: Transition,
        shape: tuple[int, ...],
        profiles: Integers,
        since: Floats,
        now: Floats,
    ) -> Floats:
        """What has gathered by `now` is found once for all of a patient's draws."""
        hazard, (period,) = transition.hazard, transition.periods
        if period.ratio == 0:
            return np.full(shape, np.inf)
        level = exponentials(self.rng, shape, period.ratio)
        x = period.covariates(profiles, np.zeros(profiles.size))
        if not (transition.reset and since is now):
            level += transition.on_clock(now.T, since.T, x).T
        with np.errstate(over="ignore"):
            if x.shape[1] == 0:
                time = hazard.inverse(level.reshape(1, -1), x[:1]).reshape(shape)
            else:
                time = hazard.inverse(np.ascontiguousarray(level.T), x).T
        return np.maximum(time + since if transition.reset else time, now)

    def _entry_times(self, state: int, who: Integers) -> Floats:
        """(draws or 1, patients). Drawn where they matter and are known only within bounds."""
        present, leaving = self.present, self.process.leaving(state)
        since, open_ = present.by[who][None], present.after[who] < present.by[who]
        if all(transition.is_markov for transition in leaving) or not open_.any():
            return since
        since, own = np.repeat(since, self.draws, axis=0), present.take(who[open_])
        shares = np.cumsum(_entry_weights(self.process, self.profiles[who[open_]], own), axis=1)
        shares = np.c_[np.zeros(own.size), shares / shares[:, -1:]]
        # One interpolation for all: patient i has the shares from i to i + 1.
        number = np.arange(own.size)
        part = np.interp(
            (uniforms(self.rng, (own.size, self.draws)) + number[:, None]).ravel(),
            (shares + number[:, None]).ravel(),
            np.tile(np.linspace(0, 1, _PARTS + 1), own.size),
        )
        since[:, open_] = own.after + part.reshape(own.size, -1).T * (own.by - own.after)
        return since


def _are_plain(transitions: list[Transition]) -> bool:
    """Otherwise the general sampler is needed, for periods, entry times or jumps that can tie."""
    return sum(each.jumps.size > 0 for each in transitions) < 2 and all(
        len(each.periods) == 1 and not each.periods[0].covariates.uses_entry_time
        for each in transitions
    )


def _entry_weights(process: Process, profiles: Integers, present: Present) -> Floats:
    """(patients, parts), for patients in one state: of entering it in each part, and then staying.

    Where the state before is unknown or has no transition to it, each part is as likely beforehand.
    """
    state, width = int(present.state[0]), (present.by - present.after)[:, None]
    edges = present.after[:, None] + width * np.linspace(0, 1, _PARTS + 1)
    middles, weights = (edges[:, 1:] + edges[:, :-1]) / 2, np.ones((present.size, _PARTS))
    gathered = np.zeros(weights.shape)
    for arrival in (each for each in process.transitions if each.target == state):
        if not (own := np.flatnonzero(present.previous == arrival.origin)).size:
            continue
        since = np.minimum(present.history[own, arrival.origin], present.after[own])
        weights[own] = arrival.increments(arrival.cumulative(edges[own], profiles[own], since))
        for rival in process.leaving(arrival.origin):
            gathered[own] += rival.cumulative(middles[own], profiles[own], since)
    until, whose = np.repeat(present.known_until, _PARTS)[:, None], np.repeat(profiles, _PARTS)
    for transition in process.leaving(state):
        gathered += transition.cumulative(until, whose, middles.ravel()).reshape(weights.shape)
    gathered = np.minimum(gathered, 1e100)
    weights *= np.exp(gathered.min(axis=1, keepdims=True) - gathered)
    return np.where(weights.sum(axis=1, keepdims=True) > 0, weights, 1.0)
