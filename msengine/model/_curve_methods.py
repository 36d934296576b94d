"""The curves that a fit gives."""

from typing import Any, Unpack

import xarray as xr
from numpy.typing import ArrayLike

from msengine.estimate._results import Results
from msengine.model._predictions import as_matrix, from_each_state, predict
from msengine.model._request import Conditions


class CurveMethods:
    """Every curve takes `times`, counted from the origin, and says for whom:

    covariates
        A dict for one profile, or a frame or file for a `profile` dimension. Without it a
        regression model averages the curves of its own subjects.
    population
        A frame or file of subjects at time 0 to average over instead, with the model's weights.
    changes
        A covariate path, as ``{time: {column: value}}``; the values hold after that time.
    from_state, start, time_in_state
        Where and when to begin. A state that can be entered is by default just entered.
        An average is then over the subjects who would be in that state at that time.

    With `by` in the spec, results have a leading `group` dimension.
    """

    _results: Results

    def occupation(
        self, times: ArrayLike, covariates: Any = None, **conditions: Unpack[Conditions]
    ) -> xr.DataArray:
        """The probability of being in each state: (..., time, state)."""
        return predict(self._results, "occupation", times, covariates, conditions)

    def survival(
        self, times: ArrayLike, covariates: Any = None, **conditions: Unpack[Conditions]
    ) -> xr.DataArray:
        """The probability of not yet having reached each endpoint: (..., time, endpoint)."""
        return predict(self._results, "survival", times, covariates, conditions)

    def hazard(
        self, times: ArrayLike, covariates: Any = None, **conditions: Unpack[Conditions]
    ) -> xr.DataArray:
        """Each hazard on its own clock: (..., time, transition).

        That of a population is the mean over those at risk. A step estimate has no rate, so its
        jumps are smoothed. That is for looking at: no probability is computed from it.
        """
        return predict(self._results, "hazard", times, covariates, conditions)

    def cumulative_hazard(
        self, times: ArrayLike, covariates: Any = None, **conditions: Unpack[Conditions]
    ) -> xr.DataArray:
        """Each cumulative hazard on its own clock: (..., time, transition)."""
        return predict(self._results, "cumulative_hazard", times, covariates, conditions)

    def cumulative_incidence(
        self, times: ArrayLike, covariates: Any = None, **conditions: Unpack[Conditions]
    ) -> xr.DataArray:
        """The probability of having entered each state, even if since left: (..., time, state)."""
        return predict(self._results, "cumulative_incidence", times, covariates, conditions)

    def time_in_state(
        self, times: ArrayLike, covariates: Any = None, **conditions: Unpack[Conditions]
    ) -> xr.DataArray:
        """The mean time spent in each state up to each time: (..., time, state)."""
        return predict(self._results, "time_in_state", times, covariates, conditions)

    def restricted_mean(
        self, times: ArrayLike, covariates: Any = None, **conditions: Unpack[Conditions]
    ) -> xr.DataArray:
        """Each endpoint's restricted mean survival time up to each time: (..., time, endpoint)."""
        return predict(self._results, "restricted_mean", times, covariates, conditions)

    def transition_matrix(
        self, times: ArrayLike, covariates: Any = None, **conditions: Unpack[Conditions]
    ) -> xr.DataArray:
        """The probability of each state, from each at `start`: (..., time, from_state, state)."""
        rows = from_each_state(self._results, conditions)
        return as_matrix([self.occupation(times, covariates, **given) for given in rows])

    def quantile(
        self,
        probabilities: ArrayLike = 0.5,
        covariates: Any = None,
        **conditions: Unpack[Conditions],
    ) -> xr.DataArray:
        """When each share has reached each endpoint: (..., probability, endpoint).

        The default is the median. One that is not reached is infinite.
        """
        return predict(self._results, "quantile", probabilities, covariates, conditions)
