"""What a fit says of itself: gaps from Kaplan-Meier, lost groups, and terms left out."""

import numpy as np
import pandas as pd
import pytest
import yaml
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import msengine as ms
from msengine.cli import app
from msengine.hazards import PiecewiseWeibull
from support import (
    MOVES,
    ROOT,
    endpoints_spec,
    from_hazard,
    illness_death,
    intervals_spec,
    outcomes,
    stays,
    survival_spec,
)

REGRESSIONS = [
    "cox",
    "weibull",
    "lognormal",
    "gompertz",
    "exponential",
    "spline",
    "aalen",
    "fused_lasso",
]


def said(fit, rule):
    return [str(note) for note in fit.notes if note.rule == rule and note.warning]


def test_the_gap_is_taken_over_all_the_follow_up():
    fit = ms.fit(endpoints_spec(), outcomes(*[(1, 0, 120, 0)] * 19, (50, 1, 50, 1)))
    assert fit.distances().set_index("name").distance["OS"] == pytest.approx(0.95)
    (warning,) = said(fit, "gap")
    assert "OS is 0.95 below" in warning
    assert "carry_forward" in warning


def test_a_wrong_shape_is_a_warning_everywhere(tmp_path):
    data = from_hazard(PiecewiseWeibull([1], shape=2), 500, 1)
    with pytest.warns(ms.MsengineWarning, match="beyond chance.*shape"):
        (warning,) = said(ms.fit(survival_spec("exponential"), data), "gap")
    data.to_csv(tmp_path / "data.csv", index=False)
    spec = survival_spec("exponential", {"path": "data.csv"})
    (tmp_path / "spec.yaml").write_text(yaml.safe_dump(spec))
    shown = CliRunner().invoke(app, ["fit", str(tmp_path / "spec.yaml"), "--out", str(tmp_path)])
    assert f"Warning: {warning}" in shown.output
    assert "beyond chance" in (tmp_path / "report.html").read_text("utf-8")
    assert said(ms.load(tmp_path / "model.msengine"), "gap") == [warning]


@pytest.mark.parametrize("estimator", ["weibull", "fused_lasso"])
def test_times_in_whole_units_are_named_as_the_cause(estimator):
    time = np.ceil(np.random.default_rng(0).exponential(3, 1000))
    data = pd.DataFrame({"time": np.minimum(time, 8), "event": time <= 8})
    assert "rounded" in said(ms.fit(survival_spec(estimator), data), "gap")[0]


@pytest.mark.parametrize("size", [30, 300])
def test_a_right_model_rarely_warns(size):
    spec = endpoints_spec({"estimator": "exponential", "formula": "x"})
    warned = [
        said(ms.fit(spec, illness_death(size, seed, effect=0.5)), "gap") for seed in range(40)
    ]
    assert sum(map(bool, warned)) <= 2


def test_the_readmes_fit_has_no_warning():
    assert not [note for note in ms.fit(ROOT / "specs" / "colon.yaml").notes if note.warning]


def test_changing_covariates_say_whom_the_curve_describes(tmp_path):
    rows = stays(
        *[(n, 0, 1 + n / 10, "a", "a") for n in range(20)],
        *[(n, 1 + n / 10, 3 + n % 7, "a", "b") for n in range(20)],
    ).assign(relapsed=[0] * 20 + [0, 1] * 10)
    fit = ms.fit(intervals_spec({"a -> b": {"estimator": "cox", "formula": "relapsed"}}), rows)
    assert "not the cohort's survival" in said(fit, "changing_covariates")[0]
    ms.write_report(fit, tmp_path / "report.html")
    assert "subjects who keep relapsed as at entry" in (tmp_path / "report.html").read_text("utf-8")
    fit.save(tmp_path / "model")
    with pytest.warns(ms.MsengineWarning, match="keep their values at entry"):
        ms.load(tmp_path / "model").survival([2])


def test_a_lost_group_is_named():
    data = illness_death(60, 1).assign(pfs=lambda d: d.pfs.where(d.arm == "A"))
    fit = ms.fit(endpoints_spec(data={"on_invalid": "drop"}, by="arm"), data)
    assert "'B'" in said(fit, "lost_group")[0]


