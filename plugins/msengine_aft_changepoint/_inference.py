"""How many change points there are, and how well they are known: by parametric bootstrap."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from msengine.numerics import run_blocks
from msengine.plugin import Floats
from msengine_aft_changepoint._problem import Problem
from msengine_aft_changepoint._resampling import Generator, Rounding, make_generator
from msengine_aft_changepoint._search import Rules, Solution

_BLOCK = 20
_FIRST_ROUND, _CLEAR_ACCEPTANCE = 60, 15


@dataclass(frozen=True)
class Test:
    """Of so many change points against one more."""

    statistic: float
    level: float
    p_value: float
    resamples: int

    @property
    def rejects(self) -> bool:
        return self.p_value <= self.level


def generator_for(problem: Problem, solution: Solution, ways: Sequence[Rounding]) -> Generator:
    baseline, free = problem.baseline(solution), problem.rules.first_free == 0
    return make_generator(problem.sample, baseline, solution.theta[1:], ways, free)


def sequential_tests(
    problem: Problem,
    theta: Floats,
    ways: Sequence[Rounding],
    alpha: float,
    resamples: int,
    most: int,
    rng: np.random.Generator,
) -> list[Test]:
    """Test m against m + 1 at level alpha / 2^m, until the first acceptance."""
    tests: list[Test] = []
    for count in range(most):
        fits, level = problem.path(theta, count + 1), alpha / 2**count
        if len(fits) < count + 2 or level * (resamples + 1) < 1:
            break
        statistic = 2 * (fits[-1].loglik - fits[-2].loglik)
        task = partial(
            _null_statistics, generator_for(problem, fits[-2], ways), problem.rules, theta, count
        )
        larger = done = 0
        # The rest are not drawn once acceptance is certain (Besag and Clifford, 1991).
        while done < resamples and larger < max(level * (resamples + 1), _CLEAR_ACCEPTANCE):
            more = min(max(_FIRST_ROUND, done), resamples - done)
            larger += int(
                (
                    np.concatenate(run_blocks(task, more, rng, block_size=_BLOCK))
                    >= statistic - 1e-9
                ).sum()
            )
            done += more
        tests.append(Test(statistic, level, (1 + larger) / (1 + done), done))
        if not tests[-1].rejects:
            break
    return tests


def _null_statistics(
    generator: Generator,
    rules: Rules,
    theta: Floats,
    count: int,
    block: range,
    rng: np.random.Generator,
) -> Floats:
    """Each sample goes through the same search as the data did."""
    paths = (Problem(generator.draw(rng), rules).path(theta, count + 1) for _ in block)
    return np.array(
        [2 * (p[-1].loglik - p[-2].loglik) if len(p) == count + 2 else 0.0 for p in paths]
    )


def bootstrap_fits(
    problem: Problem,
    solution: Solution,
    ways: Sequence[Rounding],
    resamples: int,
    rng: np.random.Generator,
) -> Floats:
    """A row per sample that had room for them: change points, scales, then theta."""
    task = partial(_refits, generator_for(problem, solution, ways), problem.rules, solution)
    rows = [row for block in run_blocks(task, resamples, rng, block_size=_BLOCK) for row in block]
    return np.reshape(rows, (-1, 2 * solution.cuts.size + 1 + solution.theta.size))


def _refits(
    generator: Generator, rules: Rules, solution: Solution, block: range, rng: np.random.Generator
) -> list[Floats]:
    rows = []
    for _ in block:
        problem = Problem(generator.draw(rng), rules)
        found = problem.path(solution.theta, solution.cuts.size)[-1]
        if found.cuts.size == solution.cuts.size and np.isfinite(found.loglik):
            rows.append(
                np.r_[
                    problem.times(found.cuts),
                    problem.derivatives(found.cuts, found.theta)[3],
                    found.theta,
                ]
            )
    return rows
