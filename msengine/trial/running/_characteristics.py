"""Operating characteristics: shares and means over the replicates, with Monte Carlo errors."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from msengine._notes import Note
from msengine._types import Booleans, Floats
from msengine.model._fitted import results_of
from msengine.numerics._intervals import normal_quantile
from msengine.spec._trial import TrialSpec
from msengine.trial.analysis._decisions import Decisions
from msengine.trial.analysis._statistics import Statistics
from msengine.trial.design._arms import model_of
from msengine.trial.design._design import TrialDesign
from msengine.trial.design._visits import with_noise

Variables = dict[str, Any]

_QUANTILES = {"p05": 0.05, "median": 0.5, "p95": 0.95}


def _error(values: Floats, cluster: int) -> Floats:
    """Of the mean over the first axis, where each run of `cluster` replicates is one draw."""
    centred = values - values.mean(axis=0)
    sums = np.add.reduceat(centred, np.arange(0, len(values), cluster), axis=0)
    return np.sqrt((sums**2).sum(axis=0)) / len(values)


def share_table(happened: Booleans, dimensions: tuple[str, ...], cluster: int) -> Variables:
    """With Wilson's 95% interval, which is not empty at a share of 0 or 1."""
    share, error = happened.mean(axis=0), _error(happened, cluster)
    trials = np.divide(
        share * (1 - share),
        error**2,
        out=np.full(share.shape, len(happened) / cluster),
        where=error > 0,
    )
    pull = normal_quantile(0.95) ** 2 / trials
    middle, half = (
        (share + pull / 2) / (1 + pull),
        np.sqrt(pull * share * (1 - share) + pull**2 / 4) / (1 + pull),
    )
    columns = {
        "estimate": share,
        "lower": np.clip(middle - half, 0, share),
        "upper": np.clip(middle + half, share, 1),
        "standard_error": error,
    }
    return {name: (dimensions, values) for name, values in columns.items()}


def look_table(
    design: TrialDesign, statistics: Statistics, decisions: Decisions, cluster: int
) -> Variables:
    by_look, by_arm = ("endpoint", "look"), ("arm", "endpoint", "look")
    held, numbers = ~np.isnan(statistics["time"][0]), np.arange(design.most_looks) + 1
    boundaries = np.full((3, *statistics["z"].shape[1:]), np.nan)
    for arm, rules in enumerate(decisions.rules):
        for at, (rule, alpha) in enumerate(zip(rules, decisions.alphas, strict=True)):
            boundaries[:, arm, at, held[at]] = (
                rule.fractions,
                rule.spent(alpha),
                rule.critical(alpha),
            )
    table: Variables = {
        name: (by_arm, values)
        for name, values in zip(
            ("information", "alpha_spent", "critical_z"), boundaries, strict=True
        )
    }
    rejected_at, futile_at = decisions.rejected_at[..., None], decisions.futile_at[..., None]
    for name, happened in (
        ("power", rejected_at == numbers),
        ("cumulative_power", (rejected_at > 0) & (rejected_at <= numbers)),
        ("futility", futile_at == numbers),
    ):
        table[name] = by_arm, np.where(held, happened.mean(axis=0), np.nan)
        table[f"{name}_error"] = by_arm, np.where(held, _error(happened, cluster), np.nan)
    for name in ("time", "events", "patients"):
        table[name], table[f"{name}_error"] = (
            (by_look, statistics[name].mean(axis=0)),
            (by_look, _error(statistics[name], cluster)),
        )
        if name != "patients":
            quantiles = np.quantile(statistics[name], list(_QUANTILES.values()), axis=0)
            table |= {
                f"{name}_{label}": (by_look, values)
                for label, values in zip(_QUANTILES, quantiles, strict=True)
            }
    table["reached"] = by_look, statistics["reached"].mean(axis=0)
    if not np.isnan(statistics["hazard_ratio"]).all():
        table["hazard_ratio_median"] = (
            by_arm,
            np.quantile(statistics["hazard_ratio"], 0.5, axis=0, method="inverted_cdf"),
        )
    return table


def look_notes(spec: TrialSpec, design: TrialDesign, statistics: Statistics) -> Iterator[Note]:
    def of_trials(happened: Any) -> str:
        return f"{int(happened.sum()):,} of {happened.size:,} trials"

    for at, (name, analysis) in enumerate(design.analyses.items()):
        for look in range(len(analysis.looks)):
            place, short = f"{name}, look {look + 1}", statistics["reached"][:, at, look] == 0
            if analysis.spec.events and short.any():
                when = "at `max_time`" if analysis.spec.max_time else "after their last event"
                text = (
                    f"{place}: {analysis.spec.events[look]:,} events were not reached in "
                    f"{of_trials(short)}, which were analysed {when}, with "
                    f"{statistics['events'][short, at, look].mean():,.0f} on average."
                )
                yield Note(text, True, "events_not_reached", int(short.sum()))
            times = statistics["time"][:, at]
            if look and (merged := times[:, look] <= with_noise(times[:, look - 1])).any():
                text = f"{place} fell at the same time as the look before in {of_trials(merged)}."
                yield Note(text, True, "looks_coincide", int(merged.sum()))
            if (untested := np.isnan(statistics["z"][:, :, at, look]).any(axis=1)).any():
                text = (
                    f"{place}: the test could not be computed in {of_trials(untested)}, "
                    "for want of events or of follow-up. They count as not rejecting."
                )
                yield Note(text, True, "no_statistic", int(untested.sum()))
    longest = np.nanmax(statistics["time"], axis=(1, 2))
    for arm in spec.arms:
        if (
            (model := model_of(spec, arm))
            and (end := results_of(model).first.follow_up)
            and (beyond := longest > with_noise(end)).any()
        ):
            steps = any(
                fitted.hazard.jump_times().size for fitted in results_of(model).first.transitions
            )
            then = (
                "its step estimates give no more events"
                if steps
                else "its hazards are extrapolated"
            )
            text = (
                f"{arm}: {of_trials(beyond)} run past the model's follow-up of {end:g} "
                f"(the mean trial to {longest.mean():.4g}). From there {then}."
            )
            yield Note(text, True, "past_follow_up", int(beyond.sum()))
