"""How often the 95% intervals of survival from `fused_lasso`'s draws hold the truth.

python benchmarks/study_fused_lasso_coverage.py [data sets] [subjects]
"""

import sys
import warnings

import numpy as np
import pandas as pd

import msengine as ms
from msengine.hazards import PiecewiseConstant, PiecewiseWeibull
from msengine.model._fitted import results_of

TRUTHS = {
    "constant": (PiecewiseConstant([1.0]), 0.0),
    "two steps": (PiecewiseConstant([4, 1.5, 0.5], [0.2, 0.6]), 0.0),
    "weak step": (PiecewiseConstant([1.0, 0.65], [0.5]), 0.0),
    "Weibull 1.5": (PiecewiseWeibull([1.0], shape=1.5), 0.0),
    "Weibull 0.7": (PiecewiseWeibull([1.0], shape=0.7), 0.0),
    "two steps, x = 1": (PiecewiseConstant([4, 1.5, 0.5], [0.2, 0.6]), 0.7),
}
SURVIVAL = np.array([0.9, 0.75, 0.5, 0.25])
NOBODY = np.empty((1, 0))


def covered(truth, effect, subjects, rng):
    x = rng.normal(size=subjects)
    time = truth.inverse((rng.exponential(size=subjects) / np.exp(effect * x))[None], NOBODY)[0]
    censoring = rng.exponential(3, subjects)
    table = pd.DataFrame({"time": np.minimum(time, censoring), "event": time <= censoring, "x": x})
    transition = {"estimator": "fused_lasso", "formula": "x" if effect else None}
    spec = {
        "data": {"layout": "survival", "time": "time", "event": "event"},
        "states": ["alive", "dead"],
        "transitions": {"alive -> dead": transition},
    }
    (fitted,) = results_of(ms.fit(spec, table)).first.transitions
    levels = -np.log(SURVIVAL)
    times = truth.inverse(levels[None] / np.exp(effect), NOBODY)
    draws = [h.cumulative(times, np.ones((1, 1)))[0] for h in fitted.uncertainty.draw(400, rng)]
    low, high = np.quantile(draws, [0.025, 0.975], axis=0, method="weibull")
    return (low <= levels) & (levels <= high)


def main(repeats=400, subjects=200):
    warnings.simplefilter("ignore", ms.MsengineWarning)
    rng = np.random.default_rng(1)
    shares = {
        name: np.mean([covered(*truth, subjects, rng) for _ in range(repeats)], axis=0)
        for name, truth in TRUTHS.items()
    }
    print(pd.DataFrame(shares, pd.Index(SURVIVAL, name="survival")).T.round(3))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
