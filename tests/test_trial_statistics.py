"""Tests and boundaries on given data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.integrate import quad

from msengine.numerics._ordering import order_statistics
from msengine.numerics._random import exponentials, uniforms
from msengine.plugin._registry import registry
from msengine.spec._spending import Spending
from msengine.trial.analysis._boundaries import alpha_spent, correlations, critical_values
from msengine.trial.analysis._hazard_ratio import estimate_hazard_ratio
from msengine.trial.analysis._normal_maximum import adjusted_z
from msengine.trial.analysis._packed import ABSENT, _tabulate, sort_rows
from support import REFERENCE, from_r, shared

TRIAL = pd.read_csv(REFERENCE / "trial.csv")


def tables(frame, stratified=False):
    """Three trials: the middle one with the arms swapped."""

    def keys(rows):
        bits = (
            rows["time"].to_numpy(float).view(np.int64) & ~3 | (1 - rows["event"].to_numpy()) << 1
        )
        return np.array(
            [bits | arm for arm in (rows["treated"], 1 - rows["treated"], rows["treated"])]
        )

    return _tabulate(
        [keys(rows) for _, rows in frame.groupby("stratum")] if stratified else [keys(frame)]
    )


def bounds(spent, information):
    return critical_values(spent[None], correlations(information[None]))[0][0]


def statistic(name, frame=TRIAL, **options):
    test = registry().find("trial_test", name)
    options = test.Options(**options)
    return test.statistic(tables(frame, test.is_stratified(options)), options)[0]


@pytest.mark.parametrize(
    ("case", "name", "options"),
    [
        ("logrank", "logrank", {}),
        ("stratified", "logrank", {"stratified": True}),
        ("peto", "fleming_harrington", {"rho": 1, "gamma": 0}),
        ("stratified_peto", "fleming_harrington", {"rho": 1, "gamma": 0, "stratified": True}),
        ("rmst", "rmst", {"time": 12}),
        ("milestone", "milestone", {"time": 9}),
    ],
)
def test_tied_data_against_r(case, name, options):
    assert_allclose(
        statistic(name, **options), from_r("trials")[case] * np.array([1, -1, 1]), rtol=1e-9
    )


@pytest.mark.parametrize(
    ("case", "stratified"), [("hazard_ratio", False), ("stratified_hazard_ratio", True)]
)
def test_the_hazard_ratio_against_r(case, stratified):
    assert_allclose(
        estimate_hazard_ratio(tables(TRIAL, stratified)),
        from_r("trials")[case] ** np.array([1, -1, 1]),
        rtol=1e-8,
    )


def test_late_weights_on_paper():
    # Weights 0, 1/4, 1/2; expected less observed 1/2, -1/3, 1/2; variances 1/4, 2/9, 1/4.
    frame = pd.DataFrame({"time": [1, 2, 3, 4], "event": [1, 1, 1, 0], "treated": [0, 1, 0, 1]})
    gains, weights = np.array([1 / 2, -1 / 3, 1 / 2]), np.array([[1, 1, 1], [0, 1 / 4, 1 / 2]])
    covariance = weights * [1 / 4, 2 / 9, 1 / 4] @ weights.T
    errors = np.sqrt(np.diag(covariance))
    z, rho = weights @ gains / errors, covariance[0, 1] / errors.prod()
    assert statistic("fleming_harrington", frame)[0] == pytest.approx(z[1])
    below = quad(
        lambda u: stats.norm.pdf(u) * stats.norm.cdf((z.max() - rho * u) / np.sqrt(1 - rho**2)),
        -9,
        z.max(),
    )[0]
    assert statistic("maxcombo", frame, weights=[(0, 0), (0, 1)])[0] == pytest.approx(
        stats.norm.ppf(below), abs=1e-4
    )


@pytest.mark.parametrize(("size", "tolerance"), [(2, 2e-4), (3, 2e-4), (5, 5e-3)])
@pytest.mark.parametrize("largest", [-1, 0, 1, 2.3, 3.5])
def test_the_maximum_of_equally_correlated_normals(size, tolerance, largest):
    correlation = np.full((1, size, size), 0.8) + 0.2 * np.eye(size)
    below = quad(
        lambda u: stats.norm.pdf(u) * stats.norm.cdf((largest - 0.8**0.5 * u) / 0.2**0.5) ** size,
        -9,
        9,
    )[0]
    allowed = 5e-3 if largest == 0 else tolerance  # at 0 the integrand is a step
    assert adjusted_z(np.array([float(largest)]), correlation)[0] == pytest.approx(
        stats.norm.ppf(below), abs=allowed
    )


def test_no_statistic_beyond_follow_up_or_without_events():
    assert np.isnan(statistic("rmst", time=99)).all()
    for name in ("logrank", "maxcombo"):
        assert np.isnan(statistic(name, TRIAL.assign(event=0))).all()


@pytest.mark.parametrize("function", ["obrien_fleming", "pocock", "hwang_shih_decani"])
def test_boundaries_against_rpact(function):
    known, spending = (
        from_r("trials"),
        Spending(function=function, gamma=-2 if function[0] == "h" else None),
    )
    fractions = np.array(known["fractions"])
    assert_allclose(
        bounds(alpha_spent(spending, 0.02, fractions), fractions),
        known["boundaries"][function],
        atol=1e-5,
    )


def test_the_shared_boundaries():
    known = shared("reference/boundaries.json")
    fractions = np.array(known["information"])
    spent = alpha_spent(Spending(function="obrien_fleming"), known["one_sided_alpha"], fractions)
    assert_allclose(bounds(spent, fractions), known["critical_z"], atol=1e-4, rtol=0)


@pytest.mark.parametrize("kind", ["even", "skewed", "tied", "zeros"])
def test_sorting_and_selecting_equal_numpy(kind):
    rng = np.random.default_rng(1)
    values = rng.exponential(size=(30, 300)) ** (9 if kind == "skewed" else 1)
    values = {"tied": values.round(1), "zeros": 0 * values}.get(kind, values)
    values[rng.random(values.shape) < np.linspace(0, 1, 30)[:, None]] = np.inf
    assert_array_equal(
        order_statistics(values, np.array([1, 77, 300])), np.sort(values)[:, [0, 76, 299]]
    )
    keys = np.where(np.isinf(values), ABSENT, values.view(np.int64))
    expected = np.sort(keys)
    sort_rows(keys)
    assert_array_equal(keys, expected)


def test_selection_from_rows_that_are_alike():
    values = np.random.default_rng(1).exponential(size=(300, 200)).round(2)
    ranks = np.array([1, 2, 100, 199])
    assert_array_equal(order_statistics(values, ranks), np.sort(values)[:, ranks - 1])


def test_bulk_random_numbers():
    u, e = (
        uniforms(np.random.default_rng(1), 1_000_000),
        exponentials(np.random.default_rng(1), 1_000_000, 2),
    )
    assert_allclose(e, -np.log(u) / 2, rtol=2e-15)
    assert stats.kstest(u, "uniform").pvalue > 0.001
    for lag in (1, 2, 512):
        pairs = np.histogram2d(u[:-lag], u[lag:], 30)[0]
        assert stats.chi2_contingency(pairs).pvalue > 0.001
