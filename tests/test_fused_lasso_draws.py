"""The draws of `fused_lasso` scatter as its estimate does."""

from dataclasses import astuple

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import msengine as ms
from msengine.hazards import PiecewiseConstant, PiecewiseWeibull
from msengine.model._fitted import results_of
from support import NOBODY, from_hazard, survival_spec

TWO_STEPS = PiecewiseConstant([4, 1.5, 0.5], [0.2, 0.6])


def fitted(data, formula=None, keys=None, estimator="fused_lasso", **options):
    transition = {"estimator": estimator, "formula": formula, "options": options}
    return results_of(ms.fit(survival_spec(transition, keys), data)).first.transitions[0]


def cumulative_draws(found, times, x=NOBODY, count=2000):
    draws = found.uncertainty.draw(count, np.random.default_rng(1))
    return np.array([hazard.cumulative(np.array([times]), x)[0] for hazard in draws])


def with_effect(size, seed):
    x = np.random.default_rng(seed).normal(3, 1, size)
    return from_hazard(TWO_STEPS, size, seed + 1, np.exp(x - 3), x=x)


def test_few_events_give_the_gamma_of_a_poisson_count():
    data = from_hazard(PiecewiseConstant([1.0]), 9, 1)
    rates = cumulative_draws(fitted(data), [1.0])[:, 0]
    expected = stats.gamma(data["event"].sum() + 1 / 3, scale=1 / data["time"].sum())
    assert stats.kstest(rates, expected.cdf).pvalue > 0.001


@pytest.mark.parametrize(
    "truth", [PiecewiseConstant([1.0]), TWO_STEPS, PiecewiseWeibull([1.0], shape=1.5)]
)
def test_intervals_are_centred_and_hold_the_truth(truth):
    levels = -np.log([0.75, 0.5, 0.25])
    times, covered, off_centre = truth.inverse(levels[None], NOBODY), [], []
    for seed in range(25):
        found = fitted(from_hazard(truth, 200, seed), draws=100)
        draws = cumulative_draws(found, times[0], count=200)
        low, median, high = np.quantile(draws, [0.025, 0.5, 0.975], axis=0)
        covered.append((low <= levels) & (levels <= high))
        off_centre.append((median - found.hazard.cumulative(times, NOBODY)[0]) / (high - low))
    assert np.mean(covered) > 0.85
    assert np.abs(off_centre).mean() < 0.06


def test_effects_and_curves_far_from_the_centre_vary_as_in_cox():
    data = with_effect(1500, 2)
    found, cox = fitted(data, "x"), fitted(data, "x", estimator="cox")
    assert_allclose(found.details["covariance"], cox.details["covariance"])
    assert found.details["covariance"].dims == cox.details["covariance"].dims
    # Breslow's variance, with the effect's share, written out.
    (beta,), variance = found.hazard.coefficients, cox.details["covariance"].item()
    data, time = data.sort_values("time", ascending=False), 0.9
    events = (data["event"] & (data["time"] <= time)).to_numpy()
    for x in (0.0, 6.0):
        risk = np.exp(beta * (data["x"] - x)).to_numpy()
        total, moment = np.cumsum(risk), np.cumsum(risk * (data["x"].to_numpy() - x))
        slope = (moment / total**2)[events].sum()
        error = np.sqrt((total[events] ** -2).sum() + slope**2 * variance)
        spread = cumulative_draws(found, [time], np.array([[x]])).std()
        assert spread == pytest.approx(error, rel=0.12)


def test_jumps_beyond_doubt_are_in_every_draw():
    found = fitted(from_hazard(TWO_STEPS, 300, 6))
    draws = cumulative_draws(found, [0.2])
    assert abs(stats.skew(draws[:, 0])) < 0.5
    assert draws.min() > 0.6 * np.median(draws)


def test_change_points_move_and_no_subjects_time_is_kept():
    data = from_hazard(TWO_STEPS, 2000, 3)
    found = fitted(data)
    draws = found.uncertainty.draw(200, np.random.default_rng(1))
    first = found.details["change_points"].item(0)
    nearest = [h.change_points[np.abs(h.change_points - first).argmin()] for h in draws]
    assert 0 < np.std(nearest) < 0.02
    kept = np.concatenate([np.ravel(field) for field in astuple(found.uncertainty)])
    known = np.r_[found.hazard.change_points, data["time"].max()]
    assert not np.isin(np.setdiff1d(data["time"], known), kept).any()


def test_ties_counts_a_window_and_delayed_entry_give_centred_draws():
    data = from_hazard(TWO_STEPS, 400, 4)
    data = data.assign(time=np.ceil(data["time"] * 10) / 10, w=np.arange(400) % 3 + 1)
    data["entry"] = np.where(data["time"] > 0.35, np.arange(400) % 2 * 0.3, 0.0)
    found = fitted(data, keys={"entry": "entry", "weights": "w"}, window=[0.1, 1.5])
    times = [0.2, 0.6, 3.0]
    draws = cumulative_draws(found, times)
    estimate = found.hazard.cumulative(np.array([times]), NOBODY)[0]
    assert (np.abs(np.median(draws, axis=0) - estimate) < 0.5 * draws.std(axis=0)).all()


@pytest.mark.parametrize(
    "case",
    [
        {"method": "paper"},
        {"covariate_penalty": 0.01},
        {"keys": {"weights": "w"}},
        {"keys": {"cluster": "site"}},
    ],
)
def test_no_draws_are_offered_where_the_likelihood_does_not_hold(case):
    data = with_effect(200, 5).assign(w=np.linspace(0.5, 2, 200), site=np.arange(200) % 20)
    assert fitted(data, "x", **case).uncertainty is None
