"""Tables 8 to 11 of the time-lag dissertation; bias at large n; coverage; the tests' levels."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.optimize import brentq

from _study import arguments, censor, print_header, print_row, repeat
from msengine.plugin import TransitionData
from msengine_time_lag import estimate_lag
from msengine_time_lag._estimator import TimeLag

METHODS = ["divergence", "partial_likelihood", "dinse", "posterior"]
# (log hazard ratio, n): the paper's MSE of divergence and its power, at 20% and 40% censoring.
TABLES_8_AND_11 = {
    (1.0, 100): ((0.055, 0.062), (0.784, 0.786)),
    (1.0, 500): ((0.012, 0.019), (0.968, 0.953)),
    (1.5, 100): ((0.016, 0.016), (0.918, 0.909)),
    (1.5, 500): ((0.005, 0.007), (0.978, 0.974)),
}
TABLES_9_AND_11 = {
    (0.75, 200): ((1.732, 1.755), (0.756, 0.714)),
    (0.75, 500): ((1.295, 1.366), (0.877, 0.806)),
    (1.25, 200): ((0.538, 0.559), (0.957, 0.920)),
    (1.25, 500): ((0.192, 0.202), (0.996, 0.972)),
}
# Lag, shape, scale, log hazard ratio: none of them was looked at in making `posterior`.
OTHERS = [
    (3, 1, 0.06, -0.5),
    (6, 1, 0.06, -0.7),
    (2, 0.7, 0.2, -1.0),
    (12, 1.3, 0.02, -0.8),
    (0.5, 2, 0.5, 0.7),
    (8, 1, 0.1, 1.0),
]
# The model, n, the share censored and a twist. The first eight are those of Table 10.
COVERAGE = [
    *(
        (model, size, censored, "cut-off")
        for model, sizes in (((3, 1.25, 0.1, 1.3), (200, 500)), ((2, 1.0, 0.25, 1.0), (100, 500)))
        for size in sizes
        for censored in (0.2, 0.4)
    ),
    ((4, 1, 0.06, -0.5), 800, 0.3, ""),
    ((4, 1, 0.06, -0.35), 300, 0.3, ""),
    ((1, 1.5, 0.5, -0.7), 4000, 0.2, ""),
]
# These played no part in choosing the intervals' rules.
HELD_BACK = [
    *((model, 500, 0.3, "") for model in OTHERS),
    *(((5, 1, 0.07, -0.7), 800, 0.3, twist) for twist in ("confounder", "late entry", "rounded")),
]
LEVELS = [
    *(((0, 1, 0.1, effect), size, 0.3, "") for effect in (0, -0.7) for size in (60, 300)),
    *(
        ((0, 1, 0.1, effect), 300, 0.3, twist)
        for effect in (0, -0.7)
        for twist in ("confounder", "late entry", "rounded")
    ),
    ((0, 1, 0.1, 0), 24, 0.1, ""),
    ((0, 1, 0.1, 0), 220, 0.1, "small arm"),
    ((0, 1, 0.5, -0.7), 1000, 0.1, "rounded"),
]
# The treated arm's hazard is 1.6 times the control's until the lag.
CROSSING = [((4, 1, 0.07, -0.5), size, 0.3, "early harm") for size in (600, 1500)]


def times(model, size, rng, covariates=False):
    lag, shape, scale, effect = model
    treated = np.arange(size) % 2
    risk = (
        np.exp(0.25 * rng.integers(2, size=size) + 0.1 * rng.integers(1, 25, size))
        if covariates
        else 1.0
    )
    level = rng.exponential(size=size) / (scale * risk)
    level = np.where(
        level > lag**shape, lag**shape + (level - lag**shape) / np.exp(effect * treated), level
    )
    return level ** (1 / shape), treated


def scenario(model, size, censored, covariates=False, rounded=True, cut_off=False):
    """Censoring is uniform on (0, c), or at one time, set for the share that is asked for."""
    many = times(model, 200_000, np.random.default_rng(0), covariates)[0]
    limit = (
        np.quantile(many, 1 - censored)
        if cut_off
        else brentq(lambda c: np.minimum(many / c, 1).mean() - censored, 1e-3, 1e6)
    )
    return model, size, limit, covariates, rounded, cut_off


def replicate(case, options, rng):
    model, size, limit, covariates, rounded, cut_off = case
    drawn, treated = times(model, size, rng, covariates)
    data = censor(drawn, np.full(size, limit) if cut_off else rng.uniform(0, limit, size))
    time = data["time"].round(1).clip(0.1) if rounded else data["time"]
    found = estimate_lag(
        time,
        data["event"],
        treated,
        seed=int(rng.integers(2**31)),
        **{"permutations": 0, "resamples": 0} | options,
    )
    errors = (found["lags"] - model[0]).to_series().to_dict()
    return errors | {"rejects": float(found["p_value"]) <= 0.05}


def inference(case, method, rng):
    """One fit's intervals and tests. `twist` names what departs from the plain design."""
    (lag, shape, scale, effect), size, limit, cut_off, twist = case
    treated = 1 * (np.arange(size) % (14 if twist == "small arm" else 2) > 0)
    x = {"x": rng.normal(treated - 0.5)} if twist == "confounder" else {}
    level = rng.exponential(size=size) / (scale * np.exp(0.7 * x.get("x", 0)))
    early = 1.6 ** (treated * (twist == "early harm"))
    after = lag**shape + (level - early * lag**shape) / np.exp(effect * treated)
    drawn = np.where(level > early * lag**shape, after, level / early) ** (1 / shape)
    ends = np.full(size, limit) if cut_off else rng.uniform(0, limit, size)
    if twist == "rounded":
        drawn, ends = np.ceil(drawn), np.ceil(ends)
    stop = np.minimum(drawn, ends)
    start = rng.uniform(-1, 1, size).clip(0) * np.median(stop) * (twist == "late entry")
    seen = start < stop
    rows = TransitionData.from_arrays(
        stop[seen], (drawn <= ends)[seen], start=start[seen], x={n: v[seen] for n, v in x.items()}
    )
    rows = replace(rows, stratum=treated[seen], strata=("control", "treated"))
    options = TimeLag.Options(group="arm", method=method, permutations=0)
    found = TimeLag().fit(rows, options, rng).details
    (low, high), ratios = found["lag_interval"][1], found["hazard_ratio_interval"][1]
    return {
        "lag": low <= lag <= high,
        "width": high - low,
        "ratio": ratios[0] <= np.exp(effect) <= ratios[1],
        "no effect": found["hazard_ratio_p_value"] <= 0.05,
        "no lag": found["no_lag_p_value"] <= 0.05,
        "misfit": found["one_step_p_value"] <= 0.02,
    }


