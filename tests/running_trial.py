"""An illness-death trial with Weibull hazards, simulated without the engine, and its data cuts."""

import numpy as np
import pandas as pd

from support import endpoints_spec

# Of each transition: the shape and scale of a cumulative hazard (t / scale) ** shape.
WEIBULLS = (1.3, 7.0), (1.0, 50.0), (1.6, 9.0)


def whole_trial(rng, patients=400, accrual=12.0, clock="reset", dropout=0.0):
    entry = np.sort(rng.uniform(0, accrual, patients))
    levels = rng.exponential(size=(4, patients))
    ill, direct = (
        scale * levels[k] ** (1 / shape) for k, (shape, scale) in enumerate(WEIBULLS[:2])
    )
    shape, scale = WEIBULLS[2]
    zero = ill if clock == "reset" else 0.0
    later = zero + scale * (((ill - zero) / scale) ** shape + levels[2]) ** (1 / shape)
    return pd.DataFrame(
        {
            "entry": entry,
            "ill": np.where(ill < direct, ill, np.inf),
            "death": np.where(ill < direct, later, direct),
            "lost": levels[3] / dropout if dropout else np.inf,
        }
    )


def data_at(trial, cutoff, every=None):
    """What a data cut holds. With scans `every` so long, `clear` is the last clear one."""
    trial = trial[trial.entry <= cutoff]
    end = np.minimum(cutoff - trial.entry, trial.lost)
    died, os = trial.death <= end, np.minimum(trial.death, end)
    found = np.ceil(trial.ill / every) * every if every else trial.ill
    progressed = found <= os
    scan = np.floor(os / every + 1e-9) * every if every else os
    frame = {
        "entry": trial.entry,
        "pfs": np.where(progressed, found, np.where(died, os, scan)),
        "pfs_event": progressed | died,
        "os": os,
        "died": died,
    }
    return pd.DataFrame(
        frame | ({"clear": np.where(progressed, found - every, scan)} if every else {})
    )


def running_spec(transition="weibull", scanned=False, **data):
    if scanned:
        data["pfs"] = {"time": "pfs", "event": "pfs_event", "after": "clear"}
    return endpoints_spec(transition, {"enrolled": "entry"} | data)
