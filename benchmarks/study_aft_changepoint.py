"""Tables 1, 2, 3, 5 and 6 of the change-point dissertation, the tests' levels, and coverage."""

from functools import partial
from itertools import pairwise

import numpy as np
from scipy.optimize import brentq
from scipy.special import softmax

import msengine as ms
from _study import arguments, censor, one_transition, print_header, print_row, repeat
from msengine.hazards import PiecewiseWeibull
from msengine.plugin import Coefficients
from msengine_aft_changepoint._fitting import Fitted
from msengine_aft_changepoint._inference import sequential_tests
from msengine_aft_changepoint._intervals import allowing_for_search, kept_draws, posterior_intervals
from msengine_aft_changepoint._posterior import sample_posterior
from msengine_aft_changepoint._problem import Problem
from msengine_aft_changepoint._resampling import Sample
from msengine_aft_changepoint._search import Rules
from msengine_aft_changepoint._units import Units

NOBODY = np.empty((1, 0))
RESAMPLES = 199
# Table, censoring, shape, scales, change points, effects; then the paper's MSE of the shape and of
# each change point, at n = 500 and n = 1,000. 0.001 also stands for the paper's "< 0.001".
ESTIMATION = [
    (1, 0.0, 0.8, [0.15, 0.55], [6], [], [0.002, 0.007], [0.001, 0.001]),
    (1, 0.2, 1.6, [0.75, 0.35], [2], [], [0.005, 0.036], [0.003, 0.013]),
    (1, 0.4, 1.0, [0.35, 0.55], [2.5], [], [0.006, 0.269], [0.002, 0.081]),
    (2, 0.0, 1.0, [0.15, 0.55], [5], [0.5], [0.003, 0.004], [0.002, 0.001]),
    (2, 0.2, 1.25, [0.75, 0.25], [2], [1.2], [0.003, 0.041], [0.001, 0.013]),
    (2, 0.4, 0.6, [0.7, 1.2], [3.5], [-0.75], [0.001, 0.430], [0.001, 0.153]),
    (3, 0.0, 1.55, [0.35, 0.75, 0.15], [1.5, 3], [], [0.011, 0.008, 0.025], [0.006, 0.005, 0.005]),
    (3, 0.2, 1.0, [0.75, 0.55, 0.15], [2, 4], [], [0.004, 0.341, 0.156], [0.001, 0.247, 0.092]),
    (3, 0.4, 0.75, [0.25, 0.45, 0.65], [1, 4], [], [0.012, 0.832, 0.929], [0.004, 0.211, 0.536]),
    (
        5,
        0.0,
        1.0,
        [0.15, 0.55, 0.35],
        [2, 4],
        [-0.1, 0.2],
        [0.008, 0.002, 0.370],
        [0.003, 0.001, 0.082],
    ),
    (
        5,
        0.2,
        0.75,
        [0.05, 0.35, 0.55],
        [2.5, 6],
        [0.5, 1.15],
        [0.017, 0.002, 0.616],
        [0.008, 0.001, 0.380],
    ),
    (
        5,
        0.4,
        1.4,
        [0.75, 0.35, 0.15],
        [0.5, 2],
        [0.1, 0.1],
        [0.016, 0.039, 0.068],
        [0.007, 0.010, 0.026],
    ),
]
SELECTION = {0.0: (1.55, [0.35, 0.75, 0.15], [1.5, 3]), 0.2: (1.0, [0.15, 0.55, 0.95], [1, 4])}
TABLE_6 = {
    (500, 0.0): (0.945, 0.948, 0.933),
    (500, 0.2): (0.920, 0.909, 0.810),
    (1000, 0.0): (0.964, 0.956, 0.943),
    (1000, 0.2): (0.934, 0.912, 0.864),
}


