"""Tables 2 and 3 of the fused-lasso paper for both methods, and hazards that have no steps."""

from functools import partial

import numpy as np

import msengine as ms
from _study import arguments, censor, one_transition, print_header, print_row, repeat
from msengine.hazards import Hazard, PiecewiseConstant, PiecewiseWeibull

SIZES = (500, 1000, 2000)
METHODS = ("paper", "refined")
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


# Those with a star played no part in choosing the refinement's constants.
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


def replicate(hazard, size, with_covariates, rng):
    w1, w2 = rng.choice([-1.0, 1.0], size), rng.uniform(-1, 1, size)
    risk = np.exp(0.25 * w1 + w2) if with_covariates else 1.0
    times = hazard.inverse((rng.exponential(size=size) / risk)[None], NOBODY)[0]
    data = censor(times, rng.exponential(2, size), w1=w1, w2=w2)
    middles = (np.arange(size) + 0.5) / size
    truth, result = hazard.rate(middles[None], NOBODY)[0], {}
    for method in METHODS:
        formula = "w1 + w2" if with_covariates else None
        spec = one_transition("fused_lasso", formula, method=method, window=[0, 1], draws=100)
        details = ms.fit(spec, data)["alive -> dead"].details
        found, levels = details["change_points"].to_numpy(), details["levels"].to_numpy()
        result[f"{method} error"] = np.mean((levels[np.searchsorted(found, middles)] - truth) ** 2)
        distances = np.abs(hazard.breaks()[:, None] - found).min(axis=1, initial=1.0)
        result[f"{method} distance"] = distances.max(initial=0.0)
        result[f"{method} right"] = found.size == hazard.breaks().size
    return result


def main():
    options = arguments(__doc__, runs=1000)
    rng, ratios = np.random.default_rng(options.seed), []
    print_header(
        *("Scenario", "n", "Table 2", "`paper`", "`refined`", "`refined` / Table 2"),
        *("Table 3", "`paper`", "`refined`", "Right count, `paper`", "Right count, `refined`"),
    )
    for name, errors in TABLE_2.items():
        for size, error, distance in zip(SIZES, errors, TABLE_3[name], strict=True):
            run = partial(replicate, STEPS[name[1]], size, name[0] == "B")
            mean = repeat(run, options.runs, rng).mean()
            ratios.append(mean["refined error"] / error)
            cells = [name, size, error, *(f"{mean[f'{m} error']:.3f}" for m in METHODS)]
            cells += [
                f"{ratios[-1]:.2f}",
                distance,
                *(f"{mean[f'{m} distance']:.3f}" for m in METHODS),
            ]
            print_row(cells + [f"{mean[f'{m} right']:.0%}" for m in METHODS])
    print(f"\nMean ratio {np.mean(ratios):.3f}; largest {max(ratios):.3f}.")

    print_header("Hazard", *(f"n = {size}" for size in SIZES))
    for name, hazard in OTHERS.items():
        cells = [name]
        for size in SIZES:
            runs = repeat(partial(replicate, hazard, size, False), options.runs, rng)
            ratio = runs["refined error"].mean() / runs["paper error"].mean()
            spread = (runs["refined error"] - ratio * runs["paper error"]).sem()
            cells.append(f"{ratio:.2f} ({spread / runs['paper error'].mean():.2f})")
        print_row(cells)


if __name__ == "__main__":
    main()
