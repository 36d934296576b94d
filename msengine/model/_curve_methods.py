"""The curves that a fit gives."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeVar, Unpack

import xarray as xr
from numpy.typing import ArrayLike

from msengine.estimate._results import Results
from msengine.model._predictions import as_matrix, from_each_state, predict
from msengine.model._request import Conditions

Method = TypeVar("Method", bound=Callable[..., Any])

_SHARED = {
    "times": """\
times
    One or several, counted from the origin.""",
    "horizons": """\
times
    One or several horizons, counted from the origin. `numpy.inf` gives the unrestricted mean.""",
    "valuation": """\
discount
    A rate per year. With 0.035, time t years after `start` has the weight 1.035^-t.
values
    What a unit of time in each state is worth, such as its utility. That of an absorbing state
    is 0 by default. The result stays in the model's unit of time.
unit
    What the model's times are in, where `data.unit` does not say: days, weeks, months or years.
    With neither, `discount` takes them as years, and warns.""",
    "whom": """\
covariates
    A dict for one profile, or a frame or file for a `profile` dimension. Without it a regression
    model averages the curves of its own subjects.
population
    A frame or file of subjects at time 0 to average over instead, with the model's weights.
changes
    A covariate path, as ``{time: {column: value}}``; the values hold after that time.
waning
    ``{"from": time, "until": time, "to": reference}``, where the reference is a group or
    ``{column: value}``. Between those times each subject's hazards move evenly to the ones they
    would have there. Not for `hazard` and `cumulative_hazard`.
from_state, start, time_in_state
    Where and when to begin. A state that can be entered is by default just entered.
    An average is then over the subjects who would be in that state at that time.""",
    "leading": "The dots stand for `group`, with `by` in the spec, and `profile`, with a frame.",
    "model": """\
