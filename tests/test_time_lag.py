import re
from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.optimize import minimize_scalar
from scipy.stats import norm

import msengine as ms
from msengine.hazards import PiecewiseConstant
from msengine.numerics import RiskSets, fit_cox
from msengine.plugin import TransitionData
from msengine_time_lag import _score_tests, estimate_lag, plot_lag
from msengine_time_lag._counts import Counts
from msengine_time_lag._divergence import energy_statistic
from msengine_time_lag._estimator import TimeLag
from msengine_time_lag._likelihood import Surface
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
    assert found["lag_interval"][0] < found["hazard_lag"] < 118 < found["lag_interval"][1]
    assert not [note for note in fit.notes if note.warning]
    line = TimeLag().describe(found)
    assert re.fullmatch(
        r"lag 118 by divergence, by likelihood 89.1 \(0 to \d+\), p = 0.\d+ for no lag; "
        r"then hazard ratio 0.405 \(0.12 to 1.5\), p = 0.1\d",
        line,
    )
    released = found[["lag", "hazard_ratio", "lag_interval", "lags", "survival"]]
    assert TimeLag().describe(released) == "lag 118; then hazard ratio 0.405"
    for details, lines in ((found, 5), (released, 2)):
        plot_lag(details, ax := Figure().subplots())
        assert len(ax.get_legend().texts) == 2 + lines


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
        QUICK | {"group": "arm", "control": "B"},
    )
    fit = ms.fit(survival_spec({"estimator": "time_lag", "options": options}), data)
    found, row = fit["alive -> dead"].details, fit.coefficients().iloc[0]
    assert found["hazard_lag"] == pytest.approx(1, abs=0.02)
    assert (
        found["lag_interval"][0] < 1 < found["lag_interval"][1] < 1.1 < found["lag"]
    )  # late, as documented
    assert (row["term"], row["ratio"]) == ("arm[T.A] after the lag", pytest.approx(2.5, rel=0.05))
    gathered = fit.cumulative_hazard([0.9, 3], pd.DataFrame({"arm": ["A", "B"]}))[..., 0]
    assert_allclose(gathered, [[0.45, 1.5], [0.45, 0.9]], rtol=0.03)
    assert gathered[0, 0] == gathered[1, 0]


def fitted(data, formula=None, **options):
    options = QUICK | {"group": "arm"} | options
    return ms.fit(
        survival_spec({"estimator": "time_lag", "formula": formula, "options": options}), data
    )


def confounded(size, seed, delay=1.0, ratio=0.4):
    """The treated have the higher `x`, whose log hazard ratio is 0.7."""
    rng, treated = np.random.default_rng(seed), np.arange(size) % 2
    x = rng.normal(treated - 0.5)
    time = rng.exponential(2 / np.exp(0.7 * x))
    time = np.where(time > delay, delay + (time - delay) / ratio**treated, time)
    return pd.DataFrame({"time": time.clip(max=6), "event": time < 6, "arm": treated, "x": x})


def many_fits(data, covariates=(), **options):
    """The details of each frame, without the engine's own work."""
    options, found = TimeLag.Options(group="arm", **QUICK | options), []
    for seed, frame in enumerate(data):
        x = {name: frame[name] for name in covariates}
        rows = TransitionData.from_arrays(frame["time"], frame["event"], x=x)
        rows = replace(rows, stratum=frame["arm"].to_numpy(), strata=("0", "1"))
        estimate = TimeLag().fit(rows, options, np.random.default_rng(seed))
        row = estimate.coefficients[0]
        own = {"p": row.p_value[0], "least": row.lower[0], "most": row.upper[0]}
        own |= dict(zip(("earliest", "latest"), estimate.details["lag_interval"][1], strict=True))
        tests = "p_value", "no_lag_p_value", "one_step_p_value"
        found.append(own | {name: estimate.details[name] for name in tests})
    return pd.DataFrame(found)


@pytest.fixture
def few_simulations(monkeypatch):
    monkeypatch.setattr(_score_tests, "_SIMULATIONS", 199)


