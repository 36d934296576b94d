import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import msengine as ms
from msengine.hazards import PiecewiseConstant
from msengine.plugin import Estimate, Estimator, registered
from support import (
    MOVES,
    REFERENCE,
    endpoints_spec,
    event_counts,
    from_hazard,
    from_r,
    illness_death,
    intervals_spec,
    oak_spec,
    outcomes,
    prothr_spec,
    shared,
    survival_spec,
)

PATHS = pd.read_csv(REFERENCE / "paths.csv")
REVERSIBLE = dict.fromkeys(["a -> b", "b -> a", "a -> c", "b -> c"], "nelson_aalen")


def assert_matches(fit, known):
    found = fit.history.aalen_johansen(known["times"])
    assert_allclose(found["estimate"], known["probability"], atol=1e-8, rtol=0)
    assert_allclose(fit.occupation(known["times"]), known["probability"], atol=1e-8, rtol=0)
    assert_allclose(found["standard_error"], known["standard_error"], atol=1e-6, rtol=0)
    spent = fit.time_in_state(known["times"])[-1]
    assert_allclose(spent, known["time_in_state_up_to_last_time"], atol=1e-6, rtol=0)


def test_oak():
    fit = ms.fit(oak_spec("nelson_aalen"))
    for group, known in shared("reference/oak_aalen_johansen.json")["groups"].items():
        assert_matches(fit.group(group), known)


def test_prothr():
    fit, known = ms.fit(prothr_spec("nelson_aalen")), shared("reference/prothr_reversible.json")
    assert event_counts(fit) == known["events"]
    with pytest.warns(ms.MsengineWarning, match="initial shares as known"):
        assert_matches(fit, known)


@pytest.mark.parametrize(("case", "keys"), [("jackknife", {}), ("weighted", {"weights": "weight"})])
def test_the_jackknife_against_r(case, keys):
    found = ms.fit(intervals_spec(REVERSIBLE, keys), PATHS).history.aalen_johansen([5, 12, 20])
    for name, known in from_r("multistate")[case].items():
        assert_allclose(found[name], known, atol=1e-9)


def test_greenwood_against_etm():
    # Everyone at risk after 3, and one more subject in b who sets the initial state.
    late = PATHS.query("stop > 3").assign(start=lambda rows: rows["start"].clip(lower=3))
    first = pd.DataFrame([{"id": 0, "start": 0, "stop": 1, "from": "a", "to": "b"}])
    fit = ms.fit(intervals_spec(REVERSIBLE), pd.concat([first, late]))
    found = fit.history.aalen_johansen([5, 12, 20], "greenwood")
    for name, known in from_r("multistate")["greenwood"].items():
        assert_allclose(found[name], known, atol=1e-9)


def test_the_jackknife_counts_a_cluster_once():
    data = illness_death(50, 1).assign(family=range(50))
    once = ms.fit(endpoints_spec(), data).history.aalen_johansen([1, 2])
    twice = ms.fit(
        endpoints_spec(data={"cluster": "family"}), pd.concat([data, data])
    ).history.aalen_johansen([1, 2])
    assert_allclose(twice["standard_error"], once["standard_error"])


@pytest.mark.parametrize("variance", ["jackknife", "greenwood"])
def test_without_censoring_the_error_is_binomial_and_intervals_are_probabilities(variance):
    data = outcomes((0, 1, 2, 1), (1, 1, 4, 1), (2, 1, 2, 1), (3, 1, 5, 1), (3, 1, 4, 1))
    found = ms.fit(endpoints_spec(), data).history.aalen_johansen(
        np.arange(7), variance, fixed_initial=False
    )
    p = found["estimate"]
    assert_allclose(found["standard_error"][:, 0] ** 2, (p * (1 - p) / 5)[:, 0], atol=1e-15)
    assert (
        (found["lower"] >= 0)
        & (found["lower"] <= p)
        & (p <= found["upper"])
        & (found["upper"] <= 1)
    ).all()


