"""Writes model files of the current format version, and what they predict.

Run once for each new version, from the project's root. The files of a released version never change.
"""

import json
from pathlib import Path

import pandas as pd

import msengine as ms
from msengine.storage._archive import VERSION

FOLDER = Path(__file__).parent
TIMES, PROFILE = [200, 900], {"age": 55, "rx": "Lev", "node4": 1, "sex": 0}
MODELS = {
    "scores": [
        {"estimator": "cox", "formula": "ns(age, 2) + rx", "options": {"strata": "sex"}},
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
}


def main():
    data, expected = pd.read_csv("specs/data/colon.csv")[:200], {}
    for name, transitions in MODELS.items():
        spec = ms.ModelSpec.load("specs/colon.yaml").model_dump(exclude_unset=True)
        spec |= {
            "by": None,
            "bootstrap": 2,
            "transitions": dict(zip(spec["transitions"], transitions, strict=True)),
        }
        fit, file = ms.fit(spec, data), f"version{VERSION}-{name}.msengine"
        fit.save(FOLDER / file, include_data=name != "scores")
        expected[file] = {
            "times": TIMES,
            "profile": PROFILE,
            "occupation": fit.occupation(TIMES, PROFILE).values.tolist(),
            "lower": fit.interval("occupation", TIMES)["lower"].values.tolist(),
            "coefficients": fit.coefficients()["estimate"].tolist(),
        }
    (FOLDER / f"version{VERSION}.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    main()
