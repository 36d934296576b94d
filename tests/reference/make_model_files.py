"""Writes model files of the current format version, and what they predict.

Run once for each new version, from the project's root. The files of a released version never change.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import msengine as ms
from msengine.storage._archive import VERSION

FOLDER = Path(__file__).parent
TIMES, PROFILE = [200, 900], {"age": 55, "rx": "Lev", "node4": 1, "sex": 0}
LIFE_TABLE = pd.DataFrame({"age": range(111), "rate": np.exp(0.09 * (np.arange(111) - 112))})
MODELS = {
    "scores": [
        {
            "estimator": "cox",
            "formula": "ns(age, 2) + rx + offset(node4 / 2)",
            "options": {"strata": "sex"},
        },
        {"estimator": "gompertz", "formula": "scale(age)"},
        {"estimator": "lognormal", "formula": "C(node4) * poly(age, 2)", "clock": "reset"},
    ],
    "varying": [
        {"estimator": "tv_cox", "formula": "node4"},
        {"estimator": "spline"},
        {"estimator": "tv_aalen", "formula": "node4"},
    ],
    "data": [
        {"estimator": "aalen", "formula": "node4"},
        {"hazard": {"rate": 1e-5, "shape": 1.2}},
        {"estimator": "fused_lasso", "formula": "bs(age) + entry_time()"},
    ],
    "changes": [
        {"estimator": "aft_changepoint", "formula": "node4", "options": {"change_points": 1}},
        {"estimator": "exponential"},
        {"estimator": "time_lag", "options": {"group": "sex", "permutations": 0}},
    ],
    "lifetime": [
        {"estimator": "gengamma", "formula": "node4", "options": {"cure": "mixture"}},
        {"hazard": 0, "background": {"table": LIFE_TABLE, "age": "age"}},
        {"estimator": "cox", "formula": "node4", "tail": 1200},
    ],
}
RECURRENT = {"recurrent": "event_specific_cox", "additive": "event_specific_aalen"}
RECURRENT_TIMES, RECURRENT_PROFILE = [6, 24], {"treatment": "thiotepa", "size": 1, "number": 2}


def models():
    """Each file's name, its fit, and the times and the profile to predict for."""
    data = pd.read_csv("specs/data/colon.csv")[:200]
    for name, transitions in MODELS.items():
        spec = ms.ModelSpec.load("specs/colon.yaml").model_dump(exclude_unset=True)
        spec |= {
            "by": None,
            "bootstrap": 2,
            "transitions": dict(zip(spec["transitions"], transitions, strict=True)),
        }
        spec["data"] |= {"unit": "days", "enrolled": "id"}
        yield name, ms.fit(spec, data), TIMES, PROFILE
    data = pd.read_csv("specs/data/bladder.csv")
    for name, estimator in RECURRENT.items():
        spec = ms.ModelSpec.load("specs/bladder_recurrent.yaml").model_dump(exclude_unset=True)
        spec["transitions"]["recurrences"] |= {"estimator": estimator, "options": {}}
        yield name, ms.fit(spec | {"bootstrap": 2}, data), RECURRENT_TIMES, RECURRENT_PROFILE


def main():
    expected = {}
    for name, fit, times, profile in models():
        file = f"version{VERSION}-{name}.msengine"
        fit.save(FOLDER / file, include_data=name != "scores")
        expected[file] = {
            "times": times,
            "profile": profile,
            "occupation": fit.occupation(times, profile).values.tolist(),
            "lower": fit.interval("occupation", times)["lower"].values.tolist(),
            "coefficients": fit.coefficients()["estimate"].tolist(),
        }
    (FOLDER / f"version{VERSION}.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    main()
