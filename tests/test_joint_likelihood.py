"""Parametric hazards on visits, against likelihoods written out with scipy."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import msengine as ms
from msengine.estimate._visit_likelihood import VisitLikelihood
from msengine.model._fitted import results_of
from support import MOVES, STATES, each

pytestmark = pytest.mark.filterwarnings("ignore::msengine.MsengineWarning")

DOUBTS = {"boundary", "weakly_identified", "not_converged", "inaccurate"}
PANEL = {"layout": "panel", "id": "id", "time": "time", "state": "state", "exact": ["dead"]}
SCANS = {
    "layout": "wide",
    "columns": {
        "progressed": {"time": "found", "event": "progressed", "after": "clear"},
        "dead": {"time": "end", "event": "died"},
    },
}


@cache
def scans(shape=1.0, size=250):
    """Markov illness-death with Weibull hazards, and scans about every 2 months."""
    rng = np.random.default_rng(3)
    x = rng.integers(2, size=size)
    waits = rng.exponential(size=(3, size)) * 6**shape / np.exp(np.outer([0.5, 0, 0.2], x))
    ill, dead = waits[0] ** (1 / shape), (3 * waits[1]) ** (1 / shape)
    dead = np.where(ill < dead, (waits[0] + waits[2]) ** (1 / shape), dead)
    end = np.minimum(dead, 14)
    times = np.c_[np.zeros(size), rng.uniform(1.5, 2.5, (size, 9)).cumsum(axis=1)]
    clear = np.where(times < np.minimum(ill, end)[:, None], times, 0).max(axis=1)
    found = np.where(times > ill[:, None], times, np.inf).min(axis=1)
    columns = {"x": x, "clear": clear, "found": np.where(found < end, found, clear), "end": end}
    return pd.DataFrame(columns | {"progressed": 1 * (found < end), "died": 1 * (dead < 14)})


def scan_spec(transition, data=None, **keys):
    spec = {"data": SCANS | (data or {}), "states": STATES, "transitions": each(transition)}
    return spec | keys


def by_quadrature(hazards, table):
    """Each subject's integral over the time of progression, in a root of it that tames time 0."""
    x, end = table[["x"]].to_numpy(float), table[["end"]].to_numpy()
    low, died = table[["clear"]].to_numpy(), table[["died"]].to_numpy()
    high = np.where(table[["progressed"]], table[["found"]], end)
    nodes, weights = np.polynomial.legendre.leggauss(150)
    u = low + (high - low) * ((nodes + 1) / 2) ** 6
    du = (high - low) * 3 * ((nodes + 1) / 2) ** 5 * weights
    a, b, c = hazards

    def stable(t):
        return np.exp(-a.cumulative(t, x) - b.cumulative(t, x))

    later = np.exp(c.cumulative(u, x) - c.cumulative(end, x)) * c.rate(end, x) ** died
    through = (stable(u) * a.rate(u, x) * later * du).sum(axis=1)
    direct = (stable(end) * b.rate(end, x) ** died)[:, 0]
    return np.log(through + direct * (1 - table["progressed"].to_numpy()))


def fitted_hazards(fit):
    return [transition.hazard for transition in results_of(fit).first.transitions]


@pytest.mark.parametrize(
    ("estimator", "shape"),
    [
        ("weibull", 0.5),
        ("weibull", 2.0),
        ("gompertz", 1.5),
        ("loglogistic", 0.7),
        ("lognormal", 1.0),
        ("spline", 1.3),
    ],
)
def test_smooth_hazards_against_quadrature(estimator, shape):
    options = {"knots": 1} if estimator == "spline" else {}
    transition = {"estimator": estimator, "formula": "x", "options": options}
    fit, table = ms.fit(scan_spec(transition), scans(shape)), scans(shape)
    best = by_quadrature(fitted_hazards(fit), table).sum()
    assert fit[MOVES[0]].details["loglik"] == pytest.approx(best, abs=1e-3)
    assert not {"not_converged", "inaccurate"} & {note.rule for note in fit.notes}
    # Joint draws around a maximum all fall below it, typically by half a chi-square.
    columns = [
        fitted.uncertainty.draw(60, np.random.default_rng(1))
        for fitted in results_of(fit).first.transitions
    ]
    falls = [best - by_quadrature(drawn, table).sum() for drawn in zip(*columns, strict=True)]
    assert min(falls) > 0
    assert np.median(falls) < fit[MOVES[0]].details["parameters"]


