"""The estimator: one baseline hazard, and a hazard ratio that starts after a lag."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from pydantic import Field

import msengine
from msengine.plugin import (
    Capabilities,
    Coefficients,
    Column,
    Estimate,
    Estimator,
    FitError,
    Floats,
    Name,
    Note,
    Options,
    TransitionData,
    format_interval,
    format_p,
)
from msengine_time_lag._counts import Arms, Counts
from msengine_time_lag._covariates import Covariates
from msengine_time_lag._divergence import dinse, divergence
from msengine_time_lag._figure import plot_lag
from msengine_time_lag._hazard import GivenLag, LagDraws, lagged_hazard
from msengine_time_lag._inference import Method, bca_interval, permutation_p_value
from msengine_time_lag._likelihood import Surface, log_ratio
from msengine_time_lag._misfit import Misfit, one_more_step
from msengine_time_lag._posterior import LEVEL, Posterior
from msengine_time_lag._score_tests import no_lag_p_value, ratio_p_value
from msengine_time_lag._summary import summary_line

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEAST_EVENTS_PER_ARM = 5
_USUAL_PERMUTATIONS, _MOST_ROWS_PERMUTED = 1000, 50_000
_MOST_POINTS_DRAWN = 2000
_MISFIT_LEVEL = 0.02
_BY_LIKELIHOOD = "partial_likelihood", "posterior"

Resamples = Annotated[int, Field(ge=0, le=1_000_000)] | None


class TimeLagOptions(Options):
    group: Column
    """The column with the two arms."""
    control: Name | None = None
    """The control arm; by default the first in sorted order."""
    method: Literal["divergence", "partial_likelihood", "posterior", "dinse"] = "divergence"
    """Which estimate is `lag`. The hazard takes that of `posterior` in place of `divergence` or
    `dinse`, which run late."""
    exponent: float = Field(1.0, gt=0, le=2)
    """Of the energy distance. Any other than 1 takes quadratic time."""
    permutations: Resamples = None
    """For `p_value`, the permutation test of the `method`. By default 1,000, or none above 50,000 rows."""
    resamples: Resamples = None
    """For `bootstrap_interval`, the dissertation's BCa interval. By default none."""


