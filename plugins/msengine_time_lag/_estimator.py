"""The estimator: one baseline hazard, and a hazard ratio that starts after a lag."""

from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from pydantic import Field

import msengine
from msengine.hazards import Step, Stratified
from msengine.plugin import (
    Capabilities,
    Coefficients,
    Column,
    Estimate,
    Estimator,
    FitError,
    Name,
    Note,
    Options,
    TransitionData,
)
from msengine_time_lag._counts import Arms, Counts
from msengine_time_lag._divergence import dinse, divergence
from msengine_time_lag._figure import plot_lag
from msengine_time_lag._inference import Method, bca_interval, permutation_p_value
from msengine_time_lag._likelihood import LARGEST_LOG_RATIO, Surface, log_ratio

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEAST_EVENTS_PER_ARM = 5
_USUAL_RESAMPLES, _MOST_ROWS_RESAMPLED = 1000, 50_000
_MOST_POINTS_DRAWN = 2000
# By the ratio's Wald test, in simulated trials of 300; the other methods stay near or below 5%.
_NULLS_REJECTED = {"partial_likelihood": 0.3, "posterior": 0.1}

Resamples = Annotated[int, Field(ge=0, le=1_000_000)] | None


class TimeLagOptions(Options):
    group: Column
    """The column with the two arms."""
    control: Name | None = None
    """The control arm; by default the first in sorted order."""
    method: Literal["divergence", "partial_likelihood", "posterior", "dinse"] = "divergence"
    """Which estimate of the lag the hazard, the test and the interval use."""
    exponent: float = Field(1.0, gt=0, le=2)
    """Of the energy distance. Any other than 1 takes quadratic time."""
    permutations: Resamples = None
    """For the p-value. By default 1,000, or none above 50,000 rows."""
    resamples: Resamples = None
    """For the 95% interval, with the same default."""


class TimeLag(Estimator):
    """Two arms that share a hazard until a lag, and differ by a ratio after it."""

    name = "time_lag"
    Options = TimeLagOptions
    capabilities = Capabilities(delayed_entry=True)

    def strata(self, options: TimeLagOptions) -> list[str]:
        return [options.group]

    def fit(
        self, data: TransitionData, options: TimeLagOptions, rng: np.random.Generator
    ) -> Estimate:
        arms, order = _two_arms(data, options)
        counts = Counts.of(data.counts(by_stratum=True).isel(stratum=list(order)))
        compared, method = arms.comparable(counts), _methods(options)[options.method]
        lag, statistic = method(compared)
        if np.isnan(lag):
            raise FitError("the arms' curves overlap on too few event times to find a lag.")
        after = counts.times > lag
        beta, error = log_ratio(counts.take(after))
        ratio = np.where(after, np.exp(beta), 1.0)
        baseline = counts.events.sum(axis=0) / (counts.at_risk[0] + ratio * counts.at_risk[1])
        steps = (
            Step(counts.times, baseline, empirical=False),
            Step(counts.times, baseline * ratio, empirical=False),
        )

        names, notes = [data.strata[at] for at in order], []
        details: dict[str, Any] = {"lag": lag, "statistic": statistic, "hazard_ratio": np.exp(beta)}
        if abs(beta) == LARGEST_LOG_RATIO or not np.isfinite(error):
            notes.append(
                Note(
                    "after the lag an arm has no events, so the hazard ratio is not estimable.",
                    True,
                )
            )
        else:
            notes.append(_chosen_lag(options))
        if not data.is_replicate:
            details |= _every_lag(compared, options, lag) | _curves(compared, names)
            details |= _uncertainty(data, arms, method, (lag, statistic), options, rng, notes)
        table = Coefficients(
            [f"{options.group}[T.{names[1]}] after the lag"], np.array([beta]), np.array([error])
        )
        return Estimate(Stratified([steps[at] for at in order]), details, [table], notes)

    def plot(self, details: xr.Dataset, ax: "Axes") -> bool:
        if drawable := "survival" in details:
            plot_lag(details, ax)
        return drawable


def estimate_lag(
    time: ArrayLike,
    event: ArrayLike,
    group: ArrayLike,
    entry: ArrayLike | None = None,
    seed: int = 1,
    **options: Any,
) -> xr.Dataset:
    """The lag between two arms on any endpoint, such as OS: the details of `time_lag`.

    Parameters
    ----------
    time, event, group
        Per subject: the time to the event or to censoring, 1 or true where the event happened,
        and which of two arms.
    entry
        Per subject, when observation began, for delayed entry.
    seed
        For the permutations and the resamples.
    **options
        The estimator's `control`, `method`, `exponent`, `permutations` and `resamples`.

    Returns
    -------
    xarray.Dataset
        - `lag` and its `statistic`, by `method`, and the `hazard_ratio` after it;
        - `p_value`, of no difference between the arms, or NaN without permutations;
        - `lag_interval` (bound), the 95% BCa interval, or NaN without resamples;
        - `lags` (estimator), by every method;
        - `survival` (arm, time), the Kaplan-Meier curves, the control arm's first.

    References
    ----------
    Gierz, K. (2020). Inference and Estimation in Change Point Models for Censored Data,
    chapter 4. PhD thesis, Old Dominion University. doi:10.25777/8hmx-xx44.

    Park, K. and Qiu, P. (2018). Evaluation of the treatment time-lag effect for survival data.
    Lifetime Data Analysis 24, 310-327.

    Dinse, G. E., Piegorsch, W. W. and Boos, D. D. (1993). Confidence statements about the time
    range over which survival curves differ. Applied Statistics 42, 21-30.

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(1)
    >>> time, treated = rng.exponential(size=2000), np.arange(2000) % 2 == 1
    >>> time = np.where(treated & (time > 0.5), 0.5 + 4 * (time - 0.5), time)  # a lag of 0.5
    >>> quick = {"method": "posterior", "permutations": 0, "resamples": 0}
    >>> found = estimate_lag(time, np.ones(2000), treated, **quick)
    >>> round(float(found["lag"]), 1)
    0.5
    """
    given = {"time": time, "event": event, "group": group} | (
        {} if entry is None else {"entry": entry}
    )
    if len({np.shape(values) for values in given.values()}) > 1 or np.ndim(time) != 1:
        raise msengine.DataError(f"{', '.join(given)} need one value per subject each.")
    columns = {name: name for name in given if name != "group"}
    transition = {"estimator": TimeLag.name, "options": {"group": "group", **options}}
    spec = {"data": {"layout": "survival", **columns}, "states": ["at risk", "event"], "seed": seed}
    frame = pd.DataFrame({name: pd.Series(values).array for name, values in given.items()})
    return msengine.fit(spec | {"transitions": {"at risk -> event": transition}}, frame)[
        "at risk -> event"
    ].details


