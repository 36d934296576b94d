import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.stats import norm

import msengine as ms
from msengine.hazards import Hazard, PiecewiseConstant, PiecewiseWeibull
from support import (
    MOVES,
    REFERENCE,
    colon,
    endpoints_spec,
    from_hazard,
    from_r,
    gbcs_spec,
    illness_death,
    intervals_spec,
    shared,
    survival_spec,
)

STAYS = pd.read_csv(REFERENCE / "stays.csv")
SMOOTH = ["exponential", "weibull", "gompertz", "lognormal", "loglogistic", "spline"]


def on_stays(estimator, formula="age + dose", frame=STAYS, data=None, **options):
    transition = {"estimator": estimator, "formula": formula, "options": options}
    return ms.fit(intervals_spec({"alive -> dead": transition}, data), frame)


@pytest.mark.parametrize("case", ["plain", "weighted"])
@pytest.mark.parametrize("estimator", ["exponential", "weibull", "lognormal", "loglogistic"])
def test_against_survreg(estimator, case):
    known, data = from_r("parametric")[case][estimator], colon()
    keys = {"time": "os", "event": "died", "weights": "weight" if case == "weighted" else None}
    spec = survival_spec({"estimator": estimator, "formula": "age + node4"}, keys)
    fit = ms.fit(spec, data.assign(weight=0.5 + data["id"] % 7 / 5))
    table, details = fit.coefficients(), fit["alive -> dead"].details
    estimate, error = (
        table["estimate"] * (-1 if estimator == "exponential" else 1),
        table["standard_error"],
    )
    if estimator == "weibull":
        estimate, error = details["log_time_ratio"], details["log_time_ratio_standard_error"]
        assert_allclose(table["estimate"], -estimate / known["scale"], rtol=1e-7)
    assert_allclose(estimate, known["log_time_ratio"], rtol=1e-7)
    assert_allclose(error, known["standard_error"][1:3], rtol=1e-6)
    assert_allclose(
        [details["loglik"], details["aic"]], [known["loglik"], known["aic"]], rtol=1e-10
    )
    assert_allclose(fit.quantile(0.5, {"age": 50, "node4": 1}), known["median"], rtol=1e-7)
    if "shape" in details:
        assert_allclose(
            [1 / details["shape"], np.log(details["scale"])], [known["scale"], known["intercept"]]
        )
        assert_allclose(
            details["shape_standard_error"] / details["shape"],
            known["standard_error"][3],
            rtol=1e-6,
        )


def test_weibull_on_gbcs():
    known = shared("reference/gbcs_regression.json")["weibull_stable_to_progressed"]
    fit = ms.fit(gbcs_spec({"estimator": "weibull", "formula": "hormone + age + size + nodes"}))
    table = fit.coefficients().set_index(["transition", "term"]).loc[MOVES[0]]
    assert table["estimate"].to_dict() == pytest.approx(known["log_hazard_ratio"], abs=1e-6)
    for name in ("shape", "loglik"):
        assert fit[MOVES[0]].details[name] == pytest.approx(known[name], abs=1e-6)


def test_piecewise_is_a_poisson_regression_on_split_rows():
    fit, known = on_stays("piecewise", cuts=[4, 10.5]), from_r("parametric")["piecewise"]
    table, details = fit.coefficients(), fit["alive -> dead"].details
    assert_allclose(
        np.r_[np.log(details["levels"]), table["estimate"]], known["estimate"], rtol=1e-8
    )
    errors = np.r_[details["levels_standard_error"] / details["levels"], table["standard_error"]]
    assert_allclose(errors, known["standard_error"], rtol=1e-6)


def test_aalen_against_aareg():
    fit, known = on_stays("aalen"), from_r("parametric")["aalen"]
    found = fit["alive -> dead"].details["cumulative_coefficient"].sel(time=15, method="ffill")
    assert_allclose(found, known["cumulative"], rtol=1e-8)
    table = fit.coefficients()
    assert_allclose(table["estimate"] / table["standard_error"], known["z"][1:], rtol=1e-6)


