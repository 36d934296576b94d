"""A quicker sampler for the usual case: no cycles, and piecewise constant proportional hazards.

Every loop runs over all the paths without branching, so that the processor takes several at once.
"""

from dataclasses import dataclass

import numpy as np

from msengine._types import Floats, Integers
from msengine.numerics import compiled
from msengine.numerics._ordering import lower_to
from msengine.numerics._random import fill_exponential, new_seed
from msengine.predict._process import Process, Transition
from msengine.predict._sampler import draw
from msengine.predict._tabulated import Tabulated

_MOST_PIECES = 64
_PATHS_PER_PASS = 512
_NEVER = 1e300
_LATEST = 1e200  # a rate of 0 gives times near `_NEVER`, and a little less for a tiny level


@dataclass(frozen=True)
class PiecewiseSampler:
    """`transitions` has the columns origin, target, reset, and the range of its rows in `pieces`.

    `pieces` has the columns start, width, rate, and the hazard gathered before; `risk` is
    (transitions, profiles).
    """

    transitions: Integers
    pieces: Floats
    risk: Floats

    @classmethod
    def of(cls, process: Process) -> "PiecewiseSampler | None":
        if (order := process.order()) is None:
            return None
        everyone, transitions, pieces, risks = (
            np.arange(process.profiles),
            [],
            [np.empty((0, 4))],
            [],
        )
        for transition in (transition for state in order for transition in process.leaving(state)):
            timeless = not any(period.covariates.uses_entry_time for period in transition.periods)
            factorised = (
                transition.factorised(everyone, np.zeros(everyone.size)) if timeless else None
            )
            if factorised is None or (table := _tabulate(factorised[0])) is None:
                return None
            first = sum(map(len, pieces))
            transitions.append(
                [transition.origin, transition.target, table[0], first, first + len(table[1])]
            )
            pieces.append(table[1])
            risks.append(factorised[1])
        return cls(np.array(transitions, dtype=np.int64), np.concatenate(pieces), np.array(risks))

    def sample(
        self, initial: Floats, count: int, profiles: Integers | None, rng: np.random.Generator
    ) -> Floats:
        """(states, paths): when each state is entered, or infinity. None is the first profile."""
        entered, nobody = np.empty((initial.size, count)), np.empty(0, dtype=np.int64)
        first = np.flatnonzero(initial) if initial.max() == 1 else draw(initial, count, rng)
        whom = nobody if profiles is None else profiles
        _race(self.transitions, self.pieces, self.risk, whom, first, new_seed(rng), entered)
        return entered


def _tabulate(transition: Transition) -> tuple[bool, Floats] | None:
    """Whether the clock resets, and the pieces on that clock with the periods multiplied in."""
    breaks = transition.hazard.breaks()
    reset = transition.reset and breaks.size > 0
    if (
        not transition.hazard.is_piecewise_constant()
        or transition.jumps.size
        or (reset and len(transition.periods) > 1)
    ):
        return None
    changes = [period.start for period in transition.periods]
    starts = np.union1d(breaks, changes)
    # Other hazards of many pieces keep to the general sampler, and so to the paths of their seeds.
    if starts.size > _MOST_PIECES and not isinstance(transition.hazard, Tabulated):
        return None
    inside = (starts + np.r_[starts[1:], 2 * starts[-1] + 1]) / 2
    ratios = np.array([period.ratio for period in transition.periods])[
        np.searchsorted(changes, inside) - 1
    ]
    rates = transition.hazard.rate(inside[None], np.empty((1, 0)))[0] * ratios
    widths = np.diff(starts)
    gathered = np.r_[0.0, np.cumsum(rates[:-1] * widths)]
    return reset, np.c_[starts, np.r_[widths, _NEVER], rates, gathered]


