import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import msengine as ms
from msengine.numerics import PartialLikelihood, RiskSets, fit_cox, maximise
from support import (
    MOVES,
    REFERENCE,
    endpoints_spec,
    from_r,
    gbcs_spec,
    illness_death,
    intervals_spec,
    shared,
    survival_spec,
)

STAYS = pd.read_csv(REFERENCE / "stays.csv")
PROFILE = {"age": 65, "grade": "mid", "dose": 0.5, "site": 1}


def cox(formula="age + grade + dose", data=None, frame=STAYS, **options):
    transition = {"estimator": "cox", "formula": formula, "options": options}
    return ms.fit(intervals_spec({"alive -> dead": transition}, data), frame)


@pytest.mark.parametrize(
    ("case", "arguments"),
    [
        ("efron", {}),
        ("breslow", {"ties": "breslow"}),
        ("weighted", {"data": {"weights": "weight"}, "robust": False}),
        ("weighted_robust", {"data": {"weights": "weight"}}),
        ("clustered", {"data": {"cluster": "centre"}}),
        ("stratified", {"strata": "site"}),
        ("interaction", {"formula": "grade * log(age) + poly(dose, 2)"}),
    ],
)
def test_against_r_with_ties_delayed_entry_and_changing_covariates(case, arguments):
    fit, known = cox(**arguments), from_r("cox")[case]
    table, details = fit.coefficients(), fit["alive -> dead"].details
    assert_allclose(table["estimate"], known["estimate"], rtol=1e-7)
    assert_allclose(table["standard_error"], known["standard_error"], rtol=1e-7)
    assert_allclose(details["loglik"], known["loglik"], rtol=1e-10)
    assert_allclose(
        fit.cumulative_hazard([3, 8, 20], PROFILE)[:, 0], known["cumulative_hazard"], rtol=1e-7
    )
    tests = np.r_[details["proportionality_statistic"], details["proportionality_global_statistic"]]
    assert_allclose(tests, known["zph"], rtol=1e-6)


def test_three_subjects_on_paper():
    # The partial likelihood is r / (2 r + 1) * 1 / (r + 1), largest at r = 1 / sqrt(2).
    data = pd.DataFrame({"time": [3, 1, 2], "event": [1, 1, 1], "x": [1, 1, 0]})
    fit = ms.fit(survival_spec({"estimator": "cox", "formula": "x"}), data)
    assert fit.coefficients()["ratio"].item() == pytest.approx(2**-0.5)


def test_delayed_entry_enters_the_baseline():
    data = pd.DataFrame({"entry": [0, 0, 2, 2], "time": [1, 3, 4, 5], "event": [1, 1, 0, 0]})
    fit = ms.fit(survival_spec("cox", {"entry": "entry"}), data)
    assert_allclose(fit.cumulative_hazard([1, 3])[:, 0], [1 / 2, 1 / 2 + 1 / 3])


def test_the_scale_and_origin_of_a_covariate_change_nothing():
    moved = cox(frame=STAYS.assign(age=STAYS.age * 1e-6 + 3, dose=STAYS.dose * 1e9))
    assert_allclose(moved.survival([5, 10]), cox().survival([5, 10]), rtol=1e-7)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("dose + age + twice", "'age', 'twice' cannot be estimated"),
        ("age + same", "'same' cannot be estimated"),
        ("same", "'same' cannot be estimated"),
        ("age + lives", "'lives' is infinite"),
    ],
)
def test_failures_name_the_transition_and_the_term(formula, message):
    frame = STAYS.assign(
        twice=2 * STAYS.age, same=0.1, lives=(STAYS.to != "dead") & (STAYS.id < 20)
    )
    with pytest.raises(ms.FitError, match=f"alive -> dead.*{message}"):
        cox(formula, frame=frame)


def test_gbcs():
    known, formula = shared("reference/gbcs_regression.json"), "hormone + age + size + nodes"
    fit = ms.fit(gbcs_spec({"estimator": "cox", "formula": formula}))
    for move in MOVES:
        table = fit.coefficients().set_index(["transition", "term"]).loc[move]
        for column in ("estimate", "standard_error"):
            assert table[column].to_dict() == pytest.approx(known["efron"][move][column], abs=1e-6)
        assert fit[move].details["loglik"] == pytest.approx(
            known["efron"][move]["loglik"], abs=1e-6
        )
    fit = ms.fit(
        gbcs_spec({"estimator": "cox", "formula": formula, "options": {"ties": "breslow"}})
    )
    known = known["breslow_prediction"]
    assert_allclose(
        fit.occupation(known["times"], known["profile"]), known["probability"], atol=2e-3
    )


