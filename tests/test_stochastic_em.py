"""Imputed paths against exact conditional laws, and pooled fits against a likelihood by quadrature."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.optimize import minimize

import msengine as ms
from msengine.estimate._imputation import Imputer
from msengine.formula._design import Design
from msengine.hazards import PiecewiseConstant, PiecewiseWeibull
from msengine.model._fitted import results_of
from msengine.plugin import Capabilities, Coefficients, Estimate, Estimator, registered
from support import MOVES, endpoints_spec, outcomes

AFTER = {"pfs": {"time": "pfs", "event": "pfs_event", "after": "clear"}}


def scanned(size, seed, shape=1.0, effect=0.0):
    """Progression at rate 0.3, death before it at 0.08, and a Weibull wait for death after it."""
    rng = np.random.default_rng(seed)
    x, end = rng.integers(2, size=size), rng.uniform(5, 10, size)
    onset, death = (
        rng.exponential(1 / 0.3, size) / np.exp(effect * x),
        rng.exponential(1 / 0.08, size),
    )
    death = np.where(onset < death, onset + 3 * rng.weibull(shape, size), death)
    scans, os = np.cumsum(rng.uniform(1, 2, (size, 12)), axis=1), np.minimum(death, end)
    held = scans < os[:, None]
    found = np.where(held & (scans >= onset[:, None]), scans, np.inf).min(axis=1)
    clear = np.where(held & (scans < onset[:, None]), scans, 0).max(axis=1)
    pfs = np.where(np.isfinite(found), found, np.where(death <= end, os, clear))
    columns = pfs, np.isfinite(found) | (death <= end), os, death <= end
    return outcomes(*zip(*columns, strict=True)).assign(clear=clear, x=x)


def imputed(spec, data, hazards, reset):
    typed = spec | {"transitions": {name: {"hazard": 1} for name in spec["transitions"]}}
    cohort = results_of(ms.fit(typed, data)).first.cohort
    imputer = Imputer(cohort, reset, [False] * len(reset), np.random.default_rng(1))
    imputer.rough()
    return imputer.draw(hazards, [Design()] * len(hazards), sweeps=12).rows


@pytest.mark.parametrize("reset", [False, True])
def test_a_death_may_hide_a_progression(reset):
    data = outcomes(*[(3.0, 1, 3.0, 1)] * 3000).assign(clear=1.0)
    hazards = [PiecewiseConstant([0.5]), PiecewiseConstant([0.2]), PiecewiseWeibull([0.4], shape=2)]
    rows = imputed(endpoints_spec(data=AFTER), data, hazards, [False, False, reset])
    u = np.linspace(1, 3, 2001)
    dying = (
        0.8 * (3 - u) * np.exp(-0.4 * (3 - u) ** 2) if reset else 2.4 * np.exp(-0.4 * (9 - u**2))
    )
    density = 0.5 * np.exp(-0.7 * u) * dying
    hidden = density.mean() * 2
    times = rows.stop[rows.target == 1]
    assert times.size / 3000 == pytest.approx(hidden / (hidden + 0.2 * np.exp(-2.1)), abs=0.025)
    assert times.mean() == pytest.approx(np.average(u, weights=density), abs=0.04)


def test_moves_there_and_back_between_two_visits():
    data = pd.DataFrame({"id": np.repeat(range(2000), 2), "t": [0, 2] * 2000, "state": "a"})
    data.loc[1, "state"] = "b"
    layout = {"layout": "panel", "id": "id", "time": "t", "state": "state", "exact": []}
    spec = {"data": layout, "states": ["a", "b"], "transitions": ["a -> b", "b -> a"]}
    rows = imputed(spec, data, [PiecewiseConstant([1.0]), PiecewiseConstant([0.5])], [False] * 2)
    rates = np.array([[-1, 1], [0.5, -0.5]])
    there = expm(rates)[0, 1] * expm(rates)[1, 0] / expm(2 * rates)[0, 0]
    in_b = (rows.origin == 1) & (rows.start < 1) & (rows.stop >= 1)
    assert in_b.sum() / 2000 == pytest.approx(there, abs=0.04)


def by_quadrature(data):
    """The maximum and covariance of (log rates, log shape, effect), with a reset Weibull last."""
    nodes, weights = np.polynomial.legendre.leggauss(24)
    seen = (data.pfs_event & (data.pfs < data.os)).to_numpy()
    low, end, died, x = (data[name].to_numpy(float) for name in ("clear", "os", "died", "x"))
    half = (np.where(seen, data.pfs, end) - low)[:, None] / 2
    u = low[:, None] + half * (nodes + 1)

    def loss(theta):
        onset, (death, rate, shape) = np.exp(theta[0] + theta[4] * x), np.exp(theta[1:4])
        wait = np.maximum(end[:, None] - u, 1e-12)
        after = np.exp(-rate * wait**shape) * (rate * shape * wait ** (shape - 1)) ** died[:, None]
        through = (onset[:, None] * np.exp(-(onset + death)[:, None] * u) * after * half) @ weights
        return -np.log(through + ~seen * np.exp(-(onset + death) * end) * death**died).sum()

    best = minimize(loss, [-1, -2, -2, 0.3, 0]).x
    steps = 1e-3 * np.eye(5)
    curvature = [
        [
            loss(best + a + b) - loss(best + a - b) - loss(best - a + b) + loss(best - a - b)
            for a in steps
        ]
        for b in steps
    ]
    return best, np.linalg.inv(np.array(curvature) / 4e-6)


def test_a_reset_clock_against_the_likelihood(tmp_path):
    data = scanned(500, 1, shape=1.6, effect=0.5)
    best, covariance = by_quadrature(data)
    transitions = [
        {"estimator": "exponential", "formula": "x"},
        "exponential",
        {"estimator": "weibull", "clock": "reset"},
    ]
    fit, errors = ms.fit(endpoints_spec(transitions, AFTER), data), np.sqrt(np.diag(covariance))
    table, last = fit.coefficients(), fit[MOVES[2]].details
    found = [np.log(fit[MOVES[1]].details.rate), np.log(last["shape"]), table.estimate.item()]
    assert (np.abs(found - best[[1, 3, 4]]) < 0.6 * errors[[1, 3, 4]]).all()
    assert table.standard_error.item() == pytest.approx(errors[4], rel=0.12)
    assert last.shape_standard_error / last["shape"] == pytest.approx(errors[3], rel=0.25)
    assert "loglik" not in last
    fit.save(tmp_path / "model", include_data=True)
    assert (
        ms.load(tmp_path / "model")
        .interval("survival", [2])
        .identical(fit.interval("survival", [2]))
    )


@pytest.mark.parametrize(
    "first",
    [
        "nelson_aalen",
        {"estimator": "cox", "formula": "x"},
        {"estimator": "fused_lasso", "formula": "x"},
        {"estimator": "aalen", "formula": "x"},
        {"estimator": "tv_cox", "formula": "x", "options": {"penalty": 0.5}},
        {"estimator": "aft_changepoint", "options": {"resamples": 19, "interval_resamples": 0}},
        {"estimator": "time_lag", "options": {"group": "x", "permutations": 0, "resamples": 0}},
    ],
    ids=lambda first: first if isinstance(first, str) else first["estimator"],
)
def test_every_kind_of_estimator_finds_the_diseases_curve(first):
    fit = ms.fit(endpoints_spec([first, "exponential", "exponential"], AFTER), scanned(400, 2))
    times = np.array([0.75, 1.5, 4])
    # Three standard errors. As recorded, nobody has progressed by the first of these times.
    assert_allclose(fit.survival(times).sel(endpoint="PFS"), np.exp(-0.38 * times), atol=0.075)


def test_one_result_for_one_seed_whatever_the_row_order_and_unit():
    data, spec = scanned(120, 3), endpoints_spec("nelson_aalen", AFTER)
    scaled = data[::-1].assign(**{name: 32 * data[name] for name in ("pfs", "os", "clear")})
    assert_allclose(ms.fit(spec, scaled).survival([64]), ms.fit(spec, data).survival([2]), 1e-9)
    assert (
        not ms.fit(spec | {"seed": 2}, data).survival([2]).equals(ms.fit(spec, data).survival([2]))
    )


def test_a_released_plugin_is_fitted_unchanged_and_gets_intervals():
    class Crude(Estimator):
        name, capabilities = "crude", Capabilities(delayed_entry=True)

        def fit(self, data, options, rng):
            return Estimate(PiecewiseConstant([data.crude_rate]), {"p_value": 0.5})

    data = scanned(150, 4)
    known = ms.fit(endpoints_spec("exponential", AFTER), data).interval("survival", [2])
    with registered(Crude):
        fit = ms.fit(endpoints_spec("crude", AFTER), data)
        found = fit.bootstrap(60).interval("survival", [2])
    assert "p_value" not in fit[MOVES[0]].details
    assert_allclose(found.estimate, known.estimate, atol=0.01)
    assert_allclose(found.standard_error, known.standard_error, rtol=0.3)


def test_a_chain_that_keeps_drifting_is_a_warning():
    class Drifting(Estimator):
        name, capabilities, calls = "drifting", Capabilities(delayed_entry=True), [0]

        def fit(self, data, options, rng):
            self.calls[0] += 1
            return Estimate(PiecewiseConstant([0.002 * self.calls[0]]))

    spec = endpoints_spec([{"hazard": 0.3}, "drifting", {"hazard": 0.3}], AFTER)
    with registered(Drifting), pytest.warns(ms.MsengineWarning, match="had not settled"):
        ms.fit(spec, scanned(300, 5))


def test_a_change_point_that_the_visits_cannot_place_is_a_warning():
    first = {
        "estimator": "aft_changepoint",
        "options": {"change_points": 1, "interval_resamples": 0},
    }
    with pytest.warns(ms.MsengineWarning, match="shorter than the usual"):
        ms.fit(endpoints_spec([first, "exponential", "exponential"], AFTER), scanned(400, 2))


def test_whole_weights_are_copies_with_a_path_each():
    data, transitions = scanned(40, 6), [{"estimator": "cox", "formula": "x"}, *["exponential"] * 2]
    weighted = ms.fit(endpoints_spec(transitions, AFTER | {"weights": "w"}), data.assign(w=8))
    expanded = ms.fit(endpoints_spec(transitions, AFTER), pd.concat([data] * 8))
    for column in ("estimate", "standard_error"):
        assert_allclose(weighted.coefficients()[column], expanded.coefficients()[column])


def test_one_visit_each_still_shows_the_hazards_shape():
    rng = np.random.default_rng(1)
    onset, visit = (rng.exponential(size=800) / 0.005) ** 0.4, rng.uniform(0.2, 14, 800)
    data = pd.DataFrame({"clear": visit * (visit < onset), "found": visit})
    spec = {"data": {"layout": "survival", "time": "found", "after": "clear"}, "states": ["a", "b"]}
    fit = ms.fit(
        spec | {"transitions": {"a -> b": "nelson_aalen"}},
        data.assign(found=data.found.where(visit >= onset)),
    )
    band = fit.interval("survival", times := np.array([2, 4, 12])).squeeze()
    assert (np.abs(band.estimate - np.exp(-0.005 * times**2.5)) < 3 * band.standard_error).all()
    assert (band.standard_error < 0.04).all()


def test_a_rare_move_keeps_its_events_and_its_term():
    data, effects = (
        scanned(250, 7),
        [{"formula": "x", "estimator": n} for n in ("exponential", "cox")],
    )
    data["clear"] = data.clear.mask(data.pfs == data.os, data.clear // 3 * 3)
    known, found = (ms.fit(endpoints_spec([each] * 3, AFTER), data) for each in effects)
    assert found[MOVES[1]].events == pytest.approx(known[MOVES[1]].events, rel=0.3)
    wanted, table = known.coefficients(), found.coefficients()
    assert (np.abs(table.estimate - wanted.estimate) < 0.7 * wanted.standard_error).all()
    covariance = found.covariance()
    assert list(covariance.index) == [(move, "x") for move in MOVES]
    assert_allclose(np.diag(covariance) ** 0.5, table.standard_error)
    assert np.isnan(covariance.iloc[0, 1])


def test_copies_in_a_cluster_add_no_precision():
    data = scanned(60, 8).assign(family=range(60))
    transitions = [{"estimator": "cox", "formula": "x"}, {"hazard": 0.08}, {"hazard": 1 / 3}]
    alone = ms.fit(endpoints_spec(transitions, AFTER), data).coefficients()
    spec = endpoints_spec(transitions, AFTER | {"cluster": "family"}, intervals=False)
    fit = ms.fit(spec, pd.concat([data] * 4))
    assert fit.coefficients().standard_error.isna().all()
    errors = fit.bootstrap(30).coefficients().standard_error
    assert_allclose(errors, alone.standard_error, rtol=0.35)


def test_rows_that_only_one_imputation_has_are_not_reported():
    class Cutting(Estimator):
        name, capabilities = "cutting", Capabilities(delayed_entry=True)

        def fit(self, data, options, rng):
            table = Coefficients(["all", f"up to {rng.random()}"], np.array([data.crude_rate, 1]))
            return Estimate(PiecewiseConstant([data.crude_rate]), coefficients=[table])

    with registered(Cutting):
        spec = endpoints_spec(["cutting", {"hazard": 0.08}, {"hazard": 1 / 3}], AFTER)
        fit = ms.fit(spec, scanned(60, 9))
    (row,) = fit.coefficients().itertuples()
    assert (row.term, row.estimate) == ("all", pytest.approx(fit[MOVES[0]].hazard.rates[0]))


def test_the_scan_before_a_censoring_scan_is_a_warning():
    data, spec = scanned(200, 10), endpoints_spec("exponential", AFTER)
    assert not [note for note in ms.fit(spec, data).notes if note.rule == "after_before_censoring"]
    with pytest.warns(ms.MsengineWarning, match="itself a clear scan"):
        ms.fit(spec, data.assign(clear=data.clear.where(data.pfs_event == 1, 0.8 * data.clear)))
