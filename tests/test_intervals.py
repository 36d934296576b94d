"""Intervals without `bootstrap`, against closed forms, the bootstrap and the exact solvers."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import msengine as ms
from msengine.hazards import PiecewiseConstant, Uncertainty
from msengine.plugin import Capabilities, Estimate, Estimator, registered
from support import (
    MOVES,
    colon,
    endpoints_spec,
    illness_death,
    intervals_spec,
    stays,
    survival_spec,
    typed,
)

DATA = illness_death(300, 1, effect=0.7)
DEATHS = DATA.rename(columns={"os": "time", "died": "event"})


def spec_of(estimator, clocks=("forward",) * 3, **keys):
    transitions = [{"estimator": estimator, "formula": "x", "clock": clock} for clock in clocks]
    return endpoints_spec(transitions, **keys)


def test_a_constant_hazard_against_its_closed_form():
    fit, events = ms.fit(survival_spec("exponential", draws=4000), DEATHS), DEATHS.event.sum()
    rates = events / DEATHS.time.sum() * np.exp(np.array([1.96, -1.96]) / np.sqrt(events))
    for name, at, bounds in (
        ("survival", 2, np.exp(-2 * rates)),
        ("quantile", 0.5, np.log(2) / rates),
        ("restricted_mean", 3, -np.expm1(-3 * rates) / rates),
        ("cumulative_hazard", 2, 2 * rates[::-1]),
    ):
        found = fit.interval(name, at)
        assert_allclose([found.lower.item(), found.upper.item()], bounds, rtol=0.012)


@pytest.mark.parametrize("clocks", ["fff", "ffr", "rrr"])
@pytest.mark.parametrize(
    ("name", "at", "given"),
    [
        ("occupation", [0.5, 3], {}),
        ("restricted_mean", [3], {}),
        ("quantile", [0.3], {}),
        ("survival", [2.5], {"from_state": "progressed", "start": 1.5, "time_in_state": 1}),
    ],
)
def test_the_batch_agrees_with_solving_each_draw_exactly(clocks, name, at, given):
    spec = spec_of("weibull", ["reset" if c == "r" else "forward" for c in clocks], draws=39)
    fit, profile = ms.fit(spec, DATA), {"x": 0.5}
    exact = fit.interval(lambda each: getattr(each, name)(at, profile, **given))
    assert_allclose(
        fit.interval(name, at, profile, **given).to_array(), exact.to_array(), 0.01, 3e-4
    )


@pytest.mark.parametrize("clock", ["forward", "reset"])
def test_the_batch_with_a_cycle_and_mixed_clocks(clock):
    rng, rows = np.random.default_rng(2), []
    for subject in range(80):
        now, state = 0.0, "a"
        while state != "c" and now < 5:
            to = "c" if rng.random() < 0.25 else "b" if state == "a" else "a"
            rows.append((subject, now, (now := now + rng.weibull(1.5)), state, state := to))
    transitions = {name: {"estimator": "weibull", "clock": clock} for name in ("a -> b", "b -> a")}
    spec = intervals_spec(
        transitions | dict.fromkeys(["a -> c", "b -> c"], "exponential"), draws=39
    )
    fit = ms.fit(spec, stays(*rows))
    exact = fit.interval(lambda each: each.occupation([3]))
    assert_allclose(fit.interval("occupation", [3]).standard_error, exact.standard_error, rtol=0.06)


@pytest.mark.parametrize("estimator", ["cox", "weibull", "fused_lasso"])
def test_a_mean_curve_against_the_bootstrap_and_from_a_file(estimator, tmp_path):
    fit = ms.fit(spec_of(estimator), DATA.assign(x=(4 * DATA.x).round() / 4))
    drawn = fit.interval("survival", [0.5, 2])
    refitted = fit.bootstrap(150).interval("survival", [0.5, 2])
    assert_allclose(drawn.standard_error, refitted.standard_error, rtol=0.25)
    fit.save(tmp_path / "model")
    loaded = ms.load(tmp_path / "model")
    assert_allclose(loaded.interval("survival", [0.5, 2]).to_array(), drawn.to_array(), atol=1e-9)
    by_function = loaded.interval(lambda each: each.survival([0.5, 2]))
    assert_allclose(by_function.standard_error, drawn.standard_error, rtol=0.2)


def test_the_share_who_start_in_a_state_is_uncertain_too():
    data = DEATHS.assign(time=DEATHS.time.where(DEATHS.index >= 60, 0), event=1)
    found = ms.fit(survival_spec("exponential"), data).interval("survival", [0])
    assert found.standard_error.item() == pytest.approx(np.sqrt(0.2 * 0.8 / 300), rel=0.1)
    fixed = ms.fit(survival_spec("exponential", initial={"alive": 0.8, "dead": 0.2}), data)
    assert fixed.interval("survival", [0]).standard_error.item() < 1e-12


def test_contrasts_of_groups_are_independent_and_of_treatments_joint():
    fit = ms.fit(endpoints_spec("exponential", by="arm"), DATA)
    each = fit.interval("survival", [1]).standard_error
    assert (
        fit.group("B")
        .interval("survival", [1])
        .standard_error.equals(each.sel(group="B", drop=True))
    )
    assert_allclose(fit.contrast("survival", [1]).standard_error[0], np.hypot(*each), rtol=0.1)
    fit = ms.fit(survival_spec({"estimator": "cox", "formula": "x + arm"}), DEATHS)
    found = fit.contrast(
        "cumulative_hazard", [1], {"x": 0}, between={"arm": ["A", "B"]}, ratio=True
    )
    wald = fit.coefficients().iloc[1]
    assert_allclose(
        [found.lower.item(), found.upper.item()], [wald.ratio_lower, wald.ratio_upper], 0.08
    )


def test_profiles_and_the_transition_matrix():
    fit, profiles = ms.fit(spec_of("weibull", by="arm"), DATA), pd.DataFrame({"x": [-1, 1]})
    matrix = fit.interval("transition_matrix", [1, 2], profiles)
    one = fit.group("B").interval("occupation", [1, 2], {"x": 1}, from_state="progressed")
    assert_allclose(matrix.sel(group="B", profile=1, from_state="progressed").upper, one.upper)


@pytest.mark.parametrize("estimator", ["exponential", "cox"])
@pytest.mark.parametrize("whole", [True, False])
def test_a_copy_of_each_subject_in_its_cluster_adds_nothing(estimator, whole, tmp_path):
    data, spec = (DATA, endpoints_spec) if whole else (DEATHS, survival_spec)
    data = data[:100].assign(pair=range(100))
    plain = ms.fit(spec(estimator), data).interval("survival", [1])
    ms.fit(spec(estimator, {"cluster": "pair"}, intervals=True), pd.concat([data] * 3)).save(
        tmp_path / "m"
    )
    found = ms.load(tmp_path / "m").interval("survival", [1])
    assert_allclose(found.standard_error, plain.standard_error, rtol=0.2)


class Crude(Estimator):
    name, capabilities = "crude", Capabilities(delayed_entry=True)

    def fit(self, data, options, rng):
        return Estimate(PiecewiseConstant([data.crude_rate]))


def test_a_plugin_without_draws_is_refitted_by_itself_and_saved_so(tmp_path):
    with registered(Crude):
        fit = ms.fit(endpoints_spec(["crude", "exponential", "exponential"]), DATA)
        fit.save(tmp_path / "model")
        ms.fit(endpoints_spec("crude", intervals=False), DATA).save(tmp_path / "bare")
    known = ms.fit(endpoints_spec("exponential"), DATA).interval("survival", [1])
    found = ms.load(tmp_path / "model").interval("survival", [1])
    assert_allclose(found.standard_error, known.standard_error, rtol=0.2)
    with pytest.raises(ms.MsengineError, match="`intervals: true`"):
        ms.load(tmp_path / "bare").interval("survival", [1])


def test_a_plugins_own_draws_are_used_and_saved(tmp_path):
    @dataclass
    class TwoRates(Uncertainty):
        rates: list

        def draw(self, count, rng):
            return (PiecewiseConstant([rate]) for rate in rng.choice(self.rates, count))

    class Offering(Crude):
        def fit(self, data, options, rng):
            return Estimate(PiecewiseConstant([2]), uncertainty=TwoRates([1, 3]))

    with registered(Offering):
        ms.fit(survival_spec("crude"), DEATHS).save(tmp_path / "model")
    found = ms.load(tmp_path / "model").interval("survival", [1])
    assert_allclose([found.lower.item(), found.upper.item()], np.exp([-3, -1]), rtol=1e-6)


def test_typed_hazards_have_no_intervals():
    with pytest.raises(ms.MsengineError, match="every hazard is typed"):
        ms.fit(typed(1, 1, 1)).interval("survival", [1])


def test_the_covariance_is_labelled_and_matches_the_standard_errors():
    fit = ms.fit(spec_of("weibull", by="arm"), DATA)
    matrix, table = fit.covariance(), fit.coefficients()
    variances = [
        matrix.loc[key, key] for key in zip(table.group, table.transition, table.term, strict=True)
    ]
    assert_allclose(variances, table.standard_error**2)
    assert matrix.loc[("A", MOVES[0], "shape"), ("A", MOVES[1], "shape")] == 0


def test_an_effect_is_uncertain_at_time_zero_too():
    data = DEATHS.assign(time=(DEATHS.time - 0.3).clip(0))
    fit = ms.fit(survival_spec({"estimator": "cox", "formula": "arm"}), data)
    found = fit.contrast("survival", [0], between={"arm": ["A", "B"]})
    share, table = 1 - fit.survival([0]).item(), fit.coefficients()
    delta_method = -(1 - share) * np.log1p(-share) * table.standard_error.item()
    assert found.standard_error.item() == pytest.approx(delta_method, rel=0.2)


def test_with_heavy_ties_a_medians_limits_are_event_times():
    fit = ms.fit(endpoints_spec(), DATA.assign(pfs=np.ceil(2 * DATA.pfs), os=np.ceil(2 * DATA.os)))
    found, curves = fit.interval("quantile", 0.5), fit.interval("survival", np.arange(9))
    for limit in ("lower", "upper"):
        assert_allclose(found[limit][0], (curves[limit] > 0.5).sum("time"))


def test_a_mean_up_to_a_time_far_beyond_the_data():
    fit = ms.fit(survival_spec("exponential"), DEATHS)
    found = fit.interval("restricted_mean", [1e6])
    assert_allclose(found.standard_error, found.estimate / np.sqrt(DEATHS.event.sum()), rtol=0.08)


def test_a_quiet_start_gives_no_band_far_below_the_data():
    fit = ms.fit(endpoints_spec("fused_lasso"), colon().query("rx == 'Obs'"))
    assert fit.kaplan_meier([80]).lower.min() > 0.94
    assert fit.interval("survival", [80]).lower.min() > 0.85
