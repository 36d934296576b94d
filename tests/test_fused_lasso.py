import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import msengine as ms
from msengine.hazards import PiecewiseConstant
from msengine_fused_lasso._signal import effective_noise, jump_cells, pilot_fit
from support import MOVES, colon, endpoints_spec, from_hazard, oak_spec, survival_spec

TWO_STEPS = PiecewiseConstant([4, 1.5, 0.5], [0.2, 0.6])


def lasso(data, formula=None, keys=None, **options):
    transition = {"estimator": "fused_lasso", "formula": formula, "options": options}
    return ms.fit(survival_spec(transition, keys), data)


def details(fit):
    return fit["alive -> dead"].details


def test_the_paper_method_minimises_the_papers_criterion():
    data, cells = from_hazard(TWO_STEPS, 300, 1).sort_values("time"), 300
    fit = lasso(data, method="paper", window=[0.05, 0.85])
    edges = np.linspace(0.05, 0.85, cells + 1)
    nelson_aalen = np.r_[0, np.cumsum(data["event"] / np.arange(300, 0, -1))]
    signal = np.diff(nelson_aalen[np.searchsorted(data["time"], edges, "right")]) / np.diff(edges)
    a = cp.Variable(cells)
    penalty = details(fit)["lambda"].item() * cp.norm1(cp.diff(a))
    cp.Problem(cp.Minimize(cp.sum_squares(signal - a) / cells + penalty)).solve(cp.CLARABEL)
    assert details(fit)["change_points"].size > 0
    assert_allclose(fit.hazard(edges[1:] - 1e-6)[:, 0], a.value, atol=1e-4)
    assert_allclose(fit.hazard([0, 9])[:, 0], a.value[[0, -1]], atol=1e-4)


@pytest.mark.parametrize("cells", [2000, 40_000])
def test_lambda_for_even_noise_is_kolmogorovs_quantile(cells):
    found = effective_noise(np.ones(cells), 0.9, 10_000, np.random.default_rng(1))
    assert found == pytest.approx(2 * 1.2238 / np.sqrt(cells), rel=0.03)


def test_the_pilot_has_the_jumps_asked_for_or_all_there_are():
    assert jump_cells(pilot_fit(np.random.default_rng(2).exponential(size=500), 20)).size == 20
    assert jump_cells(pilot_fit(np.repeat([0.0, 3, 1], 50), 20)).size == 2


def test_steps_and_effects_are_recovered_under_delayed_entry():
    rng = np.random.default_rng(3)
    x, entry = rng.uniform(-1, 1, 30_000), rng.uniform(-0.3, 0.5, 30_000).clip(0)
    data = from_hazard(TWO_STEPS, 30_000, 4, np.exp(x), x=x, entry=entry).query("time > entry")
    fit = lasso(data, "x", {"entry": "entry"})
    assert_allclose(details(fit)["change_points"], [0.2, 0.6], atol=0.02)
    assert_allclose(details(fit)["levels"], [4, 1.5, 0.5], rtol=0.06)
    assert_allclose(details(fit)["window"], data.query("event")["time"].quantile([0.025, 0.975]))
    assert fit.coefficients()["estimate"].item() == pytest.approx(1, abs=0.05)


def test_rounded_times_make_no_spikes():
    data = from_hazard(PiecewiseConstant([0.1]), 3000, 5, mean_censoring=1e9)
    found = details(lasso(data.assign(time=np.ceil(data["time"]))))
    assert_allclose(found["levels"], 1 - np.exp(-0.1), rtol=0.1)


def test_more_covariates_than_subjects():
    x = np.random.default_rng(6).normal(size=(150, 400))
    columns = {f"gene.{j}": x[:, j] for j in range(400)}
    data = from_hazard(TWO_STEPS, 150, 7, np.exp(1.5 * x[:, 0] - 1.5 * x[:, 1]), **columns)
    fit = lasso(data, ".", folds=5)
    found = fit.coefficients()["estimate"].to_numpy()
    assert found[0] > 0.6
    assert found[1] < -0.6
    assert np.abs(found[2:]).max() < 0.3
    assert np.count_nonzero(found) < 60
    shuffled = lasso(data.sample(frac=1, random_state=1), ".", folds=5)
    assert_allclose(shuffled.coefficients()["estimate"], found, atol=1e-9)


@pytest.mark.parametrize("method", ["paper", "refined"])
@pytest.mark.parametrize("formula", [None, "x"])
@pytest.mark.parametrize("events", [0, 1, 2])
def test_few_events_give_events_over_exposure_and_a_note(events, formula, method):
    data = pd.DataFrame(
        {"time": np.arange(1, 11), "event": np.arange(10) < events, "x": np.arange(10)}
    )
    fit = lasso(data, formula, method=method)
    assert fit.hazard([3]).item() == pytest.approx(events / 55)
    assert details(fit)["change_points"].size == 0
    assert any(note.warning for note in fit.notes)


def test_all_events_at_one_time():
    data = pd.DataFrame({"time": [2.0] * 30 + [5.0] * 30, "event": [1] * 30 + [0] * 30})
    assert lasso(data).cumulative_hazard([5]).item() == pytest.approx(0.5, abs=0.25)


@pytest.mark.parametrize("method", ["paper", "refined"])
@pytest.mark.parametrize("factor", [1 / 30.4375, 86_400, 1e-7])
def test_the_time_unit_and_row_order_change_no_curve(method, factor):
    spec = endpoints_spec({"estimator": "fused_lasso", "options": {"method": method}}, by="rx")
    data, times = colon(), np.arange(0, 3000, 50)
    other = data.assign(pfs=data.pfs * factor, os=data.os * factor).sample(frac=1, random_state=2)
    assert_allclose(
        ms.fit(spec, other).occupation(times * factor),
        ms.fit(spec, data).occupation(times),
        atol=1e-10,
    )


@pytest.mark.parametrize("estimator", ["fused_lasso", "nelson_aalen", "cox"])
def test_oak_in_days_and_in_months(estimator):
    spec, times = oak_spec(estimator), np.arange(0, 700)
    months = pd.read_csv(spec["data"]["path"])
    days = months.assign(PFS=(months.PFS * 30.4375).round(), OS=(months.OS * 30.4375).round())
    assert_allclose(
        ms.fit(spec, days).survival(times), ms.fit(spec).survival(times / 30.4375), atol=1e-8
    )


def test_overall_survival_on_oak_is_close_to_kaplan_meier():
    spec = oak_spec("fused_lasso")
    fit = ms.fit(spec)
    for arm, rows in pd.read_csv(spec["data"]["path"]).groupby("TRT01P"):
        deaths = rows.loc[rows["OS.CNSR"] == 0, "OS"].value_counts().sort_index().loc[:24]
        curve = np.cumprod(
            [1 - count / (rows["OS"] >= time).sum() for time, count in deaths.items()]
        )
        model = fit.group(arm).survival(np.r_[deaths.index, 24]).sel(endpoint="OS").values
        assert np.abs(model - np.r_[curve, curve[-1]]).max() < 0.05
        assert np.abs(model - np.r_[1, curve]).max() < 0.05
        assert fit.group(arm)[MOVES[0]].details["change_points"].size > 0
