import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import msengine as ms
import msengine.numerics._penalised as solver
from msengine.hazards import Hazard, PiecewiseConstant
from support import REFERENCE, ROOT, from_hazard, intervals_spec, survival_spec

STAYS, CUTS = pd.read_csv(REFERENCE / "stays.csv"), [4, 10.5, 17]
MOVE = "alive -> dead"


def on_stays(estimator, frame=STAYS, keys=None, **options):
    transition = {
        "estimator": estimator,
        "formula": "age + dose + site",
        "options": {"intervals": CUTS} | options,
    }
    return ms.fit(intervals_spec({MOVE: transition}, keys), frame)


def split_rows():
    """The time of each row in each interval, and its event there."""
    edges = np.r_[0, CUTS, np.inf]
    time = np.diff(np.clip(edges, STAYS[["start"]].to_numpy(), STAYS[["stop"]].to_numpy()))
    event = (np.searchsorted(CUTS, STAYS["stop"])[:, None] == np.arange(4)) & (
        STAYS[["to"]] == "dead"
    ).to_numpy()
    return time, event


@pytest.mark.parametrize("penalty", [0.05, 0.4])
@pytest.mark.parametrize("estimator", ["tv_cox", "tv_aalen"])
def test_the_objective_equals_a_convex_solvers(estimator, penalty):
    (time, event), x, n = split_rows(), STAYS[["age", "dose", "site"]].to_numpy(), 150
    time = time * event.sum() / time.sum()
    design = np.c_[np.ones(len(x)), (x - x.mean(axis=0)) / x.std(axis=0)]
    later = np.cumsum(((design**2).T @ event)[:, ::-1], axis=1)[:, ::-1] / n
    weights = penalty * np.sqrt(later * np.log(16) / n)
    weights[0, 0] = 0
    beta = cp.Variable((4, 4))
    eta = design @ beta
    loss = cp.sum(
        cp.multiply(time, cp.exp(eta) if estimator == "tv_cox" else cp.square(eta) / 2)
        - cp.multiply(event, eta)
    )
    objective = loss / n + cp.sum(cp.multiply(weights, cp.abs(beta @ (np.eye(4) - np.eye(4, k=1)))))
    least = cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)

    details = on_stays(estimator, penalty=penalty)[MOVE].details
    ours, rate = (
        details["penalised"].to_numpy() * np.r_[1, x.std(axis=0)][:, None],
        event.sum() / split_rows()[0].sum(),
    )
    beta.value = ours - np.eye(4)[:, :1] * np.log(rate) if estimator == "tv_cox" else ours / rate
    assert objective.value == pytest.approx(least, abs=1e-6)
    assert 0 < np.count_nonzero(np.diff(ours)) < 12
    kept = np.diff(details["penalised"][1:], prepend=0) != 0
    assert (kept == (np.diff(details["coefficient"], prepend=0) != 0)).all()


def test_unpenalised_it_is_a_poisson_regression_on_split_rows():
    (time, event), details = (
        split_rows(),
        on_stays("tv_cox", keys={"weights": "weight"}, penalty=0)[MOVE].details,
    )
    x, weights = (
        np.c_[np.ones(len(STAYS)), STAYS[["age", "dose", "site"]]],
        STAYS["weight"].to_numpy(),
    )
    for interval in range(4):
        beta = np.array([-2.5, 0, 0, 0])
        for _ in range(30):  # iteratively reweighted least squares
            mean = time[:, interval] * np.exp(x @ beta)
            beta = beta + np.linalg.solve(
                x.T * weights * mean @ x, x.T @ (weights * (event[:, interval] - mean))
            )
        assert_allclose(
            np.r_[details["intercept"][interval], details["coefficient"][:, interval]],
            beta,
            atol=1e-6,
        )


@pytest.mark.parametrize("estimator", ["tv_cox", "tv_aalen"])
@pytest.mark.parametrize("options", [{"penalty": 0.2}, {"method": "paper"}, {}])
def test_rescaling_a_covariate_or_time_changes_no_prediction(estimator, options):
    other = STAYS.assign(start=STAYS.start * 30.4, stop=STAYS.stop * 30.4, age=STAYS.age / 1e4 + 7)
    times = np.array([3, 9, 30])
    scaled, plain = (on_stays(estimator, frame, intervals=4, **options) for frame in (other, STAYS))
    assert_allclose(scaled.survival(times * 30.4), plain.survival(times), atol=1e-7)