def test_a_landmark_follows_only_those_in_the_state_and_keeps_empty_transitions():
    data = outcomes((1, 1, 4, 1), (2, 1, 6, 0), (1, 1, 2, 1), (3, 1, 3.5, 1), (5, 1, 5, 1))
    landmark = ms.fit(endpoints_spec(), data).history.landmark(2, "progressed")
    assert landmark.subjects == 2
    assert landmark.counts()["events"].sum("time").to_series().to_dict() == dict(
        zip(MOVES, [0, 0, 1], strict=True)
    )
    assert_allclose(landmark.aalen_johansen([3.7, 4])["estimate"], [[0, 1, 0], [0, 0.5, 0.5]])
    with pytest.raises(ms.DataError, match="nobody is at risk"):
        landmark.landmark(3, "stable")


def test_the_bootstrap_agrees_with_the_jackknife():
    fit = ms.fit(endpoints_spec(bootstrap=400), illness_death(300, 2))
    found, known = fit.interval("occupation", [1, 3]), fit.history.aalen_johansen([1, 3])
    assert_allclose(found["standard_error"], known["standard_error"], rtol=0.15)
    assert_allclose(found["lower"], known["lower"], atol=0.015)
    assert_allclose(found["upper"], known["upper"], atol=0.015)


def test_the_bootstrap_depends_on_the_seed_alone():
    data, transition = illness_death(120, 3, effect=0.5), {"estimator": "cox", "formula": "x"}

    def interval(frame, **arguments):
        return (
            ms.fit(endpoints_spec(transition, by="arm"), frame)
            .bootstrap(12, **arguments)
            .interval("survival", [1])
        )

    first = interval(data, workers=1)
    assert first.identical(interval(data.sample(frac=1, random_state=1), workers=2))
    assert not first.equals(interval(data, seed=2))


def test_the_bootstrap_repeats_change_point_selection():
    data = from_hazard(PiecewiseConstant([4, 1], [0.25]), 500, 4)
    fit = ms.fit(survival_spec("fused_lasso", bootstrap=30), data)
    points = {tuple(r["alive -> dead"].details["change_points"].values) for r in fit.replicates}
    # Change points fall on event times and so repeat; the penalty is new in every replicate.
    assert min(map(min, points)) < 0.25 < max(map(max, points))
    assert len({float(r["alive -> dead"].details["lambda"]) for r in fit.replicates}) == 30
    found = fit.interval(lambda model: model["alive -> dead"].details["lambda"])
    assert found["lower"] < found["upper"]


def test_failed_replicates_are_counted():
    class Fussy(Estimator):
        name = "fussy"

        def fit(self, data, options, rng):
            if data.is_replicate and data.events % 3 == 0:
                raise ms.FitError("not today")
            return Estimate(PiecewiseConstant([data.crude_rate]))

    spec = endpoints_spec(["fussy", "exponential", "exponential"])
    message = "of 40 bootstrap replicates failed.*not today"
    with registered(Fussy), pytest.warns(ms.MsengineWarning, match=message):
        fit = ms.fit(spec, illness_death(60, 5)).bootstrap(40)
    counts = fit.interval("survival", [1]).attrs
    assert counts["failed_replicates"] == 40 - counts["replicates"] > 5


def test_contrasts_and_penalised_coefficients_get_intervals():
    lasso = {
        "estimator": "fused_lasso",
        "formula": "x",
        "options": {"covariate_penalty": 0.01, "draws": 20},
    }
    fit = ms.fit(
        endpoints_spec([lasso, "exponential", "exponential"], by="arm", bootstrap=20),
        illness_death(300, 6, effect=1),
    )
    table, difference = fit.coefficients(), fit.contrast("quantile")
    assert ((table["lower"] < table["estimate"]) & (table["estimate"] < table["upper"])).all()
    assert (difference["lower"] < difference["upper"]).all()
    assert_allclose(
        fit.group("B").interval("survival", [1])["lower"], fit.interval("survival", [1])["lower"][1]
    )


def test_an_interval_says_where_it_comes_from():
    fit = ms.fit(endpoints_spec(), illness_death(30, 7))
    assert fit.interval("survival", [1]).attrs["intervals"] == "draws"
    assert fit.bootstrap(4).interval("survival", [1]).attrs["intervals"] == "bootstrap"


def test_a_seed_is_checked():
    with pytest.raises(ms.MsengineError, match="a seed is a whole number"):
        ms.fit(endpoints_spec(), illness_death(30, 1)).bootstrap(2, seed=-1)
