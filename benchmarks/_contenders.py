"""One timed call in a process of its own: `_contenders.py NAME DATA`. Prints seconds and answer.

Each function imports its own library, since the peers live in another environment.
"""

import json
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

STATES = ["stable", "progressed", "dead"]
MOVES = ["stable -> progressed", "stable -> dead", "progressed -> dead"]
TRIAL = Path(__file__).parents[1] / "specs" / "two_endpoints.yaml"
TRIALS, PROFILES = 20_000, 10_000


def illness_death_spec(transition):
    outcomes = {"pfs": {"time": "pfs", "event": "pfs_event"}, "os": {"time": "os", "event": "died"}}
    data = {"layout": "endpoints", **outcomes}
    return {"data": data, "states": STATES, "transitions": dict.fromkeys(MOVES, transition)}


def terms(data):
    return [column for column in data if column.startswith("x")]


def cox_msengine(data):
    import msengine as ms
    from _study import one_transition

    return lambda: ms.fit(one_transition("cox", "."), data).coefficients()["estimate"]


def cox_rust(data):
    import survival

    formula = "Surv(time, event) ~ " + " + ".join(terms(data))
    return lambda: survival.coef(survival.coxph(formula, data))


def cox_lifelines(data):
    from lifelines import CoxPHFitter

    return lambda: CoxPHFitter().fit(data, "time", "event").params_


def cox_sksurv(data):
    from sksurv.linear_model import CoxPHSurvivalAnalysis
    from sksurv.util import Surv

    outcome = Surv.from_arrays(data["event"] == 1, data["time"])
    return lambda: CoxPHSurvivalAnalysis(ties="efron").fit(data[terms(data)], outcome).coef_


def occupation_msengine(data):
    import msengine as ms

    def call():
        history = ms.fit(illness_death_spec("nelson_aalen"), data).history
        curves = history.aalen_johansen(variance="greenwood").sel(time=2, method="pad")
        return np.r_[curves["estimate"], curves["standard_error"]]

    return call


def trials_msengine(data):
    import msengine as ms

    return lambda: ms.simulate(TRIAL, TRIALS).power.sel(endpoint=["PFS"])


def trials_fitted(data):
    import msengine as ms

    spec = ms.TrialSpec.load(TRIAL).model_dump(exclude_unset=True)
    fit = ms.fit(illness_death_spec("fused_lasso"), data)
    ratios = dict(zip(MOVES, [0.3 / 0.5, 0.28 / 0.3, 0.5 / 0.6], strict=True))
    spec["arms"] = {
        "control": {"size": 800, "model": fit},
        "treated": {"like": "control", "hazard_ratio": ratios},
    }
    return lambda: ms.simulate(spec, TRIALS).power.sel(endpoint=["PFS"])


def varying_msengine(data):
    import msengine as ms
    from _study import one_transition

    return lambda: ms.fit(one_transition("tv_cox", "."), data) and []


def penalties(data):
    return data["penalty"].dropna().to_numpy()


def lasso_msengine(data):
    from msengine.numerics import RiskSets, lasso_cox_path

    def call():
        x, ones = data.filter(like="x").to_numpy(), np.ones(len(data))
        sets = RiskSets(0 * ones, data["time"].to_numpy(), data["event"].to_numpy())
        return list(lasso_cox_path(sets, x, ones, penalties(data)))[len(penalties(data)) // 4][:5]

    return call


def lasso_sksurv(data):
    from sksurv.linear_model import CoxnetSurvivalAnalysis
    from sksurv.util import Surv

    outcome = Surv.from_arrays(data["event"] == 1, data["time"])
    model = CoxnetSurvivalAnalysis(l1_ratio=1, alphas=penalties(data))
    return lambda: model.fit(data[terms(data)], outcome).coef_[:5, len(penalties(data)) // 4]


def file_msengine(data):
    import msengine as ms

    spec = illness_death_spec("fused_lasso")
    return lambda: ms.fit(spec, data).survival(np.linspace(0, 4, 200))[:0]


def file_pandas(data):
    return lambda: pd.read_csv(data).empty or []


def profiles_msengine(data):
    import msengine as ms

    transition = {"estimator": "cox", "formula": "x", "options": {"ties": "breslow"}}
    fit = ms.fit(illness_death_spec(transition), data)
    profiles = pd.DataFrame({"x": np.linspace(-2, 2, PROFILES)})
    return lambda: fit.occupation(np.linspace(0.01, 2, 200), profiles)[0, -1]


def timed(call, budget=3.0):
    """The best of the calls that fit in the budget. A slow call is made once."""
    seconds = []
    while len(seconds) < 8 and (not seconds or sum(seconds[1:]) + min(seconds) < budget):
        begin = time.perf_counter()
        answer = call()
        seconds.append(time.perf_counter() - begin)
    return min(seconds), answer


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    name, path = sys.argv[1:]
    call = globals()[name](path if name.startswith("file") else pd.read_csv(path))
    seconds, answer = timed(call, 8 if name.endswith(("msengine", "fitted")) else 4)
    answer = list(answer.values()) if isinstance(answer, dict) else answer
    print(json.dumps([seconds, *np.ravel(answer).tolist()]))
