"""Joint maximum likelihood on visits, against msm, SmoothHazard and survreg."""

import numpy as np
import pandas as pd
import pytest

import msengine as ms
from support import shared

CAV = ["1 -> 2", "1 -> 4", "2 -> 1", "2 -> 3", "2 -> 4", "3 -> 2", "3 -> 4"]
DOUBTS = {"boundary", "weakly_identified", "not_converged", "inaccurate"}
PSOR = "1 -> 2, 2 -> 3, 3 -> 4"


def cav(transition="exponential", **keys):
    data = {"layout": "panel", "id": "PTNUM", "time": "years", "state": "state", "exact": ["4"]}
    transitions = dict.fromkeys(CAV, transition)
    return {"data": data | keys, "states": list("1234"), "transitions": transitions}


def psor(**transition):
    data = {"layout": "panel", "id": "ptnum", "time": "months", "state": "state", "exact": []}
    return {
        "data": data | {"missing": "drop"},
        "states": list("1234"),
        "transitions": {PSOR: {"estimator": "exponential", **transition}},
    }


def on(formula):
    return {"estimator": "exponential", "formula": formula}


def agrees(estimate, error, wanted, wanted_error):
    assert float(estimate) == pytest.approx(wanted, rel=1e-3)
    assert float(error) == pytest.approx(wanted_error, rel=0.01)


@pytest.mark.parametrize(
    ("name", "spec"),
    [
        ("cav", cav()),
        ("cav_age", cav(on("age"))),
        ("cav_death_at_visit", cav(exact=[])),
        ("cav_sets", cav(labels={"99": list("123"), "98": list("23")})),
        ("psor", psor()),
        ("psor_equal_rates", psor(options={"baseline": "shared"})),
        (
            "psor_constrained",
            psor(formula="ollwsdrt + hieffusn", options={"specific": {"ollwsdrt": ["3 -> 4"]}}),
        ),
    ],
)
def test_constant_rates_against_msm(name, spec):
    wanted = shared(f"reference/visits/msm_{name}.json")
    fit = ms.fit(spec, shared(wanted["data"]))
    for row in wanted["intensities_at_covariates_zero"]:
        details = fit[row["transition"]].details
        assert details["loglik"] == pytest.approx(-wanted["minus2loglik"] / 2, abs=5e-4)
        assert details["parameters"] == wanted["n_parameters"]
        agrees(details["rate"], details["rate_standard_error"], row["estimate"], row["se"])
    table = fit.coefficients().set_index(["transition", "term"])
    for term, rows in wanted.get("effects", {}).items():
        for row in rows:
            own = table.loc[row["transition"], term]
            agrees(own["estimate"], own["standard_error"], row["log_hr"], row["se"])
    assert not DOUBTS & {note.rule for note in fit.notes}


def test_piecewise_rates_against_msm():
    wanted = shared("reference/visits/msm_cav_pci.json")
    fit = ms.fit(cav({"estimator": "piecewise", "options": {"cuts": [5]}}), shared("data/cav.csv"))
    (later,) = wanted["effects"].values()
    for row, ratio in zip(wanted["intensities_at_covariates_zero"], later, strict=True):
        details, name = fit[row["transition"]].details, row["transition"]
        assert details["loglik"] == pytest.approx(-wanted["minus2loglik"] / 2, abs=5e-4)
        levels = details["levels"].to_numpy()
        if name == "2 -> 4":  # msm's value once it is restarted there with reltol=1e-16
            row["estimate"] = 0.01051532
        agrees(levels[0], details["levels_standard_error"][0], row["estimate"], row["se"])
        slope = np.array([-1, 1]) / levels
        error = np.sqrt(slope @ fit.covariance().loc[name, name].to_numpy() @ slope)
        agrees(np.log(levels[1] / levels[0]), error, ratio["log_hr"], ratio["se"])


@pytest.mark.filterwarnings("ignore::msengine.MsengineWarning")
def test_a_boundary_is_named():
    wanted = shared("reference/visits/msm_cav_sex.json")
    fit = ms.fit(cav(on("sex")), shared("data/cav.csv"))
    (note,) = [note for note in fit.notes if note.rule in DOUBTS]
    assert (note.rule, note.count) == ("boundary", 1)
    assert "'2 -> 4: sex'" in note.text
    assert 0 < fit["1 -> 2"].details["loglik"] + wanted["minus2loglik"] / 2 < 0.02
    errors = fit.coefficients().set_index("transition")["standard_error"]
    assert errors.index[errors.isna()].tolist() == ["2 -> 4"]


