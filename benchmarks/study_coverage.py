"""How often a default fit's 95% intervals hold the true occupation, median and restricted mean."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.integrate import cumulative_trapezoid

import msengine as ms
from _study import arguments, print_header, print_row, repeat

SUBJECTS, DRAWS, TIMES, HORIZON = 200, 400, [0.5, 1.5, 3.0], 3.0
STATES = ["stable", "progressed", "dead"]
MOVES = ["stable -> progressed", "stable -> dead", "progressed -> dead"]
# Cumulative hazards rate * t**shape * exp(effect * x), for an x that is -1, 0 or 1 alike.
RATES, SHAPES, EFFECTS = np.array([[0.45, 0.2, 0.4], [1.3, 1.1, 1.4], [0.5, 0.3, 0.4]])
LEVELS = [-1, 0, 1]
ESTIMATORS, CLOCKS = ["weibull", "spline", "cox"], ["forward", "reset"]


def cumulative(move, t, x):
    return RATES[move] * t ** SHAPES[move] * np.exp(EFFECTS[move] * x)


def inverse(move, level, x):
    return (level / cumulative(move, 1.0, x)) ** (1 / SHAPES[move])


def true_occupation(clock, t, x):
    """By summing over the time of progression, with nothing from the engine."""
    middle = (t[1:] + t[:-1]) / 2
    stable, before = (np.exp(-cumulative(0, u, x) - cumulative(1, u, x)) for u in (t, middle))
    wait = np.maximum(t[:, None] - middle, 0)
    since = cumulative(2, wait, x)
    if clock == "forward":
        since = cumulative(2, middle + wait, x) - cumulative(2, middle, x)
    progressed = (np.exp(-since) * (wait > 0)) @ (before * np.diff(cumulative(0, t, x)))
    return np.column_stack([stable, progressed, 1 - stable - progressed])


def truth(clock):
    """The population's occupation by time and state, and the medians and means of PFS and OS."""
    t = np.linspace(0, HORIZON, 1501)
    occupation = np.mean([true_occupation(clock, t, x) for x in LEVELS], axis=0)
    survival = np.array([occupation[:, 0], 1 - occupation[:, 2]])
    return {
        "Occupation": np.array([np.interp(TIMES, t, share) for share in occupation.T]).T,
        "Medians": np.array([np.interp(0.5, 1 - curve, t) for curve in survival]),
        "Restricted means": cumulative_trapezoid(survival, t)[:, -1],
    }


def cohort(clock, rng):
    x, levels = rng.choice(LEVELS, SUBJECTS), rng.exponential(size=(3, SUBJECTS))
    progression, death = inverse(0, levels[0], x), inverse(1, levels[1], x)
    after = progression + inverse(2, levels[2], x)
    if clock == "forward":
        after = inverse(2, levels[2] + cumulative(2, progression, x), x)
    times = {
        "pfs": np.minimum(progression, death),
        "os": np.where(progression < death, after, death),
    }
    censoring, columns = rng.uniform(1, 7, SUBJECTS), {"x": x}
    for name, time in times.items():
        columns |= {name: np.minimum(time, censoring), f"{name}_seen": time <= censoring}
    return pd.DataFrame(columns)


def replicate(estimator, clock, true, rng):
    outcomes = {name: {"time": name, "event": f"{name}_seen"} for name in ("pfs", "os")}
    spec = {
        "data": {"layout": "endpoints", **outcomes},
        "states": STATES,
        "transitions": {
            move: {"estimator": estimator, "formula": "x", "clock": clock} for move in MOVES
        },
        "endpoints": {"PFS": STATES[1:], "OS": ["dead"]},
        "draws": DRAWS,
        "seed": int(rng.integers(2**31)),
    }
    fit = ms.fit(spec, cohort(clock, rng))
    intervals = {
        "Occupation": fit.interval("occupation", TIMES),
        "Medians": fit.interval("quantile", 0.5),
        "Restricted means": fit.interval("restricted_mean", HORIZON),
    }
    covered = {}
    for name, found in intervals.items():
        lower, upper = (found[end].squeeze().to_numpy() for end in ("lower", "upper"))
        covered[name] = ((lower <= true[name]) & (true[name] <= upper)).mean()
    return covered


def coverage(runs):
    """With Monte Carlo errors over runs, since one run's intervals are not independent."""
    return [f"{100 * runs[name].mean():.1f} ± {100 * runs[name].sem():.1f}" for name in runs]


def main():
    options = arguments(__doc__, runs=500, parts=ESTIMATORS)
    rng, tables = np.random.default_rng(options.seed), []
    truths = {clock: truth(clock) for clock in CLOCKS}
    print_header("Hazards", "Clock", "Runs", *truths["forward"])
    for estimator in options.only:
        for clock in CLOCKS:
            tables.append(
                repeat(partial(replicate, estimator, clock, truths[clock]), options.runs, rng)
            )
            print_row([f"`{estimator}`", clock, options.runs, *coverage(tables[-1])])
    print_row(["All", "", options.runs * len(tables), *coverage(pd.concat(tables))])


if __name__ == "__main__":
    main()
