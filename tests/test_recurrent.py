import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import poisson

import msengine as ms
from msengine_recurrent import event_count, mean_events
from support import event_counts, example_data, rule_counts, shared

BLADDER = example_data("bladder")
KEYS = {
    "layout": "recurrent",
    "id": "id",
    "start": "start",
    "stop": "stop",
    "event": {"column": "status", "values": [1]},
}
TERMINAL = {"terminal": {"column": "status", "values": [2, 3]}}
FORMULA = "treatment + size + number"


def bladder(estimator, most=5, formula=FORMULA, clock="forward", data=BLADDER, **options):
    recurrences = {"estimator": estimator, "formula": formula, "clock": clock, "options": options}
    transitions = {"recurrences": recurrences, "terminal": "nelson_aalen"}
    return ms.fit(
        {"data": KEYS | TERMINAL | {"max_events": most}, "transitions": transitions}, data
    )


def by_event(most):
    """Each event number's start, stop, event, and covariates."""
    rows = BLADDER.query("stop > start")
    number = rows.groupby("id")["status"].transform(
        lambda status: (status == 1).cumsum() - (status == 1)
    )
    parts = (rows[number == at] for at in range(most))
    return [
        (
            *p[["start", "stop"]].to_numpy().T,
            (p["status"] == 1).to_numpy(),
            p[["size", "number"]].to_numpy(float),
        )
        for p in parts
    ]


def lin_ying(start, stop, event, x):
    """H and h, a month at a time."""
    gram, pull = np.zeros((2, 2)), np.zeros(2)
    for month in range(1, stop.max() + 1):
        if (present := (start < month) & (stop >= month)).any():
            centred = x - x[present].mean(axis=0)
            gram += centred[present].T @ centred[present]
            pull += centred[event & (stop == month)].sum(axis=0)
    return gram, pull


def test_both_limits_against_r():
    known = shared("reference/bladder_event_specific.json")
    terms = ["treatmentpyridoxine", "treatmentthiotepa", "size", "number"]
    for method, expected in (
        ("constant", [known["constant"]] * 5),
        ("unconstrained", known["per_event"]),
    ):
        fit = bladder("event_specific_cox", data=shared("data/bladder1.csv"), method=method)
        assert_allclose(
            fit["0 -> 1"].details["coefficient"].T, pd.DataFrame(expected)[terms], atol=1e-6, rtol=0
        )


@pytest.mark.parametrize("clock", ["forward", "reset"])
@pytest.mark.parametrize(("method", "specific"), [("constant", []), ("unconstrained", "all")])
def test_the_limits_are_stratified_cox_models(method, specific, clock):
    ours = bladder("event_specific_cox", 3, clock=clock, method=method)
    cox = bladder("cox", 3, clock=clock, ties="breslow", specific=specific)
    for column in ("estimate", "standard_error"):
        assert_allclose(ours.coefficients()[column], cox.coefficients()[column], atol=1e-7)
    assert_allclose(ours.occupation([12, 30]), cox.occupation([12, 30]), atol=1e-7)
    details = ours["0 -> 1"].details
    assert details["aic"] == pytest.approx(
        -2 * cox["0 -> 1"].details["loglik"] + 2 * (4 if method == "constant" else 12)
    )
    assert details["bic"] - details["aic"] == pytest.approx(
        (np.log(116) - 2) * details["free_parameters"]
    )


def test_the_additive_limits_are_lin_and_yings():
    grams, pulls = map(np.array, zip(*(lin_ying(*part) for part in by_event(3)), strict=True))
    separate, constant = (
        bladder("event_specific_aalen", 3, "size + number", method=m)
        for m in ("unconstrained", "constant")
    )
    assert_allclose(
        separate["0 -> 1"].details["coefficient"].T,
        np.linalg.solve(grams, pulls[..., None])[..., 0],
        atol=1e-9,
    )
    assert_allclose(
        constant["0 -> 1"].details["coefficient"][:, 2],
        np.linalg.solve(grams.sum(0), pulls.sum(0)),
        atol=1e-9,
    )


def test_an_additive_prediction_recovers_the_hazard():
    rng = np.random.default_rng(1)
    x = rng.uniform(0, 2, 20_000)
    data = pd.DataFrame(
        {
            "id": range(20_000),
            "start": 0,
            "stop": rng.exponential(1 / (0.5 + x)),
            "status": 1,
            "x": x,
        }
    )
    transition = {"estimator": "event_specific_aalen", "formula": "x"}
    fit = ms.fit(
        {"data": KEYS | {"max_events": 1}, "transitions": {"recurrences": transition}}, data
    )
    assert_allclose(
        fit.cumulative_hazard([1], pd.DataFrame({"x": [0.2, 2]})).values.ravel(),
        [0.7, 2.5],
        rtol=0.05,
    )


