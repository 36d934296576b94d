"""Sampling paths through any process, whatever its graph, hazards and clocks."""

from dataclasses import dataclass

import numpy as np

from msengine._errors import MsengineError
from msengine._types import Floats, Integers
from msengine.numerics._random import exponentials
from msengine.numerics._times import snap
from msengine.predict._process import Process, Transition
from msengine.predict._query import Start

MOST_MOVES_PER_PATH = 10_000


@dataclass(frozen=True)
class Paths:
    """Where each path began, and every transition, in order of time within a path."""

    first_state: Integers
    path: Integers
    time: Floats
    origin: Integers
    target: Integers

    def first_entries(self, states: int) -> Floats:
        """(states, paths): when each state is first entered, or infinity. Paths begin at time 0."""
        entered = np.full((states, self.first_state.size), np.inf)
        entered[self.first_state, np.arange(self.first_state.size)] = 0.0
        np.minimum.at(entered, (self.target, self.path), self.time)
        return entered


def sample_paths(
    process: Process, profiles: Integers, start: Start, until: Floats, rng: np.random.Generator
) -> Paths:
    """One path per entry of `profiles`, each followed to its own time in `until`."""
    first = draw(start.distribution, profiles.size, rng)
    path: Integers = np.arange(profiles.size)
    state = first
    now, entered = np.full(path.size, start.time), start.entered[first]
    rounds: list[tuple[Integers, Floats, Integers, Integers]] = []
    for _ in range(MOST_MOVES_PER_PATH):
        time, target = np.full(path.size, np.inf), state.copy()
        for origin in np.flatnonzero(np.bincount(state)).tolist():
            if transitions := process.leaving(origin):
                here = np.flatnonzero(state == origin)
                time[here], target[here] = leave(
                    transitions, profiles[path[here]], entered[here], now[here], rng
                )
        moved = np.isfinite(time) & (time <= until[path])
        rounds.append((path[moved], time[moved], state[moved], target[moved]))
        path, now, _, state = rounds[-1]
        entered = now
        if path.size == 0:
            return Paths(first, *(np.concatenate(column) for column in zip(*rounds, strict=True)))
    raise MsengineError(
        f"a sampled path made more than {MOST_MOVES_PER_PATH:,} moves. Check the time unit of the "
        "hazards, or follow the subjects for less long."
    )


def draw(shares: Floats, size: int, rng: np.random.Generator) -> Integers:
    """Positions drawn in proportion to `shares`."""
    if np.count_nonzero(shares) == 1:
        return np.full(size, np.argmax(shares))
    return rng.choice(shares.size, size, p=shares / shares.sum())


def leave(
    transitions: list[Transition],
    profiles: Integers,
    entered: Floats,
    now: Floats,
    rng: np.random.Generator,
) -> tuple[Floats, Integers]:
    """Each transition happens when its hazard has gathered a unit exponential; the first one wins."""
    levels = exponentials(rng, (len(transitions), profiles.size))
    times = np.array(
        [_reach(m, e, profiles, entered, now) for m, e in zip(transitions, levels, strict=True)]
    )
    earliest, winner = times.min(axis=0), times.argmin(axis=0)
    if sum(transition.jumps.size > 0 for transition in transitions) > 1:
        level_with = np.isfinite(times) & (times <= earliest * (1 + 1e-9))
        tied = np.flatnonzero(level_with.sum(axis=0) > 1)
        # Within one jump, the transition that needed the least share of it comes first.
        shares = np.full((len(transitions), tied.size), np.inf)
        for k, transition in enumerate(transitions):
            if (these := tied[level_with[k, tied]]).size:
                t = np.c_[now[these], times[k, these], times[k, these]]
                gathered = transition.cumulative(
                    t, profiles[these], entered[these], np.array([[0, 1, 0]], bool)
                )
                base, before, after = gathered.T
                share = (levels[k, these] + base - before) / np.maximum(after - before, 1e-300)
                shares[k, level_with[k, tied]] = share
        winner[tied] = shares.argmin(axis=0)
    return earliest, np.array([transition.target for transition in transitions])[winner]


def _reach(
    transition: Transition, level: Floats, profiles: Integers, entered: Floats, now: Floats
) -> Floats:
    """When the hazard gathered after `now` reaches `level`."""
    result, needed = np.full(level.size, np.inf), level[:, None]
    since = entered[:, None]
    offset = since if transition.reset else 0.0
    for period, end in transition.spans():
        if period.ratio == 0:
            continue
        x = period.covariates(profiles, entered)
        low = np.maximum(now[:, None], period.start)
        base = transition.on_clock(low, since, x)
        time = offset + transition.hazard.inverse(
            np.nextafter(base + needed / period.ratio, np.inf), x
        )
        if transition.reset and end < np.inf:
            time = snap(time, np.array([end]))
        time = np.maximum(time, low)[:, 0]
        result = np.where(np.isinf(result) & (time <= end), time, result)
        if end < np.inf:
            gathered = transition.on_clock(np.maximum(low, end), since, x) - base
            needed = np.maximum(needed - period.ratio * gathered, 0.0)
    return result