def times_and_covariates(hazard, effects, size, rng):
    x = (
        rng.integers(2, size=(size, 1))
        if len(effects) == 1
        else rng.normal(size=(size, len(effects)))
    )
    return hazard.inverse((rng.exponential(size=size) / np.exp(x @ effects))[None], NOBODY)[0], x


def scenario(shape, scales, change_points, effects, censored, size, rounding=None):
    """Censoring is uniform on (0, c), with c set for the share that is asked for."""
    hazard = PiecewiseWeibull(scales, change_points, shape)
    times = times_and_covariates(hazard, effects, 200_000, np.random.default_rng(0))[0]
    limit = (
        brentq(lambda c: np.minimum(times / c, 1).mean() - censored, 1e-3, 1e6)
        if censored
        else 1e99
    )
    return hazard, effects, limit, size, rounding


def simulate(case, rng):
    hazard, effects, limit, size, rounding = case
    times, x = times_and_covariates(hazard, effects, size, rng)
    columns = {f"x{at}": column for at, column in enumerate(x.T)}
    data = censor(times, rng.uniform(0, limit, size), **columns)
    return data.assign(time=rounding(data["time"])) if rounding else data


def fit(data, rng, **options):
    spec = one_transition("aft_changepoint", " + ".join(data.columns[2:]) or None, **options)
    return ms.fit(spec | {"seed": int(rng.integers(2**31))}, data)


def knowing_all_else(hazard, effects, data):
    """Each change point's posterior mean, with a flat prior between its true neighbours."""
    data = data.sort_values("time")
    times, risk = data["time"].to_numpy(), np.exp(data.iloc[:, 2:].to_numpy() @ effects)
    events, left, ended = (
        np.r_[0, np.cumsum(values)] for values in (data["event"], risk, risk * times**hazard.shape)
    )
    edges = np.r_[0, hazard.change_points, times[-1]]
    for at, (before, after) in enumerate(pairwise(hazard.rates)):
        grid = np.linspace(edges[at], edges[at + 2], 6000)
        passed = np.searchsorted(times, grid)
        exposure = ended[passed] + grid**hazard.shape * (left[-1] - left[passed])
        yield softmax(events[passed] * np.log(before / after) - (before - after) * exposure) @ grid


def estimates(case, rng):
    """From the stepwise maximum, which is quicker to find and only places the posterior's grids."""
    hazard, effects, data = case[0], np.array(case[1]), simulate(case, rng)
    times, x, truth = data["time"].to_numpy(), data.iloc[:, 2:].to_numpy(), hazard.change_points
    units = Units(1.0, x.mean(axis=0), np.ones(effects.size))
    sample = Sample(0 * times, times, data["event"].to_numpy() == 1, x - units.centre)
    problem = Problem(sample, Rules(5, 0))
    best = problem.path(np.r_[1.0, 0 * effects], truth.size)[-1]
    covariance = np.linalg.inv(problem.derivatives(best.cuts, best.theta)[2])
    posterior = sample_posterior(problem, Fitted(best, covariance), None, None, rng)
    limits = posterior_intervals(posterior, units, None)
    table = allowing_for_search(Coefficients([], effects), posterior, units)
    median = np.median(times)[None]
    band = np.quantile(kept_draws(posterior, units).cumulative(median), [0.025, 0.975])
    level = np.exp(units.centre @ effects) * hazard.cumulative(median[None], NOBODY)[0]

    def covers(low, high, value):
        return np.atleast_1d((low <= value) & (value <= high))

    return {
        "maximum": (problem.times(best.cuts) - truth) ** 2,
        "mean": (posterior.change_points.mean(axis=0) - truth) ** 2,
        "known": (list(knowing_all_else(hazard, effects, data)) - truth) ** 2,
        "points": covers(*limits["change_points_interval"][1].T, truth),
        "shape": covers(*limits["shape_interval"][1], hazard.shape),
        "effects": covers(table.lower, table.upper, effects),
        "curve": covers(*band, level),
    }


