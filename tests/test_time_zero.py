"""Predictions where covariates decide who has their event at time 0."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import msengine as ms
from msengine.hazards import PiecewiseConstant, Proportional
from msengine.plugin import Capabilities, Estimate, Estimator, registered
from support import endpoints_spec, illness_death, survival_spec

TIMES = [*range(1, 11), 0, 0, 0, 0, 0, 2.5, 4.5, 6.5, 8.5, 10.5]
DATA = pd.DataFrame({"time": TIMES, "event": 1, "x": [0] * 10 + [1] * 10})
COX = survival_spec({"estimator": "cox", "formula": "x"})
EACH = pd.DataFrame({"x": [0, 1]})
# survfit(coxph(Surv(time, event) ~ x), data.frame(x = 0:1)) at times 0 and 3
FROM_R = [[0.7855629, 0.6029101], [0.7198629, 0.5020326]]


def test_curves_begin_with_the_first_step_of_rs_survfit(tmp_path):
    fit = ms.fit(COX, DATA)
    assert_allclose(fit.survival([0, 3], EACH).squeeze(), FROM_R, atol=1e-6)
    fit.save(tmp_path / "model")
    for model in (fit, ms.load(tmp_path / "model")):
        assert_allclose(model.survival([0, 3]).squeeze(), np.mean(FROM_R, axis=0), atol=1e-6)
        assert_allclose(model.survival([0, 3], population=DATA), fit.survival([0, 3]))
        assert_allclose(model.survival([0], EACH, from_state="alive"), 1)
    assert_allclose(fit.survival([0, 3], changes={0: {"x": 1}}).squeeze(), FROM_R[1], atol=1e-6)


def test_initial_overrides_the_share_and_keeps_the_effect():
    fit = ms.fit(COX | {"initial": "alive"}, DATA)
    assert_allclose(fit.survival([0], EACH), 1)
    assert_allclose(fit.coefficients().ratio, 1.362, atol=1e-3)


def test_competing_moves_in_completed_units_by_stratum_and_in_a_trial():
    data = illness_death(4000, 1, effect=0.7).assign(x=lambda d: 1 * (d.x > 0))
    data[["pfs", "os"]] = np.floor(data[["pfs", "os"]] * 4)
    transition = {"estimator": "cox", "formula": "x", "options": {"strata": "arm"}}
    fit = ms.fit(endpoints_spec(transition), data)
    ended = ((data.pfs == 0) & data.pfs_event).groupby(data.x).mean().to_numpy()
    found = [fit.survival([0], changes={0: {"x": x}}).sel(endpoint="PFS").item() for x in (0, 1)]
    assert_allclose(found, 1 - ended, atol=0.03)
    arms = {f"x{x}": {"model": fit, "size": 50, "covariates": {"x": x}} for x in (0, 1)}
    trial = ms.simulate({"arms": arms, "analyses": {"PFS": {"times": 5}}}, replicates=2)
    assert_allclose(trial.survival([0]).sel(endpoint="PFS").squeeze(), found)


def test_a_plugin_that_ignores_them_gets_a_warning():
    class Doubling(Estimator):
        name, capabilities = "doubling", Capabilities(covariates=True)

        def fit(self, data, options, rng):
            return Estimate(Proportional(PiecewiseConstant([0.1]), [np.log(2)]))

    with registered(Doubling), pytest.warns(ms.MsengineWarning, match="without the 5 events"):
        fit = ms.fit(survival_spec({"estimator": "doubling", "formula": "x"}), DATA)
    low, high = fit.survival([0], EACH).values.ravel()
    assert high == pytest.approx(low**2)
