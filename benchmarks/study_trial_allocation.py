"""Type I error where the treated arm is the larger, and whether the null run warns of it."""

import warnings

import msengine as ms
from _study import arguments, print_header, print_row
from study_trial_level import design

TESTS = {
    "`logrank`": "logrank",
    "`fleming_harrington` (0, 1)": "fleming_harrington",
    "`rmst`": {"name": "rmst", "time": 2},
    "`milestone`": {"name": "milestone", "time": 2},
}


def main():
    options = arguments(__doc__, runs=100_000)
    warnings.simplefilter("ignore")
    print_header("Test", "1:1", "2:1")
    for name, test in TESTS.items():
        cells = []
        for control in (150, 100):
            spec = design({"PFS": {"times": 5, "test": test}})
            spec["arms"]["control"]["size"], spec["arms"]["treated"]["size"] = (
                control,
                300 - control,
            )
            null = ms.simulate(spec, options.runs, options.seed).null
            warned = any(note.rule == "type_i_error" for note in null.notes)
            cells.append(f"{null.power.item():.2%}" + ", warns" * warned)
        print_row([name, *cells])


if __name__ == "__main__":
    main()
