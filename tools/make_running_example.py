"""Writes the example data of a running trial. Run: python tools/make_running_example.py"""

from pathlib import Path

import numpy as np
import pandas as pd

DATA = Path(__file__).parents[1] / "specs" / "data"
MONTH, FIRST_DAY = 30.4375, np.datetime64("2021-03-01")


def simulated_trial(size: int = 500, seed: int = 1) -> pd.DataFrame:
    """The trial that the head of specs/running.yaml describes. Times are days until written."""
    rng = np.random.default_rng(seed)
    entry, treated = np.sort(rng.integers(0, 20 * MONTH, size)), rng.permutation(size) % 2 == 1
    progression = 8 * MONTH * (rng.exponential(size=size) / np.where(treated, 0.7, 1)) ** (1 / 1.2)
    death = rng.exponential(MONTH / 0.012, size)
    death = np.where(progression < death, progression + rng.exponential(MONTH / 0.08, size), death)
    end = np.minimum(rng.exponential(MONTH / 0.004, size), 46 * MONTH - entry).astype(int)
    died, os = np.ceil(death) <= end, np.minimum(np.ceil(death), end)

    scans = np.arange(63, 1500, 63) + rng.integers(-7, 8, (size, 23))
    done = scans < os[:, None]
    last_clear = np.where(done & (scans < progression[:, None]), scans, 0).max(axis=1)
    found = np.where(done & (scans >= progression[:, None]), scans, np.inf).min(axis=1)
    event = np.isfinite(found) | died

    def dated(days: np.ndarray) -> np.ndarray:
        return FIRST_DAY + (entry + days).astype(int)

    return pd.DataFrame(
        {
            "id": np.arange(1, size + 1),
            "arm": np.where(treated, "treated", "control"),
            "randomised": dated(np.zeros(size)),
            "last_clear": dated(last_clear),
            "pfs_date": dated(np.where(event, np.minimum(found, os), last_clear)),
            "pfs_event": event.astype(int),
            "os_date": dated(os),
            "died": died.astype(int),
        }
    )


if __name__ == "__main__":
    simulated_trial().to_csv(DATA / "running.csv", index=False, lineterminator="\n")