def found(case, rng):
    details = fit(simulate(case, rng), rng, resamples=RESAMPLES)["alive -> dead"].details
    return {"count": details["change_points"].size}


def rejections(case, rng):
    """With the default 1,000 resamples: whether the test of the true count rejects it."""
    data, count = simulate(case, rng), case[0].change_points.size
    times, x = data["time"].to_numpy(), data.iloc[:, 2:].to_numpy(float)
    problem = Problem(Sample(0 * times, times, data["event"].to_numpy() == 1, x), Rules(5, 0))
    theta = problem.path(np.r_[1.0, np.zeros(x.shape[1])], 0)[0].theta
    tests = sequential_tests(problem, theta, [], 0.05, 1000, count + 1, rng)
    return {"rejects": len(tests) > count and tests[count].rejects}


def joined(values):
    return ", ".join(f"{value:.3f}" for value in values)


def main():
    options = arguments(__doc__, 200, ["level", "selection", "rounding", "estimation"])
    rng = np.random.default_rng(options.seed)

    def run(replicate, case):
        return repeat(partial(replicate, case), options.runs, rng)

    if "level" in options.only:
        print_header("n", "Effects", "True count", "Level", "Rejected", "Monte Carlo error")
        for size, effects, count in ((300, [], 0), (300, [], 1), (2000, [0.5, 1.15], 0)):
            case = scenario(1.0, [0.15, 0.55][: count + 1], [2][:count], effects, 0.6, size)
            level = 0.05 / 2**count
            shares = level, run(rejections, case)["rejects"].mean()
            error = np.sqrt(level * (1 - level) / options.runs)
            print_row([size, len(effects), count, *(f"{v:.1%}" for v in (*shares, error))])
    if "selection" in options.only:
        print_header("n", "Censored", "True count", "Table 6", "Found", "Too many")
        for (size, censored), published in TABLE_6.items():
            shape, scales, points = SELECTION[censored]
            for k, share in enumerate(published):
                counts = run(
                    found, scenario(shape, scales[: k + 1], points[:k], [], censored, size)
                )["count"]
                print_row(
                    [
                        size,
                        f"{censored:.0%}",
                        k,
                        f"{share:.1%}",
                        f"{(counts == k).mean():.1%}",
                        f"{(counts > k).mean():.1%}",
                    ]
                )
    if "rounding" in options.only:
        print_header("Shape", "Rounded up", "Rounded to the nearest")
        for shape in (0.7, 1.0, 1.55):
            cases = (
                scenario(shape, [np.log(2) / 12**shape], [], [], 0.2, 500, way)
                for way in (np.ceil, np.round)
            )
            print_row(
                [
                    shape,
                    *(
                        f"{(repeat(partial(found, case), 3 * options.runs, rng)['count'] > 0).mean():.1%}"
                        for case in cases
                    ),
                ]
            )
    if "estimation" in options.only:
        print(
            "\nMean squared errors of the change points, with the Monte Carlo error of the posterior"
        )
        print(f"mean's; then coverage, to within {np.sqrt(0.95 * 0.05 / options.runs):.3f}.")
        errors = ["Paper", "Maximum", "All else known", "Posterior mean", "Its error"]
        coverage = ["Change points", "Shape", "Effects", "Cumulative hazard"]
        print_header("Table", "Censored", "n", *errors, *coverage)
        for table, censored, *model, small, large in ESTIMATION:
            for size, published in ((500, small), (1000, large)):
                runs = run(estimates, scenario(*model, censored, size))
                means = {name: np.stack(runs[name]).mean(axis=0) for name in runs}
                error = np.stack(runs["mean"]).std(axis=0) / np.sqrt(options.runs)
                cells = [published[1:], means["maximum"], means["known"], means["mean"], error]
                cells += [means[name] for name in ("points", "shape", "effects", "curve")]
                print_row([table, f"{censored:.0%}", size, *map(joined, cells)])


if __name__ == "__main__":
    main()
