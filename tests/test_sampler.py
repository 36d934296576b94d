"""Sampled paths agree with the equations, for every kind of hazard."""

import numpy as np
import pandas as pd
import pytest

import msengine as ms
from support import (
    MOVES,
    REFERENCE,
    assert_share,
    each,
    endpoints_spec,
    illness_death,
    intervals_spec,
    trial_spec,
)

SIZE, TIMES = 60_000, [0.25, 1, 2.5]
DATA = illness_death(150, 1, effect=0.6)
ROUNDED = DATA.assign(pfs=np.ceil(DATA.pfs * 4) / 4, os=np.ceil(DATA.os * 4) / 4)
PIECES = {"rates": [1.2, 0, 0.4], "change_points": [0.5, 0.8]}
WEIBULL = {"rate": 0.6, "shape": 0.6}


def one_trial(arms, until=3, **keys):
    spec = {
        "arms": arms,
        "analyses": {"last": {"endpoint": "OS", "times": until}},
        "replicates": 1,
    } | keys
    return ms.simulate(spec)


def assert_follows_its_curves(result, size=SIZE):
    table = result.trial()
    for (arm, endpoint), curve in (
        result.survival(TIMES).stack(pair=["arm", "endpoint"]).to_pandas().items()
    ):
        rows = table[table["arm"] == arm]
        free = [
            ((rows[endpoint] > time * (1 + 1e-9)) | (rows[f"{endpoint}_event"] == 0)).mean()
            for time in TIMES
        ]
        assert_share(free, curve.clip(0, 1), size)


@pytest.mark.parametrize("clock", ["forward", "reset"])
@pytest.mark.parametrize(
    "hazards", [(0.5, 0.3, 0.6), (PIECES, 0.2, PIECES), (WEIBULL, PIECES, {"rate": 1, "shape": 3})]
)
@pytest.mark.parametrize("lag", [0, 0.6])
def test_typed_hazards_with_ratios_and_lags(hazards, clock, lag):
    hazards = (*hazards[:2], {"hazard": hazards[2], "clock": clock})
    spec = trial_spec(
        {MOVES[0]: 0.4, MOVES[2]: 1.8}, SIZE, hazards, {"lag": lag}, accrual={"duration": 0}
    )
    assert_follows_its_curves(ms.simulate(spec | {"analyses": {"OS": {"times": 3}}}, replicates=1))


@pytest.mark.parametrize("clock", ["forward", "reset"])
@pytest.mark.parametrize(
    ("estimator", "formula"),
    [
        ("nelson_aalen", None),
        ("cox", "x"),
        ("aalen", "x"),
        ("fused_lasso", "x"),
        ("gompertz", "x"),
        ("lognormal", "x"),
        ("loglogistic", "x"),
        ("spline", "x"),
        ("weibull", "x + arm"),
    ],
)
def test_fitted_hazards_with_tied_steps(estimator, formula, clock):
    # Without proportional hazards, the equations are solved once for each distinct x.
    by_profile = estimator in ("aalen", "lognormal", "loglogistic", "spline")
    data = ROUNDED.assign(x=(2 * DATA.x).round() / 2) if by_profile else ROUNDED
    fit = ms.fit(endpoints_spec({"estimator": estimator, "formula": formula, "clock": clock}), data)
    arms = {"a": {"model": fit, "size": SIZE}, "b": {"like": "a", "hazard_ratio": 0.5, "lag": 0.5}}
    result = one_trial(arms)
    np.testing.assert_allclose(result.survival(TIMES)[0], fit.survival(TIMES), atol=1e-5)
    assert_follows_its_curves(result)


def test_entry_time_as_a_covariate_and_a_fixed_profile():
    later = {"estimator": "cox", "formula": "entry_time() + x", "options": {"strata": "arm"}}
    fit = ms.fit(endpoints_spec(["weibull", "nelson_aalen", later]), DATA)
    profile = {"x": 1, "arm": "B"}
    arms = {
        "a": {"model": fit, "size": SIZE, "covariates": {"arm": "A"}},
        "b": {"model": fit, "size": SIZE, "covariates": profile},
    }
    result = one_trial(arms)
    np.testing.assert_allclose(result.survival(TIMES)[1], fit.survival(TIMES, profile), atol=1e-5)
    assert_follows_its_curves(result)
    assert set(result.trial().query("arm == 'a'")["x"]) == set(DATA["x"])


def test_a_reversible_model_with_two_initial_states():
    transitions = {
        move: {"estimator": "weibull", "formula": "x"}
        for move in ["a -> b", "b -> a", "a -> c", "b -> c"]
    }
    spec = intervals_spec(transitions, endpoints={"OS": ["c"]})
    fit = ms.fit(spec, pd.read_csv(REFERENCE / "paths.csv"))
    table = one_trial({"a": {"model": fit, "size": 15_000}, "b": {"like": "a"}}, 20).trial(
        layout="intervals"
    )
    refitted = ms.fit(intervals_spec(dict.fromkeys(transitions, "nelson_aalen")), table)
    assert_share(refitted.occupation([0, 4, 19]), fit.occupation([0, 4, 19]), 30_000)


def test_switching_takes_the_other_arms_hazard_from_progression():
    spec = trial_spec(
        {MOVES[0]: 0.5, MOVES[2]: 0.2},
        SIZE,
        control={"switch": {"probability": 0.4}},
        accrual={"duration": 0},
    )
    result = ms.simulate(spec | {"analyses": {"OS": {"times": 3}}}, replicates=1)
    assert_follows_its_curves(result)

    def overall(after):
        transitions = each([{"hazard": rate} for rate in (0.5, 0.3, after)])
        return (
            ms.fit({"states": spec["states"], "transitions": transitions})
            .survival(TIMES)
            .values[:, 0]
        )

    np.testing.assert_allclose(
        result.survival(TIMES)[0, :, 1], 0.6 * overall(0.6) + 0.4 * overall(0.12)
    )


def test_a_hazard_that_falls_to_zero_gives_no_event_in_the_far_future():
    arms = {
        "a": {"hazards": {"x -> y": {"rates": [0.05, 0], "change_points": [12]}}},
        "b": {"like": "a"},
    }
    spec = {
        "states": ["x", "y"],
        "arms": arms,
        "patients": 480,
        "analyses": {"survival": {"events": 400}},
    }
    assert ms.simulate(spec, replicates=4000).replicates["time"].max() <= 12
