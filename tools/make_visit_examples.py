"""Writes the example data of states seen at visits. Run: python tools/make_visit_examples.py"""

from pathlib import Path

import numpy as np
import pandas as pd

DATA = Path(__file__).parents[1] / "specs" / "data"


def simulated_scans(size: int = 600, seed: int = 1) -> pd.DataFrame:
    """The trial that the head of specs/scans.yaml describes. Times are months."""
    rng = np.random.default_rng(seed)
    treated = np.arange(size) % 2 == 1
    hazard = rng.exponential(size=size) / np.where(treated, 0.65, 1.0)
    progression = np.where(hazard < 0.25 * 4, hazard / 0.25, 4 + (hazard - 0.25 * 4) / 0.08)
    death = rng.exponential(1 / 0.02, size)
    death = np.where(progression < death, progression + rng.exponential(1 / 0.1, size), death)
    cutoff = rng.uniform(12, 30, size)
    os, died = np.minimum(death, cutoff).round(2), death <= cutoff

    scans = (np.arange(2, 32, 2) + rng.uniform(-0.25, 0.25, (size, 15))).round(2)
    done = (scans < os[:, None]) & (rng.random(scans.shape) > 0.05)
    last_clear = np.where(done & (scans < progression[:, None]), scans, 0).max(axis=1)
    found = np.where(done & (scans >= progression[:, None]), scans, np.inf).min(axis=1)
    event = np.isfinite(found) | died
    return pd.DataFrame(
        {
            "id": np.arange(1, size + 1),
            "arm": np.where(treated, "treated", "control"),
            "last_clear": last_clear,
            "pfs": np.where(event, np.minimum(found, os), last_clear),
            "pfs_event": event.astype(int),
            "os": os,
            "died": died.astype(int),
        }
    )


def bilirubin_panel() -> pd.DataFrame:
    """A row per visit of `pbcseq` with the grade of bilirubin, and one for death or last contact."""
    stays = pd.read_csv(DATA / "pbcseq.csv")
    grade = pd.cut(stays["bili"], [0, 1.2, 3, np.inf], labels=["normal", "raised", "high"])
    visits = stays.assign(years=stays["start"], state=grade.astype(str))
    last = stays.drop_duplicates("id", keep="last")
    ends = last.assign(years=last["stop"], state=np.where(last["to"] == "dead", "dead", "alive"))
    panel = pd.concat([visits, ends]).sort_values(["id", "years"])
    return panel[["id", "years", "state", "age"]].round({"years": 4})


if __name__ == "__main__":
    simulated_scans().to_csv(DATA / "scans.csv", index=False, lineterminator="\n")
    bilirubin_panel().to_csv(DATA / "pbcseq_panel.csv", index=False, lineterminator="\n")
