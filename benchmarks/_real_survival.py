"""Real data sets from R's packages, exported at run time, and a held-out Brier score."""

import io
import subprocess

import numpy as np
import pandas as pd

import msengine as ms
from _study import one_transition

# The package, the time, the event and the covariates, in R.
TUNING = {
    "pbc": (
        "survival",
        "time",
        "status == 2",
        "age + edema + log(bili) + log(albumin) + log(protime)",
    ),
    "veteran": ("survival", "time", "status", "trt + celltype + karno + diagtime + age + prior"),
    "lung": ("survival", "time", "status == 2", "age + sex + ph.ecog + ph.karno + wt.loss"),
    "gbsg": (
        "survival",
        "rfstime",
        "status",
        "age + meno + size + grade + log(nodes) + log1p(pgr) + hormon",
    ),
    "larynx": ("KMsurv", "time", "delta", "factor(stage) + age"),
    "bmt": ("KMsurv", "t2", "d3", "factor(group) + z1 + z2 + z8 + z10"),
}
HELD_BACK = {
    "rotterdam": (
        "survival",
        "dtime",
        "death",
        "age + size + grade + log1p(nodes) + log1p(pgr) + hormon + chemo",
    ),
    "nwtco": ("survival", "edrel", "rel", "histol + factor(stage) + age"),
    "mgus2": ("survival", "futime", "death", "age + sex + hgb + log(creat) + mspike"),
    "myeloid": ("survival", "futime", "death", "trt + sex"),
    "kidtran": ("KMsurv", "time", "delta", "gender + race + age"),
    "std": (
        "KMsurv",
        "time",
        "rinfct",
        "race + age + yschool + factor(iinfct) + npartner + os12m + abdpain",
    ),
    "bfeed": (
        "KMsurv",
        "duration",
        "delta",
        "factor(race) + poverty + smoke + alcohol + agemth + yschool",
    ),
    "Melanoma": ("MASS", "time", "status == 1", "sex + age + log(thickness) + ulcer"),
    "TRACE": ("timereg", "time", "status != 0", "age + sex + wmi + chf + diabetes + vf"),
}
EXPORT = """
library({0}); if (!exists("{name}")) data({name})
frame <- model.frame(cbind({1}, {2}) ~ {3}, {name})
x <- model.matrix(terms(frame), frame)[, -1]; colnames(x) <- paste0("x", seq_len(ncol(x)))
y <- model.response(frame); write.csv(cbind(time = y[, 1], event = y[, 2], x), row.names = FALSE)
"""


def export(name):
    code = EXPORT.format(*(TUNING | HELD_BACK)[name], name=name)
    done = subprocess.run(["Rscript", "-e", code], capture_output=True, text=True, check=True)
    return pd.read_csv(io.StringIO(done.stdout))


def brier(data, estimator, fold, **options):
    """Each subject's held-out score, weighted for censoring, at 20 times up to 90% of the events."""
    time, event = data["time"].to_numpy(), data["event"].to_numpy() == 1
    times = np.linspace(0, np.quantile(time[event], 0.9), 21)[1:]
    ends, lost = np.unique(time[~event], return_counts=True)
    at_risk = lost + (time > ends[:, None]).sum(axis=1)
    followed = np.r_[1, np.cumprod(1 - lost / at_risk)]
    alive = time[:, None] > times
    weights = np.where(
        alive,
        1 / followed[np.searchsorted(ends, times, "right")],
        (event / followed[np.searchsorted(ends, time)])[:, None],
    )
    predicted = np.empty(alive.shape)
    for held in (fold == at for at in np.unique(fold)):
        model = ms.fit(one_transition(estimator, ".", **options), data[~held])
        predicted[held] = model.survival(times, data[held].filter(like="x")).squeeze()
    return (weights * (alive - predicted) ** 2).mean(axis=1)
