"""Tables 1, 2, 3, 5 and 6 of the change-point dissertation, rounded times, and coverage."""

from functools import partial

import numpy as np
from scipy.optimize import brentq

import msengine as ms
from _study import arguments, censor, one_transition, print_header, print_row, repeat
from msengine.hazards import PiecewiseWeibull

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


def fit(case, rng, **options):
    hazard, effects, limit, size, rounding = case
    times, x = times_and_covariates(hazard, effects, size, rng)
    columns = {f"x{at}": column for at, column in enumerate(x.T)}
    data = censor(times, rng.uniform(0, limit, size), **columns)
    if rounding:
        data["time"] = rounding(data["time"])
    spec = one_transition(
        "aft_changepoint", " + ".join(columns) or None, **{"interval_resamples": 0} | options
    )
    return ms.fit(spec | {"seed": int(rng.integers(2**31))}, data)["alive -> dead"].details


def errors(case, rng):
    details = fit(case, rng, change_points=case[0].change_points.size)
    return dict(
        enumerate(
            np.r_[
                details["shape"] - case[0].shape, details["change_points"] - case[0].change_points
            ]
        )
    )


def found(case, rng):
    return {"count": fit(case, rng, resamples=RESAMPLES)["change_points"].size}


def covered(case, rng):
    details = fit(case, rng, change_points=1, interval_resamples=RESAMPLES)
    truth = {
        "change_points": case[0].change_points[0],
        "shape": case[0].shape,
        "scales": case[0].rates[-1],
    }
    bounds = {name: details[f"{name}_interval"].to_numpy().ravel()[-2:] for name in truth}
    return {name: bounds[name][0] <= value <= bounds[name][1] for name, value in truth.items()}


def joined(values):
    return ", ".join(f"{value:.3f}" for value in values)


def main():
    options = arguments(__doc__, 200, ["selection", "rounding", "coverage", "estimation"])
    rng = np.random.default_rng(options.seed)

    def run(replicate, case):
        return repeat(partial(replicate, case), options.runs, rng)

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
    if "coverage" in options.only:
        print_header("Table 1, censored", "Change point", "Shape", "Later scale")
        for _, censored, *model, _, _ in ESTIMATION[:3]:
            print_row(
                [
                    f"{censored:.0%}",
                    *(f"{v:.1%}" for v in run(covered, scenario(*model, censored, 500)).mean()),
                ]
            )
    if "estimation" in options.only:
        print_header("Table", "Censored", "n", "Paper's MSE", "MSE", "Median absolute error")
        for table, censored, *model, small, large in ESTIMATION:
            for size, published in ((500, small), (1000, large)):
                runs = repeat(
                    partial(errors, scenario(*model, censored, size)), options.runs // 2, rng
                )
                print_row(
                    [
                        table,
                        f"{censored:.0%}",
                        size,
                        joined(published),
                        joined((runs**2).mean()),
                        joined(runs.abs().median()),
                    ]
                )


if __name__ == "__main__":
    main()
