"""Comparing the arms of a real trial, by the tests that simulated trials use."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from msengine._errors import MsengineError, MsengineWarning, NotFoundError
from msengine._text import label, listing, suggestion
from msengine._types import Floats, Integers
from msengine.estimate._plan import Plan, blame
from msengine.history._cohort import Cohort
from msengine.history._event_free import competing_states
from msengine.history._kaplan_meier import KaplanMeier, follow_up_of
from msengine.numerics._intervals import normal_quantile
from msengine.plugin._registry import registry
from msengine.plugin._risk_tables import RiskTables
from msengine.spec._analysis import TestSpec
from msengine.spec._section import as_list, validate
from msengine.spec._source import Source
from msengine.trial.analysis._hazard_ratio import cox_estimate
from msengine.trial.analysis._statistics import apply_test
from msengine.trial.analysis._tests import Milestone, RestrictedMean
from msengine.trial.design._analyses import LookTest
from msengine.trial.ongoing._subjects import ModelInput, read_arms

_Z = normal_quantile(0.95)
_STILL_AT_RISK = 0.1
MOST_STRATA = 1_000


def compare_arms(
    spec: ModelInput,
    data: Any = None,
    *,
    control: str,
    test: str | Mapping[str, Any] = "logrank",
    strata: str | Sequence[str] = (),
    horizon: float | None = None,
    milestone: float | None = None,
) -> pd.DataFrame:
    """Compare each arm with the control, on every endpoint.

    No model is fitted. Each endpoint uses all its own follow-up, with times as they were recorded.

    Parameters
    ----------
    spec
        A model spec whose `by` is the arm: a path, a dict or a `ModelSpec`.
    data
        A data frame or a path, in place of the spec's `data.path`.
    control
        The group that the others are compared with.
    test
        A trial test's name, or a dict of its `name` and options.
    strata
        Columns within whose combinations the arms are compared. Medians are of whole arms.
    horizon, milestone
        The time up to which means are restricted, and that at which survival is compared. By default
        the test's `time`; else a round one at which a tenth of each arm is still at risk.

    Returns
    -------
    pandas.DataFrame
        A row per `group` and `endpoint`: both arms' `patients` and `events`; `z`, positive for
        benefit, and the one-sided `p_value`; Cox's `hazard_ratio` with `lower` and `upper`; and
        `median`, `control_median`, `rmst_difference` and `milestone_difference`, each with `_lower`
        and `_upper`. Intervals are 95%, and a median that is not reached is infinite. Where other
        states compete, the hazard ratio is cause-specific and the last four are NaN.

    References
    ----------
    Brookmeyer and Crowley (1982). A confidence interval for the median survival time. Biometrics
    38, 29-41.

    Examples
    --------
    >>> import msengine as ms
    >>> import pandas as pd
    >>> data = pd.DataFrame({"arm": ["A", "B"] * 40, "time": range(1, 81), "event": 1})
    >>> data.loc[data["arm"] == "B", "time"] *= 2
    >>> spec = {
    ...     "data": {"layout": "survival", "time": "time", "event": "event"},
    ...     "states": ["alive", "dead"],
    ...     "transitions": {"alive -> dead": "exponential"},
    ...     "by": "arm",
    ... }
    >>> ms.compare_arms(spec, data, control="A")[["median", "control_median"]].values.tolist()
    [[82.0, 40.0]]
    """
    columns = [label(column) for column in as_list(strata)]
    chosen = _read_test(test, bool(columns))
    for name, time in (("horizon", horizon), ("milestone", milestone)):
        if time is not None and not (
            isinstance(time, int | float | np.number) and 0 < time < np.inf
        ):
            raise MsengineError(f"{name} must be a time above 0, not {time!r}.")
    arms = read_arms(spec, data, columns)
    if (control := label(control)) not in arms.cohorts:
        raise NotFoundError(f"there is no group '{control}'. {suggestion(control, arms.cohorts)}")
    own = getattr(chosen.options, "time", None)
    times = horizon or own or milestone, milestone or own or horizon
    table = comparisons(arms.cohorts, arms.plan.endpoints, control, chosen, columns, times)
    for text in (*(str(note) for note in arms.notes if note.warning), *_gaps(table, arms.plan)):
        warnings.warn(text, MsengineWarning, stacklevel=2)
    return table


def _read_test(test: str | Mapping[str, Any], stratified: bool) -> LookTest:
    given = validate(TestSpec, test, Source(), ("test",))
    with blame(Source(), ("test",)):
        method = registry().find("trial_test", given.name)
    options = dict(given.model_extra or {})
    if stratified and "stratified" in method.Options.model_fields:
        options.setdefault("stratified", True)
    chosen = LookTest(method, validate(method.Options, options, Source(), ("test",)))
    if chosen.is_stratified != stratified:
        raise MsengineError(
            f"the test '{given.name}' is not stratified. Remove `strata`, or use another."
            if stratified
            else f"the test '{given.name}' is stratified. Name the columns in `strata`."
        )
    return chosen


def _gaps(table: pd.DataFrame, plan: Plan) -> list[str]:
    texts = []
    if competed := [
        e for e, states in plan.endpoints.items() if competing_states(plan.graph, states)
    ]:
        texts.append(
            f"other states compete with {listing(competed)}, and their entry is taken as censoring. "
            "So the test and hazard ratio are cause-specific, and no medians or means are given."
        )
    plain = table[~table["endpoint"].isin(competed)]
    for rows, column, what in (
        (table, "z", "the test"),
        (plain, "rmst_difference", "the restricted mean"),
        (plain, "milestone_difference", "the milestone"),
    ):
        if len(lacking := rows[rows[column].isna()]):
            places = listing(lacking["group"] + " on " + lacking["endpoint"])
            texts.append(
                f"{what} could not be computed for {places}, for want of events or of follow-up in "
                "an arm or a stratum. Choose an earlier time, or fewer strata."
            )
    return texts


def comparisons(
    cohorts: Mapping[str, Cohort],
    endpoints: Mapping[str, tuple[int, ...]],
    control: str,
    test: LookTest,
    strata: Sequence[str] = (),
    times: tuple[float | None, float | None] = (None, None),
) -> pd.DataFrame:
    """`compare_arms`' table. Every subject has the weight 1; `times` are its horizon and milestone."""
    stratum, rows = _strata(cohorts, strata), []
    for name, states in endpoints.items():
        curves = {group: KaplanMeier(cohort, states) for group, cohort in cohorts.items()}
        horizon, milestone = (time or _round_time(curves.values()) for time in times)
        competes = bool(competing_states(cohorts[control].graph, states))
        for group in (group for group in cohorts if group != control):
            tables = _risk_tables([(cohorts[g], stratum[g]) for g in (control, group)], states)
            z, (log_ratio, error) = apply_test(test, tables, None)[0].item(), cox_estimate(tables)
            lower, upper = np.exp(log_ratio + error * np.array([-_Z, _Z]))
            row: dict[str, Any] = {"group": group, "endpoint": name}
            row |= {"patients": cohorts[control].size + cohorts[group].size}
            row |= {"events": int(tables.events.sum()), "z": z, "p_value": ndtr(-z)}
            row |= {"hazard_ratio": np.exp(log_ratio.item()), "lower": lower, "upper": upper}
            estimates: dict[str, Iterable[float]] = {
                "median": _median(curves[group]),
                "control_median": _median(curves[control]),
                "rmst_difference": _interval(*RestrictedMean().difference(tables, horizon)),
                "milestone_difference": _interval(*Milestone().difference(tables, milestone)),
            }
            for key, values in estimates.items():
                names = key, f"{key}_lower", f"{key}_upper"
                row |= dict(zip(names, [np.nan] * 3 if competes else values, strict=True))
            rows.append(row | {"horizon": horizon, "milestone": milestone})
    table = pd.DataFrame(rows)
    order = table["group"].map(list(cohorts).index).argsort(kind="stable")
    return table.iloc[order].reset_index(drop=True)


