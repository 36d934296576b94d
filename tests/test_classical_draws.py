"""The draws of the classical estimators, against R's survfit, closed forms and the delta method."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import gamma

import msengine as ms
from msengine.model._fitted import results_of
from support import NOBODY, REFERENCE, colon, from_r, intervals_spec, survival_spec

STAYS = pd.read_csv(REFERENCE / "stays.csv").assign(copies=lambda rows: 1 + rows["id"] % 3)
MOVE = "alive -> dead"
PARAMETRIC = [
    "exponential",
    "piecewise",
    "weibull",
    "gompertz",
    "lognormal",
    "loglogistic",
    "spline",
]


def on_stays(estimator, formula="age + dose", data=None, **options):
    options |= {"cuts": [4, 10.5]} if estimator == "piecewise" else {}
    formula = None if estimator == "nelson_aalen" else formula
    transition = {"estimator": estimator, "formula": formula, "options": options}
    return ms.fit(intervals_spec({MOVE: transition}, data, draws=5000), STAYS)


def on_times(times, events, estimator, formula=None, columns=None, **options):
    frame = pd.DataFrame({"time": times, "event": events} | (columns or {}))
    return ms.fit(
        survival_spec({"estimator": estimator, "formula": formula, "options": options}), frame
    )


def uncertainty(fit, at=0):
    return results_of(fit).first.transitions[at].uncertainty


def drawn(fit, times, x=NOBODY, at=0, count=2000):
    """Cumulative hazards, by draw and time."""
    t, x = np.array([times], dtype=float), np.array(x, dtype=float, ndmin=2)
    hazards = uncertainty(fit, at).draw(count, np.random.default_rng(1))
    return np.array([hazard.cumulative(t, x)[0] for hazard in hazards])


@pytest.mark.parametrize(
    ("case", "arguments"),
    [
        ("efron", {}),
        ("breslow", {"ties": "breslow"}),
        ("stratified", {"strata": "site"}),
        ("counted", {"data": {"weights": "copies"}}),
    ],
)
def test_cox_draws_have_survfits_variance_to_first_order(case, arguments):
    fit = on_stays("cox", "age + grade + dose", **arguments)
    law, x = uncertainty(fit), np.array([75, 0, 1, 0.9])
    own = np.arange(*law.bounds[1:3]) if law.bounds.size else np.arange(law.times.size)
    jumps = law.increments[own] * np.exp((x - law.centre) @ law.slopes)
    by_effects = jumps[:, None] * (law.tilts[law.period[own]] + (x - law.centre) @ law.slopes_root)
    variance = np.cumsum(jumps**2 / law.shapes[own]) + (by_effects.cumsum(axis=0) ** 2).sum(axis=1)
    errors = np.sqrt(variance[np.searchsorted(law.times[own], [2, 5, 10], side="right") - 1])
    assert_allclose(errors, from_r("cox_curves")[case]["hazard_error"], rtol=0.01)


def test_cox_curves_have_survfits_errors_with_ties_and_delayed_entry():
    fit, known = on_stays("cox", "age + grade + dose"), from_r("cox_curves")["efron"]
    found = fit.interval(
        "survival", [2, 5, 10], {"age": 75, "grade": "mid", "dose": 0.9, "site": 1}
    )
    assert_allclose(found["estimate"].squeeze(), known["survival"], rtol=1e-5)
    assert_allclose(found["standard_error"].squeeze(), known["survival_error"], rtol=0.05)


def test_cox_curves_have_survfits_errors_far_from_the_mean_subject():
    transition = {"estimator": "cox", "formula": "age + node4"}
    fit = ms.fit(survival_spec(transition, {"time": "os", "event": "died"}, draws=5000), colon())
    found = fit.interval("survival", [200, 500, 1000, 2500], {"age": 30, "node4": 1})
    known = from_r("cox_curves")["colon"]
    assert_allclose(found["standard_error"].squeeze(), known["survival_error"], rtol=0.05)


@pytest.mark.parametrize("estimator", [*PARAMETRIC, "cox", "aalen", "nelson_aalen"])
def test_a_saved_model_draws_the_same(estimator, tmp_path):
    fit = on_stays(estimator)
    fit.save(tmp_path / "model.msengine")
    loaded, x = ms.load(tmp_path / "model.msengine"), [60, 0.5]
    assert_allclose(drawn(loaded, [3, 9], x, count=5), drawn(fit, [3, 9], x, count=5), rtol=1e-12)


@pytest.mark.parametrize("case", ["separate", "proportional", "shared", "specific"])
def test_cox_draws_are_joint_over_transitions(case):
    options = (
        {"baseline": "proportional", "specific": "x"} if case == "specific" else {"baseline": case}
    )
    deaths = {"estimator": "cox", "formula": "x", "options": options}
    transitions = {"a -> c, b -> c": deaths, "a -> b": "nelson_aalen", "b -> a": "nelson_aalen"}
    fit = ms.fit(intervals_spec(transitions), REFERENCE / "paths.csv")
    a, b = (drawn(fit, [12], [1], at, 4000)[:, 0] for at in (0, 1))
    # On the log scale, where survfit's delta method is nearly exact and it sets its own limits.
    relative = (
        from_r("cox_curves")[case]["hazard_error"] / fit.cumulative_hazard([12], {"x": 1})[0, :2]
    )
    assert_allclose(np.log([a, b]).std(axis=1), relative, rtol=0.05)
    if case == "shared":
        assert_allclose(a, b)
    elif case == "proportional":
        assert np.log(b / a).std() == pytest.approx(
            fit.coefficients()["standard_error"].iloc[-1], rel=0.05
        )
    elif case == "separate":
        a0, b0 = (drawn(fit, [12], [0], at, 4000)[:, 0] for at in (0, 1))
        assert_allclose(a / a0, b / b0)
        assert abs(np.corrcoef(a0, b0)[0, 1]) < 0.1


def test_cox_keeps_no_single_risk_sets_mean():
    rng = np.random.default_rng(1)
    fit = on_times(rng.exponential(size=103), True, "cox", "x", {"x": rng.normal(size=103)})
    assert np.bincount(uncertainty(fit).period).min() >= 5


def test_a_cox_stratum_without_events_stays_at_zero():
    columns = {"x": [1, 3, 2, 0, 5, 1], "site": [0, 0, 1, 1, 2, 2]}
    fit = on_times([1, 2, 3, 4, 5, 6], [1, 1, 0, 0, 1, 1], "cox", "x", columns, strata="site")
    assert not drawn(fit, [9], [1, 1], count=20).any()
    assert drawn(fit, [9], [1, 2], count=20).all()


@pytest.mark.parametrize("estimator", ["nelson_aalen", "aalen"])
def test_heavy_ties_give_greenwoods_variance(estimator):
    fit = on_times(np.repeat([1, 2, 3], [60, 30, 10]), True, estimator)
    jumps = np.diff(drawn(fit, [0, 1, 2, 3], count=4000))
    assert_allclose(jumps.mean(axis=0), [0.6, 0.75, 1], atol=0.005)
    assert_allclose(
        jumps.var(axis=0), [0.6 * 0.4 / 100, 0.75 * 0.25 / 40, 0], rtol=0.08, atol=1e-20
    )


@pytest.mark.parametrize("scans", [False, True])
def test_aalen_draws_of_two_groups_are_those_of_each(scans):
    rng = np.random.default_rng(2)
    group = np.arange(600) % 2
    times = rng.exponential(1 / (1 + 0.3 * group))
    times = np.ceil(times * 3) / 3 if scans else times
    fit = on_times(times, True, "aalen", "group", {"group": group})
    for level in (0, 1):
        own = times[group == level]
        at, events = np.unique(own[own <= 1], return_counts=True)
        at_risk = (own >= at[:, None]).sum(axis=1)
        greenwood = np.sqrt((events * (at_risk - events) / at_risk**3).sum())
        found = drawn(fit, [1], [level])
        assert found.std() == pytest.approx(greenwood, rel=0.07)
        assert found.mean() == pytest.approx((events / at_risk).sum(), abs=0.1 * greenwood)


@pytest.mark.parametrize("estimator", ["cox", "aalen", "nelson_aalen"])
@pytest.mark.parametrize("data", [{"weights": "weight"}, {"cluster": "centre"}])
def test_steps_offer_no_draws_where_rows_are_not_independent_counts(estimator, data):
    assert uncertainty(on_stays(estimator, data=data)) is None


@pytest.mark.parametrize("estimator", [*PARAMETRIC, "aalen"])
def test_the_covariance_has_the_reported_errors_on_its_diagonal(estimator):
    fit = on_stays(estimator, data={"weights": "weight"})
    details = fit[MOVE].details
    names = details["parameter"].to_numpy().tolist()
    baseline = dict.fromkeys(name.partition("[")[0] for name in names[2:])
    errors = [
        fit.coefficients()["standard_error"],
        *(details[f"{n}_standard_error"] for n in baseline),
    ]
    assert names[:2] == ["age", "dose"]
    assert len(names) == details.get("parameters", 2)
    assert_allclose(np.sqrt(np.diag(details["covariance"])), np.hstack(errors), rtol=1e-8)


CUMULATIVE = {
    "exponential": lambda t, effect, rate: rate * t * np.exp(effect),
    "piecewise": lambda t, effect, a, b: (
        (a * np.minimum(t, 900) + b * (t - 900).clip(0)) * np.exp(effect)
    ),
    "weibull": lambda t, effect, shape, scale: (t / scale) ** shape * np.exp(effect),
    "gompertz": lambda t, effect, shape, rate: rate * np.expm1(shape * t) / shape * np.exp(effect),
    "loglogistic": lambda t, effect, shape, scale: np.log1p((t / scale / np.exp(effect)) ** shape),
}


@pytest.mark.parametrize("weights", [None, "weight"])
@pytest.mark.parametrize("estimator", CUMULATIVE)
def test_parametric_draws_agree_with_the_delta_method(estimator, weights):
    options = {"cuts": [900]} if estimator == "piecewise" else {}
    transition = {"estimator": estimator, "formula": "node4", "options": options}
    spec = survival_spec(transition, {"time": "os", "event": "died", "weights": weights})
    fit = ms.fit(spec, colon().assign(weight=lambda rows: 0.5 + rows["id"] % 7))
    details, times = fit[MOVE].details, np.array([300.0, 2000.0])
    baseline = dict.fromkeys(name.partition("[")[0] for name in details["parameter"].to_numpy()[1:])
    theta = np.hstack([fit.coefficients()["estimate"], *(details[name] for name in baseline)])
    known = CUMULATIVE[estimator](times, *theta)
    steps = 1e-6 * theta
    jacobian = np.array(
        [CUMULATIVE[estimator](times, *moved) - known for moved in theta + np.diag(steps)]
    )
    jacobian /= steps[:, None]
    errors = np.sqrt(np.diag(jacobian.T @ details["covariance"].to_numpy() @ jacobian))
    found = drawn(fit, times, [1])
    assert_allclose(found.std(axis=0), errors, rtol=0.06)
    assert (np.abs(found.mean(axis=0) - known) < 0.15 * errors).all()


def test_a_rate_from_few_events_is_gamma_and_one_from_none_is_not_certain():
    fit = on_times([1, 2, 3, 10, 10], [1, 1, 1, 0, 0], "piecewise", cuts=[5])
    rates = np.diff(drawn(fit, [0, 5, 10], count=4000)) / 5
    for found, events, exposure in zip(rates.T, (3, 0.5), (16, 10), strict=True):
        limits = gamma.ppf([0.1, 0.5, 0.9], events) / exposure
        assert_allclose((found[:, None] < limits).mean(axis=0), [0.1, 0.5, 0.9], atol=0.03)
    assert any("half an event" in note.text for note in fit.notes)


@pytest.mark.parametrize(
    ("estimator", "options", "size"),
    [
        ("weibull", {}, 2),
        ("lognormal", {}, 2),
        ("spline", {"knots": 3}, 12),
        ("spline", {"knots": 8, "scale": "odds"}, 30),
    ],
)
def test_every_draw_from_little_data_is_a_hazard(estimator, options, size):
    times = np.random.default_rng(3).exponential(size=size) + 20 * (np.arange(size) % 2)
    fit = on_times(times, True, estimator, **options)
    t = np.geomspace(times.min() / 5, times.max() * 5, 1000)[None]
    for hazard in uncertainty(fit).draw(200, np.random.default_rng(1)):
        assert (hazard.rate(t, NOBODY) >= 0).all()
        assert (np.diff(hazard.cumulative(t, NOBODY)) >= 0).all()
    assert np.log(drawn(fit, [10], count=200)).std() > 0.15
