"""How often Aalen-Johansen and bootstrap 95% intervals for state occupation hold the true value."""

from functools import partial

import numpy as np
import pandas as pd

import msengine as ms
from _study import arguments, print_header, print_row, repeat

SUBJECTS, RESAMPLES, TIMES = 300, 119, [0.5, 1.5, 3]
MOVES = ["stable -> progressed", "stable -> dead", "progressed -> dead"]
MARKOV = [{"hazard": 0.5}, {"hazard": 0.3}, {"hazard": 0.6}]
RESET = [*MARKOV[:2], {"hazard": {"rate": 0.6, "shape": 2}, "clock": "reset"}]
STEP = [{"hazard": {"rates": [1.0, 0.3], "change_points": [0.8]}}, *MARKOV[1:]]
CASES = {
    "Greenwood type, Markov data": (MARKOV, "nelson_aalen", "greenwood"),
    "Jackknife, Markov data": (MARKOV, "nelson_aalen", "jackknife"),
    "Jackknife, semi-Markov data": (RESET, "nelson_aalen", "jackknife"),
    "Bootstrap, `nelson_aalen`": (MARKOV, "nelson_aalen", None),
    "Bootstrap, `weibull` with clock reset": (
        RESET,
        {"estimator": "weibull", "clock": "reset"},
        None,
    ),
    "Bootstrap, `fused_lasso`, one change point": (
        STEP,
        {"estimator": "fused_lasso", "options": {"draws": 100}},
        None,
    ),
}


def spec(transitions, **keys):
    states = ["stable", "progressed", "dead"]
    return {"states": states, "transitions": dict(zip(MOVES, transitions, strict=True))} | keys


def replicate(truth, estimator, variance, rng):
    model = ms.fit(spec(truth))
    progression, death, wait = (
        model[move].hazard.inverse(rng.exponential(size=(1, SUBJECTS)), np.empty((1, 0)))[0]
        for move in MOVES
    )
    times = {
        "pfs": np.minimum(progression, death),
        "os": np.where(progression < death, progression + wait, death),
    }
    censoring, frame, layout = rng.uniform(1, 7, SUBJECTS), pd.DataFrame(), {"layout": "endpoints"}
    for name, time in times.items():
        frame[name], frame[f"{name}_seen"] = np.minimum(time, censoring), time <= censoring
        layout[name] = {"time": name, "event": f"{name}_seen"}
    fit = ms.fit(spec([estimator] * 3, data=layout, seed=int(rng.integers(2**31))), frame)
    if variance:
        found = fit.history.aalen_johansen(TIMES, variance)
    else:
        found = fit.bootstrap(RESAMPLES).interval("occupation", TIMES)
    true = model.occupation(TIMES)
    return dict(enumerate(((found["lower"] <= true) & (true <= found["upper"])).to_numpy().ravel()))


def main():
    options = arguments(__doc__, runs=500)
    rng = np.random.default_rng(options.seed)
    print_header("Interval", "Runs", "Mean coverage", "Lowest of 9", "Highest of 9")
    for name, case in CASES.items():
        runs = options.runs * (8 if case[2] else 1)
        covered = repeat(partial(replicate, *case), runs, rng).mean()
        print_row(
            [
                name,
                runs,
                *(f"{value:.1%}" for value in (covered.mean(), covered.min(), covered.max())),
            ]
        )


if __name__ == "__main__":
    main()