@pytest.mark.parametrize("method", ["penalised", "two_step"])
@pytest.mark.parametrize("estimator", ["event_specific_cox", "event_specific_aalen"])
def test_penalised_fits_equal_a_convex_solver(estimator, method):
    parts, beta = by_event(3), cp.Variable((2, 3))
    penalty = 0.02 if estimator == "event_specific_cox" else 0.08
    spread = np.concatenate([x for *_, x in parts]).std(axis=0)[:, None]
    if estimator == "event_specific_cox":
        loss = sum(
            (stop[event] == time).sum()
            * cp.log_sum_exp(x[(start < time) & (stop >= time)] @ beta[:, at])
            for at, (start, stop, event, x) in enumerate(parts)
            for time in np.unique(stop[event])
        ) - sum(x[event].sum(axis=0) @ beta[:, at] for at, (_, _, event, x) in enumerate(parts))
    else:
        moments = (lin_ying(*part) for part in parts)
        loss = sum(
            cp.quad_form(beta[:, at], gram) - 2 * pull @ beta[:, at]
            for at, (gram, pull) in enumerate(moments)
        )
    # The two-step weights are on the scale on which the crude rate is 1.
    unit = (
        1
        if estimator == "event_specific_cox"
        else sum((b - a).sum() for a, b, _, _ in parts) / sum(p[2].sum() for p in parts)
    )
    changes, weights = cp.multiply(spread * unit, cp.diff(beta, axis=1)), np.ones((2, 2))
    for _ in range(1 + (method == "two_step")):
        cp.Problem(
            cp.Minimize(unit * loss / 116 + penalty * cp.sum(cp.multiply(weights, cp.abs(changes))))
        ).solve(cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9)
        sizes = np.abs(changes.value) * (np.abs(changes.value) > 1e-5)
        weights = 1 / (sizes + sizes[sizes > 0].min())
    found = bladder(estimator, 3, "size + number", method=method, penalty=penalty)[
        "0 -> 1"
    ].details["coefficient"]
    assert_allclose(found * unit, beta.value * unit, atol=2e-5)
    assert 0 < np.count_nonzero(np.diff(found)) < 4


def test_the_layout_counts_events_and_stops_at_the_last():
    rows = [
        (1, 0, 2, 1, 0),
        (1, 2, 3, 0, 0),
        (1, 3, 5, 1, 0),
        (1, 5, 6, 1, 0),
        (1, 6, 8, 0, 1),
        (2, 0, 4, 1, 1),
        (3, 0, 1, 1, 0),
    ]
    data = pd.DataFrame(rows, columns=["id", "start", "stop", "status", "died"]).sample(
        frac=1, random_state=1
    )
    spec = {
        "data": KEYS | {"terminal": "died", "max_events": 2},
        "transitions": {"recurrences": "nelson_aalen", "terminal": "nelson_aalen"},
    }
    fit = ms.fit(spec, data)
    assert event_counts(fit) == {
        "0 -> 1": 2,
        "1 -> 2": 1,
        "0 -> dead": 1,
        "1 -> dead": 0,
        "2 -> dead": 1,
    }
    assert rule_counts(fit) == {"max_events": 1, "zero_length": 1}


@pytest.mark.parametrize("clock", ["forward", "reset"])
def test_counts_of_a_poisson_process_that_death_stops(clock):
    def model(death):
        transitions = {
            "recurrences": {"hazard": 0.4, "clock": clock},
            "terminal": {"hazard": death},
        }
        spec = {
            "data": KEYS | TERMINAL | {"max_events": 9},
            "transitions": transitions,
            "initial": "0",
        }
        return ms.fit(spec, BLADDER)

    assert_allclose(event_count(model(0), [2])[0, :9], poisson.pmf(range(9), 0.8), atol=1e-5)
    assert_allclose(
        event_count(model(0), [2], from_state="2")[0, :5],
        [0, 0, *poisson.pmf(range(3), 0.8)],
        atol=1e-5,
    )
    assert mean_events(model(0.3), [2]).item() == pytest.approx(
        0.4 * (1 - np.exp(-0.6)) / 0.3, abs=1e-5
    )


def test_effects_that_change_on_few_events_are_flagged():
    with pytest.warns(ms.MsengineWarning, match="effects change at event number .* only"):
        bladder("event_specific_aalen", method="unconstrained")
    assert "effects change" not in str(bladder("event_specific_aalen", method="constant").notes)


def test_event_numbers_must_be_listed_in_order():
    cox = {"estimator": "event_specific_cox", "formula": "size"}
    spec = {"data": KEYS | {"max_events": 3}, "transitions": {"1 -> 2, 2 -> 3, 0 -> 1": cox}}
    with pytest.raises(ms.MsengineError, match="'0 -> 1' before '1 -> 2'"):
        ms.fit(spec, BLADDER)


def test_a_limit_takes_no_penalty():
    with pytest.raises(ms.SpecError, match="takes no `penalty`"):
        bladder("event_specific_cox", method="constant", penalty=0.1)


def test_gap_times_of_a_late_entrant_name_a_layout_that_can_give_them():
    late = BLADDER.assign(start=BLADDER["start"].where(BLADDER["start"] != 3, 3.5))
    spec = {"estimator": "cox", "clock": "reset"}
    spec = {"data": KEYS | {"max_events": 5}, "transitions": {"recurrences": spec}}
    with pytest.raises(ms.DataError, match="the `intervals` layout"):
        ms.fit(spec, late)
