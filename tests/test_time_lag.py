from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.optimize import minimize_scalar
from scipy.stats import norm

import msengine as ms
from msengine.hazards import PiecewiseConstant
from msengine_time_lag import estimate_lag
from msengine_time_lag._divergence import energy_statistic
from support import (
    MOVES,
    ROOT,
    assert_share,
    endpoints_spec,
    from_hazard,
    illness_death,
    survival_spec,
)

QUICK = {"permutations": 0, "resamples": 0}


def trial(size, seed, ratio=0.4):
    hazards = PiecewiseConstant([0.5]), PiecewiseConstant([0.5, 0.5 * ratio], [1])
    arms = [
        from_hazard(h, size, seed + 100 * at, mean_censoring=8).assign(arm="AB"[at])
        for at, h in enumerate(hazards)
    ]
    return pd.concat(arms, ignore_index=True)


def lag(data, **options):
    return estimate_lag(
        data["time"], data["event"], data["arm"], data.get("entry"), **QUICK | options
    )


def test_the_veterans_with_prior_therapy():
    fit = ms.fit(ROOT / "specs" / "veteran_lag.yaml")
    found = fit["alive -> dead"].details
    assert (fit.history.subjects, found["lag"], found["lags"].sel(estimator="dinse")) == (
        40,
        118,
        340,
    )
    assert found["lag_interval"][0] < 118 < found["lag_interval"][1]


@pytest.mark.parametrize("exponent", [1, 0.5, 2])
def test_the_fast_statistic_equals_the_double_sum(exponent):
    z = np.random.default_rng(1).normal(size=40).cumsum().round(1)

    def within(values):
        return np.mean([abs(a - b) ** exponent for a, b in combinations(values, 2)])

    expected = [
        r
        * (40 - r)
        / 40
        * (2 * (np.abs(z[:r, None] - z[r:]) ** exponent).mean() - within(z[:r]) - within(z[r:]))
        for r in range(2, 39)
    ]
    assert_allclose(energy_statistic(z, exponent), expected, atol=1e-10)


def test_the_likelihood_methods_against_direct_computation():
    data = trial(60, 2).assign(entry=lambda rows: rows["time"] * (rows.index % 5 == 0) / 2)
    data = data.sort_values("time")
    times, treated = data.loc[data["event"], "time"].to_numpy(), (data["arm"] == "B").to_numpy()
    present = (data["entry"].to_numpy() < times[:, None]) & (
        data["time"].to_numpy() >= times[:, None]
    )
    share, hit = (present & treated).sum(axis=1) / present.sum(axis=1), treated[data["event"]]

    def gain(beta, k):
        return (beta * hit[k:] - np.log1p(np.expm1(beta) * share[k:])).sum()

    candidates, before = range(times.size - 4), np.r_[0, times]
    peaks = [-minimize_scalar(lambda b, k=k: -gain(b, k), bounds=(-4, 4)).fun for k in candidates]
    found = lag(data, method="partial_likelihood")
    assert (found["lag"], found["statistic"]) == (
        before[np.argmax(peaks)],
        pytest.approx(2 * max(peaks), abs=1e-3),
    )
    weights = [quad(lambda b, k=k: np.exp(gain(b, k)) * norm.pdf(b), -6, 6)[0] for k in candidates]
    expected = np.average(((before[:-1] + times) / 2)[:-4], weights=weights)
    assert found["lags"].sel(estimator="posterior") == pytest.approx(expected, rel=0.02)


def test_the_hazard_is_common_before_the_lag_and_has_the_ratio_after():
    data, options = (
        trial(20_000, 3),
        QUICK | {"group": "arm", "method": "posterior", "control": "B"},
    )
    fit = ms.fit(survival_spec({"estimator": "time_lag", "options": options}), data)
    found, row = fit["alive -> dead"].details, fit.coefficients().iloc[0]
    assert found["lag"] == pytest.approx(1, abs=0.02)
    assert found["lags"].sel(estimator="divergence") > 1.1  # late, as documented
    assert (row["term"], row["ratio"]) == ("arm[T.A] after the lag", pytest.approx(2.5, rel=0.05))
    gathered = fit.cumulative_hazard([0.9, 3], pd.DataFrame({"arm": ["A", "B"]}))[..., 0]
    assert_allclose(gathered, [[0.45, 1.5], [0.45, 0.9]], rtol=0.03)
    assert gathered[0, 0] == gathered[1, 0]


def test_the_permutation_test_holds_its_level_and_has_power():
    rejected = [
        lag(trial(30, seed, ratio=1), permutations=19, seed=seed)["p_value"] <= 0.1
        for seed in range(100)
    ]
    assert_share(np.mean(rejected), 0.1, 100)
    assert lag(trial(400, 4), permutations=99)["p_value"] == 0.01


def test_on_a_transition_with_delayed_entry():
    transition = {
        "estimator": "time_lag",
        "options": {"group": "arm", "permutations": 30, "resamples": 30},
    }
    fit = ms.fit(endpoints_spec(["weibull", "weibull", transition]), illness_death(400, 5))
    found = fit[MOVES[2]].details
    assert found["lag_interval"][0] < found["lag_interval"][1]
    assert 0 < found["p_value"] <= 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda rows: rows.assign(arm=np.resize(list("ABC"), len(rows))), "has 3 groups"),
        (lambda rows: rows.assign(event=rows["event"] & (rows["arm"] == "A")), "'B' has 0 events"),
        (lambda rows: rows.assign(time=1.0), "too few event times"),
    ],
)
def test_clear_errors(change, message):
    with pytest.raises(ms.FitError, match=message):
        lag(change(trial(30, 6)))


def test_the_interval_of_a_biased_method_comes_with_a_warning():
    with pytest.warns(ms.MsengineWarning, match="use `method: posterior`"):
        ms.fit(ROOT / "specs" / "veteran_lag.yaml")


@pytest.mark.parametrize("method", ["partial_likelihood", "posterior"])
def test_the_ratio_after_a_lag_that_the_likelihood_chose_comes_with_a_warning(method):
    options = {"group": "arm", "method": method, "permutations": 0, "resamples": 0}
    with pytest.warns(ms.MsengineWarning, match="take the lag as known.*of true nulls"):
        ms.fit(survival_spec({"estimator": "time_lag", "options": options}), trial(100, 6))
