"""Spending functions, futility, margins, and the boundaries that each trial sets for itself."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq, minimize_scalar
from scipy.stats import chi2_contingency, multivariate_normal, norm

import msengine as ms
from msengine.trial.analysis._boundaries import correlations, critical_values, stopping_chances
from msengine.trial.running._result import run_of
from support import assert_share


def trial(analysis, ratio=0.7, **keys):
    arms = {
        "c": {"hazards": {"alive -> dead": {"median": 12}}},
        "t": {"like": "c", "hazard_ratio": ratio},
    }
    return {
        "states": ["alive", "dead"],
        "endpoints": {"OS": ["dead"]},
        "arms": arms,
        "patients": 480,
        "accrual": {"duration": 18},
        "analyses": {"OS": analysis},
    } | keys


def looks(analysis, **keys):
    return ms.simulate(trial({"events": [200, 300, 400]} | analysis, **keys), 2).looks.isel(
        endpoint=0
    )


# The values of rpact 3.3.4, here and below.
@pytest.mark.parametrize(
    ("spending", "z"),
    [
        ({"function": "kim_demets", "rho": 3}, [2.73436879, 2.35681506, 2.02852451]),
        ("haybittle_peto", [3, 3, 1.96825037]),
        ([0.001, 0.01, 0.025], [3.09023231, 2.33590106, 2.016651]),
        ([0.04, 0.4, 1], [3.09023231, 2.33590106, 2.016651]),
    ],
)
def test_spending_functions(spending, z):
    found = looks({"spending": spending})
    assert_allclose(found["critical_z"], z, atol=2e-6)
    assert_allclose(found["alpha_spent"][[0, -1]], [norm.sf(z[0]), 0.025], atol=1e-8)


def test_beta_spending():
    spending = {"function": "hwang_shih_decani", "gamma": -2}
    found = looks({"futility": {"beta": 0.1, "spending": spending}})
    assert_allclose(found["critical_z"], [2.96258804, 2.35901771, 2.01408368], atol=2e-6)
    assert_allclose(found["futility_z"], [0.45484778, 1.21117153, np.nan], atol=1e-5)


def test_the_table_of_a_protocol():
    spec = trial({"events": [250, 375]}, patients=570)
    spec["arms"]["t"]["allocation"] = 2
    found = ms.simulate(spec, 2).looks.isel(endpoint=0)
    assert_allclose(found["nominal_p"], [0.00604839, 0.02313707], atol=1e-7)
    assert_allclose(found["hazard_ratio_at_bound"], [0.71415228, 0.80387659], atol=1e-6)


@pytest.mark.parametrize(
    ("planned", "observed", "alpha", "z"),
    [
        (300, [200, 243], 0.025, [2.50930851, 1.97144594]),
        (300, [200, 403], 0.025, [2.50930851, 2.0161721]),
        (349, [240, 352], 0.0125, [2.79490851, 2.26801587]),
    ],
)
def test_boundaries_at_the_observed_events(planned, observed, alpha, z):
    rule = run_of(ms.simulate(trial({"events": [150, planned]}), 2)).rules[0]
    events = np.array(observed, dtype=float)
    assert_allclose(rule.boundary(alpha, events, events).critical, z, atol=2e-6)


def test_each_trial_has_its_own_boundaries():
    spec = trial({"times": [12, 22], "planned_events": 45, "spending": "pocock"}, 0.5, patients=100)
    found = ms.simulate(spec, 300).replicates.isel(endpoint=0)
    differs = 0
    for z, events, decided in zip(
        *(found[k].values for k in ("z", "events", "rejected_at")), strict=True
    ):
        first = norm.isf(0.025 * np.log1p((np.e - 1) * min(events[0] / 45, 1)))
        expected = 1 if z[0] >= first else 2 * (z[1] > 2.4)
        if not expected and z[1] > 1.9:
            r = np.sqrt(events[0] / events[1])
            expected = 2 * (multivariate_normal.cdf([first, z[1]], cov=[[1, r], [r, 1]]) >= 0.975)
            differs += 1
        assert decided == expected
    assert differs > 20


@pytest.mark.parametrize("seed", range(6))
def test_chances_of_crossing_equal_the_multivariate_normal(seed):
    rng = np.random.default_rng(seed)
    information = np.cumsum(rng.uniform(0.02, 1, 3))
    spent, means = np.sort(rng.uniform(0, 0.2, 3)), rng.uniform(0, 2) * np.sqrt(information)
    covariance = np.sqrt(
        np.minimum.outer(information, information) / np.maximum.outer(information, information)
    )
    chain = correlations(information)
    upper = critical_values(spent[None], chain[None])[0][0]

    def inside(mean, lower):
        return multivariate_normal(mean, covariance, seed=1).cdf(upper, lower_limit=lower)

    assert inside(np.zeros(3), np.full(3, -np.inf)) == pytest.approx(1 - spent[-1], abs=3e-5)
    lower = upper - rng.uniform(1, 3, 3)
    stopped = np.sum(stopping_chances(lower, upper, means, chain))
    assert inside(means, lower) == pytest.approx(1 - stopped, abs=3e-5)


def test_a_look_for_futility_alone_spends_nothing():
    found = looks({"events": [100, 200, 300], "futility": [0, None], "futility_only": 1})
    assert_allclose(found["critical_z"], [np.inf, 2.50930851, 1.99288415], atol=2e-6)


def test_haybittle_peto_keeps_a_small_alpha():
    found = looks({"spending": "haybittle_peto", "alpha": 0.001})
    assert_allclose(found["alpha_spent"], [0.001 / 3, 0.002 / 3, 0.001], atol=1e-9)


def test_a_test_for_each_look():
    weighted = {"name": "fleming_harrington", "gamma": 1}
    plain, late, mixed = (
        ms.simulate(trial({"events": [200, 300], "test": test}), 20)
        for test in ("logrank", weighted, ["logrank", weighted])
    )
    assert_allclose(mixed.replicates["z"][..., 0], plain.replicates["z"][..., 0])
    assert_allclose(mixed.replicates["z"][..., 1], late.replicates["z"][..., 1])
    # Their correlation is not known, so the looks are taken as independent.
    assert norm.cdf(mixed.looks["critical_z"]).prod() == pytest.approx(0.975)
    assert late.looks["information"][0, 0] < 0.4 < late.looks["spending_time"][0, 0]


@pytest.mark.parametrize(
    ("test", "margin"),
    [
        ("logrank", 1.3),
        ("fleming_harrington", 1.3),
        ({"name": "milestone", "time": 12}, 0.5 - 0.5**1.3),
        ({"name": "rmst", "time": 12}, 12 / np.log(2) * (0.5 - (1 - 0.5**1.3) / 1.3)),
    ],
)
def test_the_level_holds_at_the_margin(test, margin):
    result = ms.simulate(trial({"events": 350, "margin": margin, "test": test}, 1.3), 4000)
    z = result.replicates["z"]
    assert abs(z.mean()) < 0.07
    assert abs(z.std() - 1) < 0.045
    assert_share(result.type_i_error, 0.025, 4000)


def test_non_inferiority_has_the_power_and_bounds_of_rpact():
    spec = trial({"events": [412, 618], "margin": 1.3}, 1, patients=900, accrual={"duration": 24})
    result = ms.simulate(spec, 4000)
    assert_share(result.power, 0.9, 4000)
    assert_allclose(result.looks["hazard_ratio_at_bound"][0], [1.01518181, 1.10738641], atol=1e-4)


@pytest.mark.parametrize(
    ("test", "gamma", "times"),
    [("fleming_harrington", 1, [18, 40]), ({"name": "milestone", "time": 12}, 0, [9, 16, 40])],
)
def test_beta_is_spent_by_a_tests_own_information(test, gamma, times):
    def answer(ratio):
        # The effect that the test is made for: a log hazard ratio in proportion to its weights.
        months = np.arange(1.0, 41)
        halvings = np.cumsum(ratio ** (1 - 0.5 ** ((months - 0.5) / 12)) ** gamma) / 12
        treated = {"at": dict(zip(months.tolist(), (0.5**halvings).tolist(), strict=True))}
        arms = {"c": {"curves": {"os": 12}}, "t": {"curves": {"os": treated}}}
        look = {"times": times, "test": test, "futility": {"beta": 0.2, "spending": "pocock"}}
        spec = {"arms": arms, "patients": 4000, "accrual": {"duration": 18}}
        return ms.analytic(spec | {"analyses": {"OS": look}})

    looks = answer(brentq(lambda r: answer(r).power.item() - 0.8, 0.6, 0.99, xtol=1e-4)).looks
    due = 0.2 * np.log1p((np.e - 1) * looks["spending_time"][0, -2].item())
    assert looks["futility"].sum().item() == pytest.approx(due, abs=0.004)


def response_trial(**analysis):
    hazards = {"stable -> responded": 0.05, "stable -> dead": 0.1, "responded -> dead": 0.1}
    better = {"like": "c", "hazard_ratio": {"stable -> responded": 1.8}, "allocation": 2}
    return {
        "states": ["stable", "responded", "dead"],
        "endpoints": {"ORR": ["responded"]},
        "arms": {"c": {"hazards": hazards}, "t": better},
        "patients": 150,
        "accrual": {"duration": 10},
        "dropout": {"rate": 0.05},
        "analyses": {"ORR": {"times": 9, "test": "proportion"} | analysis},
    }


def test_a_test_that_looks_the_wrong_way_is_caught():
    def rules(spec):
        return [note.rule for note in ms.analytic(spec).notes if note.warning]

    assert "test_direction" not in rules(response_trial())
    assert "test_direction" in rules(response_trial(test="logrank"))
    arms = {"c": {"curves": {"os": 12}, "response": 0.2}, "t": {"like": "c", "response": 0.4}}
    spec = {"arms": arms, "patients": 200}
    assert "test_direction" in rules(
        spec | {"analyses": {"OS": {"times": 9, "test": "proportion"}}}
    )
    with pytest.raises(ms.SpecError, match=r"analyses.ORR': `logrank` would take a response as"):
        ms.simulate(spec | {"analyses": {"ORR": {"times": 9}}}, 1)


def test_a_proportion_is_pearsons_test_among_all_who_are_enrolled():
    result = ms.simulate(response_trial(), 3)
    patients = result.trial(2)
    table = patients.groupby(["arm", "ORR_event"]).size().unstack()
    shares = table[1] / table.sum(axis=1)
    expected = (
        np.sign(shares["t"] - shares["c"]) * chi2_contingency(table, correction=False)[0] ** 0.5
    )
    assert result.replicates["z"][2].item() == pytest.approx(expected)
    assert not [note for note in result.notes if note.warning]


def test_a_margin_on_proportions_is_farrington_and_mannings_test():
    result = ms.simulate(response_trial(margin=0.1), 1)
    found = result.trial(0).groupby("arm")["ORR_event"].agg(["sum", "size"])
    x, n = found["sum"].to_numpy(), found["size"].to_numpy()

    def deviance(treated):
        p = np.array([treated + 0.1, treated])
        return -(x * np.log(p) + (n - x) * np.log1p(-p)).sum()

    p = minimize_scalar(deviance, bounds=(0, 0.9), options={"xatol": 1e-10}).x + np.array([0.1, 0])
    expected = (np.diff(x / n).item() + 0.1) / np.sqrt((p * (1 - p) / n).sum())
    assert result.replicates["z"].item() == pytest.approx(expected, abs=1e-6)


def test_the_information_of_a_proportion_gives_the_correlation_of_its_looks():
    null = ms.simulate(response_trial(times=[7, 30]), 4000).null
    found = np.corrcoef(np.nan_to_num(null.replicates["z"][:, 0].values.T))[0, 1]
    information = run_of(null).statistics["information"].mean(axis=0).ravel()
    assert found == pytest.approx(np.sqrt(information[0] / information[1]), abs=0.04)


def test_a_margin_on_hazards_is_zero_at_the_estimate():
    def z(margin):
        spec = trial({"events": 300, "margin": margin, "hazard_ratio": True}, 1.5)
        return ms.simulate(spec, 1).replicates

    root = brentq(lambda margin: z(margin)["z"].item(), 1.01, 3, xtol=1e-6)
    assert root == pytest.approx(z(1.2)["hazard_ratio"].item(), rel=1e-5)
