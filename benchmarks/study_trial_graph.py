"""The family-wise error of graphs under complete and partial nulls, and the six published powers."""

import warnings
from pathlib import Path

import numpy as np
import yaml

import msengine as ms
from _study import arguments, print_header, print_row

SIX = Path(__file__).parents[1] / "specs" / "six_hypotheses.yaml"
PUBLISHED = [0.9, 0.86, 0.851, 0.85, 0.8912, 0.953]


def six(**treated):
    """Without the futility bound, which would lower the error."""
    spec = yaml.safe_load(SIX.read_text())
    spec["arms"]["treated"] = {"like": "control"} | treated
    del spec["analyses"]["OS"]["futility"]
    for analysis in spec["analyses"].values():
        analysis.pop("information", None)
    return spec


def two_doses(high, **analysis):
    """Looks by the calendar, so that each trial has bounds of its own."""
    own = {"endpoint": "OS", "cuts": ["first", "second", "final"], "alpha": 0.0125} | analysis
    margin = analysis.get("margin", 1)
    return {
        "patients": 600,
        "accrual": {"duration": 18},
        "arms": {
            "control": {"curves": {"os": 12}},
            "low": {"like": "control", "hazard_ratio": margin},
            "high": {"like": "control", "hazard_ratio": high},
        },
        "cuts": {"first": {"time": 15}, "second": {"time": 24}, "final": {"time": 36}},
        "analyses": {
            "low": own | {"arms": "low", "passes_to": {"high": 1}},
            "high": own | {"arms": "high", "passes_to": {"low": 1}},
        },
        "multiplicity": "graph",
    }


def scenarios():
    everyone = ["OS positive", "OS", "PFS positive", "PFS", "ORR positive", "ORR"]
    others = {"negative": {"endpoint_hazard_ratio": 0.4, "response": 0.6}}
    late = ["logrank", "logrank", "fleming_harrington"]
    return {
        "Six hypotheses, no effect": (six(), everyone),
        "An effect on response alone": (six(response=0.45), everyone[:4]),
        "Effects outside the subgroup alone": (six(strata=others), everyone[::2]),
        "Effects on all but response": (six(endpoint_hazard_ratio=0.6), everyone[4:]),
        "Two doses, no effect": (two_doses(1), ["low", "high"]),
        "One dose works, Pocock": (two_doses(0.5, spending="pocock"), ["low"]),
        "One dose works, Haybittle-Peto": (two_doses(0.5, spending="haybittle_peto"), ["low"]),
        "One dose works, the last test weighted": (two_doses(0.5, tests=late), ["low"]),
        "One dose works, the other is at a margin of 1.3": (two_doses(0.5, margin=1.3), ["low"]),
    }


def main():
    options = arguments(__doc__, runs=40_000)
    warnings.simplefilter("ignore", ms.MsengineWarning)
    print_header("Scenario", "True nulls", "Family-wise error", "Standard error")
    for at, (name, (spec, nulls)) in enumerate(scenarios().items()):
        found = ms.simulate(spec, options.runs, options.seed + at).replicates["rejected_at"]
        error = found.sel(endpoint=nulls).values.reshape(options.runs, -1).any(axis=1).mean()
        print_row(
            [name, len(nulls), f"{error:.2%}", f"{np.sqrt(error * (1 - error) / options.runs):.2%}"]
        )
    power = ms.simulate(SIX, options.runs, options.seed).boundaries["cumulative_power"]
    print_header("Hypothesis", "Power at its least alpha", "Published")
    for own, published in zip(power.isel(level=0).max("look"), PUBLISHED, strict=True):
        print_row([own["endpoint"].item(), f"{own.item():.3f}", published])


if __name__ == "__main__":
    main()