class TimeLag(Estimator):
    """Two arms that share a hazard until a lag, and differ by a ratio after it."""

    name = "time_lag"
    Options = TimeLagOptions
    capabilities = Capabilities(covariates=True, delayed_entry=True, events_at_zero=True)

    def strata(self, options: TimeLagOptions) -> list[str]:
        return [options.group]

    def fit(
        self, data: TransitionData, options: TimeLagOptions, rng: np.random.Generator
    ) -> Estimate:
        rows = data.with_time_zero()
        time_zero = 0.0 if data.at_zero is None else float(rows.stop.min())
        arms, order = _two_arms(rows, options, data.delayed_entry)
        covariates = Covariates(rows, options.group, rows.stratum == order[1])
        plain = Counts.of(rows.counts(by_stratum=True).isel(stratum=list(order)))
        counts = covariates.adjust(plain, covariates.effects)
        surface = Surface(arms.comparable(counts))
        found = _estimates(surface, options, data.is_replicate)
        lag, statistic = found[options.method]
        hazard_lag = lag if options.method in _BY_LIKELIHOOD else found["posterior"][0]
        if np.isnan([lag, hazard_lag]).any():
            raise FitError("the arms' curves overlap on too few event times to find a lag.")

        as_published = options.method == "partial_likelihood"
        fit = GivenLag(counts.by_breslow() if as_published else counts, covariates, hazard_lag)
        later = counts.times > time_zero
        steps, ratio = fit.counts.take(later), fit.ratio[later]
        events, terms = steps.events.sum(axis=0), covariates.terms
        hazard = lagged_hazard(
            steps.times,
            events,
            steps.risk,
            ratio,
            order[0],
            fit.effects,
            covariates.centre,
            covariates.used,
        )

        def shown(times: ArrayLike) -> Floats:
            return np.where(np.asarray(times) <= time_zero, 0.0, times)

        names = [data.strata[at] for at in order]
        details: dict[str, Any] = {
            "method": options.method,
            "lag": shown(lag),
            "statistic": statistic,
            "hazard_lag": shown(hazard_lag),
            "hazard_ratio": np.exp(fit.beta),
        }
        row = Coefficients([f"{options.group}[T.{names[1]}] after the lag"], np.array([fit.beta]))
        effects = [Coefficients(terms, fit.effects, fit.effects_error)] if terms else []
        if data.is_replicate:
            return Estimate(hazard, details, [row, *effects])

        details |= _resampled(rows, arms, plain, options, rng)
        posterior = Posterior(surface)
        p_value, no_lag = ratio_p_value(surface, rng), no_lag_p_value(surface, rng)
        limits = posterior.log_ratio_interval(fit.beta, p_value)
        misfit = one_more_step(replace(fit.counts, is_breslow=False), hazard_lag, fit.beta, rng)
        row = replace(
            row,
            standard_error=np.array([posterior.log_ratio_error()]),
            lower=limits[:1],
            upper=limits[1:],
            p_value=np.array([p_value]),
        )
        details |= _curves(surface.counts, names) | {
            "estimator": list(found),
            "lags": ("estimator", shown([own[0] for own in found.values()])),
            "bound": ["lower", "upper"],
            "lag_interval": ("bound", shown(posterior.lag_interval(no_lag))),
            "hazard_lag_standard_error": posterior.lag_error(),
            "no_lag_p_value": no_lag,
            "hazard_ratio_interval": ("bound", np.exp(limits)),
            "hazard_ratio_p_value": p_value,
            "one_step_p_value": misfit.p_value,
        }
        details["time"] = shown(details["time"])
        draws = LagDraws.of(counts.take(later), covariates, surface, posterior, ratio, order[0])
        notes = list(_notes(data, options, covariates, fit.is_estimable, p_value))
        notes += _misfit_notes(misfit._replace(times=shown(misfit.times)))
        if as_published and fit.is_estimable:
            notes += _tie_notes(fit.counts.take(counts.times > hazard_lag))
        return Estimate(
            hazard, details, [row, *effects], notes, None if data.is_clustered else draws
        )

    def describe(self, details: xr.Dataset) -> str:
        return summary_line(details)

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
        For the tests and the resamples.
    **options
        The estimator's `control`, `method`, `exponent`, `permutations` and `resamples`.

    Returns
    -------
    xarray.Dataset
        - `lag` and its `statistic`, by `method`;
        - `hazard_lag`, the consistent estimate, with `hazard_lag_standard_error`;
        - `lag_interval` (bound), the 95% interval, from the likelihood whatever the `method`;
        - `no_lag_p_value`, of an effect that is there from the start;
        - `hazard_ratio` after `hazard_lag`, with `hazard_ratio_interval` (bound) and
          `hazard_ratio_p_value`, which allow for the choice of the lag;
        - `one_step_p_value`, of the model against hazards that cross, or an effect that wanes;
        - `p_value`, of no difference between the arms, or NaN without permutations;
        - `bootstrap_interval` (bound), the 95% BCa interval of `lag`, with `resamples`;
        - `lags` (estimator), by every method;
        - `survival` (arm, time), the Kaplan-Meier curves, the control arm's first, with
          `survival_standard_error`.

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
    >>> found = estimate_lag(time, np.ones(2000), treated, method="posterior", permutations=0)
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


def _two_arms(
    data: TransitionData, options: TimeLagOptions, delayed: bool
) -> tuple[Arms, tuple[int, int]]:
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
    arms = Arms(data, data.stratum == order[1], delayed)
    if not arms.is_consistent:
        raise FitError(f"some subjects change '{options.group}'. Give each one arm.")
    return arms, order


def _park_and_qiu(counts: Counts) -> tuple[float, float]:
    return Surface(counts.by_breslow()).partial_likelihood()


def _methods(options: TimeLagOptions) -> dict[str, Method]:
    return {
        "divergence": partial(divergence, exponent=options.exponent),
        "partial_likelihood": _park_and_qiu,
        "posterior": lambda counts: Surface(counts).posterior(),
        "dinse": dinse,
    }


def _estimates(
    surface: Surface, options: TimeLagOptions, only_needed: bool
) -> dict[str, tuple[float, float]]:
    """The lag and the statistic, by method."""
    methods: dict[str, Callable[[], tuple[float, float]]] = {
        "divergence": partial(divergence, surface.counts, options.exponent),
        "partial_likelihood": partial(_park_and_qiu, surface.counts),
        "posterior": surface.posterior,
        "dinse": partial(dinse, surface.counts),
    }
    return {
        name: methods[name]()
        for name in ((options.method, "posterior") if only_needed else methods)
    }


