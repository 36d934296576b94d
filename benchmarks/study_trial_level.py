"""Type I error of every test and multiplicity rule."""

import warnings

import msengine as ms
from _study import arguments, print_header, print_row

TESTS = {
    "`logrank`": "logrank",
    "`logrank`, stratified": {"name": "logrank", "stratified": True},
    "`fleming_harrington` (0, 1)": "fleming_harrington",
    "`maxcombo`": "maxcombo",
    "`rmst`": {"name": "rmst", "time": 1},
    "`milestone`": {"name": "milestone", "time": 1},
}
STRATA = {"low": 0.6, "high": {"share": 0.4, "hazard_ratio": 1.3}}


def design(analyses, ratio=1.0, death=(0.3, 0.6), **keys):
    hazards = {
        "stable -> progressed": 0.5,
        "stable -> dead": death[0],
        "progressed -> dead": death[1],
    }
    return {
        "states": ["stable", "progressed", "dead"],
        "endpoints": {"PFS": ["progressed", "dead"], "OS": ["dead"]},
        "arms": {
            "control": {"size": 300, "hazards": hazards},
            "treated": {"like": "control", "hazard_ratio": ratio},
        },
        "accrual": {"duration": 3},
        "dropout": {"probability": 0.05, "by": 1},
        "analyses": analyses,
    } | keys


def main():
    options = arguments(__doc__, runs=100_000)
    seeds = iter(range(options.seed, options.seed + 100))
    warnings.simplefilter("ignore")

    def run(spec):
        return ms.simulate(spec, options.runs, next(seeds))

    print_header("Test", "One look", "Three looks", "Three looks, scans (ties)")
    for name, test in TESTS.items():
        cases = ([400], None), ([200, 300, 400], None), ([200, 300, 400], {"every": 0.125})
        strata = STRATA if "stratified" in name else {}
        specs = (
            design({"PFS": {"events": e, "test": test}}, scans=s, strata=strata) for e, s in cases
        )
        print_row([name, *(f"{run(spec).power.item():.2%}" for spec in specs)])

    print_header("Rule", "Both nulls true", "Only the OS null true")
    for rule, alphas in {
        "split": (0.005, 0.02),
        "hierarchy": (0.025, 0.025),
        "pass_on": (0.005, 0.02),
    }.items():
        analyses = {
            "PFS": {"events": [200, 350], "alpha": alphas[0]},
            "OS": {"events": [150, 250, 350], "alpha": alphas[1]},
        }
        both = run(design(analyses, multiplicity=rule)).power_any
        one = run(design(analyses, {"stable -> progressed": 0.4}, (0.4, 0.4), multiplicity=rule))
        print_row([f"`{rule}`", f"{both:.2%}", f"{one.power.sel(endpoint='OS').item():.2%}"])


if __name__ == "__main__":
    main()
