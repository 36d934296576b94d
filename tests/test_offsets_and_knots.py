"""Offsets, bases of logarithms and given knots in formulas, against R's survival."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import msengine as ms
from support import MOVES, endpoints_spec, example_data, from_r, illness_death, survival_spec

R, VETERAN = from_r("checking"), example_data("veteran")


def fitted(formula, estimator="cox", **options):
    model = {"estimator": estimator, "formula": formula, "options": options}
    return ms.fit(survival_spec(model, {"event": "status"}), VETERAN)


def test_an_offset_is_rs_in_the_fit_and_in_a_saved_models_curves(tmp_path):
    fit, reference = fitted("log(karno, 2) + offset(age / 20)", strata="trt"), R["offset"]
    details = fit["alive -> dead"].details
    assert_allclose(fit.coefficients()["estimate"], [reference["effect"]], 1e-6)
    assert_allclose([details["null_loglik"], details["loglik"]], reference["loglik"], 1e-8)
    assert_allclose(fit.residuals()["residual"][::8], reference["martingale"], atol=1e-6)
    assert fit.proportionality_test()["term"].tolist() == ["log(karno, 2)", "(all)"]
    fit.save(tmp_path / "model")
    loaded, whom = ms.load(tmp_path / "model"), {"karno": 60, "age": 70, "trt": "test"}
    curve = loaded.interval("survival", [30, 90], whom)
    assert_allclose(curve["estimate"].squeeze(), reference["survival"], 1e-6)
    assert_allclose(curve["standard_error"].squeeze(), reference["error"], 0.1)  # from draws
    assert_allclose(loaded.survival([30, 90]), fit.survival([30, 90]), atol=1e-4)


def test_an_offset_at_the_estimate_changes_no_curve_or_trial():
    data = illness_death(200, seed=1).assign(x=np.arange(200) % 2, z=np.arange(200) % 7)
    deaths = ", ".join(MOVES[1:])

    def fit(formula):
        model = {"estimator": "cox", "formula": formula, "options": {"baseline": "proportional"}}
        return ms.fit(endpoints_spec(transitions={MOVES[0]: "cox", deaths: model}), data)

    free = fit("x + z")
    x, z = free.coefficients()["estimate"][:2]
    trial = {"patients": 100, "analyses": {"OS": {"events": 40}}, "replicates": 20}
    for formula in (
        f"offset({x:.15f} * x + 900) + z",
        f"offset({x:.15f} * x) + offset({z:.15f} * z)",
    ):
        fixed = fit(formula)
        assert_allclose(fixed.occupation([1, 3], data[:3]), free.occupation([1, 3], data[:3]), 1e-6)
    tables = [
        ms.simulate(trial | {"arms": {"a": {"model": f}, "b": {"like": "a"}}}).trial(0)
        for f in (fixed, free)
    ]
    assert_allclose(*(table.select_dtypes("number") for table in tables), 1e-6)


def test_an_offset_alone():
    fit = fitted("offset(log(karno))")
    low, high = (fit.cumulative_hazard([50], {"karno": k}).item() for k in (20, 60))
    assert high / low == pytest.approx(3)
    assert fit.coefficients().empty
    assert fit.term_tests().empty


@pytest.mark.parametrize(
    "formula",
    [
        "ns(karno, knots = c(40, 70), Boundary.knots = c(20, 90)) + bs(age, knots = 60)",
        "ns(karno, knots=[70, 40], boundary=[20, 90]) + bs(age, knots=[60])",
    ],
)
def test_given_knots_are_rs(formula, tmp_path):
    fit = fitted(formula)
    assert fit["alive -> dead"].details["loglik"] == pytest.approx(R["knots"], abs=1e-6)
    assert fit.term_tests()["df"].tolist() == [3, 4]
    fit.save(tmp_path / "model")
    one = VETERAN[:1]
    assert_allclose(
        ms.load(tmp_path / "model").survival([50], one), fit.survival([50], VETERAN)[:1]
    )


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("trt * offset(age)", "a term of its own"),
        ("log(offset(age))", "a term of its own"),
        ("offset(celltype)", "arithmetic on text"),
        ("offset(log(karno - 10))", "not a finite number"),
        ("log(age, 1)", "as its base"),
        ("log(age, karno)", "as its base"),
        ("ns(age, knots=[50, 200])", "between 34 and 81"),
        ("ns(age, 3, knots=[50])", "not both"),
        ("ns(age, knots=karno)", "as numbers"),
        ("ns(age, boundary=[50])", "two boundary knots"),
        ("c(age)", r"Write C\("),
        ("I(age + c(1, 2))", "wrong arguments"),
    ],
)
def test_refusals(formula, message):
    with pytest.raises(ms.MsengineError, match=message):
        fitted(formula)


def test_an_estimator_that_cannot_take_an_offset_refuses_it():
    with pytest.raises(ms.SpecError, match=r"'weibull' does not handle offsets.*These do: cox"):
        fitted("offset(age)", "weibull")
