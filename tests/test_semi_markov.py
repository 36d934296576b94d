import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.stats import gamma

import msengine as ms
from support import MOVES, endpoints_spec, illness_death, intervals_spec, outcomes, stays, typed


def reset(states, **hazards):
    transitions = {" -> ".join(key): {"hazard": h, "clock": "reset"} for key, h in hazards.items()}
    return ms.fit({"states": list(states), "transitions": transitions})


def integral(function, end):
    return quad(function, 0, end, epsabs=1e-10, limit=500)[0]


@pytest.mark.parametrize("times", [[0.3, 1.2, 5], np.linspace(0, 5, 41)])
@pytest.mark.parametrize("shapes", [(1.2, 0.9, 1.5), (0.5, 2, 0.5), (0.3, 0.7, 0.3), (2, 1, 4)])
def test_illness_death_against_quadrature(shapes, times):
    a, b, c = shapes
    found = ms.fit(typed(*({"rate": 0.7, "shape": s} for s in shapes), clock="reset")).occupation(
        times
    )
    expected = [
        integral(
            lambda v, t=t: 0.7 * np.exp(-0.7 * (v + v ** (b / a) + max(t - v ** (1 / a), 0) ** c)),
            t**a,
        )
        for t in times
    ]
    assert found.attrs["method"] == "renewal equations"
    assert_allclose(found.sel(state="progressed"), expected, atol=1e-5, rtol=0)
    assert_allclose(found.sum("state"), 1)


@pytest.mark.parametrize(("first", "second"), [(0.5, 0.8), (0.3, 1.5), (2, 1)])
def test_competing_reset_hazards_against_quadrature(first, second):
    fit = reset(
        "abcd",
        ab={"rate": 1, "shape": 1.3},
        bc={"rate": 0.8, "shape": first},
        bd={"rate": 0.5, "shape": second},
    )

    def density(v):
        entered_in_time = 1 - np.exp(-(max(3 - v ** (1 / first), 0) ** 1.3))
        return 0.8 * np.exp(-0.8 * v - 0.5 * v ** (second / first)) * entered_in_time

    assert fit.occupation([3]).sel(state="c").item() == pytest.approx(
        integral(density, 3**first), abs=1e-5
    )


def test_a_chain_of_piecewise_and_smooth_waits_against_nested_quadrature():
    fit = reset(
        "abcd", ab=1, bc={"rates": [0.2, 2], "change_points": [0.7]}, cd={"rate": 1, "shape": 2}
    )

    def after_b(left):
        def density(w):
            rate, gathered = (0.2, 0.2 * w) if w <= 0.7 else (2, 0.14 + 2 * (w - 0.7))
            return rate * np.exp(-gathered - (left - w) ** 2)

        return quad(density, 0, left, points=[min(0.7, left)])[0]

    expected = integral(lambda u: np.exp(-u) * after_b(2.5 - u), 2.5)
    assert fit.occupation([2.5]).sel(state="c").item() == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("statistic", ["occupation", "time_in_state", "cumulative_incidence"])
def test_constant_hazards_agree_with_the_markov_solver(statistic):
    semi, markov = (
        getattr(ms.fit(typed(0.5, 0.3, 2, clock=clock)), statistic)
        for clock in ("reset", "forward")
    )
    assert_allclose(semi([0, 0.1, 2, 9]), markov([0, 0.1, 2, 9]), atol=1e-5)
    assert_allclose(semi([2, 9], start=1.5), markov([2, 9], start=1.5), atol=1e-5)


def test_time_already_spent_in_the_state():
    fit = ms.fit(typed(1, 1, {"rate": 0.3, "shape": 2}, clock="reset"))
    found = fit.survival([5], from_state="progressed", start=4, time_in_state=1.5)
    assert_allclose(found[0], [0, np.exp(-0.3 * (2.5**2 - 1.5**2))], atol=1e-9)
    assert fit.survival([5], from_state="progressed", start=4)[0, 1] == pytest.approx(np.exp(-0.3))


@pytest.mark.parametrize("unit", [1, 0.1, 1 / 30.4375])
def test_steps_are_convolved_exactly(unit):
    # Progression at 1 or 2, then a wait of 1, 2 or 4: six equally likely times of death.
    rows = [(1, 1, 2, 1), (1, 1, 3, 1), (1, 1, 5, 1), (2, 1, 3, 1), (2, 1, 4, 1), (2, 1, 6, 1)]
    data = outcomes(*rows) * [unit, 1, unit, 1]
    fit = ms.fit(endpoints_spec({"estimator": "nelson_aalen", "clock": "reset"}), data)
    assert_allclose(
        fit.survival(np.arange(7) * unit)[:, 1], np.array([6, 6, 5, 3, 2, 1, 0]) / 6, atol=1e-12
    )
    assert fit.restricted_mean([6 * unit])[0, 1] == pytest.approx(23 / 6 * unit)
    assert fit.quantile(0.6)[0, 1] == pytest.approx(4 * unit)