@pytest.mark.parametrize(
    ("estimator", "late"), [("tv_cox", np.exp), ("tv_aalen", lambda effect: 1 + effect)]
)
def test_absent_constant_and_time_varying_effects_are_told_apart(estimator, late):
    rng = np.random.default_rng(1)
    x = rng.uniform(-0.5, 0.5, (3, 20_000))
    level, first, second = rng.exponential(size=20_000), late(0.8 * x[1]), late(0.8 * x[1] + x[2])
    time = np.where(level < 0.5 * first, level / first, 0.5 + (level - 0.5 * first) / second)
    data = pd.DataFrame(
        {"time": time.clip(max=1.5), "event": time < 1.5, "a": x[0], "b": x[1], "c": x[2]}
    )
    options = {
        "intervals": [0.25, 0.5, 1],
        "penalty": 5,
    }  # large: each change costs less than a level
    fit = ms.fit(
        survival_spec({"estimator": estimator, "formula": "a + b + c", "options": options}), data
    )
    assert fit[MOVE].details["effect"].values.tolist() == ["absent", "constant", "time-varying"]
    table = fit.coefficients().set_index("term")["estimate"]
    assert_allclose(
        table[["a", "b", "c on (0, 0.5]", "c on (0.5, 1.5]"]], [0, 0.8, 0, 1], atol=0.12
    )
    hazard, t, rows = fit[MOVE].hazard, np.array([[0.1, 0.7, 4]]), x.T[:5]
    assert_allclose(hazard.rate(t, rows), Hazard.rate(hazard, t, rows), rtol=1e-6)
    assert_allclose(hazard.inverse(hazard.cumulative(t, rows), rows), np.tile(t, (5, 1)))


def test_more_covariates_than_subjects_and_one_never_penalised():
    x = np.random.default_rng(2).normal(size=(120, 200))
    data = from_hazard(
        PiecewiseConstant([1]),
        120,
        3,
        np.exp(1.5 * x[:, 0]),
        **{f"g{j}": x[:, j] for j in range(200)},
    )
    options = {"intervals": 2, "unpenalised": "g9"}
    details = ms.fit(
        survival_spec({"estimator": "tv_cox", "formula": ".", "options": options}), data
    )[MOVE].details
    kept = details["term"][details["effect"] != "absent"].values.tolist()
    assert {"g0", "g9"} <= set(kept)
    assert len(kept) < 8
    assert details["converged"]


def test_a_negative_additive_hazard_is_reported_and_clipped():
    x = np.random.default_rng(4).normal(size=2000)
    data = from_hazard(PiecewiseConstant([1]), 2000, 5, np.exp(1.5 * x), x=x)
    fit = ms.fit(survival_spec({"estimator": "tv_aalen", "formula": "x"}), data)
    assert fit[MOVE].details["negative_share"] > 0.05
    assert any("negative for" in note.text and note.warning for note in fit.notes)
    assert fit.survival([0.2], {"x": -9}).item() == 1


def test_an_optimum_that_is_not_reached_is_reported(monkeypatch):
    monkeypatch.setattr(solver, "_MOST_NEWTON_STEPS", 1)
    with pytest.warns(ms.MsengineWarning, match="optimality conditions are met only to"):
        assert not on_stays("tv_cox", penalty=0)[MOVE].details["converged"]


@pytest.mark.parametrize("name", ["pbc_time_varying", "pbcseq_time_varying"])
def test_the_examples_find_that_bilirubin_is_a_risk(name):
    details = ms.fit(ROOT / "specs" / f"{name}.yaml")[MOVE].details
    assert (details["coefficient"].sel(term="log(bili)") > 0.3).all()


def test_a_cut_beyond_the_data_is_reported():
    with pytest.warns(ms.MsengineWarning, match="both sides of 500, so time is not cut"):
        on_stays("tv_cox", intervals=[4, 500], penalty=0.1)
