"""No fit ends below a model that it nests, or below what another optimiser finds."""

import runpy

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize, minimize_scalar
from scipy.stats import norm

import msengine as ms
from support import ROOT, survival_spec

STRAIGHT = {"hazard": "weibull", "odds": "loglogistic", "normal": "lognormal"}
# The log survival and log density at a value of the spline.
LAWS = {
    "hazard": lambda eta: (-np.exp(eta), eta - np.exp(eta)),
    "odds": lambda eta: (-np.logaddexp(0, eta), eta - 2 * np.logaddexp(0, eta)),
    "normal": lambda eta: (norm.logsf(eta), norm.logpdf(eta)),
}


def cohort(seed):
    """Everyone enters late. The seeds vary the size and cross ties with weights."""
    rng, size = np.random.default_rng(seed), (600, 80, 200)[seed % 3]
    x, entry = rng.normal(size=3 * size), rng.exponential(1, 3 * size)
    time = 2 * (rng.exponential(size=x.size) / np.exp(0.5 * x)) ** (1 / rng.uniform(1, 2.5))
    end = entry + rng.exponential(4, x.size)
    data = pd.DataFrame({"entry": entry, "time": np.minimum(time, end), "event": time <= end})
    data = data.assign(x=x, w=rng.uniform(0.3, 3, x.size) if seed % 4 > 1 else 1.0)
    data = data[time > entry][:size]
    if seed % 2:
        data = data.assign(entry=np.ceil(data.entry * 20) / 20, time=np.ceil(data.time * 20) / 20)
    return data[data.entry < data.time]


def fit(data, estimator, formula=None, **options):
    keys = {"entry": "entry"} | ({"weights": "w"} if "w" in data else {})
    transition = {"estimator": estimator, "formula": formula, "options": options}
    return ms.fit(survival_spec(transition, keys), data)


def details(*arguments, **options):
    return fit(*arguments, **options)["alive -> dead"].details


def loglik(*arguments, **options):
    return details(*arguments, **options)["loglik"].item()


def assert_ascending(*logliks):
    assert (np.diff(logliks, axis=0) > -1e-3).all(), logliks


def by_slsqp(data, scale, knots):
    """Royston and Parmar's likelihood as they write it, over the splines that rise."""

    def basis(u):
        cubes, share = np.maximum(u[:, None] - knots, 0) ** 3, (knots[-1] - knots) / np.ptp(knots)
        curved = cubes - share * cubes[:, :1] - (1 - share) * cubes[:, -1:]
        return np.c_[np.ones(u.size), u, curved[:, 1:-1] / np.ptp(knots) ** 2]

    def slope(u):
        return (basis(u + 1e-5) - basis(u - 1e-5)) / 2e-5

    entry, time, x, w = data[["entry", "time", "x", "w"]].to_numpy().T
    event = data["event"].to_numpy()
    at_entry, at_exit = np.c_[basis(np.log(entry)), x], np.c_[basis(np.log(time)), x]
    rise, on_grid = slope(np.log(time[event])), slope(np.linspace(knots[0], knots[-1], 200))

    def loss(p):
        terms, density = LAWS[scale](at_exit @ p)
        terms[event] = density[event] + np.log(np.maximum(rise @ p[:-1], 1e-9) / time[event])
        return -np.average(terms - LAWS[scale](at_entry @ p)[0], weights=w)

    rising = {"type": "ineq", "fun": lambda p: on_grid @ p[:-1] - 1e-3}
    starts = [np.r_[line, np.zeros(knots.size - 1)] for line in ((-1, 1.5), (-3, 3), (0, 0.5))]
    with np.errstate(all="ignore"):
        fits = [minimize(loss, p, method="SLSQP", constraints=rising, tol=1e-13) for p in starts]
    return -w.sum() * min(found.fun for found in fits if found.success)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("scale", STRAIGHT)
def test_splines(scale, seed):
    data = cohort(seed)
    table = [
        [loglik(data, STRAIGHT[scale], formula)]
        + [loglik(data, "spline", formula, scale=scale, knots=knots) for knots in (1, 3)]
        for formula in (None, "x")
    ]
    assert_ascending(*table)
    assert_ascending(*np.transpose(table))
    found = details(data, "spline", "x", scale=scale)
    expected = by_slsqp(data, scale, np.log(found["knots"].to_numpy()))
    assert found["loglik"] == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize("seed", range(4))
def test_a_chosen_knot_never_lowers_the_likelihood(seed):
    data = cohort(seed)
    assert_ascending(*(loglik(data, "spline", knots=[1.2, 2, 1.5][:count]) for count in range(4)))


