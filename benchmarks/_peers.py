"""msengine beside its peers, on the same files."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import threading
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from _study import illness_death, print_header, print_row, proportional_hazards
from msengine.numerics import PartialLikelihood, RiskSets
from study_time_varying import simulate

HERE = Path(__file__).parent
PEERS = HERE / ".peers"
PYPI_PEERS = {"rust": "survival", "lifelines": "lifelines", "sksurv": "scikit-survival"}
R_PEERS = ("survival", "etm", "rpact", "timecox", "glmnet")
OTHERS = {"fitted": "msengine, from a `fused_lasso` fit", "pandas": "pandas, reading alone"}
PATIENCE = 90


def wide_data(rng):
    """Standardised, with the path's 100 penalties in a column, so that all fit the same problem."""
    data = proportional_hazards(500, 5000, rng)
    x = data.filter(like="x")
    x = (x - x.mean()) / x.std(ddof=0)
    sets = RiskSets(np.zeros(500), data["time"].to_numpy(), data["event"].to_numpy())
    null = PartialLikelihood(sets, np.zeros(500), np.ones(500), "breslow")
    largest = np.abs(null.martingale_residuals() @ x.to_numpy()).max() / 500
    path = np.r_[largest * np.geomspace(1, 0.05, 100), np.full(400, np.nan)]
    return data[["time", "event"]].assign(penalty=path).join(x)


@dataclass
class Race:
    """The answers must agree to within `tolerance`, which allows for each one's stopping rule."""

    title: str
    make_data: object
    contenders: tuple
    tolerance: float = 0.0


RACES = {
    "cox": Race(
        "Cox, 200,000 rows, 20 covariates",
        partial(proportional_hazards, 200_000, 20),
        ("rust", "survival", "lifelines", "sksurv"),
        1e-4,
    ),
    "occupation": Race(
        "Aalen-Johansen with errors, 20,000 subjects",
        partial(illness_death, 20_000),
        ("etm", "survival"),
        1e-6,
    ),
    "trials": Race("20,000 trials", partial(illness_death, 2000), ("fitted", "rpact"), 0.03),
    "varying": Race("Time-varying Cox, n = 1,000, p = 10", partial(simulate, 10), ("timecox",)),
    "lasso": Race("Lasso Cox path, n = 500, p = 5,000", wide_data, ("glmnet", "sksurv"), 5e-3),
    "file": Race("File to curves, 1,000,000 subjects", partial(illness_death, 10**6), ("pandas",)),
    "profiles": Race(
        "Curves for 10,000 profiles at 200 times", partial(illness_death, 500), ("survival",), 2e-3
    ),
}


def peers_python():
    """The peers pin other versions of pandas, so they get an environment of their own."""
    if not (python := PEERS / "bin" / "python").exists():
        subprocess.run([sys.executable, "-m", "venv", PEERS], check=True)
        subprocess.run([python, "-m", "pip", "install", "-q", *PYPI_PEERS.values()], check=True)
    return python


def measure(command):
    """What the command printed last, or None if it failed or took too long; and its peak in MB."""
    # A go-between, because a child's peak starts from the size of the process that forked it.
    report = "import os, sys; pid = os.spawnvp(os.P_NOWAIT, sys.argv[1], sys.argv[1:]); "
    report += "print(os.wait4(pid, 0)[2].ru_maxrss)"
    wrapped = [sys.executable, "-S", "-c", report, *command]
    with subprocess.Popen(
        wrapped, stdout=subprocess.PIPE, text=True, start_new_session=True
    ) as process:
        alarm = threading.Timer(PATIENCE, os.killpg, (process.pid, 9))
        alarm.start()
        try:
            lines = process.stdout.read().splitlines()
        finally:
            alarm.cancel()
    if len(lines) < 2 or not lines[-2].startswith("["):
        return None, np.nan
    return json.loads(lines[-2]), int(lines[-1]) / 1024


def run(work, who, file):
    if who in R_PEERS:
        if not shutil.which("Rscript"):
            return None, np.nan
        return measure(["Rscript", HERE / "_contenders.R", f"{work}_{who}", file])
    python = peers_python() if who in PYPI_PEERS else sys.executable
    return measure([python, HERE / "_contenders.py", f"{work}_{who}", file])


def race(names, rng, alone=False):
    """Prints the table, and returns whether every answer agreed."""
    print_header("Work", "Who", "Seconds", "Over msengine", "Peak MB", "Largest difference")
    agreed = True
    for work in names:
        entry = RACES[work]
        with tempfile.TemporaryDirectory() as folder:
            entry.make_data(rng).to_csv(
                file := Path(folder, "data.csv"), index=False, float_format="%.9g"
            )
            (own, *expected), peak = run(work, "msengine", file)
            print_row([entry.title, "msengine", f"{own:.3g}", 1, f"{peak:.0f}", ""])
            for who in () if alone else entry.contenders:
                printed, peak = run(work, who, file)
                name = (
                    f"R {who}"
                    if who in R_PEERS
                    else f"PyPI {PYPI_PEERS[who]}"
                    if who in PYPI_PEERS
                    else OTHERS[who]
                )
                if printed is None:
                    print_row(["", name, f"no answer in {PATIENCE} s", "", "", ""])
                    continue
                seconds, *answer = printed
                gap = np.abs(np.subtract(answer, expected[: len(answer)])).max(initial=0)
                agreed &= gap <= entry.tolerance
                verdict = (
                    f"{gap:.0e}" + " DISAGREES" * bool(gap > entry.tolerance) if answer else ""
                )
                print_row(
                    ["", name, f"{seconds:.3g}", f"{seconds / own:.3g}", f"{peak:.0f}", verdict]
                )
    return agreed