def test_the_permutation_test_holds_its_level_and_has_power(few_simulations):
    data = (confounded(60, seed, ratio=1).assign(arm=np.arange(60) // 30) for seed in range(100))
    assert_share((many_fits(data, permutations=19)["p_value"] <= 0.1).mean(), 0.1, 100)
    assert lag(trial(400, 4), permutations=99)["p_value"] == 0.01


def test_the_ratio_allows_for_the_choice_of_the_lag(few_simulations):
    data = (confounded(150, seed, ratio=1) for seed in range(100))
    found = many_fits(data, ["x"], method="partial_likelihood")
    assert_share((found["p"] <= 0.05).mean(), 0.05, 100)
    assert_share((found["p"] <= 0.5).mean(), 0.5, 100)
    assert ((found["least"] <= 0) & (found["most"] >= 0)).equals(found["p"] > 0.05)


def test_an_immediate_effect_is_not_called_a_lag(few_simulations):
    found = many_fits((confounded(150, seed, delay=0) for seed in range(60)), ["x"])
    assert_share((found["no_lag_p_value"] <= 0.5).mean(), 0.5, 60)
    assert_share((found["earliest"] == 0).mean(), 0.95, 60)


def test_the_intervals_cover_and_the_tests_have_power(few_simulations):
    found = many_fits((confounded(800, seed, ratio=0.3) for seed in range(60)), ["x"])
    assert_share(found.eval("earliest < 1 < latest").mean(), 0.95, 60)
    assert_share(found.eval("least < log(0.3) < most").mean(), 0.95, 60)
    assert (found["latest"] - found["earliest"]).median() < 0.5
    assert (found[["p", "no_lag_p_value"]] < 0.05).mean().min() > 0.9
    assert_share((found["one_step_p_value"] <= 0.1).mean(), 0.1, 60)


def test_covariates_against_cox_on_rows_split_at_the_lag():
    data = confounded(1500, 1)
    fit = fitted(data, "x", method="partial_likelihood")
    found = fit["alive -> dead"].details

    def cox(at):
        late = data[data["time"] > at]
        stop, event = np.r_[data["time"].clip(upper=at), late["time"]], data["event"]
        event = np.r_[event & (data["time"] <= at), late["event"]]
        x = np.c_[np.r_[0 * data["arm"], late["arm"]], np.r_[data["x"], late["x"]]]
        sets = RiskSets(np.r_[np.zeros(len(data)), np.full(len(late), at)], stop, event)
        return fit_cox(sets, x, np.ones(len(x)), ["after", "x"], "breslow")

    best, table = cox(chosen := float(found["lag"])), fit.coefficients()
    assert_allclose(table["estimate"], best.coefficients, atol=1e-3)
    assert table["standard_error"][1] == pytest.approx(best.covariance[1, 1] ** 0.5, rel=0.01)
    others = data["time"][(data["time"] - chosen).abs().nsmallest(9).index[1:]]
    assert all(cox(at).likelihood.loglik <= best.likelihood.loglik for at in others)
    profiles = pd.DataFrame({"arm": [0, 1], "x": [0, 1]})
    gathered = fit.cumulative_hazard([3], profiles).to_numpy().ravel()
    assert_allclose(gathered, [1.5, 0.9 * np.exp(0.7)], rtol=0.12)
    for formula in ("arm + x", "x * C(arm)"):
        with pytest.warns(ms.MsengineWarning, match="Take it out of the `formula`"):
            same = fitted(data, formula, method="partial_likelihood")
        assert_allclose(same.cumulative_hazard([3], profiles).to_numpy().ravel(), gathered)


@pytest.mark.parametrize("formula", [None, "x"])
def test_times_seen_at_scans_leave_the_ratio_and_the_baseline_unbiased(formula):
    data = confounded(20_000, 3) if formula else trial(10_000, 3)
    data["time"] = np.ceil(2 * data["time"]) / 2
    data["time"] -= 0.5 * ~data["event"] * (formula is None)  # censored at the last clear scan
    fit = fitted(data, formula)
    assert fit["alive -> dead"].details["hazard_ratio"] == pytest.approx(0.4, rel=0.04)
    control = pd.DataFrame({"arm": [data["arm"].min()], "x": [0]})
    assert fit.cumulative_hazard([2], control).item() == pytest.approx(1, rel=0.04)


def test_the_published_likelihood_keeps_breslows_rule_and_says_what_it_costs():
    data = confounded(4000, 3, delay=0).assign(time=lambda rows: np.ceil(rows["time"]))
    with pytest.warns(ms.MsengineWarning) as caught:
        found = lag(data.assign(arm=data["x"] > 0), method="partial_likelihood")
    assert any("Breslow's rule" in str(warning.message) for warning in caught)
    sets = RiskSets(np.zeros(len(data)), data["time"].to_numpy(), data["event"].to_numpy())
    cox = fit_cox(sets, np.c_[1.0 * (data["x"] > 0)], np.ones(len(data)), ["arm"], "breslow")
    assert (found["lag"], found["hazard_ratio"]) == (0, pytest.approx(np.exp(cox.coefficients[0])))


@pytest.mark.parametrize("ratios", [(1.6, 0.6), (0.5, 1.0)])
def test_hazards_that_cross_or_an_effect_that_wanes_are_not_taken_for_a_lag(ratios):
    hazards = PiecewiseConstant([0.5]), PiecewiseConstant(0.5 * np.array(ratios), [1])
    arms = [from_hazard(h, 2000, at, mean_censoring=8) for at, h in enumerate(hazards)]
    with pytest.warns(ms.MsengineWarning, match="a lag and one ratio do not fit") as caught:
        lag(pd.concat(arms, keys=["A", "B"], names=["arm"]).reset_index())
    named = re.search(r"about (\S+) from time 0 to (\S+), and (\S+) after", str(caught[0].message))
    assert_allclose(np.array(named.groups(), float), [ratios[0], 1, ratios[1]], rtol=0.2)


@pytest.mark.filterwarnings("ignore::msengine.MsengineWarning")
def test_a_trial_repeats_the_warning_of_a_saved_lag_that_does_not_fit(tmp_path):
    time = np.r_[np.linspace(0.01, 4, 200), np.linspace(0.01, 1, 100), np.linspace(1, 9, 100)]
    fitted(pd.DataFrame({"time": time, "event": 1, "arm": np.repeat(["A", "B"], 200)})).save(
        path := tmp_path / "crossing.msengine"
    )
    arms = {arm: {"model": path, "covariates": {"arm": arm}} for arm in "AB"}
    spec = {"arms": arms, "patients": 100, "analyses": {"survival": {"events": 50}}}
    assert any(note.warning and "do not fit" in note.text for note in ms.simulate(spec, 10).notes)


def test_a_small_arm_leaves_the_test_of_the_ratio_its_level(few_simulations):
    rng, p_values = np.random.default_rng(1), []
    for _ in range(1500):
        arms = np.eye(2)[1 * (rng.permutation(88) < 8)].T
        counts = Counts(np.arange(1.0, 89), np.cumsum(arms[:, ::-1], axis=1)[:, ::-1], arms)
        p_values.append(_score_tests.ratio_p_value(Surface(counts), rng))
    assert_share(np.mean(np.array(p_values) <= 0.05), 0.05, 1500)


def test_the_draws_spread_as_the_table_says():
    data = confounded(600, 2)
    rows = TransitionData.from_arrays(data["time"], data["event"], x={"x": data["x"]})
    rows = replace(rows, stratum=data["arm"].to_numpy(), strata=("0", "1"))
    rng = np.random.default_rng(1)
    found = TimeLag().fit(rows, TimeLag.Options(group="arm", **QUICK), rng)
    times, x = np.array([[0.3, 4, 6]]), np.array([[0.0, 0], [0, 1], [1, 0]])
    drawn = np.array([hazard.cumulative(times, x) for hazard in found.uncertainty.draw(600, rng)])
    late = np.log(drawn[:, :, 2] - drawn[:, :, 1])
    for effect, row in zip((late[:, 1:] - late[:, :1]).T, found.coefficients, strict=True):
        assert effect.mean() == pytest.approx(row.estimate[0], abs=0.3 * row.standard_error[0])
        assert effect.std() == pytest.approx(row.standard_error[0], rel=0.12)
    early = (data["event"] & (data["time"] <= 0.3)).sum()
    assert np.log(drawn[:, 0, 0]).std() == pytest.approx(early**-0.5, rel=0.2)


def test_events_at_time_zero_count_as_the_earliest_do():
    data = trial(150, 7)
    first = (data.index < 30) | (data.index >= 295)
    data = data.assign(event=data["event"] | first)
    at_zero, just_after = (fitted(data.assign(time=data["time"].mask(first, t))) for t in (0, 1e-7))
    found, expected = (fit["alive -> dead"].details for fit in (at_zero, just_after))
    for name in ("lags", "lag_interval", "hazard_ratio", "hazard_ratio_p_value", "survival"):
        assert_allclose(found[name], expected[name], atol=1e-6)
    assert_allclose(found["survival"].sel(time=0), [120 / 150, 145 / 150])
    assert any("events at time 0 (35) count" in note.text for note in at_zero.notes)


def test_a_trial_from_a_fitted_lag_has_the_power_of_the_typed_one(tmp_path):
    def power(run, control, treated):
        analyses = {"survival": {"events": 150}}
        spec = {"states": ["alive", "dead"], "patients": 200, "analyses": analyses}
        return run(spec | {"arms": {"A": control, "B": treated}}, 600).replicates["z"]

    def arms(model):
        return [{"model": model, "covariates": {"arm": arm}} for arm in "AB"]

    delayed = {"like": "A", "hazard_ratio": 0.4, "lag": 1}
    typed = power(ms.simulate, {"hazards": {"alive -> dead": 0.5}}, delayed)
    large = power(ms.simulate, *arms(fitted(trial(20_000, 3))))
    assert large.mean() == pytest.approx(typed.mean().item(), abs=0.2)
    pilot = ms.fit(
        survival_spec({"estimator": "time_lag", "options": QUICK | {"group": "arm"}}, draws=60),
        trial(100, 8),
    )
    pilot.save(path := tmp_path / "pilot.msengine")
    assert power(ms.assurance, *arms(path)).std() > 1.15 * power(ms.simulate, *arms(pilot)).std()


def test_on_a_transition_with_delayed_entry():
    transition = {
        "estimator": "time_lag",
        "options": {"group": "arm", "permutations": 30, "resamples": 30},
    }
    fit = ms.fit(endpoints_spec(["weibull", "weibull", transition]), illness_death(400, 5))
    found = fit[MOVES[2]].details
    assert (found[["lag_interval", "bootstrap_interval"]].diff("bound") > 0).to_array().all()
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