def _chosen_lag(options: TimeLagOptions) -> Note:
    text = "the hazard ratio's interval and p-value take the lag as known, but the data chose it"
    remedy = "To test the arms, use `p_value` in the details, from `permutations`."
    if options.method not in _NULLS_REJECTED:
        return Note(f"{text}. {remedy}")
    return Note(
        f"{text}: with `{options.method}` they reject about {_NULLS_REJECTED[options.method]:.0%} "
        f"of true nulls at the 5% level, and the ratio is too far from 1. {remedy}",
        warning=True,
    )


def _two_arms(data: TransitionData, options: TimeLagOptions) -> tuple[Arms, tuple[int, int]]:
    """The arms, and the positions of control and treated among the levels."""
    levels = ", ".join(data.strata[:8])
    if len(data.strata) != 2:
        raise FitError(
            f"'{options.group}' has {len(data.strata)} groups ({levels}), and a lag is between two. "
            "Choose them with `data.where`."
        )
    if options.control not in (None, *data.strata):
        raise FitError(f"`control` is '{options.control}', but the arms are {levels}.")
    for level, events in zip(data.strata, np.bincount(data.stratum, data.event, 2), strict=True):
        if events < _LEAST_EVENTS_PER_ARM:
            raise FitError(
                f"the arm '{level}' has {events:.0f} events, and needs {_LEAST_EVENTS_PER_ARM}. "
                "Use another estimator here."
            )
    order = (1, 0) if options.control == data.strata[1] else (0, 1)
    arms = Arms(data, data.stratum == order[1])
    if not arms.is_consistent:
        raise FitError(f"some subjects change '{options.group}'. Give each one arm.")
    return arms, order


def _methods(options: TimeLagOptions) -> dict[str, Method]:
    return {
        "divergence": partial(divergence, exponent=options.exponent),
        "partial_likelihood": lambda counts: Surface(counts).partial_likelihood(),
        "posterior": lambda counts: Surface(counts).posterior(),
        "dinse": dinse,
    }


def _every_lag(counts: Counts, options: TimeLagOptions, lag: float) -> dict[str, Any]:
    surface = Surface(counts)
    lags = {
        "divergence": lag
        if options.method == "divergence"
        else divergence(counts, options.exponent)[0],
        "partial_likelihood": surface.partial_likelihood()[0],
        "posterior": surface.posterior()[0],
        "dinse": dinse(counts)[0],
    }
    return {"estimator": list(lags), "lags": ("estimator", list(lags.values()))}


def _curves(counts: Counts, names: list[str]) -> dict[str, Any]:
    kept = np.unique(np.linspace(0, counts.times.size - 1, _MOST_POINTS_DRAWN).round().astype(int))
    return {
        "arm": names,
        "time": counts.times[kept],
        "survival": (("arm", "time"), counts.kaplan_meier()[:, kept]),
    }


def _uncertainty(
    data: TransitionData,
    arms: Arms,
    method: Method,
    found: tuple[float, float],
    options: TimeLagOptions,
    rng: np.random.Generator,
    notes: list[Note],
) -> dict[str, Any]:
    usual = _USUAL_RESAMPLES if data.stop.size <= _MOST_ROWS_RESAMPLED else 0
    if not usual and None in (options.permutations, options.resamples):
        notes.append(
            Note("at this size, the test and the interval need `permutations` and `resamples`.")
        )
    if data.is_clustered:
        notes.append(
            Note("the test and the interval take the subjects of a cluster as independent.", True)
        )
    permutations, resamples = (
        usual if count is None else count for count in (options.permutations, options.resamples)
    )
    p_value = (
        permutation_p_value(arms, method, found[1], permutations, rng) if permutations else np.nan
    )
    interval = (
        bca_interval(arms, method, found[0], resamples, rng) if resamples else np.full(2, np.nan)
    )
    if resamples and options.method in ("divergence", "dinse"):
        text = (
            f"the `{options.method}` estimate is biased however large the sample, so its interval "
            "can miss the true lag far more often than 5%. For an interval, use `method: posterior`."
        )
        notes.append(Note(text, warning=True))
    if p_value > 0.05:
        notes.append(
            Note(
                f"the arms may not differ at all (p = {p_value:.2f}), and then the lag means nothing."
            )
        )
    return {"p_value": p_value, "bound": ["lower", "upper"], "lag_interval": ("bound", interval)}