>>> import msengine as ms
>>> moves = {"well -> ill": {"hazard": 0.1}, "ill -> dead": {"hazard": 0.2}}
>>> spec = {"states": ["well", "ill", "dead"], "endpoints": {"OS": ["dead"]}}
>>> model = ms.fit(spec | {"transitions": moves})""",
}


def _with_shared_text(method: Method) -> Method:
    if method.__doc__:  # `python -OO` drops docstrings
        method.__doc__ = inspect.cleandoc(method.__doc__).format_map(_SHARED)
    return method


class CurveMethods:
    """The methods of `Fit` that give a curve."""

    _results: Results

    @_with_shared_text
    def occupation(
        self, times: ArrayLike, covariates: Any = None, **conditions: Unpack[Conditions]
    ) -> xr.DataArray:
        """The probability of being in each state.

        Parameters
        ----------
        {times}
        {whom}

        Returns
        -------
        xarray.DataArray
            (..., time, state).
            {leading}

        References
        ----------
        Aalen and Johansen (1978). An empirical transition matrix for non-homogeneous Markov chains
        based on censored observations. Scandinavian Journal of Statistics 5, 141-150.

        Examples
        --------
        {model}
        >>> model.occupation([10]).round(3).values
        array([[0.368, 0.233, 0.4  ]])
        """
        return predict(self._results, "occupation", times, covariates, conditions)

    @_with_shared_text
    def survival(
        self, times: ArrayLike, covariates: Any = None, **conditions: Unpack[Conditions]
    ) -> xr.DataArray:
        """The probability of not yet having reached each endpoint.

        Parameters
        ----------
        {times}
        {whom}

        Returns
        -------
        xarray.DataArray
            (..., time, endpoint).
            {leading}

        References
        ----------
        Putter, Fiocco and Geskus (2007). Tutorial in biostatistics: competing risks and multi-state
        models. Statistics in Medicine 26, 2389-2430.

        Examples
        --------
        {model}
        >>> model.survival([5, 10]).sel(endpoint="OS").round(3).values
        array([0.845, 0.6  ])
        """
        return predict(self._results, "survival", times, covariates, conditions)

    @_with_shared_text
    def hazard(
        self, times: ArrayLike, covariates: Any = None, **conditions: Unpack[Conditions]
    ) -> xr.DataArray:
        """Each hazard on its own clock.

        That of a population is the mean over those at risk. A step estimate has no rate, so its
        jumps are smoothed. That is for looking at: no probability is computed from it.

        Parameters
        ----------
        {times}
        {whom}

        Returns
        -------
        xarray.DataArray
            (..., time, transition).
            {leading}

        Examples
        --------
        {model}
        >>> model.hazard([10]).values
        array([[0.1, 0.2]])
        """
        return predict(self._results, "hazard", times, covariates, conditions)

    @_with_shared_text
    def cumulative_hazard(
        self, times: ArrayLike, covariates: Any = None, **conditions: Unpack[Conditions]
    ) -> xr.DataArray:
        """Each cumulative hazard on its own clock.

        Parameters
        ----------
        {times}
        {whom}

        Returns
        -------
        xarray.DataArray
            (..., time, transition).
            {leading}

        Examples
        --------
        {model}
        >>> model.cumulative_hazard([10]).values
        array([[1., 2.]])
        """
        return predict(self._results, "cumulative_hazard", times, covariates, conditions)

    @_with_shared_text
    def cumulative_incidence(
        self, times: ArrayLike, covariates: Any = None, **conditions: Unpack[Conditions]
    ) -> xr.DataArray:
        """The probability of having entered each state, even if since left.

        Parameters
        ----------
        {times}
        {whom}

        Returns
        -------
        xarray.DataArray
            (..., time, state).
            {leading}

        References
        ----------
        Putter, Fiocco and Geskus (2007). Tutorial in biostatistics: competing risks and multi-state
        models. Statistics in Medicine 26, 2389-2430.

        Examples
        --------
        {model}
        >>> model.cumulative_incidence([10]).sel(state="ill").round(3).item()
        0.632
        """
        return predict(self._results, "cumulative_incidence", times, covariates, conditions)

    @_with_shared_text
    def time_in_state(
        self,
        times: ArrayLike,
        covariates: Any = None,
        *,
        discount: float = 0.0,
        values: Mapping[str, float] | None = None,
        unit: str | None = None,
        **conditions: Unpack[Conditions],
    ) -> xr.DataArray:
        """The mean time spent in each state up to each time.

        Parameters
        ----------
        {horizons}
        {whom}
        {valuation}

        Returns
        -------
        xarray.DataArray
            (..., time, state).
            {leading}

        Examples
        --------
        {model}
        >>> model.time_in_state([10]).round(2).values
        array([[6.32, 2.  , 1.68]])
        """
        valuation = {"discount": discount, "values": values, "unit": unit}
        return predict(self._results, "time_in_state", times, covariates, conditions, valuation)

    @_with_shared_text
    def restricted_mean(
        self,
        times: ArrayLike,
        covariates: Any = None,
        *,
        discount: float = 0.0,
        values: Mapping[str, float] | None = None,
        unit: str | None = None,
        **conditions: Unpack[Conditions],
    ) -> xr.DataArray:
        """Each endpoint's restricted mean survival time up to each time.

        Parameters
        ----------
        {horizons}
        {whom}
        {valuation}

        Returns
        -------
        xarray.DataArray
            (..., time, endpoint).
            {leading}

        References
        ----------
        Royston and Parmar (2013). Restricted mean survival time: an alternative to the hazard ratio
        for the design and analysis of randomized trials with a time-to-event outcome. BMC Medical
        Research Methodology 13, 152.

        Examples
        --------
        {model}
        >>> model.restricted_mean([10]).sel(endpoint="OS").round(2).item()
        8.32
        >>> utility = {{"well": 0.8, "ill": 0.5}}
        >>> qalys = model.restricted_mean(float("inf"), discount=0.035, values=utility, unit="years")
        >>> qalys.round(2).item()
        7.54
        """
        valuation = {"discount": discount, "values": values, "unit": unit}
        return predict(self._results, "restricted_mean", times, covariates, conditions, valuation)

    @_with_shared_text
    def transition_matrix(
        self, times: ArrayLike, covariates: Any = None, **conditions: Unpack[Conditions]
    ) -> xr.DataArray:
        """The probability of each state, from each state at `start`.

        Parameters
        ----------
        {times}
        {whom}

        Returns
        -------
        xarray.DataArray
            (..., time, from_state, state).
            {leading}

        References
        ----------
        Aalen and Johansen (1978). An empirical transition matrix for non-homogeneous Markov chains
        based on censored observations. Scandinavian Journal of Statistics 5, 141-150.

        Examples
        --------
        {model}
        >>> model.transition_matrix([10], start=5).sel(from_state="ill").round(3).values
        array([[0.   , 0.368, 0.632]])
        """
        rows = from_each_state(self._results, conditions)
        return as_matrix([self.occupation(times, covariates, **given) for given in rows])

    @_with_shared_text
    def quantile(
        self,
        probabilities: ArrayLike = 0.5,
        covariates: Any = None,
        **conditions: Unpack[Conditions],
    ) -> xr.DataArray:
        """When each share has reached each endpoint. One that is not reached is infinite.

        Parameters
        ----------
        probabilities
            The shares, between 0 and 1. The default is the median.
        {whom}

        Returns
        -------
        xarray.DataArray
            (..., probability, endpoint).
            {leading}

        Examples
        --------
        {model}
        >>> model.quantile(0.5, from_state="ill").sel(endpoint="OS").round(2).item()
        3.47
        """
        return predict(self._results, "quantile", probabilities, covariates, conditions)
