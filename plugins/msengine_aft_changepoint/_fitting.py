"""The fits that are reported: each count of change points, never below a model that it nests."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from msengine.numerics import maximise
from msengine.plugin import FitError, Floats, Integers
from msengine_aft_changepoint._likelihood import LEAST_SHAPE
from msengine_aft_changepoint._problem import Problem
from msengine_aft_changepoint._search import Solution, add_one, fit_at, search_widely
from msengine_aft_changepoint._time_zero import TimeZero

_GREATEST_SHAPE = 25.0  # times the spread of the log times


class Fitted(NamedTuple):
    solution: Solution
    covariance: Floats


class NestedFits:
    """The search is not exhaustive, so the fits with one change point fewer and without effects
    are starting points too. Events at time 0 count in the last steps, and not in the search.
    """

    def __init__(
        self,
        problem: Problem,
        terms: Sequence[str],
        shape: float,
        time_zero: TimeZero | None = None,
    ) -> None:
        self._problem, self._terms, self._time_zero = problem, terms, time_zero
        self._fits = [self._finish(np.empty(0, np.int64), np.r_[shape, np.zeros(len(terms))])]
        self._without_effects = None
        if terms:
            sample = replace(problem.sample, z=problem.sample.z[:, :0])
            with suppress(FitError):
                self._without_effects = NestedFits(Problem(sample, problem.rules), (), shape)

    def best(self, count: int) -> Fitted:
        if count >= len(self._fits):
            path = self._problem.path(self._fits[0].solution.theta, count)
            for more in range(len(self._fits), count + 1):
                if not (starts := self._starts(more, path[: more + 1][-1])):
                    raise FitError(
                        f"there is no room for {count} change points with "
                        f"{self._problem.rules.least_events} events in each segment. "
                        "Lower `change_points` or `min_events`."
                    )
                fits = [self._finish(cuts, theta) for cuts, theta in starts]
                self._fits.append(max(fits, key=lambda fit: fit.solution.loglik))
        return self._fits[count]

    def _starts(self, count: int, stepwise: Solution) -> list[tuple[Integers, Floats]]:
        ends, rules, fewer = self._problem.ends, self._problem.rules, self._fits[-1].solution
        found = [search_widely(ends, count, stepwise, rules), add_one(ends, fewer, rules)]
        if self._time_zero:
            # The search's own effects ignore time 0, and may even be infinite without it.
            held = replace(rules, first_free=fewer.theta.size)
            found = [s and replace(s, theta=np.r_[s.theta[0], fewer.theta[1:]]) for s in found]
            found += [add_one(ends, fewer, held), search_widely(ends, count, fewer, held)]
        starts = [(solution.cuts, solution.theta) for solution in found if solution]
        if self._without_effects:
            with suppress(FitError):
                plain = self._without_effects.best(count).solution
                starts.append((plain.cuts, np.pad(plain.theta, (0, len(self._terms)))))
        return starts

    def _finish(self, cuts: Integers, theta: Floats) -> Fitted:
        """The last steps, by the engine's maximiser, which names a term that cannot be estimated."""
        problem, free = self._problem, self._problem.rules.first_free

        def objective(point: Floats) -> tuple[float, Floats, Floats]:
            whole = np.r_[theta[:free], point]
            loglik, gradient, information, _ = problem.derivatives(cuts, whole)
            if self._time_zero and np.isfinite(loglik):
                gain, slope, curvature = self._time_zero.gain(whole[1:])
                loglik += gain
                gradient[1:] += slope
                information[1:, 1:] += curvature
            loglik = loglik if whole[0] >= LEAST_SHAPE else -np.inf
            return loglik, gradient[free:], information[free:, free:]

        names, events = ["the shape", *self._terms][free:], problem.ends.events_so_far[-1]
        try:
            best = maximise(objective, theta[free:], names, events)
        except FitError:
            if not free:
                self._refuse_runaway_shape(fit_at(problem.ends, cuts, theta, problem.rules))
            raise
        solution = Solution(cuts, np.r_[theta[:free], best.estimate], best.loglik)
        return Fitted(solution, np.pad(best.covariance, (free, 0)))

    def _refuse_runaway_shape(self, reached: Solution) -> None:
        shape, spread = reached.theta[0], np.log(self._problem.sample.stop).std()
        if shape < LEAST_SHAPE:
            raise FitError(
                "the Weibull shape runs to 0: after the delayed entries the hazard falls about as "
                "1 / time or faster, which this model can only approach. Fix `shape`, such as at 1."
            ) from None
        if shape * spread > _GREATEST_SHAPE or spread < 1e-9:
            raise FitError(
                "the Weibull shape runs to infinity: the event times are tied, or the covariates "
                "fix them. Fix `shape`, such as at 1, or use fewer terms."
            ) from None