def test_aalen_on_groups_is_nelson_aalen_in_each():
    data, times = illness_death(400, 1), [0.5, 1, 2]
    additive = ms.fit(
        endpoints_spec([{"estimator": "aalen", "formula": "arm"}, "aalen", "aalen"]), data
    )
    by_arm = ms.fit(endpoints_spec(by="arm"), data).cumulative_hazard(times)
    assert_allclose(
        additive.cumulative_hazard(times, pd.DataFrame({"arm": ["A", "B"]}))[..., 0], by_arm[..., 0]
    )


def test_aalen_recovers_a_constant_difference():
    x = np.random.default_rng(2).uniform(0, 2, 20_000)
    data = from_hazard(PiecewiseConstant([1]), 20_000, 3, 1 + 0.5 * x, x=x)
    row = ms.fit(survival_spec({"estimator": "aalen", "formula": "x"}), data).coefficients().iloc[0]
    assert abs(row["estimate"] - 0.5) < 3 * row["standard_error"] < 0.1


def restricted_cubic(u, knots):
    cubes = np.maximum(u[:, None] - knots, 0) ** 3
    share = (knots[-1] - knots[1]) / (knots[-1] - knots[0])
    return cubes[:, 1] - share * cubes[:, 0] - (1 - share) * cubes[:, 2]


KNOTS = np.quantile(np.log(STAYS.query("to == 'dead'")["stop"]), [0, 0.5, 1])
CUMULATIVE = {
    "weibull": lambda p, t, lp: np.exp(p[0] + p[1] * np.log(t) + lp),
    "gompertz": lambda p, t, lp: np.exp(p[0] + lp) * np.expm1(p[1] / 50 * t) / (p[1] / 50),
    "lognormal": lambda p, t, lp: -norm.logsf(p[0] + p[1] * (np.log(t) - lp)),
    "loglogistic": lambda p, t, lp: np.log1p(np.exp(p[0] + p[1] * (np.log(t) - lp))),
    "spline": lambda p, t, lp: np.exp(
        p[0] + p[1] * np.log(t) + p[2] / 50 * restricted_cubic(np.log(t), KNOTS) + lp
    ),
}


@pytest.mark.parametrize("estimator", CUMULATIVE)
def test_delayed_entry_against_a_likelihood_written_out(estimator):
    start, stop, dose = (STAYS[name].to_numpy(float) for name in ("start", "stop", "dose"))
    event = (STAYS["to"] == "dead").to_numpy()

    def minus_loglik(p):
        def at(t):
            return CUMULATIVE[estimator](p, np.maximum(t, 1e-100), p[-1] * dose)

        rate = (at(stop + 1e-3) - at(stop - 1e-3)) / 2e-3
        return (at(stop) - at(start)).sum() - np.log(rate[event]).sum()

    guess = [-3, 1, 0, 0][: 3 + (estimator == "spline")]
    best = minimize(
        minus_loglik,
        guess,
        method="Nelder-Mead",
        options={"xatol": 1e-7, "fatol": 1e-10, "maxiter": 5000},
    )
    steps = np.eye(len(guess)) * 2e-3
    hessian = [
        [
            sum(i * j * minus_loglik(best.x + i * a + j * b) for i in (1, -1) for j in (1, -1))
            / 1.6e-5
            for a in steps
        ]
        for b in steps
    ]
    fit = on_stays(estimator, "dose", **({"knots": 1} if estimator == "spline" else {}))
    assert fit["alive -> dead"].details["loglik"] == pytest.approx(-best.fun, abs=1e-5)
    assert fit.coefficients()["estimate"].item() == pytest.approx(best.x[-1], abs=1e-4)
    assert fit.coefficients()["standard_error"].item() == pytest.approx(
        np.linalg.inv(hessian)[-1, -1] ** 0.5, rel=1e-3
    )
    expected = CUMULATIVE[estimator](best.x, np.array([2.0, 30]), best.x[-1] * 0.3)
    assert_allclose(fit.cumulative_hazard([2, 30], {"dose": 0.3})[:, 0], expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("scale", "same"), [("hazard", "weibull"), ("odds", "loglogistic"), ("normal", "lognormal")]
)
def test_a_spline_without_knots_is_a_named_distribution(scale, same):
    assert_allclose(
        on_stays("spline", knots=0, scale=scale).survival([3, 9]), on_stays(same).survival([3, 9])
    )


