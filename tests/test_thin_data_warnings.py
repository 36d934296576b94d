"""Warnings where the data say less than a fit seems to: late entry, rounding, empty levels."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import msengine as ms
from msengine.cli import app
from support import intervals_spec, survival_spec


def said(fit, rule):
    return [str(note) for note in fit.notes if note.rule == rule and note.warning]


def test_a_hazard_invented_before_anyone_is_in_a_later_state():
    invented = []
    for seed in range(9, 15):
        rng = np.random.default_rng(seed)
        ill = rng.uniform(0.03, 1, 1500)
        died = (ill**1.3 + rng.exponential(size=1500)) ** (1 / 1.3)
        first = {"id": range(1500), "start": 0, "stop": ill, "from": "a", "to": "b"}
        second = first | {"start": ill, "stop": died.clip(0, 2.5), "from": "b"}
        second["to"] = np.where(died < 2.5, "c", "b")
        rows = pd.concat([pd.DataFrame(first), pd.DataFrame(second)])
        fit = ms.fit(intervals_spec({"a -> b": "nelson_aalen", "b -> c": "spline"}), rows)
        invented.append(fit.cumulative_hazard([0.03]).values[0, 1] > 0.2)  # in truth 0.01
        assert not said(fit, "before_first_entry")
        for start in (0, 0.1):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                fit.survival([1], from_state="b", start=start)
            assert bool(caught) == (invented[-1] and start == 0)
    assert set(invented) == {False, True}


def late_entrants(early_death):
    rng = np.random.default_rng(3)
    time, entry = rng.exponential(rng.choice([2, 60], 2000)), rng.uniform(0.1, 2, 2000)
    data = pd.DataFrame({"time": time.clip(0, 25), "event": 1 * (time < 25), "entry": entry})
    data = data.query("time > entry")
    alone = pd.DataFrame({"time": [0.05], "event": 1, "entry": 0})
    return pd.concat([data, alone]) if early_death else data


@pytest.mark.parametrize("early_death", [False, True])
def test_one_early_death_neither_hides_a_gap_nor_passes_in_silence(early_death):
    data, keys = late_entrants(early_death), {"entry": "entry"}
    assert "above Kaplan-Meier" in said(ms.fit(survival_spec("exponential", keys), data), "gap")[0]
    steps = ms.fit(survival_spec("nelson_aalen", keys), data)
    assert not said(steps, "gap")
    warned = ["1 event with at most 1 at risk took 100%" in w for w in said(steps, "few_at_risk")]
    assert warned == [True] * early_death


def four_levels():
    rng = np.random.default_rng(5)
    level = rng.integers(4, size=1000)
    time = rng.exponential(np.array([1e9, 2.5, 10, 5])[level])
    grade = np.array(list("ABCD"))[level]
    return pd.DataFrame({"time": time.clip(0, 5), "event": time < 5, "grade": grade})


@pytest.mark.parametrize("estimator", ["cox", "weibull"])
def test_a_reference_without_events_is_named_with_the_level_it_joins(estimator, tmp_path):
    data, spec = four_levels(), survival_spec({"estimator": estimator, "formula": "grade"})
    fit = ms.fit(spec, data)
    (warning,) = said(fit, "left_out")
    assert "'A' of 'grade' has no events here, so it is pooled with 'C'" in warning
    merged = ms.fit(spec, data.replace({"grade": {"C": "A"}}))
    assert_allclose(fit.coefficients().estimate, merged.coefficients().estimate, rtol=1e-6)
    fit.bootstrap(2).save(tmp_path / "model")
    with pytest.warns(ms.MsengineWarning, match="pooled with 'C'"):
        ms.load(tmp_path / "model")


def test_predict_repeats_the_gap_of_a_saved_model(tmp_path):
    data = pd.DataFrame({"time": np.random.default_rng(1).weibull(3, 500), "event": 1})
    fit = ms.fit(survival_spec("exponential"), data)
    fit.save(tmp_path / "model")
    shown = CliRunner().invoke(app, ["predict", str(tmp_path / "model"), "--out", str(tmp_path)])
    assert f"Warning: {said(fit, 'gap')[0]}" in shown.output


@pytest.mark.parametrize(
    ("estimator", "mean", "size", "warns"),
    [
        ("weibull", 12, 2000, True),
        ("fused_lasso", 3, 300, True),
        ("exponential", 0.8, 300, True),
        ("nelson_aalen", 3, 2000, False),
        ("weibull", 30, 30, False),
        ("weibull", 365, 20_000, False),
    ],
)
def test_only_coarse_rounding_is_a_warning(estimator, mean, size, warns):
    time = np.ceil(np.random.default_rng(0).exponential(mean, size)) / 12
    data = pd.DataFrame({"time": time, "event": 1})
    counted = data.value_counts().reset_index()
    for keys, rows in (({}, data), ({"weights": "count"}, counted)):
        warnings = said(ms.fit(survival_spec(estimator, keys), rows), "heaped")
        assert ["steps of 0.0833" in warning for warning in warnings] == [True] * warns


def test_rounding_is_a_warning_where_covariates_change():
    time = 1 + np.ceil(np.random.default_rng(0).exponential(4, 500))
    first = {"id": range(500), "start": 0, "stop": 1, "from": "a", "to": "a", "x": 0}
    second = first | {"start": 1, "stop": time, "to": "b", "x": np.arange(500) % 2}
    rows = pd.concat([pd.DataFrame(first), pd.DataFrame(second)])
    fit = ms.fit(intervals_spec({"a -> b": {"estimator": "lognormal", "formula": "x"}}), rows)
    assert said(fit, "changing_covariates")
    assert said(fit, "heaped")
