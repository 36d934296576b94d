"""CPU time of parametric fits to states seen at visits, beside R's msm where that is installed.

OMP_NUM_THREADS=1 python benchmarks/visits.py [--no-msm]
"""

import shutil
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import msengine as ms

RATES = np.array([[0, 0.2, 0, 0.04], [0.2, 0, 0.3, 0.08], [0, 0.15, 0, 0.25], [0, 0, 0, 0]])
FORMULA = "a + b + c"
MSM = """
library(msm); d <- read.csv(commandArgs(TRUE)[1])
q <- rbind(c(0, 1, 0, 1), c(1, 0, 1, 1), c(0, 1, 0, 1), 0)
took <- system.time(fit <- msm(state ~ time, id, data = d, qmatrix = q, gen.inits = TRUE,
  deathexact = 4, covariates = ~ a + b + c, control = list(fnscale = 4000, maxit = 10000)))
cat(took[["user.self"]], -fit$minus2loglik / 2)
"""


def simulate(size: int, visits: int = 8) -> pd.DataFrame:
    """Three living states with moves both ways, and death at its exact time."""
    rng, rows = np.random.default_rng(1), []
    for subject in range(size):
        x = (rng.integers(2), rng.normal(), rng.normal())
        rates, now, state = RATES * np.exp(np.array(x) @ [0.3, 0.2, -0.2]), 0.0, 0
        for _ in range(visits):
            rows.append((subject, now, state + 1, *x))
            stop = now + rng.uniform(0.5, 1.5)
            while state < 3 and (now := now + rng.exponential(1 / rates[state].sum())) < stop:
                state = rng.choice(4, p=rates[state] / rates[state].sum())
            if state == 3:
                rows.append((subject, now, 4, *x))
                break
            now = stop
    return pd.DataFrame(rows, columns=["id", "time", "state", "a", "b", "c"])


def spec(estimator: str, formula: str | None) -> dict[str, Any]:
    moves = [f"{a + 1} -> {b + 1}" for a, b in np.argwhere(RATES)]
    return {
        "data": {"layout": "panel", "id": "id", "time": "time", "state": "state", "exact": ["4"]},
        "states": list("1234"),
        "transitions": {move: {"estimator": estimator, "formula": formula} for move in moves},
    }


def timed(table: pd.DataFrame, estimator: str, formula: str | None, repeats: int = 1) -> float:
    seconds = np.inf
    for _ in range(repeats):
        began = time.process_time()
        details = ms.fit(spec(estimator, formula), table)["1 -> 2"].details
        seconds = min(seconds, time.process_time() - began)
    print(
        f"{table['id'].nunique():>6,} subjects, {len(table):>6,} visits, {estimator:<11} "
        f"{int(details['parameters']):>2} parameters: {seconds:5.2f} s, "
        f"log-likelihood {float(details['loglik']):.3f}"
    )
    return seconds


def growth(tables: list[pd.DataFrame], estimator: str) -> None:
    """Memory is what Python and numpy allocate, in a second fit, as tracing takes time."""
    for table in tables:
        seconds = timed(table, estimator, None)
        tracemalloc.start()
        ms.fit(spec(estimator, None), table)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(
            f"    {peak / 1e6:.0f} MB; per visit, {1e6 * seconds / len(table):.0f} microseconds "
            f"and {peak / 1e3 / len(table):.1f} kB"
        )


def against_msm(table: pd.DataFrame, seconds: float) -> None:
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(path := Path(folder) / "visits.csv", index=False)
        run = subprocess.run(
            ["Rscript", "-e", MSM, path], capture_output=True, text=True, check=False
        )
    if run.returncode:
        print(f"msm did not run: {run.stderr.strip()}")
        return
    took, loglik = map(float, run.stdout.split()[-2:])
    print(f"msm: {took:.1f} s ({took / seconds:.0f} times as long), log-likelihood {loglik:.3f}")


def main() -> None:
    warnings.simplefilter("ignore", ms.MsengineWarning)
    small, large = simulate(500), simulate(10_000)
    ms.fit(spec("exponential", FORMULA), small)  # compiles
    seconds = timed(small, "exponential", FORMULA, repeats=3)
    if "--no-msm" not in sys.argv and shutil.which("Rscript"):
        against_msm(small, seconds)
    timed(small, "weibull", FORMULA)
    timed(large, "exponential", FORMULA)
    tables = [large[large["id"] < 2_500], large, simulate(20_000)]
    growth(tables, "exponential")
    growth(tables, "weibull")


if __name__ == "__main__":
    main()
