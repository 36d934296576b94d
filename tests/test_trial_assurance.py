"""Assurance from draws of the fitted hazards."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import msengine as ms
from support import STATES, each, endpoints_spec, illness_death, survival_spec, trial_spec

EVENTS = 300


@pytest.fixture(scope="module")
def pilot():
    rng, treated = np.random.default_rng(1), np.repeat([0, 1], [80, 70])
    time = rng.exponential(np.where(treated, 1.5, 1))
    return pd.DataFrame({"time": time, "event": 1, "treated": treated})


def two_arms(pilot, how):
    if how == "covariate":
        fit = ms.fit(survival_spec({"estimator": "exponential", "formula": "treated"}), pilot)
        return [{"model": fit, "covariates": {"treated": arm}} for arm in (0, 1)]
    if how.startswith("two"):
        spec = survival_spec("exponential", bootstrap=200 if how == "two bootstraps" else 0)
        return [{"model": ms.fit(spec, rows)} for _, rows in pilot.groupby("treated")]
    fit = ms.fit(survival_spec("exponential", by="treated"), pilot)
    if how == "groups":
        return [{"model": fit, "group": group} for group in fit.groups]
    return [{"model": fit.group(group)} for group in fit.groups]


@pytest.mark.parametrize(
    "how", ["covariate", "groups", "groups taken out", "two fits", "two bootstraps"]
)
def test_assurance_of_an_uncertain_log_ratio_has_its_closed_form(pilot, how):
    arms = dict(zip(("control", "new"), two_arms(pilot, how), strict=True))
    spec = {"arms": arms, "patients": 400, "analyses": {"survival": {"events": EVENTS}}}
    result = ms.assurance(spec, 2000)
    means = pilot.groupby("treated")["time"].mean()
    drift, spread = (
        np.log(means[1] / means[0]) * (EVENTS / 4) ** 0.5,
        EVENTS / 4 * (1 / 80 + 1 / 70),
    )
    expected = norm.cdf((drift - norm.ppf(0.975)) / (1 + spread) ** 0.5)
    found = result.power_table.squeeze()
    assert found["estimate"] == pytest.approx(expected, abs=3 * found["standard_error"].item())
    # From 200 draws, a standard deviation is known to 5%.
    assert result.replicates["z"].std() == pytest.approx((1 + spread) ** 0.5, rel=0.15)


def test_two_copies_of_one_model_share_each_draw(pilot, tmp_path):
    fit = ms.fit(survival_spec("exponential"), pilot)
    fit.save(path := tmp_path / "model.msengine")
    arms = {"control": {"model": fit}, "new": {"model": ms.load(path)}}
    spec = {"arms": arms, "patients": 400, "analyses": {"survival": {"events": EVENTS}}}
    assert ms.assurance(spec, 2000).replicates["z"].std() == pytest.approx(1, abs=0.06)


def switching(model, **control):
    arms = {
        "control": {"model": model, "covariates": {"arm": "A"}} | control,
        "new": {"model": model, "covariates": {"arm": "B"}},
    }
    return {"arms": arms, "patients": 200, "analyses": {"OS": {"events": 120}}}


def test_switching_between_arms_of_one_population_also_from_a_saved_model(tmp_path):
    control, treated = (
        illness_death(150, 1, effect=0.5),
        illness_death(150, 2, (0.5, 0.3, 0.1), 0.5),
    )
    data = pd.concat([control.assign(arm="A"), treated.assign(arm="B")], ignore_index=True)
    transition = {"estimator": "exponential", "formula": "x + arm"}
    fit = ms.fit(endpoints_spec(transition, draws=40), data)
    fit.save(path := tmp_path / "model.msengine", include_data=True)
    switch = {"probability": 1}
    stay, switched, saved = (
        ms.assurance(spec, 300)
        for spec in (switching(fit), switching(fit, switch=switch), switching(path, switch=switch))
    )
    assert switched.replicates["z"].mean() < stay.replicates["z"].mean() - 1
    assert_allclose(saved.replicates["z"], switched.replicates["z"])
    assert "x" in saved.trial(299)


def test_a_model_saved_without_its_subjects(tmp_path):
    transition = {"estimator": "exponential", "formula": "x"}
    fit = ms.fit(endpoints_spec(transition, draws=100), illness_death(200, 1, effect=0.5))
    fit.save(path := tmp_path / "model.msengine")

    def times(run, model):
        control = {"size": 300, "model": model, "switch": {"probability": 0.5}}
        arms = {"control": control, "new": {"like": "control", "hazard_ratio": 0.7}}
        return run({"arms": arms, "analyses": {"OS": {"events": 400}}}, 300).replicates["time"]

    saved, held = times(ms.assurance, path), times(ms.assurance, fit)
    assert saved.mean() == pytest.approx(held.mean().item(), rel=0.02)
    assert saved.std() == pytest.approx(held.std().item(), rel=0.15)
    assert saved.std() > 1.3 * times(ms.simulate, path).std()


def test_arms_of_other_people_cannot_switch():
    transition = {"estimator": "exponential", "formula": "x"}
    fit = ms.fit(endpoints_spec(transition, by="arm"), illness_death(200, 1))
    arms = {group: {"model": fit, "group": group, "size": 50} for group in "AB"}
    arms["A"]["switch"] = {"probability": 0.5}
    with pytest.raises(ms.SpecError, match="one model and population"):
        ms.assurance({"arms": arms, "analyses": {"OS": {"events": 50}}}, 10)


def test_typed_hazards_have_no_assurance_but_may_stand_beside_a_fit():
    with pytest.raises(ms.SpecError, match="these are all typed"):
        ms.assurance(trial_spec())
    fit = ms.fit(endpoints_spec("exponential", draws=100), illness_death(40, 1))
    typed = ms.fit({"states": STATES, "transitions": each({"hazard": 0.3})})
    arms = {"control": {"model": fit, "size": 200}, "new": {"model": typed, "size": 200}}
    assert ms.assurance(trial_spec(arms=arms), 200).replicates["z"].std() > 1.3
