"""Tables 2 and 3 of the fused-lasso paper for `paper` and the default, and hazards that have no steps."""

from dataclasses import replace

import numpy as np
import pandas as pd

from _study import arguments, print_header, print_row
from msengine.hazards import Hazard, PiecewiseConstant, PiecewiseWeibull
from msengine.plugin import TransitionData
from msengine_fused_lasso._estimator import FusedLasso

SIZES = (500, 1000, 2000)
METHODS = ("paper", "posterior")
NOBODY = np.empty((1, 0))
STEPS = {"1": PiecewiseConstant([4, 1], [0.25]), "2": PiecewiseConstant([4, 1.5, 0.5], [0.2, 0.6])}
TABLE_2 = {
    "A1": (0.102, 0.058, 0.031),
    "B1": (0.124, 0.071, 0.037),
    "A2": (0.118, 0.069, 0.038),
    "B2": (0.134, 0.078, 0.044),
}
TABLE_3 = {
    "A1": (0.002, 0.001, 0.001),
    "B1": (0.003, 0.001, 0.001),
    "A2": (0.016, 0.008, 0.004),
    "B2": (0.019, 0.009, 0.005),
}


class Hump(Hazard):
    def cumulative(self, t, x):
        return np.log1p((t / 0.5) ** 2)


class Gompertz(Hazard):
    def cumulative(self, t, x):
        return 0.4 * np.expm1(1.5 * t)


# Those with a star played no part in choosing the constants or the priors.
OTHERS = {
    "constant 1.5": PiecewiseConstant([1.5]),
    "Weibull, shape 0.8": PiecewiseWeibull([1.5], shape=0.8),
    "Weibull, shape 1.2": PiecewiseWeibull([1.5], shape=1.2),
    "Weibull, shape 1.5": PiecewiseWeibull([1.5], shape=1.5),
    "Weibull, shape 2": PiecewiseWeibull([2], shape=2),
    "constant 0.5": PiecewiseConstant([0.5]),
    "Weibull, shape 3": PiecewiseWeibull([1.5], shape=3),
    "Gompertz": Gompertz(),
    "log-logistic hump": Hump(),
    "small step up": PiecewiseConstant([1, 1.5], [0.5]),
    "up and down": PiecewiseConstant([0.5, 3, 1], [0.3, 0.5]),
    "constant 3 *": PiecewiseConstant([3]),
    "Weibull, shape 0.6 *": PiecewiseWeibull([1], shape=0.6),
    "Weibull, shape 1.75 *": PiecewiseWeibull([0.8], shape=1.75),
    "three steps *": PiecewiseConstant([1, 2.5, 0.8, 2], [0.15, 0.4, 0.7]),
}


def simulated(hazard, size, risk, x, rng, mean_censoring=2):
    times = hazard.inverse((rng.exponential(size=size) / risk)[None], NOBODY)[0]
    censoring = rng.exponential(mean_censoring, size)
    return TransitionData.from_arrays(np.minimum(times, censoring), times <= censoring, x=x)


def replicate(hazard, size, with_covariates, methods, rng):
    x = {"w1": rng.choice([-1.0, 1.0], size), "w2": rng.uniform(-1, 1, size)}
    risk, x = (np.exp(0.25 * x["w1"] + x["w2"]), x) if with_covariates else (1.0, {})
    data = replace(simulated(hazard, size, risk, x, rng), is_replicate=True)  # no intervals
    middles = (np.arange(size)[None] + 0.5) / size
    truth, result = hazard.rate(middles, NOBODY), {}
    for method in methods:
        options = FusedLasso.Options(method=method, window=(0, 1), draws=100)
        estimate = FusedLasso().fit(data, options, rng)
        rates = estimate.hazard.rate(middles, np.zeros((1, len(x))))
        _, found = estimate.details["change_points"]
        result[f"{method} error"] = np.mean((rates - truth) ** 2)
        distances = np.abs(hazard.breaks()[:, None] - found).min(axis=1, initial=1.0)
        result[f"{method} distance"] = distances.max(initial=0.0)
        result[f"{method} right"] = found.size == hazard.breaks().size
    return result


def tables(runs, methods, rng):
    ratios, errors = [], []
    measures = [f"{m} {what}" for what in ("error", "distance", "right") for m in methods]
    print_header("Scenario", "n", "Table 2", "Table 3", "Default / Table 2", *measures)
    for name in TABLE_2:
        for size, error, distance in zip(SIZES, TABLE_2[name], TABLE_3[name], strict=True):
            case = STEPS[name[1]], size, name[0] == "B", methods
            found = pd.DataFrame([replicate(*case, rng) for _ in range(runs)])
            ratios.append(found["posterior error"].mean() / error)
            errors.append(found["posterior error"].sem() / error)
            means = (f"{found[measure].mean():.3f}" for measure in measures)
            print_row([name, size, error, distance, f"{ratios[-1]:.2f} ({errors[-1]:.2f})", *means])
    spread = np.linalg.norm(errors) / len(errors)
    print(f"\nMean ratio {np.mean(ratios):.3f} ({spread:.3f}); largest {max(ratios):.3f}.")


def others(runs, rng):
    print_header("Default / `paper`", *(f"n = {size}" for size in SIZES))
    for name, hazard in OTHERS.items():
        cells = [name]
        for size in SIZES:
            found = pd.DataFrame(
                [replicate(hazard, size, False, METHODS, rng) for _ in range(runs)]
            )
            ours, paper = found["posterior error"], found["paper error"]
            ratio = ours.mean() / paper.mean()
            cells.append(f"{ratio:.2f} ({(ours - ratio * paper).sem() / paper.mean():.2f})")
        print_row(cells)


def main():
    options = arguments(__doc__, runs=1000, parts=("tables", "paper", "others"))
    rng = np.random.default_rng(options.seed)
    if "tables" in options.only or "paper" in options.only:
        tables(options.runs, METHODS if "paper" in options.only else METHODS[1:], rng)
    if "others" in options.only:
        others(options.runs, rng)


if __name__ == "__main__":
    main()