def _strata(cohorts: Mapping[str, Cohort], columns: Sequence[str]) -> dict[str, Integers]:
    """By group, a number per subject. The groups share the columns of one table."""
    first = next(iter(cohorts.values()))
    codes = [pd.factorize(first.covariates[column], sort=True)[0] for column in columns]
    combined = np.column_stack([np.zeros(first.weights.size, dtype=np.int64), *codes])
    distinct, which = np.unique(combined, axis=0, return_inverse=True)
    if len(distinct) > MOST_STRATA:
        raise MsengineError(f"`strata` make over {MOST_STRATA:,} combinations. Use coarser ones.")
    return {group: which.ravel()[cohort.first_row] for group, cohort in cohorts.items()}


def _risk_tables(arms: Sequence[tuple[Cohort, Integers]], endpoint: tuple[int, ...]) -> RiskTables:
    """Of the control and one arm, each with its subjects' strata. Entry may be delayed."""
    followed = [(follow_up_of(cohort, endpoint, True), stratum) for cohort, stratum in arms]
    times, at_risk, events, follow_up, patients = [], [], [], [], []
    for stratum in np.unique(np.concatenate([stratum for _, stratum in arms])):
        starts, stops, moves, sizes = [], [], [], []
        for own, strata in followed:
            here, rows = strata == stratum, strata[own.subject] == stratum
            # Whoever counts at time 0 has one more row, which ends there.
            zeros = np.zeros(np.count_nonzero(own.weights_at_zero[here]))
            starts.append(np.sort(np.r_[zeros - 1, own.start[rows]]))
            stops.append(np.sort(np.r_[zeros, own.stop[rows]]))
            at_zero = zeros[: np.count_nonzero((own.at_zero * own.weights_at_zero)[here])]
            moves.append(np.sort(np.r_[at_zero, own.stop[rows & own.event]]))
            sizes.append(here.sum())
        times.append(time := np.unique(np.concatenate(moves)))
        at_risk.append(
            [
                a.searchsorted(time) - b.searchsorted(time)
                for a, b in zip(starts, stops, strict=True)
            ]
        )
        events.append([own.searchsorted(time, "right") - own.searchsorted(time) for own in moves])
        follow_up.append([own.max(initial=0.0) for own in stops])
        patients.append(sizes)
    return RiskTables(
        np.concatenate(times),
        np.concatenate(at_risk, axis=1, dtype=float),
        np.concatenate(events, axis=1, dtype=float),
        np.cumsum([0, *map(len, times)]),
        np.array(follow_up).T.copy(),
        1,
        np.array(patients, dtype=float).T.copy(),
    )


