"""How many events there will have been, from a model in the `recurrent` layout."""

from typing import Any

import xarray as xr
from numpy.typing import ArrayLike

import msengine
from msengine_recurrent._layout import DEAD


def event_count(
    fit: "msengine.Fit", times: ArrayLike, covariates: Any = None, **conditions: Any
) -> xr.DataArray:
    """The probability of exactly so many events by each time, alive or not.

    Parameters
    ----------
    fit
        A model in the `recurrent` layout.
    times, covariates, **conditions
        As for `Fit.occupation`.

    Returns
    -------
    xarray.DataArray
        (..., time, events). The last count stands for that many or more.

    Examples
    --------
    >>> moves = {"0 -> 1": {"hazard": 1.0}, "1 -> 2": {"hazard": 1.0}}
    >>> model = msengine.fit({"states": ["0", "1", "2"], "transitions": moves})
    >>> event_count(model, [1]).round(3).values
    array([[0.368, 0.368, 0.264]])
    """
    counts = [state for state in fit.states if state != DEAD]
    if counts != [str(count) for count in range(len(counts))]:
        raise msengine.MsengineError(
            "this model does not count events. Fit it with `layout: recurrent`."
        )
    reached = fit.cumulative_incidence(times, covariates, **conditions).sel(state=counts)
    # Those who start with a count, or dead, have at least that many without passing the lower ones.
    start = conditions.get("start", 0.0)
    starting = (
        fit.occupation(start, covariates, **conditions).isel(time=0, drop=True).sel(state=counts)
    )
    at_least = reached + starting.sum("state") - starting.cumsum("state")
    at_least = at_least.where(at_least["state"] != "0", 1.0)
    exactly = (at_least - at_least.shift(state=-1, fill_value=0)).clip(0, 1)
    return (
        exactly.rename("event_count")
        .rename(state="events")
        .assign_coords(events=range(len(counts)))
    )


def mean_events(
    fit: "msengine.Fit", times: ArrayLike, covariates: Any = None, **conditions: Any
) -> xr.DataArray:
    """The mean number of events by each time, up to `max_events`. Death stops the count.

    Parameters
    ----------
    fit
        A model in the `recurrent` layout.
    times, covariates, **conditions
        As for `Fit.occupation`.

    Returns
    -------
    xarray.DataArray
        (..., time).

    References
    ----------
    Cook and Lawless (2007). The Statistical Analysis of Recurrent Events. Springer.

    Examples
    --------
    >>> moves = {"0 -> 1": {"hazard": 1.0}, "1 -> 2": {"hazard": 1.0}}
    >>> model = msengine.fit({"states": ["0", "1", "2"], "transitions": moves})
    >>> mean_events(model, [1, 2]).round(3).values
    array([0.896, 1.459])
    """
    chances = event_count(fit, times, covariates, **conditions)
    return (chances * chances["events"]).sum("events").rename("mean_events")