def test_cycles_are_sampled_with_their_error_reported():
    transitions = {
        name: {"hazard": 1.0, "clock": "reset"} for name in ("a -> b", "b -> c", "c -> a")
    }
    fit = ms.fit({"states": list("abc"), "transitions": transitions})
    with pytest.warns(ms.MsengineWarning, match="Monte Carlo standard error"):
        found = fit.occupation([2])
    exact = sum(gamma.cdf(2, 3 * k + 1) - gamma.cdf(2, 3 * k + 2) for k in range(9))
    assert found.attrs["method"] == "sampled paths"
    assert abs(found[0, 1] - exact) < 4 * found.attrs["numerical_error"] < 0.005
    markov = ms.fit(
        {"states": list("abc"), "transitions": {name: {"hazard": 1} for name in transitions}}
    )
    assert_allclose(fit.time_in_state([1, 2]), markov.time_in_state([1, 2]), atol=0.006)


def test_entry_time_as_a_covariate():
    entry = {"estimator": "exponential", "formula": "entry_time() + x"}
    data = illness_death(300, 1, effect=0.5)
    fit = ms.fit(endpoints_spec([{"hazard": 0.5}, {"hazard": 0.3}, entry]), data)
    by_column = ms.fit(
        endpoints_spec([{"hazard": 1}, {"hazard": 1}, entry | {"formula": "pfs + x"}]), data
    )
    assert_allclose(fit.coefficients()["estimate"], by_column.coefficients()["estimate"])
    slopes, rate = fit.coefficients()["estimate"], fit[MOVES[2]].details["rate"].item()
    expected = integral(
        lambda u: 0.5 * np.exp(-0.8 * u - rate * np.exp(slopes @ [u, 1]) * (3 - u)), 3
    )
    assert fit.occupation([3], {"x": 1})[0, 1] == pytest.approx(expected, abs=1e-5)
    later = fit.survival([3], {"x": 1}, from_state="progressed", start=2, time_in_state=0.5)
    assert later[0, 1] == pytest.approx(np.exp(-rate * np.exp(slopes @ [1.5, 1])))


@pytest.mark.parametrize("clock", ["forward", "reset"])
def test_a_covariate_path(clock):
    transition = {"estimator": "exponential", "formula": "x", "clock": clock}
    fit = ms.fit(endpoints_spec(transition), illness_death(300, 2, effect=0.5))
    before, after = (fit.hazard([1], {"x": x}).values[0] for x in (-1, 2))
    piecewise = ms.fit(
        typed(
            *({"rates": [a, b], "change_points": [0.8]} for a, b in zip(before, after, strict=True))
        )
    )
    path = {"covariates": {"x": -1}, "changes": {0.8: {"x": 2}}}
    for statistic in ("occupation", "hazard", "cumulative_hazard"):
        assert_allclose(
            getattr(fit, statistic)([0.5, 2], **path),
            getattr(piecewise, statistic)([0.5, 2]),
            atol=1e-5,
        )


def test_an_unseen_entry_into_the_state_must_be_given():
    data = stays((1, 0, 2, "a", "b"), (1, 2, 5, "b", "c"), (2, 3, 4, "b", "c")).assign(
        since=[np.nan, np.nan, 1]
    )
    transitions = {
        "a -> b": "nelson_aalen",
        "b -> c": {"estimator": "nelson_aalen", "clock": "reset"},
    }
    with pytest.raises(ms.DataError, match="unknown for row 2.*data.entered"):
        ms.fit(intervals_spec(transitions), data)
    details = ms.fit(intervals_spec(transitions, {"entered": "since"}), data)["b -> c"].details
    assert details.to_dataframe().reset_index().values.tolist() == [[3, 2, 2]]


def test_many_profiles_equal_one_at_a_time():
    transitions = [
        {"estimator": name, "formula": "x", "clock": "reset"}
        for name in ("cox", "weibull", "lognormal")
    ]
    fit = ms.fit(endpoints_spec(transitions), illness_death(100, 3, effect=0.5))
    profiles = pd.DataFrame({"x": np.linspace(-2, 2, 130)})
    together = fit.occupation([1, 2], profiles)
    for row in (0, 77, 129):
        assert_allclose(together[row], fit.occupation([1, 2], {"x": profiles.x[row]}), atol=1e-5)
    assert_allclose(
        fit.occupation([1, 2], population=profiles), together.mean("profile"), atol=1e-5
    )


