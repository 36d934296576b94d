"""Events at time 0 count in the effects, and are no part of the hazard."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.stats import norm

import msengine as ms
from support import MOVES, REFERENCE, endpoints_spec, from_r, survival_spec

REGISTRY = pd.read_csv(REFERENCE / "registry.csv").assign(event=lambda rows: rows.cause > 0)
PROFILE = np.array([[65, 0.5, 1]])


def fit(estimator, formula="age + dose", keys=None, frame=REGISTRY, **options):
    transition = {"estimator": estimator, "formula": formula, "options": options}
    model = ms.fit(survival_spec(transition, {"entry": "entry", **(keys or {})}), frame)
    assert "events_at_zero_unused" not in [note.rule for note in model.notes]
    return model


def assert_as_coxph(model, transition, known):
    table, details = model.coefficients().head(2), model[transition].details
    assert_allclose(table["estimate"], known["estimate"], rtol=1e-7)
    assert_allclose(table["standard_error"], known["standard_error"], rtol=1e-7)
    assert_allclose(details["loglik"], known["loglik"], rtol=1e-10)
    tests = np.r_[details["proportionality_statistic"], details["proportionality_global_statistic"]]
    assert_allclose(tests, known["zph"], rtol=1e-6)
    gathered = model[transition].hazard.cumulative(np.array([[0.5, 2, 6]]), PROFILE)
    assert_allclose(gathered[0], [0, *known["after_zero"]], rtol=1e-7)


@pytest.mark.parametrize(
    ("case", "arguments"),
    [
        ("efron", {}),
        ("breslow", {"ties": "breslow"}),
        ("weighted", {"keys": {"weights": "weight"}}),
        ("clustered", {"keys": {"cluster": "centre"}}),
        ("stratified", {"strata": "site"}),
    ],
)
def test_cox(case, arguments):
    assert_as_coxph(fit("cox", **arguments), "alive -> dead", from_r("time_zero")[case])


def test_cox_on_several_transitions():
    time, cause = REGISTRY.time, REGISTRY.cause
    frame = REGISTRY.assign(pfs=time, pfs_event=cause > 0, os=time + (cause == 1), died=cause > 0)
    transitions = {
        ", ".join(MOVES[:2]): {"estimator": "cox", "formula": "age + dose"},
        MOVES[2]: "nelson_aalen",
    }
    spec = endpoints_spec() | {"transitions": transitions}
    assert_as_coxph(ms.fit(spec, frame[frame.entry == 0]), MOVES[0], from_r("time_zero")["several"])


def test_aalen():
    model, known = fit("aalen"), from_r("time_zero")["aalen"]
    fitted, table = model["alive -> dead"], model.coefficients()
    expected = np.array([known["at_zero"], known["at_six"]])
    assert_allclose(fitted.details["cumulative_coefficient"].sel(time=[0, 6]), expected, rtol=1e-8)
    assert_allclose(table["estimate"] / table["standard_error"], known["z"][1:], rtol=1e-6)
    gathered = fitted.hazard.cumulative(np.array([[0.5, 6]]), PROFILE[:, :2])
    assert_allclose(gathered[0], [0, (expected[1] - expected[0]) @ [1, 65, 0.5]], rtol=1e-8)


LINKS = {
    "loglogistic": lambda eta: np.logaddexp(0, eta),
    "lognormal": lambda eta: -norm.logsf(eta),
}
# The predictor at a time, from two parameters.
BASELINES = {
    "exponential": lambda p, t: p[0] + np.log(t),
    "piecewise": lambda p, t: p[0] + np.log(np.minimum(t, 2.5) + np.exp(p[1]) * (t - 2.5).clip(0)),
    "gompertz": lambda p, t: p[0] + np.log(np.expm1(p[1] / 50 * t) / (p[1] / 50)),
}
OPTIONS = {
    "piecewise": {"cuts": [2.5]},
    "spline": {"knots": 0},
    "aft_changepoint": {"change_points": 0, "interval_resamples": 0},
}


def by_subject(estimator, p):
    """The log-likelihood in two baseline parameters, the level at time 0 and the effect of dose."""
    link = LINKS.get(estimator, np.exp)
    baseline = BASELINES.get(estimator, lambda p, t: p[0] + p[1] * np.log(t))
    entry, time, dose = REGISTRY[["entry", "time", "dose"]].to_numpy().T
    event, later = REGISTRY.event.to_numpy(), time > 0

    def gathered(t):
        return (t > 0) * link(baseline(p, np.maximum(t, 1e-9)) + p[3] * dose)

    rate = (gathered(time + 1e-3) - gathered(time - 1e-3)) / 2e-3
    at_zero = link(p[2] + p[3] * dose)
    first = np.where(event & ~later, np.log(-np.expm1(-at_zero)), -at_zero) * (entry == 0)
    return first + gathered(entry) - gathered(time) + np.log(np.where(event & later, rate, 1))


@pytest.mark.parametrize(
    ("estimator", "weighted"),
    [
        *((name, way) for name in [*LINKS, *BASELINES, "weibull", "spline"] for way in (0, 1)),
        ("aft_changepoint", 0),
    ],
)
def test_parametric_fits_against_a_likelihood_written_out(estimator, weighted):
    weights = REGISTRY.weight.to_numpy() if weighted else np.ones(len(REGISTRY))
    steps = np.eye(4)[[0, 2, 3] if estimator == "exponential" else slice(None)] * 1e-3

    def scores(p):
        sides = [by_subject(estimator, p + s) - by_subject(estimator, p - s) for s in steps]
        return weights * np.array(sides) / 2e-3

    best = minimize(
        lambda p: -weights @ by_subject(estimator, p),
        [-1.5, 1, -1.5, 0],
        method="SLSQP",
        bounds=[(-5, 2), (-5 if estimator in BASELINES else 0.1, 5), (-4, 2), (-3, 3)],
        options={"ftol": 1e-12, "eps": 1e-6},
    )
    inverse = np.linalg.inv(
        [(scores(best.x - s) - scores(best.x + s)).sum(1) / 2e-3 for s in steps]
    )
    shape, slope = best.x[[1, 3]]
    delta = np.array([0, slope / shape**2, 0, -1 / shape]) if estimator in LINKS else None
    delta = np.eye(len(steps))[-1] if delta is None else delta
    influence = delta @ inverse @ scores(best.x)
    variance = influence @ influence if weighted else delta @ inverse @ delta
    followed = (REGISTRY.entry == 0).to_numpy()
    moved = weights @ (REGISTRY.event & (REGISTRY.time == 0))
    counts = np.array([moved, weights @ followed - moved])

    keys = {"weights": "weight"} if weighted else None
    model = fit(estimator, "dose", keys, **OPTIONS.get(estimator, {}))
    row, loglik = model.coefficients().iloc[0], model["alive -> dead"].details["loglik"].item()
    assert loglik == pytest.approx(-best.fun - counts @ np.log(counts / counts.sum()), abs=1e-4)
    effect = -slope / shape if estimator in LINKS else slope
    assert row["estimate"] == pytest.approx(effect, abs=1e-3)
    assert row["standard_error"] == pytest.approx(variance**0.5, rel=1e-3)


@pytest.mark.parametrize("estimator", ["weibull", "aft_changepoint"])
def test_a_level_whose_only_events_are_at_time_zero_has_a_finite_effect(estimator):
    frame = REGISTRY.assign(rare=(REGISTRY.site == 0) & ((REGISTRY.time == 0) | ~REGISTRY.event))
    options = {} if estimator == "weibull" else {"change_points": 1, "interval_resamples": 0}
    found, known = (
        model.coefficients().iloc[0]
        for model in (
            fit(estimator, "rare", frame=frame, **options),
            fit("cox", "rare", frame=frame),
        )
    )
    assert abs(found["estimate"] - known["estimate"]) < known["standard_error"]


@pytest.mark.parametrize("estimator", ["aalen", "weibull"])
def test_a_level_that_is_gone_after_time_zero_is_left_out(estimator):
    gone = (REGISTRY.site == 0) & (REGISTRY.time == 0) & REGISTRY.event
    model = fit(estimator, "dose + kind", frame=REGISTRY.assign(kind=np.where(gone, "b", "a")))
    assert any("left out 'kind[T.b]'" in note.text for note in model.notes)
    expected = fit(estimator, "dose").coefficients()["estimate"]
    assert_allclose(model.coefficients()["estimate"], expected)


def test_nested_models_still_compare():
    def loglik(estimator, formula, **options):
        return fit(estimator, formula, **options)["alive -> dead"].details["loglik"].item()

    quick = {"interval_resamples": 0}
    for family in (
        [("exponential", {}), ("weibull", {}), ("spline", {"knots": 1})],
        [("weibull", {}), *(("aft_changepoint", quick | {"change_points": k}) for k in (1, 2))],
    ):
        table = [
            [loglik(name, formula, **options) for name, options in family]
            for formula in (None, "dose", "dose + age")
        ]
        assert min(np.diff(table, axis=0).min(), np.diff(table, axis=1).min()) > 0
