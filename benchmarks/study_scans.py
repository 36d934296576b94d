"""Progression seen at scans: error and coverage, beside fits that take some date as exact.

python benchmarks/study_scans.py --runs 40
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import msengine as ms

SUBJECTS, DEATH, AFTER_PROGRESSION = 500, 0.02, 0.1
TIMES, COVERED_AT = np.linspace(0.25, 18, 72), [1.0, 3.0, 4.0, 6.0, 12.0]
MOVES = ["stable -> progressed", "stable -> dead", "progressed -> dead"]
GRID = np.linspace(0, 200, 40_001)
# The cumulative hazard of progression, and its number of change points.
STEP = 0.25 * np.minimum(GRID, 4) + 0.08 * np.maximum(GRID - 4, 0)
TRUTHS = {"fused_lasso": STEP, "weibull": (GRID / 6) ** 1.3, "cox": STEP}


def cohort(gathered, rng):
    """Each patient has scans every 1.5 to 3 months."""
    onset = np.interp(rng.exponential(size=SUBJECTS), gathered, GRID)
    death, end = rng.exponential(1 / DEATH, SUBJECTS), rng.uniform(12, 30, SUBJECTS)
    death = np.where(onset < death, onset + rng.exponential(1 / AFTER_PROGRESSION, SUBJECTS), death)
    scans = np.cumsum(rng.uniform(1.5, 3, (SUBJECTS, 25)), axis=1)
    os, died = np.minimum(death, end), death <= end
    held = scans < os[:, None]
    found = np.where(held & (scans >= onset[:, None]), scans, np.inf).min(axis=1)
    clear = np.where(held & (scans < onset[:, None]), scans, 0).max(axis=1)
    pfs = np.where(np.isfinite(found), found, np.where(died, os, clear))
    event = np.isfinite(found) | died
    seen = pd.DataFrame({"pfs": pfs, "event": event, "clear": clear, "os": os, "died": died})
    return seen, seen.assign(pfs=np.minimum(onset, os), event=(onset < os) | died)


def fitted(estimator, data, **keys):
    outcomes = {
        "pfs": {"time": "pfs", "event": "event", **keys},
        "os": {"time": "os", "event": "died"},
    }
    spec = {"data": {"layout": "endpoints", **outcomes}, "states": ["stable", "progressed", "dead"]}
    return ms.fit(spec | {"transitions": dict.fromkeys(MOVES, estimator), "draws": 400}, data)


def one_run(estimator, rng):
    def truth(times):
        return np.exp(-np.interp(times, GRID, TRUTHS[estimator]) - DEATH * np.array(times))

    data, unseen = cohort(TRUTHS[estimator], rng)
    midpoints = data.assign(
        pfs=data.pfs.mask(data.event & (data.pfs < data.os), (data.pfs + data.clear) / 2)
    )
    fits = {
        "scans": fitted(estimator, data, after="clear"),
        "true date": fitted(estimator, unseen),
        "scan date": fitted(estimator, data),
        "midpoint": fitted(estimator, midpoints),
    }
    for name, fit in fits.items():
        band = fit.interval("survival", COVERED_AT).sel(endpoint="PFS")
        points = fit[MOVES[0]].details.get("change_points")
        yield {
            "estimator": estimator,
            "fit": name,
            "worst error": np.abs(fit.survival(TIMES).sel(endpoint="PFS") - truth(TIMES))
            .max()
            .item(),
            "one change point": np.nan if points is None else float(points.size == 1),
            "coverage": ((band.lower <= truth(COVERED_AT)) & (truth(COVERED_AT) <= band.upper))
            .mean()
            .item(),
        }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=40)
    parser.add_argument("--only", choices=list(TRUTHS))
    given = parser.parse_args()
    warnings.simplefilter("ignore", ms.MsengineWarning)
    for estimator in [given.only] if given.only else TRUTHS:
        rows = [
            row
            for run in range(given.runs)
            for row in one_run(estimator, np.random.default_rng(run))
        ]
        table = pd.DataFrame(rows).groupby(["estimator", "fit"], sort=False).agg(["mean", "sem"])
        print(table.round(3).to_string(), flush=True)


if __name__ == "__main__":
    main()
