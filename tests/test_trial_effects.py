"""Competing states, and the effects that the arms' hazards imply."""

import numpy as np
import pytest
import yaml
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import msengine as ms
from msengine.cli import app
from support import (
    MOVES,
    ROOT,
    STATES,
    assert_share,
    each,
    endpoints_spec,
    illness_death,
    survival_spec,
    trial_spec,
)

CURE = {"c": 0.0125, "t": 0.026923}
DEATH = 0.05


def warned(result, rule):
    return " ".join(note.text for note in result.notes if note.warning and note.rule == rule)


def cure_trial(cure=CURE, **analysis):
    return {
        "states": ["ill", "cured", "dead"],
        "endpoints": {"OS": ["dead"]},
        "arms": {
            arm: {"hazards": {"ill -> cured": rate, "ill -> dead": DEATH}}
            for arm, rate in cure.items()
        },
        "patients": 800,
        "accrual": {"duration": 18},
        "analyses": {"OS": {"times": 72} | analysis},
    }


def medians_trial(ratio=0.74, **treated):
    arms = {
        "c": {"medians": {"pfs": 8, "os": 20, "progression_share": 0.9}},
        "t": {"like": "c", "hazard_ratio": ratio} | treated,
    }
    return {"arms": arms, "patients": 800, "accrual": {"duration": 18}} | {
        "analyses": {"PFS": {"events": 500}, "OS": {"events": 490}}
    }


def switching_trial(who="c", treated_os=15):
    arms = {
        "c": {"medians": {"pfs": 5, "os": 12, "progression_share": 0.85}},
        "t": {"medians": {"pfs": 9, "os": treated_os, "progression_share": 0.85}},
    }
    arms[who]["switch"] = {"probability": 0.6}
    return {"arms": arms, "patients": 600, "analyses": {"OS": {"events": 400}}}


def test_the_cured_can_stay_at_risk():
    # 0.918 is from R's survdiff.
    for rule, power in (("at_risk", 0.918), ("censor", 0.025)):
        result = ms.simulate(cure_trial(competing=rule), 2000)
        assert_share(result.power, power, 2000)
        assert not result.notes


def test_an_unstated_rule_censors_and_warns():
    result = ms.simulate(cure_trial(), 5)
    assert result.replicates.equals(ms.simulate(cure_trial(competing="censor"), 5).replicates)
    text = warned(result, "competing_unstated")
    for arm, rate in CURE.items():
        assert f"{rate / (rate + DEATH) * -np.expm1(-72 * (rate + DEATH)):.1%} of {arm}" in text
    assert "`competing: at_risk`" in text
    assert not ms.simulate(cure_trial({"c": 0, "t": 0}), 5).notes


def test_true_hazard_ratios_follow_the_rule():
    censored = ms.simulate(cure_trial(competing="censor"), 1)
    assert_allclose(censored.hazard_ratio([5, 50]), 1, rtol=1e-6)
    assert censored.average_hazard_ratio.item() == pytest.approx(1)
    total, times = np.array([*CURE.values()])[:, None] + DEATH, np.array([5, 50])
    ill = np.exp(-total * times)
    hazards = DEATH * ill / (1 - DEATH / total * (1 - ill))
    kept = ms.simulate(cure_trial(competing="at_risk"), 1)
    assert_allclose(kept.hazard_ratio(times)[:, 0], hazards[1] / hazards[0], rtol=1e-6)


def test_an_exported_trial_has_each_rule_that_was_analysed():
    spec = cure_trial(competing="at_risk", hazard_ratio=True) | {"dropout": {"rate": 0.01}}
    spec["analyses"]["other"] = {"endpoint": "OS", "at": "OS", "competing": "censor"}
    spec["analyses"]["other"]["hazard_ratio"] = True
    result = ms.simulate(spec, 3)
    for at, column in enumerate(("OS", "OS_censor")):
        columns = {"time": column, "event": f"{column}_event"}
        cox = ms.fit(
            survival_spec({"estimator": "cox", "formula": "arm"}, columns), result.trial(2)
        )
        assert cox.coefficients()["ratio"].item() == pytest.approx(
            result.replicates["hazard_ratio"][2, at].item()
        )
    assert set(result.trial(2, "adtte")["PARAMCD"]) == {"OS", "OS_censor"}


@pytest.mark.parametrize(
    "spec",
    [
        medians_trial(lag=4) | {"dropout": {"rate": 0.03}},
        switching_trial(),
        cure_trial(competing="at_risk"),
        trial_spec(hazards=(0.5, 0.3, {"rate": 0.6, "shape": 2, "clock": "reset"})),
    ],
)
@pytest.mark.parametrize("stratified", [False, True])
def test_the_average_hazard_ratio_is_that_of_a_huge_trial(spec, stratified):
    arms = {
        name: {k: v for k, v in arm.items() if k != "size"} for name, arm in spec["arms"].items()
    }
    analysis = {"events": 60_000, "hazard_ratio": True, "competing": "at_risk"}
    analysis["test"] = {"name": "logrank", "stratified": stratified}
    keys = {"arms": arms, "patients": 100_000, "analyses": {"OS": analysis}}
    result = ms.simulate(
        spec | keys | {"strata": {"a": 0.5, "b": {"share": 0.5, "hazard_ratio": 4}}}, 4
    )
    found = np.log(result.replicates["hazard_ratio"]).mean()
    assert abs(np.log(result.average_hazard_ratio.item()) - found) < 4 * 2 / np.sqrt(4 * 60_000)


