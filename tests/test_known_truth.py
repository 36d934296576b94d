"""The quick form. `benchmarks/study_known_truth.py` asks more, of larger cohorts."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import msengine as ms
from known_truth.cases import ESTIMATORS, FACTORS, REFUSED, Case, covering
from known_truth.process import EFFECTS, RATES, Process
from known_truth.questions import ABOUT_SUBJECTS, Group, model_spec
from known_truth.verdicts import judge
from msengine.model._curve_methods import CurveMethods
from msengine.plugin import Note, registered
from msengine.plugin._registry import registry

SIZE, SEED = 3000, 1
CASES = covering(SEED)


@pytest.mark.parametrize("case", CASES, ids=str)
def test_every_answer_is_right_or_refused_or_warned_of(case):
    verdicts = judge(case, SIZE, SEED, turn=CASES.index(case))
    assert not [str(verdict) for verdict in verdicts if verdict.outcome == "wrong"]
    assert case.refusals or any(verdict.outcome == "right" for verdict in verdicts)


AT_VISITS = [
    Case("exponential", covariates="fixed", weights="whole", groups="two", seen="after"),
    Case("piecewise", entry="delayed", weights="sampling", saved="with_data", seen="rounded"),
    Case("exponential", entry="delayed", start="later", saved="without_data", seen="panel"),
    Case("weibull", seen="scans"),
]


@pytest.mark.parametrize("case", AT_VISITS, ids=str)
def test_every_answer_from_visits_is_right(case):
    verdicts = judge(case, SIZE, SEED, turn=AT_VISITS.index(case))
    assert {verdict.outcome for verdict in verdicts} == {"right"}, [*map(str, verdicts)]


def test_scans_taken_as_exact_are_caught():
    case = Case("weibull", seen="scans")
    spec = model_spec(case)
    del spec["data"]["scans"]
    assert any(v.outcome == "wrong" and v.distance > 5 for v in judge(case, SIZE, SEED, 0, spec))


def test_every_pair_of_levels_is_fitted_or_is_itself_refused():
    assert tuple(FACTORS) == Case._fields
    for one, other in itertools.combinations(FACTORS, 2):
        for a, b in itertools.product(FACTORS[one], FACTORS[other]):
            cases = [c for c in CASES if (getattr(c, one), getattr(c, other)) == (a, b)]
            refusals = int(((one, a), (other, b)) in REFUSED)
            assert any(len(case.refusals) == refusals for case in cases), (a, b)


def test_no_bundled_estimator_or_curve_is_left_out():
    assert set(registry().offers["estimator"]) - {"cure"} == set(ESTIMATORS)
    curves = {name for name, f in vars(CurveMethods).items() if callable(f) and name[0] != "_"}
    assert curves <= set(ABOUT_SUBJECTS)


def test_the_counts_agree_with_a_closed_form():
    case = Case("exponential", covariates="fixed")
    truth = Group(Process(case, "a", np.random.default_rng(SEED)), 40_000).truth("covariates")
    a, b, c = rates = RATES * np.exp(EFFECTS[:, 0])
    stable = np.exp(-a - b)
    ill = a * (np.exp(-c) - stable) / (a + b - c)
    assert_allclose(truth.occupation([1])[0][0], [stable, ill, 1 - stable - ill], atol=0.005)
    assert_allclose(truth.gathered([(1, 2)])[0][0], rates, rtol=0.04)


# Each spoils the data that the estimator sees, or the hazard that it returns.
FAULTS = {
    "weights ignored": (lambda data: replace(data, weights=np.ones(data.stop.size)), None),
    "entry ignored": (lambda data: replace(data, start=0 * data.start), None),
    "effects shrunk by a third": (None, lambda h: replace(h, coefficients=h.coefficients / 1.5)),
    "times a quarter too short": (
        lambda d: replace(d, start=0.75 * d.start, stop=0.75 * d.stop),
        None,
    ),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_wrong_estimator_is_caught_though_it_warns_of_something_else(fault):
    sees, returns = (spoil or (lambda same: same) for spoil in FAULTS[fault])

    class Wrong(type(registry().find("estimator", "cox"))):
        name = "wrong"

        def fit(self, data, options, rng):
            (estimate,) = np.atleast_1d(super().fit(sees(data), options, rng))
            notes = [Note("beware.", True, "gap"), Note("beware.", True, "changing_covariates")]
            return replace(estimate, hazard=returns(estimate.hazard), notes=notes)

    case = Case("cox", covariates="fixed", entry="delayed", weights="sampling", ties="rounded")
    spec = model_spec(case)
    for transition in spec["transitions"].values():
        transition["estimator"] = "wrong"
    with registered(Wrong):
        verdicts = judge(case, SIZE, SEED, turn=0, spec=spec)
    assert any(verdict.outcome == "wrong" and verdict.distance > 5 for verdict in verdicts)


def test_a_refusal_that_is_not_listed_is_a_fault(monkeypatch):
    def refuse(*arguments, **keywords):
        raise ms.MsengineError("save it with `include_data`.")

    monkeypatch.setattr(ms.Fit, "quantile", refuse)
    verdicts = judge(Case("exponential", saved="without_data"), SIZE, SEED)
    assert [verdict.question for verdict in verdicts if verdict.outcome == "wrong"] == ["quantile"]
