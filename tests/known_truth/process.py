"""An illness-death process with known hazards, and the data that a study of it would hold."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import gammaincc, log_ndtr

from known_truth.cases import BREAK, Case

STATES = ["stable", "progressed", "dead"]
MOVES = ["stable -> progressed", "stable -> dead", "progressed -> dead"]
END = 2.5  # of follow-up, and of each clock
UNIT = 1 / 32  # that times are rounded up to
LAG = 0.25
RATES = np.array([0.2, 0.1, 0.2])
# Per move, of x and z. They are strong, so that a mean over the wrong subjects is far out.
EFFECTS = np.array([[0.7, 1.8], [0.5, 1.2], [0.9, 1.8]])
ADDITIVE_SCALE = 0.5
GROUP_RATIOS = {"a": 1.0, "b": 1.5}
# Cumulative hazards, from the time, a rate and the sum of the effects.
FAMILIES = {
    "constant": lambda t, rate, effect: rate * np.exp(effect) * t,
    "weibull": lambda t, rate, effect: rate * np.exp(effect) * t**1.3,
    "gompertz": lambda t, rate, effect: rate * np.exp(effect) * np.expm1(0.7 * t),
    "two_pieces": lambda t, rate, effect: rate * np.exp(effect) * (t + np.maximum(t - BREAK, 0)),
    "loglogistic": lambda t, rate, effect: np.log1p((rate * np.exp(effect) * t) ** 1.3),
    "lognormal": lambda t, rate, effect: -log_ndtr(-np.log(rate * np.exp(effect) * t + 1e-9)),
    "gamma": lambda t, rate, effect: -np.log(gammaincc(1.3, rate * np.exp(effect) * t)),
    # Q is 0.5, and sigma 1.
    "gengamma": lambda t, rate, effect: (
        -np.log(gammaincc(4, 4 * (rate * np.exp(effect) * t) ** 0.5))
    ),
    "additive": lambda t, rate, effect: rate * t + ADDITIVE_SCALE * effect * t,
    "lag": lambda t, rate, effect: 2 * rate * (t + np.expm1(effect) * np.maximum(t - LAG, 0)),
}
PROFILES = pd.DataFrame({"x": [0, 1, 0, 1], "z": [0, 0, 1, 1]})
_GRID = np.linspace(0, END, 641)


@dataclass(frozen=True)
class Paths:
    """Per subject. A profile is a row of `PROFILES`; a time that is not reached is infinite."""

    first: np.ndarray  # the profile up to `change`
    second: np.ndarray  # and after it
    change: np.ndarray
    left: np.ndarray  # when `stable` was left
    died: np.ndarray
    progressed: np.ndarray  # whether it did, though the rounded times may be equal

    def __len__(self):
        return self.first.size

    def take(self, which):
        return Paths(*(values[which] for values in vars(self).values()))

    def state(self, time):
        return (self.left <= time).astype(int) + (self.died <= time)

    def profile(self, time):
        """That which holds just after the time."""
        return np.where(self.change <= time, self.second, self.first)


@dataclass(frozen=True)
class Process:
    case: Case
    group: str
    rng: np.random.Generator

    def subjects(self, size):
        """Paths of the source population. A covariate that changes is x, from 0 to 1."""
        first = self.rng.choice(4, size, p=[0.3, 0.2, 0.3, 0.2])
        if self.case.covariates != "changing":
            return self.paths(first)
        return self.paths(first, first | 1, self.recorded(self.rng.exponential(1.0, size)))

    def paths(self, first, second=None, change=np.inf):
        second, change = first if second is None else second, np.full(first.size, change)
        times = [self._draw(move, first, second, change, 0.0, 0.0) for move in (0, 1)]
        if self.case.ties == "at_zero":
            for move, time in enumerate(times):
                jump = np.array([self._cumulative(move, at, 0.125) for at in range(4)])
                tied = self.rng.exponential(size=first.size) / jump[first]
                time[tied < 1] = tied[tied < 1] - 1  # below 0 until the earlier of two is known
        left, progressed = np.maximum(np.minimum(*times), 0), times[0] < times[1]
        return self._after_leaving(Paths(first, second, change, left, left, progressed))

    def just_progressed(self, paths, time):
        """The same subjects, had they all progressed at this time."""
        now = np.full(len(paths), time)
        return self._after_leaving(replace(paths, left=now, progressed=now == time))

    def recorded(self, times):
        return times if self.case.ties == "none" else np.ceil(times / UNIT) * UNIT

    def _after_leaving(self, paths):
        ill, died = paths.take(paths.progressed), paths.left.copy()
        origin = ill.left if self.case.clock == "reset" else 0.0
        died[paths.progressed] = self._draw(2, ill.first, ill.second, ill.change, ill.left, origin)
        return replace(paths, left=self.recorded(paths.left), died=self.recorded(died))

    def _draw(self, move, first, second, change, since, origin):
        """When a move would be made by those at risk `since`, on a clock that began at `origin`."""
        times = origin + self._invert(move, first, np.full(first.size, since - origin))
        again, origin = times > change, np.full(first.size, origin)
        since = np.maximum(since, change) - origin
        times[again] = origin[again] + self._invert(move, second[again], since[again])
        return times

    def _invert(self, move, profiles, since):
        times = np.empty(since.size)
        for profile in range(4):
            own, levels = profiles == profile, self._cumulative(move, profile, _GRID)
            reach = np.interp(since[own], _GRID, levels) + self.rng.exponential(size=own.sum())
            times[own] = np.interp(reach, levels, _GRID, right=np.inf)
        return times

    def _cumulative(self, move, profile, t):
        x, z = profile % 2, profile // 2 * ("z" in self.case.columns)
        effect = 1.0 if self.case.covariates == "none" else EFFECTS[move] @ [x, z]
        return FAMILIES[self.case.family](t, RATES[move] * GROUP_RATIOS[self.group], effect)


@dataclass(frozen=True)
class Cohort:
    """Paths that are seen on (entry, exit]."""

    paths: Paths
    entry: np.ndarray
    exit: np.ndarray
    weights: np.ndarray

    def rows(self):
        """In the `intervals` layout: a row per stay, split where the covariates change."""
        paths, parts = self.paths, []
        after_stable = np.where(paths.progressed, "progressed", "dead")
        for state, entered, left, to, stayed in (
            ("stable", 0.0, paths.left, after_stable, True),
            ("progressed", paths.left, paths.died, "dead", paths.progressed),
        ):
            seen = stayed & (entered <= self.exit) & ((left > self.entry) | (self.entry == 0))
            start, stop = np.maximum(entered, self.entry), np.minimum(left, self.exit)
            moved = left <= self.exit
            seen &= (start < stop) | moved
            split = (start < paths.change) & (paths.change < stop)
            stay = {"id": np.arange(len(paths)), "from": state, "entered": entered}
            stay |= {"w": self.weights, "z": paths.first // 2}
            early = {"start": start, "stop": paths.change, "to": "censored", "x": paths.first % 2}
            start = np.where(split, paths.change, start)
            late = {"start": start, "stop": stop, "to": np.where(moved, to, "censored")}
            late["x"] = paths.profile(start) % 2
            parts += [pd.DataFrame(stay | early)[seen & split], pd.DataFrame(stay | late)[seen]]
        return pd.concat(parts, ignore_index=True)


def observe(process, size):
    """A study of `size` subjects. To ignore its entry times or its weights gives wrong answers."""
    case, rng = process.case, process.rng
    paths = process.subjects(4 * size)
    entry, weights = np.zeros(len(paths)), np.ones(len(paths))
    if case.entry == "delayed":
        entry = process.recorded(np.maximum(rng.uniform(-0.75, 0.75, len(paths)), 0))
    if case.weights != "none":  # those who live long are sampled less often
        weights[paths.died > 1] = 2 if case.weights == "whole" else 2.4
    # At visits, an earlier progression would have no known time for a reset clock to count from.
    eligible = paths.died if case.seen == "exact" else paths.left
    sampled = ((eligible > entry) | (entry == 0)) & (rng.random(len(paths)) * weights < 1)
    kept = np.flatnonzero(sampled)[:size]
    exit = process.recorded(np.minimum(rng.uniform(0.8, 4, kept.size), END))
    return Cohort(paths.take(kept), entry[kept], exit, weights[kept])
