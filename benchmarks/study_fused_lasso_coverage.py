"""How often the 95% intervals of `fused_lasso` hold the truth, and its test rejects at 5%.

python benchmarks/study_fused_lasso_coverage.py [data sets] [subjects]
"""

import sys

import numpy as np
import pandas as pd

from msengine.hazards import PiecewiseConstant, PiecewiseWeibull
from msengine_fused_lasso._estimator import FusedLasso
from study_fused_lasso import NOBODY, simulated

TRUTHS = {
    "constant": (PiecewiseConstant([1.0]), 0.0),
    "constant, x = 1": (PiecewiseConstant([1.0]), 0.7),
    "two steps": (PiecewiseConstant([4, 1.5, 0.5], [0.2, 0.6]), 0.0),
    "weak step": (PiecewiseConstant([1.0, 0.65], [0.5]), 0.0),
    "Weibull 1.5": (PiecewiseWeibull([1.0], shape=1.5), 0.0),
    "Weibull 0.7": (PiecewiseWeibull([1.0], shape=0.7), 0.0),
    "two steps, x = 1": (PiecewiseConstant([4, 1.5, 0.5], [0.2, 0.6]), 0.7),
}
SURVIVAL = np.array([0.9, 0.75, 0.5, 0.25])


def covered(truth, effect, subjects, rng):
    """Change points count in the fits that find their true number."""
    x = rng.normal(size=subjects)
    data = simulated(truth, subjects, np.exp(effect * x), {"x": x} if effect else {}, rng, 3)
    fitted = FusedLasso().fit(data, FusedLasso.Options(draws=100), rng)
    details, levels = fitted.details, -np.log(SURVIVAL)
    times = truth.inverse(levels[None] / np.exp(effect), NOBODY)
    rates, shifts = fitted.uncertainty.rates(400, rng)
    edges = fitted.uncertainty.edges
    spent = (times.T - edges[:-1]).clip(0, np.r_[np.diff(edges)[:-1], np.inf])
    risk = np.exp((fitted.uncertainty.coefficients + shifts) @ (1 - fitted.uncertainty.centre))
    low, high = np.quantile(rates @ spent.T * risk[:, None], [0.025, 0.975], 0, method="weibull")
    result = dict(zip(SURVIVAL.tolist(), (low <= levels) & (levels <= high), strict=True))
    rate = truth.rate(details["time"][None], NOBODY)[0] * np.exp(effect * x.mean())
    inside = (details["hazard_lower"][1] <= rate) & (rate <= details["hazard_upper"][1])
    result |= {"band": inside.mean(), "rejected": details["p_value"] <= 0.05}
    (_, limits), points = details["change_points_interval"], truth.breaks()
    if len(limits) == points.size > 0:
        result["change points"] = np.mean((limits[:, 0] <= points) & (points <= limits[:, 1]))
    return result


def main(repeats=400, subjects=200):
    rng = np.random.default_rng(1)
    print(f"Standard error at 95%: {np.sqrt(0.95 * 0.05 / repeats):.3f}")
    for name, truth in TRUTHS.items():
        runs = pd.DataFrame([covered(*truth, subjects, rng) for _ in range(repeats)], dtype=float)
        print(name, runs.mean().round(3).to_dict(), flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