@pytest.mark.parametrize("seed", range(4))
def test_models_that_nest_a_constant_hazard(seed):
    data = cohort(seed)
    constant = [loglik(data, "exponential", formula) for formula in (None, "x")]
    for estimator, options in (("weibull", {}), ("gompertz", {}), ("piecewise", {"cuts": [1, 2]})):
        both = [loglik(data, estimator, formula, **options) for formula in (None, "x")]
        assert_ascending(constant, both)
        assert_ascending(*both)


@pytest.mark.parametrize("seed", [1, 2])
def test_change_points(seed):
    data = cohort(seed).drop(columns="w")
    table = [
        [loglik(data, "weibull", formula)]
        + [
            loglik(data, "aft_changepoint", formula, change_points=count, interval_resamples=0)
            for count in range(3)
        ]
        for formula in (None, "x")
    ]
    assert_ascending(*table)
    assert_ascending(*np.transpose(table))


def power_law(shape, seed):
    """The hazard t^(shape - 1) after entry, which is a Weibull only for a positive shape."""
    rng = np.random.default_rng(seed)
    entry = rng.uniform(1, 3, 2000)
    time = np.maximum(entry**shape + shape * rng.exponential(size=2000), 1e-9) ** (1 / shape)
    columns = {"entry": entry, "time": np.minimum(time, 30), "event": time < 30}
    return pd.DataFrame(columns).assign(x=rng.normal(size=2000))


@pytest.mark.parametrize("estimator", ["weibull", "aft_changepoint"])
def test_a_small_shape_is_found(estimator):
    data = power_law(0.1, 1)
    events, log_times = data.event.sum(), np.log(data.time[data.event]).sum()

    def loss(shape):
        exposure = (data.time**shape - data.entry**shape).sum() / shape
        return events * np.log(exposure) - shape * log_times

    options = {} if estimator == "weibull" else {"change_points": 0, "interval_resamples": 0}
    expected = minimize_scalar(loss, bounds=(-1, 2), options={"xatol": 1e-8}).x
    assert details(data, estimator, **options)["shape"] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("formula", [None, "x"])
@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        ("weibull", "Weibull shape runs to 0"),
        ("aft_changepoint", "Weibull shape runs to 0"),
        ("loglogistic", "scale runs to 0"),
        ("lognormal", "sdlog runs to infinity"),
        ("spline", "level runs off"),
    ],
)
def test_a_hazard_that_falls_too_fast_is_named(estimator, message, formula):
    with pytest.raises(ms.FitError, match=message):
        fit(power_law(-0.5, 2), estimator, formula)


@pytest.mark.parametrize("formula", [None, "x"])
@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        ("weibull", "shape runs to infinity"),
        ("aft_changepoint", "shape runs to infinity"),
        ("gompertz", "shape runs to infinity"),
        ("loglogistic", "shape runs to infinity"),
        ("lognormal", "sdlog runs to 0"),
    ],
)
def test_events_all_at_the_last_time_are_named(estimator, message, formula):
    time = np.minimum(np.arange(1.0, 31), 20)
    data = pd.DataFrame({"entry": 0, "time": time, "event": time == 20, "x": np.arange(30) % 3})
    with pytest.raises(ms.FitError, match=message):
        fit(data, estimator, formula)


@pytest.mark.parametrize("seed", range(4))
def test_the_cure_example_against_a_grid(seed):
    plugin = runpy.run_path(str(ROOT / "examples" / "msengine-cure" / "msengine_cure.py"))
    data = cohort(seed) if seed % 2 else power_law(-0.3, seed)[:200].assign(w=1.0)
    entry, time, w = data[["entry", "time", "w"]].to_numpy().T
    event, ids, zeros = data["event"].to_numpy(), np.arange(w.size), np.zeros(w.size, int)
    rows = ms.plugin.TransitionData(
        ("move",), entry, time, event, np.empty((w.size, 0)), (), w, ids, ids, zeros, zeros, ()
    )
    found = plugin["Cure"]().fit(rows, plugin["CureOptions"](), None).details["loglik"]
    cured = np.linspace(0, 0.95, 40)[:, None, None]
    speed = rows.crude_rate * np.geomspace(1, 30, 40)[:, None]
    at_entry, at_exit = (np.log(cured + (1 - cured) * np.exp(-speed * t)) for t in (entry, time))
    grid = (np.where(event, np.log((1 - cured) * speed) - speed * time, at_exit) - at_entry) @ w
    assert_ascending(grid.max(), found)