def test_a_spline_never_has_a_negative_hazard():
    data = from_hazard(PiecewiseConstant([2, 0, 0.5], [0.3, 3]), 400, 4, mean_censoring=20)
    fit = ms.fit(survival_spec({"estimator": "spline", "options": {"knots": 3}}), data)
    assert any("held back" in note.text for note in fit.notes)
    assert (fit.hazard(np.linspace(0, 10, 20_000)) > 0).all()


@pytest.mark.parametrize("estimator", [*SMOOTH, "aalen"])
def test_units_of_time_and_of_covariates_change_nothing(estimator):
    other = STAYS.assign(
        start=STAYS.start * 86_400, stop=STAYS.stop * 86_400, age=STAYS.age * 1e6 - 5e9
    )
    times = np.array([2, 7, 20])
    assert_allclose(
        on_stays(estimator, frame=other).survival(times * 86_400),
        on_stays(estimator).survival(times),
        rtol=1e-7,
    )


@pytest.mark.parametrize("estimator", SMOOTH)
def test_rate_inverse_and_likelihood_agree_with_the_cumulative_hazard(estimator):
    hazard, x = on_stays(estimator)["alive -> dead"].hazard, np.array([[50, 0.1], [75, 0.9]])
    t = np.array([[0.01, 0.7, 6, 25, 90]])
    assert_allclose(hazard.rate(t, x), Hazard.rate(hazard, t, x), rtol=1e-6)
    assert_allclose(hazard.inverse(hazard.cumulative(t, x), x), np.tile(t, (2, 1)), rtol=1e-9)


@pytest.mark.parametrize("estimator", SMOOTH)
def test_the_sandwich_agrees_with_the_model_when_the_model_is_right(estimator):
    x = np.random.default_rng(5).normal(size=4000)
    data = from_hazard(PiecewiseConstant([1]), 4000, 6, x=x, copy=np.arange(4000))
    transition = {"estimator": estimator, "formula": "x"}
    plain = ms.fit(survival_spec(transition), data).coefficients()["standard_error"]
    doubled = ms.fit(survival_spec(transition, {"cluster": "copy"}), pd.concat([data, data]))
    assert_allclose(doubled.coefficients()["standard_error"], plain, rtol=0.1)


@pytest.mark.parametrize("estimator", SMOOTH)
@pytest.mark.parametrize(
    ("formula", "message"), [("age + twice", "'age', 'twice'"), ("lives", "'lives' is infinite")]
)
def test_failures_name_the_transition_and_the_term(estimator, formula, message):
    frame = STAYS.assign(twice=2 * STAYS.age, lives=(STAYS.to != "dead") & (STAYS.id < 20))
    with pytest.raises(ms.FitError, match=f"alive -> dead.*{message}"):
        on_stays(estimator, formula, frame)


def test_compare_ranks_the_true_family_first_and_explains_the_rest():
    data = from_hazard(PiecewiseWeibull([1], shape=2), 3000, 7)
    candidates = [
        "exponential",
        "lognormal",
        "weibull",
        "cox",
        {"estimator": "piecewise", "options": {"cuts": [99]}},
    ]
    table = ms.compare(survival_spec(), data, candidates).set_index("estimator")
    assert list(table.index[:3]) == ["weibull", "lognormal", "exponential"]
    assert table.loc["weibull", "delta_aic"] == 0
    assert (
        table.loc["cox", "distance"]
        < 1e-9
        < table.loc["weibull", "distance"]
        < table.loc["exponential", "distance"]
    )
    assert table.loc["cox", "problem"] == "no full likelihood"
    assert table.loc["piecewise (cuts=[99])", "problem"].startswith("nobody is at risk")
    assert set(SMOOTH) < set(ms.compare(survival_spec(), data)["estimator"])