def _round_time(curves: Iterable[KaplanMeier]) -> float:
    latest = np.inf
    for curve in curves:
        grid = np.linspace(0, curve.end, 1001)
        at_risk = curve.at_risk(grid)
        latest = min(latest, grid[at_risk >= _STILL_AT_RISK * at_risk.max()].max())
    if latest <= 0:
        return np.nan
    step = 10 ** (np.floor(np.log10(latest)) - 1)
    return float(f"{np.floor(latest / step + 1e-9) * step:.2g}")


def _interval(estimate: Floats, variance: Floats) -> Floats:
    return estimate + np.sqrt(variance) * np.array([0, -_Z, _Z])


def _median(curve: KaplanMeier) -> list[float]:
    """With the times at which the curve's log-log limits pass a half."""
    survival, inside = curve.survival, (curve.survival > 0) & (curve.survival < 1)
    safe = np.where(inside, survival, 0.5)
    power = np.exp(_Z * np.sqrt(curve.variance(curve.times)) / (safe * -np.log(safe)))
    # Once the curve is at 0 it has no upper limit.
    limits = np.where(inside, safe**power, survival), np.where(inside, safe ** (1 / power), 1)
    return [_halfway(curve, own) for own in (survival, *limits)]


def _halfway(curve: KaplanMeier, values: Floats) -> float:
    """The middle of the stretch, if the values stay at exactly a half."""
    reached, below = curve.times[values <= 0.5 + 1e-9], curve.times[values < 0.5 - 1e-9]
    return (
        float(reached[0] + (below[0] if below.size else curve.end)) / 2 if reached.size else np.inf
    )
