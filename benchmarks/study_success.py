"""Whether the simulated chance of success at an interim look is calibrated, beside the formula."""

from functools import partial

import numpy as np

import msengine as ms
from _study import arguments, print_header, print_row, repeat

HAZARDS = {"stable -> progressed": 0.12, "stable -> dead": 0.01, "progressed -> dead": 0.07}
TRIAL = {
    "states": ["stable", "progressed", "dead"],
    "endpoints": {"PFS": ["progressed", "dead"], "OS": ["dead"]},
    "patients": 400,
    "accrual": {"duration": 18},
    "dropout": {"rate": 0.003},
    "scans": {"every": 2},
    "strata": {"low": 0.5, "high": {"share": 0.5, "hazard_ratio": 2}},
    "arms": {
        "control": {"hazards": HAZARDS},
        "treated": {"like": "control", "hazard_ratio": {"stable -> progressed": 0.45}},
    },
    "analyses": {"OS": {"events": [100, 260]}},
}
MODEL = {
    "data": {
        "layout": "endpoints",
        "enrolled": "entry",
        "pfs": {"time": "PFS", "event": "PFS_event"},
        "os": {"time": "OS", "event": "OS_event"},
    },
    "states": TRIAL["states"],
    "transitions": dict.fromkeys(HAZARDS, "exponential"),
    "by": "arm",
}


def replicate(trial, rng):
    result = ms.simulate(trial, 1, int(rng.integers(2**62)), workers=1)
    when = result.replicates["time"][0, 0, 0].item()
    found = ms.monitor(trial, MODEL, result.trial(time=when), cutoffs=when, replicates=80)
    early = found.hypotheses["rejected_at"].item() > 0
    return {
        "outcome": result.power.item(),
        "Simulated": found.success["estimate"].item(),
        "Conditional power": 1.0 if early else found.conditional_power().item(),
    }


def main():
    options = arguments(__doc__, runs=400)
    runs = repeat(partial(replicate, TRIAL), options.runs, np.random.default_rng(options.seed))
    power = ms.simulate(TRIAL, 40_000, options.seed).power.item()
    print_header("Chance", "Mean (standard error)", "Power", "Brier score")
    for name in ("Simulated", "Conditional power"):
        brier = ((runs[name] - runs["outcome"]) ** 2).mean()
        print_row(
            [
                name,
                f"{runs[name].mean():.3f} ({runs[name].sem():.3f})",
                f"{power:.3f}",
                f"{brier:.3f}",
            ]
        )


if __name__ == "__main__":
    main()