@cache
def panel():
    """Moves both ways, a covariate that changes, late first visits and a label for two states."""
    rng, rows = np.random.default_rng(5), []
    for subject in range(70):
        time, state = rng.uniform(0, 1), subject % 2
        for visit in range(6):
            z, label = rng.normal(), "alive" if visit and rng.random() < 0.15 else STATES[state]
            rows.append((subject, time, label, z, subject // 2, 1 + subject % 3))
            stop, q = time + rng.uniform(0.5, 1.5), generator([0.5, 0.1, 0.3, 0.4, 0.3], z)
            while state < 2 and (time := time + rng.exponential(-1 / q[state, state])) < stop:
                state = rng.choice(3, p=q[state].clip(0) / -q[state, state])
            if state == 2:
                rows.append((subject, time, "dead", *rows[-1][3:]))
                break
            time = stop
    return pd.DataFrame(rows, columns=["id", "time", "state", "z", "site", "copies"])


def generator(theta, z):
    q = np.zeros((*np.shape(z), 3, 3))
    q[..., [0, 0, 1, 1], [1, 2, 2, 0]] = theta[:4]
    q[..., 0, 1] *= np.exp(theta[4] * z)
    return q - np.eye(3) * q.sum(axis=-1, keepdims=True)


def panel_spec(**data):
    transitions = each([{"estimator": "exponential", "formula": "z"}, *["exponential"] * 2])
    transitions["progressed -> stable"] = "exponential"
    data = PANEL | {"labels": {"alive": STATES[:2]}} | data
    return {"data": data, "states": STATES, "transitions": transitions}


def by_matrix_exponential(theta):
    table, found = panel(), np.zeros(70)
    rows, q = list(table.itertuples()), generator(theta, table["z"].to_numpy())
    steps = expm(q[:-1] * np.diff(table["time"]).clip(0)[:, None, None])
    meaning = dict(zip(STATES, np.eye(3), strict=True), alive=np.array([1, 1, 0]))
    for at, row in enumerate(rows):
        seen = meaning[row.state]
        if at == 0 or rows[at - 1].id != row.id:
            now = seen
            continue
        now = now @ steps[at - 1]
        now = seen * (now @ q[at - 1] if row.state == "dead" else now)
        found[row.id] = np.log(now.sum())
    return found


def derivative(function, theta):
    return np.array([function(theta + h) - function(theta - h) for h in 1e-4 * np.eye(5)]) / 2e-4


@pytest.mark.parametrize("keys", [{}, {"weights": "copies"}, {"cluster": "site"}])
def test_constant_rates_against_the_matrix_exponential(keys):
    fit = ms.fit(panel_spec(**keys), panel())
    rates = [float(fit[name].details["rate"]) for name in fit.transitions]
    theta = np.r_[rates, fit.coefficients()["estimate"]]
    weights = 1.0 + np.arange(70) % 3 * ("weights" in keys)
    loglik = weights @ by_matrix_exponential(theta)
    assert fit[MOVES[1]].details["loglik"] == pytest.approx(loglik, abs=1e-7)
    assert fit[MOVES[1]].details["aic"] == pytest.approx(10 - 2 * loglik)
    scores = derivative(by_matrix_exponential, theta)
    assert scores @ weights == pytest.approx(np.zeros(5), abs=2e-3)
    hessian = derivative(lambda t: derivative(by_matrix_exponential, t) @ weights, theta)
    wanted = np.linalg.inv(-hessian)
    if "cluster" in keys:
        by_site = scores.reshape(5, -1, 2).sum(axis=2)
        wanted = wanted @ by_site @ by_site.T @ wanted
    order = [*((name, "rate") for name in fit.transitions), (MOVES[0], "z")]
    assert fit.covariance().loc[order, order].to_numpy() == pytest.approx(wanted, 2e-3, 1e-6)


def test_the_information_of_a_coarser_mesh_gives_the_same_errors(monkeypatch):
    def errors():
        return np.sqrt(np.diag(ms.fit(scan_spec("weibull"), scans(0.5)).covariance()))

    wanted, probes, probe = errors(), [], VisitLikelihood._bends_as

    def recorded(*arguments):
        probes.append(probe(*arguments))
        return probes[-1]

    monkeypatch.setattr("msengine.estimate._visit_likelihood._MANY_STEPS", 0)
    monkeypatch.setattr(VisitLikelihood, "_bends_as", recorded)
    assert errors() == pytest.approx(wanted, rel=1e-3)
    assert probes == [True]


def test_a_spline_that_would_fall_is_held_at_its_bound():
    table = scans()[(scans()["progressed"] == 0) | ~scans()["found"].between(3.5, 11)]
    spline = {"estimator": "spline", "options": {"knots": [3, 7]}}
    fit = ms.fit(scan_spec([spline, "exponential", "exponential"]), table)
    assert not DOUBTS & {note.rule for note in fit.notes}
    assert any("held back" in note.text for note in fit.notes)
    wanted = by_quadrature(fitted_hazards(fit), table).sum()
    assert fit[MOVES[0]].details["loglik"] == pytest.approx(wanted, abs=1e-3)


def test_sampling_weights_have_no_unit():
    fits = [
        ms.fit(panel_spec(weights="copies"), panel().assign(copies=panel()["copies"] * unit))
        for unit in (0.0013, 700.7)
    ]
    pd.testing.assert_frame_equal(fits[0].covariance(), fits[1].covariance(), rtol=1e-3)


def test_draws_are_joint_and_survive_saving(tmp_path):
    ms.fit(scan_spec("weibull"), scans(size=1000)).save(tmp_path / "fit.msm")
    fit = ms.load(tmp_path / "fit.msm")
    shapes = [
        [hazard.shape for hazard in fitted.uncertainty.draw(3000, np.random.default_rng(1))]
        for fitted in results_of(fit).first.transitions
    ]
    order = [(move, "shape") for move in MOVES]
    wanted = fit.covariance().loc[order, order].to_numpy()
    errors = np.sqrt(np.diag(wanted))
    assert np.std(shapes, axis=1) == pytest.approx(errors, rel=0.06)
    assert np.corrcoef(shapes) == pytest.approx(wanted / np.outer(errors, errors), abs=0.06)


def test_typed_hazards_and_harmless_reset_clocks_keep_the_likelihood():
    transitions = [
        {"estimator": "weibull", "clock": "reset"},
        {"hazard": {"rate": 0.05}},
        {"estimator": "exponential", "clock": "reset"},
    ]
    fit = ms.fit(scan_spec(transitions), scans())
    assert fit[MOVES[0]].details["parameters"] == 3
    wanted = by_quadrature(fitted_hazards(fit), scans()).sum()
    assert fit[MOVES[0]].details["loglik"] == pytest.approx(wanted, abs=1e-3)


def test_what_cannot_be_estimated_is_named_and_held_fixed():
    table = scans().assign(twice=2 * scans()["x"])
    table = table[(table["died"] == 0) | (table["progressed"] == 1)]
    transitions = [{"estimator": "exponential", "formula": "x + twice"}, "weibull", "exponential"]
    fit = ms.fit(scan_spec(transitions), table)
    (note,) = [note for note in fit.notes if note.rule in DOUBTS]
    for named in (f"'{MOVES[0]}: x'", f"'{MOVES[0]}: twice'", MOVES[1]):
        assert named in note.text
    assert MOVES[2] not in note.text
    assert fit.coefficients()["standard_error"].isna().all()
    drawn = results_of(fit).first.transitions[1].uncertainty.draw(200, np.random.default_rng(1))
    assert max(h.cumulative(np.array([[14.0]]), np.empty((1, 0))).item() for h in drawn) < 1e-4


def test_compare_ranks_whole_models():
    table = ms.compare(scan_spec("cox"), scans(2.0), ["exponential", "weibull", "nelson_aalen"])
    assert table["estimator"].tolist() == ["weibull", "exponential", "nelson_aalen"]
    wanted = by_quadrature(fitted_hazards(ms.fit(scan_spec("weibull"), scans(2.0))), scans(2.0))
    assert table["aic"][0] == pytest.approx(12 - 2 * wanted.sum(), abs=2e-3)
    assert "parametric" in table["problem"][2]


def test_a_weibull_hazard_on_a_reset_clock_is_not_markov():
    spec = scan_spec({"estimator": "weibull", "clock": "reset"})
    table = ms.compare(spec, scans(), ["exponential", "weibull"]).set_index("estimator")
    assert table["aic"].isna().to_dict() == {"exponential": False, "weibull": True}