@pytest.mark.filterwarnings("ignore::msengine.MsengineWarning")
def test_splines_on_every_move_rise_above_weibull():
    weibull, spline = (ms.fit(cav(name), shared("data/cav.csv")) for name in ("weibull", "spline"))
    assert spline["1 -> 2"].details["loglik"] > weibull["1 -> 2"].details["loglik"] + 10
    assert not {"not_converged", "inaccurate"} & {note.rule for note in spline.notes}
    (held,) = [note for note in spline.notes if "do not identify" in note.text]
    assert "2 -> 1" in str(held)


@pytest.mark.parametrize("estimator", ["exponential", "weibull"])
def test_cav_in_days_and_in_any_order(estimator):
    table = pd.read_csv(shared("data/cav.csv"))
    spec = cav()
    spec["transitions"]["1 -> 2"] = {"estimator": estimator, "formula": "dage"}
    in_days = table.assign(years=table["years"] * 365.25).sample(frac=1, random_state=1)
    years, days = ms.fit(spec, table), ms.fit(spec, in_days)
    gain = years["1 -> 2"].details["loglik"] - days["1 -> 2"].details["loglik"]
    assert gain == pytest.approx((table["state"] == 4).sum() * np.log(365.25), abs=1e-6)
    pd.testing.assert_frame_equal(years.coefficients(), days.coefficients(), rtol=1e-3)


@pytest.mark.filterwarnings("ignore:.*nobody is at risk before")
@pytest.mark.parametrize("formula", [None, "certif + gender"])
def test_weibull_on_the_age_scale_against_smoothhazard(formula):
    wanted = shared("reference/visits/idm_paq1000_weibull.json")
    wanted = wanted["certif_and_gender_on_all_moves" if formula else "no_covariates"]["own_refit"]
    moves = ["well -> ill", "well -> dead", "ill -> dead"]
    columns = {
        "ill": {"time": "r", "event": "dementia", "after": "l"},
        "dead": {"time": "t", "event": "death"},
    }
    spec = {
        "data": {"layout": "wide", "entry": "e", "columns": columns},
        "states": ["well", "ill", "dead"],
        "transitions": {move: {"estimator": "weibull", "formula": formula} for move in moves},
    }
    fit = ms.fit(spec, shared("data/paq1000.csv"))
    for at, move in enumerate(moves):
        details, shape, scale = fit[move].details, wanted["shape"][at], 1 / wanted["rate"][at]
        assert details["loglik"] == pytest.approx(wanted["loglik"], abs=1e-3)
        errors = details["shape_standard_error"], details["scale_standard_error"]
        agrees(details["shape"], errors[0], shape, shape * wanted["se_log_shape"][at])
        agrees(details["scale"], errors[1], scale, scale * wanted["se_log_rate"][at])
    assert fit.coefficients()["estimate"].tolist() == pytest.approx(wanted["coef"], rel=1e-3)
    assert fit.coefficients()["standard_error"].tolist() == pytest.approx(wanted["se"], rel=0.01)


@pytest.mark.parametrize("estimator", ["exponential", "weibull", "loglogistic", "lognormal"])
def test_one_interval_censored_event_against_survreg(estimator):
    wanted = shared("reference/visits/interval_bcdeter_survreg.json")["fits"][estimator]
    spec = {
        "data": {"layout": "survival", "after": "lower", "time": "upper"},
        "states": ["well", "ill"],
        "transitions": {"well -> ill": {"estimator": estimator, "formula": "treat"}},
    }
    fit = ms.fit(spec, shared("data/bcdeter.csv"))
    assert fit["well -> ill"].details["loglik"] == pytest.approx(wanted["loglik"], abs=1e-6)
    effect = {
        "exponential": (-wanted["chemo"], wanted["se"][1]),
        "weibull": (wanted.get("log_hr"), wanted.get("log_hr_se")),
    }.get(estimator, (wanted["chemo"], wanted["se"][1]))
    agrees(*fit.coefficients().loc[0, ["estimate", "standard_error"]], *effect)
