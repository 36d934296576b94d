"""Events at time 0 count in the effects of the penalised estimators, and not in their hazards."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import msengine as ms
from support import survival_spec

MOVE, ROW = "alive -> dead", np.arange(20)
DATA = pd.DataFrame(
    {
        "time": [0, *range(2, 11), 0, 0, 0, 0, 0, 2.5, 4.5, 6.5, 8.5, 10.5],
        "event": ~np.isin(ROW, [3, 16]),
        "x": ROW // 10,
        "u": ROW * 7 % 5,
        "w": 1 + ROW % 3,
    }
)
# R's coxph(Surv(time, event) ~ x + u), by ties and weights.
COXPH = {
    ("efron", None): [0.254201588776, -0.15585534851],
    ("efron", "w"): [0.367170192013, -0.119345767764],
    ("breslow", None): [0.184020741636, -0.143439602907],
    ("breslow", "w"): [0.2562888647, -0.0976271361017],
}


def fit(estimator, data=DATA, weights=None, formula="x + u", **options):
    transition = {"estimator": estimator, "formula": formula, "options": options}
    return ms.fit(survival_spec(transition, {"weights": weights}), data)


def test_fused_lasso_has_coxphs_effects():
    table = fit("fused_lasso").coefficients()
    assert_allclose(table["estimate"], COXPH["efron", None], atol=1e-8)
    assert_allclose(table["standard_error"], [0.490521534445, 0.19387050457], atol=1e-8)


@pytest.mark.parametrize("weights", [None, "w"])
def test_event_specific_cox_has_coxphs_effects_and_the_baseline_after_zero(weights):
    model = fit("event_specific_cox", weights=weights, ties="breslow")
    assert_allclose(model.coefficients()["estimate"], COXPH["breslow", weights], atol=1e-7)
    w = DATA[weights] if weights else 1 + 0 * ROW
    risk = w * np.exp(DATA[["x", "u"]] @ COXPH["breslow", weights])
    levels = model[MOVE].hazard.cumulative(np.array([[1.0, 2.0]]), np.zeros((1, 2)))
    assert_allclose(levels[0], [0, w[1] / risk[DATA["time"] >= 2].sum()], atol=1e-7)


def test_event_specific_cox_takes_efrons_ties_by_default():
    table = fit("event_specific_cox").coefficients()
    assert_allclose(table["estimate"], COXPH["efron", None], atol=1e-7)


def test_tv_cox_is_a_poisson_regression_with_a_lead_in():
    x, time, event, w = (DATA[c].to_numpy() for c in (["x", "u"], "time", "event", "w"))
    exposure = np.c_[1 + 0 * ROW, time.clip(max=5.5), (time - 5.5).clip(min=0)]
    events = event[:, None] & (np.searchsorted([0, 5.5], time)[:, None] == np.arange(3))

    def loss(theta):
        predictor = theta[:3] + x @ theta[3:].reshape(2, 2)[:, [0, 0, 1]]
        return w @ (exposure * np.exp(predictor) - events * predictor).sum(axis=1)

    best = minimize(loss, np.zeros(7), jac="3-point", tol=1e-9).x
    details = fit("tv_cox", weights="w", intervals=[5.5], penalty=0)[MOVE].details
    assert_allclose(details["coefficient"].values.ravel(), best[3:], atol=1e-5)
    assert_allclose(details["intercept"], best[1:3], atol=1e-5)


@pytest.mark.parametrize(
    ("estimator", "options"),
    [("tv_cox", {"intervals": 1, "method": "paper"}), ("fused_lasso", {"covariate_penalty": "cv"})],
)
def test_cross_validation_sees_an_effect_that_shows_only_at_zero(estimator, options):
    rng = np.random.default_rng(1)
    x, time = rng.integers(0, 2, 1000), rng.exponential(size=1000)
    time[rng.random(1000) < 0.05 + 0.4 * x] = 0
    data = pd.DataFrame({"time": time.clip(max=0.2), "event": time < 0.2, "x": x})
    found = fit(estimator, data, formula="x", **options).coefficients()["estimate"].item()
    cox = (
        fit("event_specific_cox", data, formula="x", ties="breslow")
        .coefficients()["estimate"]
        .item()
    )
    assert cox > 1
    assert found == pytest.approx(cox, abs=0.1)


@pytest.mark.parametrize("estimator", ["tv_aalen", "event_specific_aalen"])
def test_additive_effects_warn_that_time_zero_does_not_count(estimator):
    options = {"method": "paper"} if estimator == "tv_aalen" else {}
    assert any(note.warning and "time 0" in note.text for note in fit(estimator, **options).notes)
