"""A cohort's data where progression is seen at scans, or times are rounded."""

import numpy as np
import pandas as pd

from known_truth.process import END, STATES

GAP = 0.25  # between scans
STEP = 0.125  # that times are rounded down to


def data_keys(case):
    if case.seen == "panel":
        keys = {"layout": "panel", "exact": ["dead"], "labels": {"alive": STATES[:2]}}
        return keys | {key: key for key in ("id", "time", "state")}
    pfs = {"time": "pfs", "event": "pfs_event"} | (
        {"after": "clear"} if case.seen == "after" else {}
    )
    os = {"time": "os", "event": "died"}
    keys = {"layout": "endpoints", "pfs": pfs, "os": os}
    if case.entry == "delayed":
        columns = {"progressed": pfs | {"event": "progressed"}, "dead": os}
        keys = {"layout": "wide", "columns": columns, "entry": "entry"}
    coarse = {"scans": {"every": GAP}, "rounded": {"to": STEP, "direction": "down"}}
    return keys | {"id": "id"} | {key: coarse[key] for key in coarse if key == case.seen}


def table(cohort, case, rng):
    paths, entry = cohort.paths, cohort.entry
    os, died = np.minimum(paths.died, cohort.exit), paths.died <= cohort.exit
    ill_from = np.where(paths.progressed, paths.left, np.inf)
    own = {"id": np.arange(len(paths)), "w": cohort.weights, "x": paths.first % 2}
    subjects = pd.DataFrame(own | {"z": paths.first // 2})
    scans = GAP * np.arange(END / GAP + 1) + entry[:, None]
    if case.seen != "scans":
        scans[:, 1:] += rng.uniform(-GAP / 4, GAP / 4, scans[:, 1:].shape)
    done, ill = scans <= os[:, None], scans >= ill_from[:, None]
    if case.seen == "panel":
        return _panel(subjects, scans, done, ill, os, died)
    found = np.where(done & ill, scans, np.inf).min(axis=1)
    clear = np.where(done & ~ill, scans, 0).max(axis=1)
    if case.seen == "rounded":
        found = np.where(ill_from <= os, np.floor(ill_from / STEP) * STEP, np.inf)
        clear = os = np.floor(os / STEP) * STEP
    progressed = np.isfinite(found)
    pfs = np.select([progressed, died], [found, os], clear)
    return subjects.assign(
        entry=entry,
        clear=clear,
        pfs=pfs,
        progressed=progressed,
        pfs_event=progressed | died,
        os=os,
        died=died,
    )


def _panel(subjects, scans, done, ill, os, died):
    """Survivors are last known to be alive at the end of follow-up, in either living state."""
    who = np.nonzero(done)[0]
    visits = subjects.iloc[who].assign(time=scans[done], state=np.take(STATES, ill[done] * 1))
    last = subjects.assign(time=os, state=np.where(died, "dead", "alive"))
    return pd.concat([visits, last], ignore_index=True)