def _curves(counts: Counts, names: list[str]) -> dict[str, Any]:
    kept = np.unique(np.linspace(0, counts.times.size - 1, _MOST_POINTS_DRAWN).round().astype(int))
    return {
        "arm": names,
        "time": counts.times[kept],
        "survival": (("arm", "time"), counts.kaplan_meier()[:, kept]),
        "survival_standard_error": (("arm", "time"), counts.greenwood()[:, kept]),
    }


def _resampled(
    data: TransitionData,
    arms: Arms,
    counts: Counts,
    options: TimeLagOptions,
    rng: np.random.Generator,
) -> dict[str, Any]:
    """The dissertation's test and interval, which know no covariates."""
    permutations, method = options.permutations, _methods(options)[options.method]
    if permutations is None:
        permutations = _USUAL_PERMUTATIONS if data.stop.size <= _MOST_ROWS_PERMUTED else 0
    details: dict[str, Any] = {"p_value": np.nan}
    if permutations or options.resamples:
        lag, statistic = method(arms.comparable(counts))
        if permutations:
            details["p_value"] = permutation_p_value(arms, method, statistic, permutations, rng)
        if options.resamples:
            interval = bca_interval(arms, method, lag, options.resamples, rng)
            details["bootstrap_interval"] = "bound", interval
    return details


def _misfit_notes(misfit: Misfit) -> Iterator[Note]:
    if misfit.p_value <= _MISFIT_LEVEL:
        start, change, early, late = map(format_interval, (*misfit.times, *misfit.ratios))
        yield Note(
            f"a lag and one ratio do not fit ({format_p(misfit.p_value)}): the hazard ratio is "
            f"about {early} from time {start} to {change}, and {late} after. The fitted ratio, the "
            "curves and a trial's power can be far off. Use `tv_cox`, or fit each arm with `by`.",
            True,
            "misfit",
        )


def _tie_notes(after_lag: Counts) -> Iterator[Note]:
    beta, error = log_ratio(replace(after_lag, is_breslow=False))
    if abs(beta - log_ratio(after_lag)[0]) > error / 2:
        yield Note(
            "`partial_likelihood` takes tied times by Breslow's rule, which pulls the hazard ratio "
            f"towards 1, here from {format_interval(np.exp(beta))}. Use `method: posterior`.",
            True,
            "misfit",
        )


def _notes(
    data: TransitionData,
    options: TimeLagOptions,
    covariates: Covariates,
    is_estimable: bool,
    p_value: float,
) -> Iterator[Note]:
    by_curves = options.method not in _BY_LIKELIHOOD
    if not is_estimable:
        yield Note(
            "after the lag an arm has no events, so the hazard ratio is not estimable.",
            True,
            "misfit",
        )
    if data.is_clustered:
        yield Note(
            "the tests and intervals of the lag and the ratios take the subjects of a cluster as "
            "independent, and are too sure if whole clusters share an arm. Those of curves "
            "resample the clusters, and `cox` gives a ratio from time 0 that allows for them.",
            True,
        )
    if p_value > LEVEL:
        yield Note("the arms may not differ at all, and then the lag means nothing.")
    if by_curves:
        yield Note(
            f"`{options.method}` runs late however large the sample, so the lag's interval, the "
            "hazard ratio, curves and trials rest on the likelihood's lag (`hazard_lag`)."
        )
    if by_curves and options.resamples:
        yield Note(
            f"`bootstrap_interval` is as late as `{options.method}`, and can miss the true lag far "
            "more often than 5%. Report `lag_interval`."
        )
    if not covariates.used.all():
        yield Note(
            f"'{options.group}' is the `group`, which has no effect before the lag, so its term "
            "and any interactions are left out. Take it out of the `formula`.",
            True,
        )
    if covariates.terms:
        which = f"the `{options.method}` lag, " * by_curves
        yield Note(
            f"{which}the figure and the permutation `p_value` are not adjusted for covariates."
        )
    if data.at_zero is not None:
        yield Note(
            f"the events at time 0 ({data.at_zero.events:,}) count towards the lag and the tests. "
            "In curves and trials each arm keeps its own share of them."
        )
