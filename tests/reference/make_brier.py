"""Cross-validated Brier scores by scikit-survival, with the folds id % 5.

Run from the project's root, in an environment that has it. Censoring is moved off the days of
deaths, where conventions differ.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import sksurv
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.metrics import brier_score
from sksurv.nonparametric import kaplan_meier_estimator
from sksurv.util import Surv

TIMES = [2.0, 5.0]

pbc = pd.read_csv("specs/data/pbc.csv").dropna()
y = Surv.from_arrays(pbc["died"], pbc["years"] + 1e-4 * (1 - pbc["died"]))
x, fold = np.c_[pbc["age"], pbc["edema"], np.log(pbc["bili"])], pbc["id"].to_numpy() % 5
model, null = np.empty((2, len(pbc), len(TIMES)))
for out in (fold == k for k in range(5)):
    cox = CoxPHSurvivalAnalysis(tol=1e-14).fit(x[~out], y[~out])
    model[out] = [curve(TIMES) for curve in cox.predict_survival_function(x[out])]
    steps, survival = kaplan_meier_estimator(y["event"][~out], y["time"][~out])
    null[out] = survival[np.searchsorted(steps, TIMES, "right") - 1]
found = {
    "source": f"tests/reference/make_brier.py with scikit-survival {sksurv.__version__}",
    "brier": brier_score(y, y, model, TIMES)[1].tolist(),
    "null_brier": brier_score(y, y, null, TIMES)[1].tolist(),
}
Path("tests/reference/brier.json").write_text(json.dumps(found) + "\n")
