"""Sampling paths through any process, whatever its graph, hazards and clocks."""

from dataclasses import dataclass

import numpy as np

from msengine._errors import MsengineError
from msengine._types import Floats, Integers
from msengine.numerics._random import exponentials
from msengine.numerics._times import snap
from msengine.predict._process import Move, Process
from msengine.predict._query import Start

MOST_MOVES_PER_PATH = 10_000


@dataclass(frozen=True)
class Paths:
    """Where each path began, and every move, in order of time within a path."""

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
            if moves := process.leaving(origin):
                here = np.flatnonzero(state == origin)
                time[here], target[here] = _leave(
                    moves, profiles[path[here]], entered[here], now[here], rng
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


def _leave(
    moves: list[Move], profiles: Integers, entered: Floats, now: Floats, rng: np.random.Generator
) -> tuple[Floats, Integers]:
    """Each move happens when its hazard has gathered a unit exponential; the first one wins."""
    levels = exponentials(rng, (len(moves), profiles.size))
    times = np.array(
        [_reach(m, e, profiles, entered, now) for m, e in zip(moves, levels, strict=True)]
    )
    earliest, winner = times.min(axis=0), times.argmin(axis=0)
    if sum(move.jumps.size > 0 for move in moves) > 1:
        level_with = np.isfinite(times) & (times <= earliest * (1 + 1e-9))
        tied = np.flatnonzero(level_with.sum(axis=0) > 1)
        # Within one jump, the move that needed the least share of it comes first.
        shares = np.full((len(moves), tied.size), np.inf)
        for k, move in enumerate(moves):
            if (these := tied[level_with[k, tied]]).size:
                t = np.c_[now[these], times[k, these], times[k, these]]
                gathered = move.cumulative(
                    t, profiles[these], entered[these], np.array([[0, 1, 0]], bool)
                )
                base, before, after = gathered.T
                share = (levels[k, these] + base - before) / np.maximum(after - before, 1e-300)
                shares[k, level_with[k, tied]] = share
        winner[tied] = shares.argmin(axis=0)
    return earliest, np.array([move.target for move in moves])[winner]


def _reach(move: Move, level: Floats, profiles: Integers, entered: Floats, now: Floats) -> Floats:
    """When the hazard gathered after `now` reaches `level`."""
    result, needed = np.full(level.size, np.inf), level[:, None]
    since = entered[:, None]
    offset = since if move.reset else 0.0
    for phase, end in move.spans():
        if phase.ratio == 0:
            continue
        x = phase.covariates(profiles, entered)
        low = np.maximum(now[:, None], phase.start)
        base = move.on_clock(low, since, x)
        time = offset + move.hazard.inverse(np.nextafter(base + needed / phase.ratio, np.inf), x)
        if move.reset and end < np.inf:
            time = snap(time, np.array([end]))
        time = np.maximum(time, low)[:, 0]
        result = np.where(np.isinf(result) & (time <= end), time, result)
        if end < np.inf:
            gathered = move.on_clock(np.maximum(low, end), since, x) - base
            needed = np.maximum(needed - phase.ratio * gathered, 0.0)
    return result