@compiled
def _race(
    transitions: Integers,
    pieces: Floats,
    risk: Floats,
    profiles: Integers,
    states: Integers,
    seed: np.uint64,
    entered: Floats,
) -> None:
    """Each transition happens when its hazard has gathered its level; the first out of a state wins."""
    times, earliest = np.empty((len(transitions), _PATHS_PER_PASS)), np.empty(_PATHS_PER_PASS)
    levels, drawn = np.empty(_PATHS_PER_PASS), 0
    for begin in range(0, entered.shape[1], _PATHS_PER_PASS):
        end, first = min(begin + _PATHS_PER_PASS, entered.shape[1]), 0
        for state in range(len(entered)):
            _fill(
                entered[state, begin:end],
                0.0 if states.size == 1 and state == states[0] else np.inf,
            )
        for path in range(begin, end if states.size > 1 else 0):
            entered[states[path], path] = 0.0
        for k in range(len(transitions)):
            fill_exponential(seed, drawn, 1.0 if profiles.size else 1 / risk[k, 0], levels)
            drawn += levels.size
            for path in range(end - begin if profiles.size else 0):
                levels[path] /= risk[k, profiles[begin + path]]
            since, own = (
                entered[transitions[k, 0], begin:end],
                pieces[transitions[k, 3] : transitions[k, 4]],
            )
            _reach(own, transitions[k, 2] > 0, since, levels, times[k])
            if k == first:
                _fill(earliest, np.inf)
            lower_to(earliest[: end - begin], times[k])
            if k + 1 == len(transitions) or transitions[k + 1, 0] != transitions[k, 0]:
                for rival in range(first, k + 1):
                    _arrive(entered[transitions[rival, 1], begin:end], times[rival], earliest)
                first = k + 1


@compiled
def _fill(values: Floats, value: float) -> None:
    """A plain loop, which is quicker than numba's assignment to a slice."""
    for path in range(values.size):
        values[path] = value


@compiled
def _arrive(arrival: Floats, time: Floats, earliest: Floats) -> None:
    for path in range(arrival.size):
        own, before = time[path], arrival[path]
        wins = (own == earliest[path]) & (own < _LATEST) & (own < before)
        arrival[path] = (own if wins else before) + 0.0  # see `lower_to`


@compiled
def _reach(pieces: Floats, reset: bool, since: Floats, level: Floats, time: Floats) -> None:
    """Spend each level on the pieces in turn, from the time of entry. Overwrites `level`."""
    if len(pieces) == 1 and pieces[0, 2] > 0:
        slowness = 1 / pieces[0, 2]
        for path in range(since.size):
            time[path] = since[path] + level[path] * slowness
        return
    if len(pieces) > _MOST_PIECES:
        _look_up(pieces, since, level, time)
        return
    for path in range(since.size):
        time[path] = since[path]
    offset = 0.0 if reset else 1.0
    for start, width, rate, _ in pieces:
        slowness = 1 / max(rate, 1e-305)
        for path in range(since.size):
            room = min(max(start + width - offset * min(since[path], _NEVER), 0.0), width)
            time[path] += min(max(level[path], 0.0) * slowness, room)
            level[path] -= rate * room


@compiled
def _look_up(pieces: Floats, since: Floats, level: Floats, time: Floats) -> None:
    """As `_reach` on the study clock, by bisection, for the paths that enter the state."""
    paths, count, latest = np.empty(since.size, dtype=np.int64), 0, 0.0
    for path in range(since.size):
        paths[count], time[path] = path, np.inf
        count += since[path] < _LATEST
    values, found = np.empty(count), np.empty(count, dtype=np.int64)
    for k in range(count):
        values[k], found[k] = since[paths[k]], 0
        latest = max(latest, values[k])
    if latest > 0:
        _last_below(pieces[:, 0], values, found)
    for k in range(count):
        at = found[k]
        values[k] = level[paths[k]] + pieces[at, 3] + pieces[at, 2] * (values[k] - pieces[at, 0])
        found[k] = 0
    _last_below(pieces[:, 3], values, found)
    for k in range(count):
        at = found[k]
        wait = (values[k] - pieces[at, 3]) / max(pieces[at, 2], 1e-305)
        time[paths[k]] = max(pieces[at, 0] + wait, since[paths[k]])


@compiled
def _last_below(ascending: Floats, values: Floats, found: Integers) -> None:
    """From 0 in `found`. All values take each step together, so that none waits for a read."""
    span = ascending.size
    while span > 1:
        half = span // 2
        for k in range(values.size):
            found[k] += half * (ascending[found[k] + half] < values[k])
        span -= half