def print_inference(cases, runs, rng, method="divergence"):
    print_header(
        *("Lag", "Shape", "Scale", "Log ratio", "n", "Censored", "With"),
        *("Covers lag", "Width", "Covers ratio", "Rejects no effect", "Rejects no lag"),
        "Warns of misfit",
    )
    for model, size, censored, twist in cases:
        cut_off = twist == "cut-off"
        limit = scenario(model, size, censored, cut_off=cut_off)[2]
        found = repeat(partial(inference, (model, size, limit, cut_off, twist), method), runs, rng)
        cells = [f"{v:.2f}" if n == "width" else f"{v:.1%}" for n, v in found.mean().items()]
        print_row([*model, size, f"{censored:.0%}", twist, *cells])
    print(f"\n{runs:,} runs: near 5% or 95%, a standard error of {(0.0475 / runs) ** 0.5:.1%}.")


def main():
    parts = {"coverage": COVERAGE, "held_back": HELD_BACK, "levels": LEVELS, "crossing": CROSSING}
    options = arguments(__doc__, 300, ["tables", "size", "bias", "others", *parts])
    rng = np.random.default_rng(options.seed)

    def run(case, runs=options.runs, **settings):
        return repeat(partial(replicate, case, settings), runs, rng)

    def squared(runs):
        return [f"{value:.3f}" for value in (runs[METHODS] ** 2).mean()]

    names = [f"`{method}`" for method in METHODS]
    if "tables" in options.only:
        print_header(
            "Table", "Log ratio", "n", "Censored", "Paper's MSE", *names, "Table 11", "Power"
        )
        for table, cells, model in (
            (8, TABLES_8_AND_11, (1, 1.5, 0.5)),
            (9, TABLES_9_AND_11, (3, 1, 0.1)),
        ):
            for (effect, size), published in cells.items():
                for censored, error, power in zip((0.2, 0.4), *published, strict=True):
                    runs = run(
                        scenario((*model, effect), size, censored, table == 9), permutations=99
                    )
                    print_row(
                        [
                            table,
                            effect,
                            size,
                            f"{censored:.0%}",
                            error,
                            *squared(runs),
                            f"{power:.0%}",
                            f"{runs['rejects'].mean():.0%}",
                        ]
                    )
    if "size" in options.only:
        print_header("n", "Runs", "Rejections of a true null")
        for size, count in ((100, 40 * options.runs), (500, 20 * options.runs)):
            runs = run(scenario((1, 1.5, 0.5, 0), size, 0.2), count, permutations=99)
            print_row([size, f"{count:,}", f"{runs['rejects'].mean():.1%}"])
    if "bias" in options.only:
        print_header("Log ratio", "n", *names)
        for effect in (1, -0.5):
            for size in (4000, 40_000):
                runs = run(
                    scenario((1, 1.5, 0.5, effect), size, 0.2, rounded=False), options.runs // 4
                )
                print_row([effect, size, *(f"{1 + value:.3f}" for value in runs[METHODS].mean())])
    if "others" in options.only:
        print_header("Lag", "Shape", "Scale", "Log ratio", *names)
        for model in OTHERS:
            print_row([*model, *squared(run(scenario(model, 500, 0.3, rounded=False)))])
    for part, cases in parts.items():
        if part in options.only:
            print_inference(cases, options.runs, rng)


if __name__ == "__main__":
    main()
