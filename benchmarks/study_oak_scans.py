"""OAK fitted with its scan schedule, and the same trial simulated from that fit.

python benchmarks/study_oak_scans.py oak.csv    # the supplement to Gandara et al. (2018)
"""

import sys
import time
import warnings

import numpy as np

import msengine as ms

SCANS = {"times": [1.38, 2.76, 4.14, 5.52, 6.9, 8.28], "every": 2.07}
MOVES = ["stable -> progressed", "stable -> dead", "progressed -> dead"]


def spec(path, estimator):
    outcomes = {name.lower(): {"time": name, "censored": f"{name}.CNSR"} for name in ("PFS", "OS")}
    return {
        "data": {"path": path, "layout": "endpoints", "scans": SCANS | {"window": 0.35}} | outcomes,
        "states": ["stable", "progressed", "dead"],
        "transitions": dict.fromkeys(MOVES, estimator),
        "by": "TRT01P",
    }


def main(path):
    warnings.simplefilter("ignore", ms.MsengineWarning)
    ms.fit(spec(path, "fused_lasso"))  # compiles
    began = time.process_time()
    fit = ms.fit(spec(path, "fused_lasso"))
    print(f"{time.process_time() - began:.1f} CPU seconds")
    arms = {group: {"model": fit, "group": group, "size": 20_000} for group in fit.groups}
    design = {"arms": arms, "scans": SCANS, "analyses": {"PFS": {"times": [60]}}}
    medians = ms.simulate(design, replicates=1).trial(0).groupby("arm").PFS.median()
    times = np.arange(0.01, 27, 0.01)
    for group in fit.groups:
        arm = fit.group(group)
        seen = arm.kaplan_meier(times)
        observed = times[(seen.estimate.sel(endpoint="PFS") <= 0.5).argmax("time")]
        gap = np.abs(arm.survival(times) - seen.estimate).sel(endpoint="OS")
        print(
            f"{group}: progression changes at {arm[MOVES[0]].details.change_points.values.round(1)}; "
            f"median PFS {medians[group]:.2f} simulated, {observed:.2f} observed; largest OS gap "
            + ", ".join(
                f"{gap.sel(time=slice(end)).max():.3f} to month {end}" for end in (21, 24, 27)
            )
        )
    print(fit.distances().query("name == 'OS'"))


if __name__ == "__main__":
    main(sys.argv[1])
