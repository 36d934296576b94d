"""Discounted, valued and unrestricted means, against closed forms and quadrature."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import msengine as ms
from support import MOVES, STATES, endpoints_spec, example_data, shared, survival_spec, typed

RATE = np.log(1.035)
UTILITY = {"stable": 0.8, "progressed": -0.1}
YEARLY = {"discount": 0.035, "unit": "years"}


def sample(times, size=300, seed=1):
    """Censored at 8, with `times` giving event times from uniform numbers."""
    time = times(np.random.default_rng(seed).random(size))
    return pd.DataFrame({"time": np.minimum(time, 8), "event": 1 * (time < 8)})


def colon(transition, **keys):
    data = example_data("colon").rename(columns={"recurred": "pfs_event"})
    data = data.assign(pfs=data["recurrence_days"] / 365.25, os=data["last_seen_days"] / 365.25)
    return ms.fit(endpoints_spec(transition, {"unit": "years"}, **keys), data)


@pytest.mark.parametrize("clock", ["forward", "reset"])
def test_constant_rates_have_closed_forms(clock):
    model = ms.fit(typed(0.3, 0.1, 0.5, clock=clock))
    for rate, given in ((0, {}), (RATE, YEARLY)):
        times = np.array([0, 3, 40, np.inf])
        first, second = (
            -np.expm1(-(total + rate) * times) / (total + rate) for total in (0.4, 0.5)
        )
        found = model.time_in_state(times, **given).to_numpy()
        np.testing.assert_allclose(found[:, :2], np.c_[first, 3 * (first - second)], rtol=2e-5)
        assert found[-1].sum() == pytest.approx(1 / rate if rate else np.inf, rel=1e-6)
        valued = model.restricted_mean(times, values=UTILITY, **given).to_numpy()
        np.testing.assert_allclose(valued.T, [0.8 * found[:, 0], found[:, :2] @ [0.8, -0.1]])


def test_the_discount_is_yearly_in_any_unit_and_runs_from_the_start():
    expected = 1 / (0.2 + RATE)
    for unit, year in {"days": 365.25, "months": 12}.items():
        model = ms.fit(typed(0.1 / year, 0.1 / year, 1 / year))
        for start in (0, 60 * year):
            found = model.time_in_state(np.inf, discount=0.035, unit=unit, start=start)
            assert found[0, 0].item() / year == pytest.approx(expected)
    data = sample(lambda u: -5 * np.log(u))
    years = ms.fit(survival_spec("exponential"), data)
    months = ms.fit(survival_spec("exponential", {"unit": "months"}), data.eval("time = 12 * time"))
    with pytest.warns(ms.MsengineWarning, match="taken as years"):
        expected = years.restricted_mean(30, discount=0.035).item()
    assert months.restricted_mean(360, discount=0.035).item() == pytest.approx(12 * expected)
    with pytest.raises(ms.MsengineError, match="is months, not years"):
        months.restricted_mean(360, **YEARLY)


def test_steps_are_discounted_as_a_sum_and_have_no_unrestricted_mean():
    fit = ms.fit(survival_spec(), data := sample(lambda u: -5 * np.log(u), 40))
    edges = np.unique(np.r_[0, data["time"]])
    exact = fit.kaplan_meier(edges[:-1])["estimate"][:, 0].to_numpy() @ -np.diff(1.035**-edges)
    assert fit.restricted_mean(8, **YEARLY).item() == pytest.approx(exact / RATE, rel=1e-5)
    with pytest.raises(ms.MsengineError, match="cannot be infinite"):
        fit.restricted_mean(np.inf, **YEARLY)


@pytest.mark.parametrize("shape", [0.8, 1.25, 3])
def test_the_log_logistic_mean_is_infinite_where_it_is(shape):
    fit = ms.fit(survival_spec("loglogistic"), sample(lambda u: 3 * (1 / u - 1) ** (1 / shape)))
    odds = 1 / fit.survival([1, np.e]).to_numpy().ravel() - 1
    power = np.log(odds[1] / odds[0])
    if shape < 1:
        with pytest.warns(ms.MsengineWarning, match="is infinite"):
            assert fit.restricted_mean(np.inf).item() == np.inf
    else:
        mean = odds[0] ** (-1 / power) / np.sinc(1 / power)
        assert fit.restricted_mean(np.inf).item() == pytest.approx(mean, rel=1e-4)
    exact = integrate.quad(lambda t: 1.035**-t / (1 + odds[0] * t**power), 0, np.inf)[0]
    assert fit.restricted_mean(np.inf, **YEARLY).item() == pytest.approx(exact, rel=1e-5)


def test_a_plateau_has_an_infinite_mean_until_it_is_discounted():
    model = ms.fit(typed({"rates": [0.5, 0], "change_points": [2]}, 0, 1.0))
    with pytest.warns(ms.MsengineWarning, match="time in stable is infinite"):
        found = model.time_in_state(np.inf).to_numpy()[0]
    np.testing.assert_allclose(found, [np.inf, 1 - np.exp(-1), np.inf], rtol=1e-6)
    at_two = np.exp(-2 * (0.5 + RATE))
    exact = (1 - at_two) / (0.5 + RATE) + at_two / RATE
    assert model.time_in_state(np.inf, **YEARLY)[0, 0].item() == pytest.approx(exact, rel=1e-6)


def test_a_reset_clock_adds_the_mean_waits():
    waits = {"shape": 0.6, "rate": 0.5}, 0, {"shape": 1.7, "rate": 0.3}
    means = [w["rate"] ** (-1 / w["shape"]) * special.gamma(1 + 1 / w["shape"]) for w in waits[::2]]
    found = ms.fit(typed(*waits, clock="reset")).time_in_state(np.inf)[0, :2]
    np.testing.assert_allclose(found, means, rtol=2e-4)


def test_intervals_follow_the_rates_own_law_and_survive_saving(tmp_path):
    data = sample(lambda u: -5 * np.log(u))
    ms.fit(survival_spec("exponential", draws=4000), data).save(tmp_path / "model")
    found = ms.load(tmp_path / "model").interval("restricted_mean", np.inf, **YEARLY)
    rates = stats.gamma.ppf([0.975, 0.025], data["event"].sum()) / data["time"].sum()
    limits = [found[key].item() for key in ("lower", "upper")]
    np.testing.assert_allclose(
        limits, 1 / (rates + RATE), atol=0.15 * found["standard_error"].item()
    )


@pytest.mark.filterwarnings("ignore::msengine.MsengineWarning")
@pytest.mark.parametrize("by", [None, "rx"])
def test_the_table_holds_the_draws_behind_a_contrast(by):
    move = {"estimator": "weibull", "formula": "age" if by else "rx"}
    fit = colon([move, "exponential", move | {"clock": "reset"}], by=by, draws=39)
    arms, given = ["Obs", "Lev+5FU"], {"values": UTILITY, "discount": 0.035}
    given |= {"covariates": {"age": 60}} if by else {}
    between = None if by else {"rx": arms}
    found = fit.contrast("restricted_mean", 40, between=between or arms, **given).sel(endpoint="OS")
    table = fit.draws("restricted_mean", 40, between=between, **given).query("endpoint == 'OS'")
    wide = table.pivot_table("value", "draw", "group" if by else "rx")
    gains = wide[arms[1]] - wide[arms[0]]
    assert [gains.min(), gains.max()] == pytest.approx(
        [found["lower"].item(), found["upper"].item()]
    )
    assert gains.min() < found["estimate"].item() < gains.max()


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"discount": 3.5}, "0.035 for 3.5%"),
        ({"discount": "3.5%"}, "yearly rate"),
        ({"unit": "cycles"}, "unit must be one of"),
        ({"values": {"stable": 1}}, "none is given for progressed"),
        ({"values": UTILITY | {"ded": 0}}, "no state 'ded'"),
        ({"values": dict.fromkeys(STATES, np.nan)}, "finite number"),
        ({"values": [1, 1, 0]}, "maps states"),
    ],
)
def test_bad_arguments_are_named(given, message):
    model = ms.fit(typed(*[0.1] * len(MOVES)))
    with pytest.raises(ms.MsengineError, match=message):
        model.time_in_state(10, **given)


@pytest.mark.filterwarnings("ignore:.*Kaplan-Meier")
@pytest.mark.parametrize(
    ("file", "key", "move"),
    [
        ("flexsurv_gamma", "os", {"estimator": "gamma"}),
        ("flexsurv_gengamma", "recurrence", {"estimator": "gengamma"}),
        ("flexsurvcure_weibull", "recurrence_mixture", {"options": {"cure": "mixture"}}),
    ],
)
def test_discounted_means_are_flexsurvs(file, key, move):
    rows = pd.DataFrame(shared(f"reference/long_term/{file}.json")[key]["predictions"])
    rows = rows[rows["quantity"] == "discounted_3.5pct_mean_30"]
    time, event = ("os_years", "died") if key == "os" else ("rec_years", "recurred")
    move = {"estimator": "weibull", "formula": "hormone"} | move
    spec = survival_spec(move, {"time": time, "event": event, "unit": "years"})
    fit = ms.fit(spec, shared("data/gbcs_hta.csv"))
    found = fit.interval("restricted_mean", 30, rows[["hormone"]], discount=0.035).squeeze()
    np.testing.assert_allclose(found["estimate"], rows["estimate"], rtol=1e-3)
    # The ends of 2,000 and of 1,000 draws have errors of 0.06 and 0.085 standard errors.
    for end in ("lower", "upper"):
        gaps = (found[end].to_numpy() - rows[f"sim_{end}"]) / rows["delta_se"]
        assert gaps.abs().max() < 3 * np.hypot(0.06, 0.085)
