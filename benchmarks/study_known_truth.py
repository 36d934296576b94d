"""Every question of a fit against counts in simulated paths, over all pairs of its features.

The thorough form of tests/test_known_truth.py: larger cohorts, every question about every kind of
subjects, and in each run other cases that cover the pairs. It fails if any answer is wrong.
"""

import argparse
import re
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pandas as pd

from _study import print_header, print_row

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from known_truth.cases import AT_VISITS, Case, covering
from known_truth.verdicts import judge

OUTCOMES = ["right", "refused", "warned", "wrong"]


def verdicts_on(case: Case, size: int, seed: int) -> pd.DataFrame:
    verdicts = pd.DataFrame(judge(case, size, seed))
    return verdicts.assign(estimator=case.estimator, case=str(case), seed=seed)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=2, help="sets of cases that cover the pairs")
    parser.add_argument("--size", type=int, default=20_000, help="subjects in each group")
    parser.add_argument("--seed", type=int, default=2026)
    parser.add_argument("--only", default="", help="a pattern for the cases' names, as `seen=`")
    parser.add_argument("--workers", type=int, help="by default one per core")
    given = parser.parse_args()
    with ProcessPoolExecutor(given.workers) as pool:
        jobs = [
            pool.submit(verdicts_on, case, given.size, seed)
            for seed in range(given.seed, given.seed + given.runs)
            for case in covering(seed) + covering(seed, AT_VISITS)
            if re.search(given.only, str(case))
        ]
        verdicts = pd.concat([job.result() for job in jobs])

    print_header("Estimator", "Cases", *map(str.capitalize, OUTCOMES), "Furthest right answer")
    for estimator, own in verdicts.groupby("estimator"):
        counts = [(own.outcome == outcome).sum() for outcome in OUTCOMES]
        furthest = own.distance[own.outcome == "right"].max()
        print_row(
            [f"`{estimator}`", own.groupby(["case", "seed"]).ngroups, *counts, f"{furthest:.1f}"]
        )
    wrong = verdicts[verdicts.outcome == "wrong"]
    for row in wrong.itertuples():
        print(f"{row.case}, seed {row.seed}: {row.question}({row.whom}): {row.detail}")
    sys.exit(len(wrong) > 0)


if __name__ == "__main__":
    main()