@pytest.mark.parametrize(
    ("case", "options"),
    [
        ("separate", {}),
        ("proportional", {"baseline": "proportional"}),
        ("shared", {"baseline": "shared"}),
        ("specific", {"baseline": "proportional", "specific": "x"}),
    ],
)
def test_one_model_over_several_transitions(case, options):
    deaths = {"estimator": "cox", "formula": "x", "options": options}
    transitions = {"a -> c, b -> c": deaths, "a -> b": "nelson_aalen", "b -> a": "nelson_aalen"}
    fit = ms.fit(intervals_spec(transitions), REFERENCE / "paths.csv")
    known, table = (
        from_r("multistate")[case],
        fit.coefficients().drop_duplicates(["term", "estimate"]),
    )
    for column in ("estimate", "standard_error"):
        assert_allclose(np.sort(table[column]), np.sort(known[column]), rtol=1e-7)
    assert_allclose(
        fit.cumulative_hazard([12], {"x": 1})[0, :2], known["cumulative_hazard"], rtol=1e-7
    )


def test_the_clock_reset_on_gbcs():
    known = shared("reference/gbcs_regression.json")["efron"]["progressed -> dead, clock reset"]
    fit = ms.fit(
        gbcs_spec({"estimator": "cox", "formula": "hormone + age + size + nodes", "clock": "reset"})
    )
    table = fit.coefficients().set_index(["transition", "term"]).loc[MOVES[2]]
    for column in ("estimate", "standard_error"):
        assert table[column].to_dict() == pytest.approx(known[column], abs=1e-6)
    assert fit[MOVES[2]].details["loglik"] == pytest.approx(known["loglik"], abs=1e-6)


def test_strata_over_two_columns_refuse_an_unseen_combination():
    frame = STAYS.query("not (site == 1 and grade == 'mid')")
    fit = cox("age", frame=frame, strata=["site", "grade"])
    joined = cox(
        "age", frame=frame.assign(both=frame.site.astype(str) + frame.grade), strata="both"
    )
    assert_allclose(
        fit.survival([9], PROFILE | {"site": 2}), joined.survival([9], {"age": 65, "both": "2mid"})
    )
    with pytest.raises(ms.DataError, match="not seen in fitting"):
        fit.survival([9], PROFILE)


def test_a_shared_baseline_for_one_transition_is_reported():
    spec = endpoints_spec({"estimator": "cox", "options": {"baseline": "shared"}})
    with pytest.warns(ms.MsengineWarning, match="list them in one key"):
        ms.fit(spec, illness_death(50, 1))


@pytest.mark.parametrize("rare", [0.3, 0.0002])
def test_a_large_fit_that_starts_from_a_sample_solves_the_score_equation(rare):
    rng, size = np.random.default_rng(1), 50_000
    x = np.c_[rng.normal(size=size), rng.random(size) < rare]
    site, entry = rng.integers(2, size=size), rng.uniform(0, 0.2, size)
    time = entry + rng.exponential(size=size) / np.exp(x @ [0.8, 0.5] + site)
    data = pd.DataFrame(x, columns=["a", "b"]).assign(entry=entry, time=time, event=1, site=site)
    spec = {"estimator": "cox", "formula": "a + b", "options": {"strata": "site"}}
    beta = ms.fit(
        survival_spec(spec, {"entry": "entry", "time_tolerance": 0}), data
    ).coefficients()["estimate"]
    weighted, score = np.c_[np.ones(size), x] * np.exp(x @ beta)[:, None], x.sum(axis=0)
    for own in (site == 0, site == 1):
        sums = 0
        for sign, ends in ((1, time[own]), (-1, entry[own])):
            order = np.argsort(ends)
            later = np.r_[np.cumsum(weighted[own][order][::-1], axis=0)[::-1], np.zeros((1, 3))]
            sums = sums + sign * later[np.searchsorted(ends[order], time[own])]
        score -= (sums[:, 1:] / sums[:, :1]).sum(axis=0)
    assert_allclose(score, 0, atol=1e-5)


def test_a_huge_predictor_in_one_stratum_leaves_the_others_alone():
    rng = np.random.default_rng(1)
    stratum, x = np.arange(60) % 3, rng.normal(size=(60, 2))
    sets = RiskSets(np.zeros(60), rng.exponential(size=60), rng.random(60) < 0.7, stratum)
    plain, huge = (
        PartialLikelihood(sets, x[:, 0] + offset * (stratum == 1), np.ones(60))
        for offset in (0, 2000)
    )
    assert huge.loglik == pytest.approx(plain.loglik, abs=1e-8)
    assert_allclose(huge.information(x), plain.information(x), rtol=1e-9)


@pytest.mark.parametrize(("rows", "weights", "terms"), [(5, 6, "a"), (6, 5, "a"), (6, 6, "ab")])
def test_fit_cox_checks_its_lengths(rows, weights, terms):
    sets = RiskSets(np.zeros(6), np.arange(1.0, 7), np.ones(6, bool))
    with pytest.raises(ValueError, match="6 rows in the risk sets"):
        fit_cox(sets, np.arange(rows)[:, None] % 2.0, np.ones(weights), list(terms))


def test_maximise_checks_its_lengths():
    def objective(point):
        return -point @ point / 2, -point, np.eye(2)

    with pytest.raises(ValueError, match="1 names"):
        maximise(objective, np.ones(2), ["a"])
    with pytest.raises(ValueError, match="for 3 parameters"):
        maximise(objective, np.ones(3), ["a", "b", "c"])