def test_a_fitted_populations_hazard_ratio_is_over_those_at_risk():
    data = illness_death(300, 1, effect=1.5)
    fit = ms.fit(endpoints_spec({"estimator": "exponential", "formula": "x"}), data)
    arms = {"a": {"model": fit, "size": 200}, "b": {"like": "a", "hazard_ratio": 0.5}}
    result = ms.simulate({"arms": arms, "analyses": {"PFS": {"times": 2}}}, 1)
    rates = -np.log(fit.survival([0.01], data[["x"]]).sel(endpoint="PFS").values.ravel()) / 0.01
    control, treated = (np.average(r, weights=np.exp(-r)) for r in (rates, rates / 2))
    assert treated / control > 0.53
    assert result.hazard_ratio([1]).sel(endpoint="PFS").item() == pytest.approx(treated / control)


def test_the_average_hazard_ratio_of_a_large_weighted_population():
    rng, data = np.random.default_rng(1), illness_death(3000, 1, effect=1.5)
    data = data.assign(x=data["x"] + rng.normal(0, 0.3, 3000), w=np.where(data["x"] > 0, 1, 4))
    spec = endpoints_spec({"estimator": "exponential", "formula": "x"})
    spec["data"] = spec["data"] | {"weights": "w"}
    arms = {"a": {"model": ms.fit(spec, data)}, "b": {"like": "a", "hazard_ratio": 0.4, "lag": 0.1}}
    analyses = {"PFS": {"events": 80_000, "hazard_ratio": True}}
    result = ms.simulate({"arms": arms, "patients": 100_000, "analyses": analyses}, 4)
    found = np.log(result.replicates["hazard_ratio"]).mean()
    assert abs(np.log(result.average_hazard_ratio.item()) - found) < 4 * 2 / np.sqrt(4 * 80_000)


def test_one_ratio_on_every_transition_is_not_that_of_os():
    result = ms.simulate(medians_trial(), 100)
    assert_allclose(result.average_hazard_ratio, [0.74, 0.66], atol=0.005)
    assert "gives OS an average hazard ratio of 0.65" in warned(result, "implied_hazard_ratio")
    assert "PFS" not in warned(result, "implied_hazard_ratio")
    spelled = ms.simulate(medians_trial(dict.fromkeys(MOVES, 0.74)), 100)
    assert not warned(spelled, "implied_hazard_ratio")


def test_a_ratio_on_a_second_copy_of_the_hazards_or_after_a_lag():
    spec = medians_trial()
    spec["arms"]["t"] = spec["arms"]["c"] | {"hazard_ratio": 0.74}
    assert "gives OS" in warned(ms.simulate(spec, 10), "implied_hazard_ratio")
    lagged = ms.simulate(medians_trial(lag=3), 10)
    assert lagged.average_hazard_ratio.sel(endpoint="PFS") > 0.79
    assert "PFS" not in warned(lagged, "implied_hazard_ratio")


@pytest.mark.parametrize(("who", "how"), [("c", "do worse"), ("t", "do better")])
def test_switching_that_widens_the_gap(who, how):
    assert how in warned(ms.simulate(switching_trial(who), 10), "switching_harms")
    assert not warned(ms.simulate(switching_trial(who, treated_os=22), 10), "switching_harms")


def test_scans_on_a_fitted_model():
    def text(transitions, endpoint="PFS"):
        fit = ms.fit(endpoints_spec() | {"transitions": each(transitions)}, illness_death(100, 1))
        arms = {"a": {"model": fit, "size": 50}, "b": {"like": "a"}}
        spec = {"arms": arms, "scans": {"every": 0.5}, "analyses": {endpoint: {"events": 30}}}
        return warned(ms.simulate(spec, 1), "scans_delay_twice")

    assert "a second time, by about 0.25." in text("exponential")
    assert not text("exponential", "OS")
    assert not text([{"hazard": 0.5}, "exponential", "exponential"])


@pytest.mark.parametrize(
    ("spec", "text"),
    [(cure_trial(), "competing"), (medians_trial(), "gives OS"), (switching_trial(), "do worse")],
)
def test_every_way_to_run_a_design_warns(spec, text, tmp_path):
    (path := tmp_path / "trial.yaml").write_text(yaml.safe_dump(spec, sort_keys=False))
    assert text in CliRunner().invoke(app, ["check", str(path)]).output
    with pytest.warns(ms.MsengineWarning, match=text):
        ms.scenarios(spec, {"seed": [1]}, 5)
    if text != "competing":
        with pytest.warns(ms.MsengineWarning, match=text):
            ms.sample_size(spec, 0.8, "OS", replicates=50)


@pytest.mark.parametrize("name", ["two_endpoints", "colon_successor"])
def test_the_bundled_designs_have_no_warning(name):
    assert not [n for n in ms.simulate(ROOT / "specs" / f"{name}.yaml", 200).notes if n.warning]


@pytest.mark.parametrize("stratified", [False, True])
def test_the_average_ratio_counts_events_at_time_zero_as_cox_does(stratified):
    analysis = {"times": 1.5, "hazard_ratio": True}
    analysis["test"] = {"name": "logrank", "stratified": stratified}
    spec = trial_spec(
        0.4,
        20_000,
        initial={STATES[0]: 0.7, STATES[1]: 0.3},
        strata={"low": 0.5, "high": {"share": 0.5, "hazard_ratio": 3}},
        dropout={"rate": 0.2},
        analyses={"PFS": analysis},
    )
    result = ms.simulate(spec, 40)
    estimates = result.replicates["hazard_ratio"].to_numpy()
    assert result.average_hazard_ratio.item() == pytest.approx(
        estimates.mean(), abs=4 * estimates.std() / 40**0.5
    )
