import threading

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from msengine.numerics import RiskSets, lasso_cox_path, run_blocks, total_variation_prox
from msengine.numerics._times import count_up_to


@pytest.mark.parametrize("seed", range(30))
def test_the_total_variation_prox_equals_a_convex_solver(seed):
    rng = np.random.default_rng(seed)
    size = rng.integers(2, 80)
    values = rng.normal(size=size).cumsum() if seed % 2 else rng.poisson(0.7, size) * 1.0
    threshold = (
        rng.exponential(1, size - 1) * (rng.random(size - 1) < 0.9)
        if seed % 3
        else 10 ** rng.uniform(-2, 2)
    )
    a = cp.Variable(size)
    objective = cp.sum_squares(values - a) / 2 + cp.sum(cp.multiply(threshold, cp.abs(cp.diff(a))))
    cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12)
    found = total_variation_prox(values, threshold)
    assert_allclose(found, a.value, atol=1e-5)
    least, a.value = objective.value, found
    assert objective.value <= least + 1e-9


@pytest.mark.parametrize("seed", range(40))
def test_the_anchored_prox_equals_a_convex_solver(seed):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=rng.integers(1, 12))
    weights = rng.exponential(1, values.size) * rng.choice([0, 1, 1, 100], values.size)
    a = cp.Variable(values.size)
    changes = (np.eye(values.size) - np.eye(values.size, k=-1)) @ a
    problem = cp.Problem(cp.Minimize(cp.sum_squares(values - a) / 2 + weights @ cp.abs(changes)))
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12)
    assert_allclose(total_variation_prox(values, weights[1:], weights[0]), a.value, atol=1e-5)


def test_the_prox_at_its_limits():
    values = np.array([3.0, 1, 4, 1, 6])
    assert_allclose(total_variation_prox(values, 0.0), values)
    assert_allclose(total_variation_prox(values, np.inf), 3)
    assert_array_equal(total_variation_prox(values[:1], 1.0), [3])


def test_a_huge_risk_that_leaves_does_not_wipe_out_small_ones():
    sets = RiskSets(np.array([0, 0, 1.5]), np.array([1.0, 3, 2]), np.array([True, True, True]))
    assert_array_equal(sets.at_risk(np.array([1.0, 2, 1e25])), [3, 1e25, 2])


def test_lasso_cox_equals_a_convex_solver():
    rng = np.random.default_rng(1)
    x, stop = rng.normal(size=(30, 45)), rng.integers(2, 15, 30) * 1.0
    start, event = stop * rng.choice([0, 0.5], 30), rng.random(30) < 0.8
    penalties = [0.2, 0.08]
    path = lasso_cox_path(RiskSets(start, stop, event), x, np.ones(30), penalties, 1e-8)
    for penalty, found in zip(penalties, path, strict=True):
        beta = cp.Variable(45)
        loss = sum(
            cp.log_sum_exp(x[(start < stop[i]) & (stop >= stop[i])] @ beta) - x[i] @ beta
            for i in np.flatnonzero(event)
        )
        cp.Problem(cp.Minimize(loss / 30 + penalty * cp.norm1(beta))).solve(cp.CLARABEL)
        assert 0 < np.count_nonzero(found) < 45
        assert_allclose(found, beta.value, atol=2e-4)


def test_blocks_depend_on_the_seed_and_not_on_the_workers():
    def run(seed, workers):
        blocks = run_blocks(
            lambda block, rng: rng.random(len(block)), 25, seed, block_size=4, workers=workers
        )
        return np.concatenate(blocks)

    assert np.unique(run(1, 1)).size == 25
    assert_array_equal(run(1, 1), run(1, 3))
    assert not np.isin(run(1, 1), run(2, 1)).any()


def test_a_failing_block_stops_the_rest():
    started = []

    def task(block, rng):
        started.append(threading.get_ident())
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run_blocks(task, 1000, 1, workers=2)
    assert len(started) <= 4


@pytest.mark.parametrize("spread", [1e-300, 1e-9, 1, 30])
def test_counting_up_to_many_times_equals_a_binary_search(spread):
    rng = np.random.default_rng(1)
    ascending = np.sort(np.exp(spread * rng.normal(size=3000).round(2)))
    times = np.r_[0, np.inf, ascending, np.nextafter(ascending, 0), rng.exponential(size=3000)]
    assert (count_up_to(ascending, times) == np.searchsorted(ascending, times, "right")).all()