def test_the_clock_of_the_initial_state_does_not_matter():
    data = illness_death(300, 1)
    data[["pfs", "os"]] = np.ceil(data[["pfs", "os"]])
    reset = {"estimator": "nelson_aalen", "clock": "reset"}
    fits = (
        ms.fit(endpoints_spec([first, "nelson_aalen", "nelson_aalen"]), data)
        for first in (reset, "nelson_aalen")
    )
    assert_allclose(*(fit.occupation([1, 2, 3]) for fit in fits), atol=1e-12)


def test_smooth_entries_into_a_state_with_a_step_hazard_match_the_closed_form():
    last = {"estimator": "cox", "formula": "x", "clock": "reset"}
    fit = ms.fit(
        endpoints_spec([{"hazard": 0.5}, {"hazard": 0.3}, last]), illness_death(300, 1, effect=0.5)
    )
    times, hazard = np.linspace(0, 4, 120), fit["progressed -> dead"].hazard
    waits = hazard.jump_times()
    for x in (-1.0, 2.0):
        chances = -np.diff(np.exp(-hazard.cumulative(waits[None], np.array([[x]]))[0]), prepend=1)
        entered = -np.expm1(-0.8 * np.subtract.outer(times, np.r_[0, waits]).clip(0)) * 0.5 / 0.8
        found = fit.occupation(times, {"x": x}).sel(state="progressed")
        assert_allclose(found, entered @ np.r_[1, -chances], atol=1e-5)

        # Integrating (1 - exp(-0.8 v)) 0.5 / 0.8 over the time v since each wait ended.
        since = np.subtract.outer(times[::20], np.r_[0, waits]).clip(0)
        areas = (since + np.expm1(-0.8 * since) / 0.8) * 0.5 / 0.8
        spent = fit.time_in_state(times[::20], {"x": x}).sel(state="progressed")
        assert_allclose(spent, areas @ np.r_[1, -chances], atol=1e-5)


@pytest.mark.parametrize("shape", [0.4, 2.5])
def test_time_in_a_last_state_against_quadrature(shape):
    fit = ms.fit(typed(0.5, 0.3, {"rate": 0.7, "shape": shape}, clock="reset"))
    expected = integral(lambda w: np.exp(-0.7 * w**shape) * -np.expm1(0.8 * (w - 4)) * 0.5 / 0.8, 4)
    assert fit.time_in_state([4])[0, 1] == pytest.approx(expected, abs=1e-5)
    held = fit.time_in_state([4], from_state="progressed", start=2, time_in_state=1.5)
    expected = integral(lambda w: np.exp(-0.7 * ((w + 1.5) ** shape - 1.5**shape)), 2)
    assert held[0, 1] == pytest.approx(expected, abs=1e-5)


def test_a_mean_over_very_many_profiles_is_sampled_and_says_so():
    rng = np.random.default_rng(1)
    x = rng.normal(size=300)
    stop = rng.exponential(np.exp(-0.3 * x), (3, 300)).cumsum(axis=0)
    columns = {state: {"time": state, "event": "seen"} for state in "bcd"}
    wait = {"estimator": "exponential", "formula": "x", "clock": "reset"}
    spec = {
        "data": {"layout": "wide", "columns": columns},
        "states": list("abcd"),
        "transitions": dict.fromkeys(["a -> b", "b -> c", "c -> d"], wait),
    }
    data = pd.DataFrame(dict(zip("bcd", stop, strict=True)) | {"x": x, "seen": 1})
    everyone, times = pd.DataFrame({"x": rng.normal(size=20_000)}), np.linspace(0, 5, 200)
    with pytest.warns(ms.MsengineWarning, match="Monte Carlo"):
        found = ms.fit(spec, data).occupation(times, population=everyone)
    wait["clock"] = "forward"
    markov = ms.fit(spec, data).occupation(times[::40], population=everyone)
    assert_allclose(found[::40], markov, atol=4 * found.attrs["numerical_error"])


@pytest.mark.parametrize("statistic", ["occupation", "time_in_state"])
@pytest.mark.parametrize("estimator", ["weibull", "cox", "lognormal"])
def test_a_mean_by_stand_ins_is_the_mean_of_the_profiles(estimator, statistic):
    data = illness_death(150, 1, effect=1.0)
    fit = ms.fit(endpoints_spec({"estimator": estimator, "formula": "x", "clock": "reset"}), data)
    curves = getattr(fit, statistic)
    assert_allclose(curves([0.3, 2]), curves([0.3, 2], data).mean("profile"), atol=1e-5, rtol=0)