@pytest.mark.parametrize("estimator", REGRESSIONS)
@pytest.mark.parametrize("kind", ["text", "number"])
def test_a_term_that_is_constant_in_one_group_is_left_out_there(estimator, kind):
    data = illness_death(200, 2, effect=0.5).rename(columns={"os": "time", "died": "event"})
    male = (data.index % 2 == 0) & (data.arm == "A")
    data["sex"] = np.where(male, "M", "F") if kind == "text" else 1 * male

    def fitted(formula):
        return ms.fit(survival_spec({"estimator": estimator, "formula": formula}, by="arm"), data)

    fit = fitted("x + sex")
    (warning,) = said(fit, "left_out")
    assert warning.startswith("B, alive -> dead: left out 'sex")
    assert fit.coefficients().groupby("group").size().to_dict() == {"A": 2, "B": 1}
    profile = {"x": 1, "sex": data.sex[male].iloc[0]}
    expected = fitted("x").survival([1], {"x": 1}).sel(group="B")
    assert_allclose(fit.survival([1], profile).sel(group="B"), expected, rtol=1e-7)


@pytest.mark.parametrize("level", ["0 first", "last"])
@pytest.mark.parametrize("estimator", ["cox", "weibull"])
def test_a_level_without_events_or_without_anyone_at_risk(estimator, level, tmp_path):
    data = illness_death(300, 4)
    data.loc[data.index[~data.pfs_event][:8], "arm"] = level
    fit = ms.fit(endpoints_spec({"estimator": estimator, "formula": "x + arm"}, bootstrap=3), data)
    assert {note.transition for note in fit.notes if note.rule == "left_out"} == set(MOVES)
    assert fit.coefficients().estimate.abs().max() < 1
    fit.save(tmp_path / "model")
    assert_allclose(ms.load(tmp_path / "model").survival([2]), fit.survival([2]))


def test_replicates_leave_out_a_rare_term_and_are_saved_so(tmp_path):
    data = illness_death(80, 5).rename(columns={"os": "time", "died": "event"}).assign(rare=0)
    data.loc[data.index[data.event][:2], "rare"] = 1
    fit = ms.fit(survival_spec({"estimator": "cox", "formula": "rare + x"}), data).bootstrap(40)
    assert len(fit.replicates) == 40
    assert "of 40 bootstrap replicates left out a term" in said(fit, "left_out")[0]
    assert "pulled towards no effect" in said(fit, "left_out")[0]
    fit.save(tmp_path / "model")
    question = "survival", [1], {"rare": 1, "x": 0.5}
    assert ms.load(tmp_path / "model").interval(*question).identical(fit.interval(*question))


def test_a_trial_repeats_the_warnings_of_its_model():
    fit = ms.fit(survival_spec("exponential"), from_hazard(PiecewiseWeibull([1], shape=2), 500, 1))
    arms = {"control": {"model": fit, "size": 20}, "treated": {"like": "control"}}
    trial = ms.simulate({"arms": arms, "analyses": {"survival": {"times": 1}}}, replicates=2)
    assert said(trial, "gap")[0].startswith("control: the model's survival is")


def test_a_specific_term_goes_from_its_own_transition_only():
    data = illness_death(300, 6)
    data["rare"] = (data.pfs < data.os) & (data.index % 5 == 0) | ~data.pfs_event & (
        data.index % 5 == 0
    )
    joint = {"estimator": "cox", "formula": "x + rare", "options": {"specific": "all"}}
    fit = ms.fit(endpoints_spec() | {"transitions": {", ".join(MOVES): joint}}, data)
    (warning,) = said(fit, "left_out")
    assert warning.startswith("stable -> dead: left out 'rare'")
    apart = ms.fit(endpoints_spec({"estimator": "cox", "formula": "x + rare"}), data)
    assert_allclose(fit.coefficients().estimate, apart.coefficients().estimate, atol=1e-7)
    assert_allclose(fit.survival([2]), apart.survival([2]), atol=1e-7)
