"""The tests that come with the engine."""

from abc import abstractmethod
from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat

from msengine._types import Floats
from msengine.plugin import Options, RiskTables, TrialTest, hookimpl
from msengine.plugin._trial_test import MarginTest
from msengine.trial.analysis._proportion import Proportion, counts, stratum_weights


class LogRankOptions(Options):
    stratified: bool = False
    """Compare the arms within the trial's strata."""


class WeightOptions(LogRankOptions):
    rho: NonNegativeFloat = 0.0
    """Weights are S^rho (1 - S)^gamma, with S the pooled Kaplan-Meier curve just before."""
    gamma: NonNegativeFloat = 1.0
    """Above 0, late events weigh more."""


class MaxComboOptions(LogRankOptions):
    weights: list[tuple[NonNegativeFloat, NonNegativeFloat]] = Field(
        [(0, 0), (0, 1), (1, 0), (1, 1)], min_length=2, max_length=6
    )
    """The pairs [rho, gamma] of the Fleming-Harrington tests that are combined."""


class TimeOptions(Options):
    time: PositiveFloat
    """The time since entry up to, or at, which the arms are compared."""
    stratified: bool = False
    """Average the differences within the trial's strata, with Mantel-Haenszel weights."""


class LogRank(MarginTest):
    """The log-rank test."""

    name = "logrank"
    effect = "hazard ratio"
    Options = LogRankOptions

    def is_stratified(self, options: LogRankOptions) -> bool:
        return options.stratified

    def statistic(
        self, tables: RiskTables, options: LogRankOptions
    ) -> tuple[Floats, Floats | None]:
        gain, variance, events = tables.logrank()
        return _standardised(gain, variance), events

    def at_margin(
        self, tables: RiskTables, options: LogRankOptions, margin: float
    ) -> tuple[Floats, Floats | None]:
        # The score test of that hazard ratio: each treated patient at risk counts that many times.
        return self.statistic(replace(tables, at_risk=tables.at_risk * [[1], [margin]]), options)


class FlemingHarrington(LogRank):
    """The log-rank test with Fleming-Harrington weights."""

    name = "fleming_harrington"
    Options = WeightOptions

    def statistic(self, tables: RiskTables, options: WeightOptions) -> tuple[Floats, Floats]:  # type: ignore[override]
        gains, covariance = _weighted_logrank(tables, [(options.rho, options.gamma)])
        return _standardised(gains[:, 0], covariance[:, 0, 0]), covariance[:, 0, 0]


class MaxCombo(LogRank):
    """The largest of several Fleming-Harrington statistics, adjusted for choosing it."""

    name = "maxcombo"
    Options = MaxComboOptions

    def statistic(self, tables: RiskTables, options: MaxComboOptions) -> tuple[Floats, Floats]:  # type: ignore[override]
        from msengine.trial.analysis._normal_maximum import adjusted_z

        gains, covariance = _weighted_logrank(tables, options.weights)
        variances = np.diagonal(covariance, axis1=1, axis2=2)
        usable, z = (variances > 0).all(axis=1), np.full(tables.trials, np.nan)
        errors = np.sqrt(variances[usable])
        correlation = covariance[usable] / errors[:, :, None] / errors[:, None, :]
        z[usable] = adjusted_z((gains[usable] / errors).max(axis=1), correlation)
        # The latest weight changes most between looks, so its correlation is the safe one.
        latest = np.argmax([gamma - rho for rho, gamma in options.weights])
        return z, variances[:, latest]


class Difference(MarginTest):
    """Wald's test of a difference between the arms' Kaplan-Meier curves."""

    Options = TimeOptions

    @abstractmethod
    def in_each_table(self, tables: RiskTables, time: float) -> tuple[Floats, Floats]:
        """The treated arm's value less the control's, and its variance."""

    def difference(self, tables: RiskTables, time: float) -> tuple[Floats, Floats]:
        """Per trial, with its variance. A stratum that lacks an arm has no weight."""
        difference, variance = self.in_each_table(tables, time)
        if difference.size == tables.trials:
            return difference, variance
        weights = stratum_weights(counts(tables)[1])
        weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
        difference = np.where(weights > 0, difference.reshape(weights.shape), 0)
        variance = variance.reshape(weights.shape)
        return (weights * difference).sum(axis=1), (weights**2 * variance).sum(axis=1)

    def is_stratified(self, options: TimeOptions) -> bool:
        return options.stratified

    def statistic(self, tables: RiskTables, options: TimeOptions) -> tuple[Floats, Floats]:
        return self.at_margin(tables, options, 0.0)

    def at_margin(
        self, tables: RiskTables, options: TimeOptions, margin: float
    ) -> tuple[Floats, Floats]:
        difference, variance = self.difference(tables, options.time)
        z = _standardised(difference + margin, variance)
        return z, 1 / np.where(np.isnan(z), np.nan, variance)


class RestrictedMean(Difference):
    """The difference in restricted mean survival time."""

    name = "rmst"
    effect = "mean"

    def in_each_table(self, tables: RiskTables, time: float) -> tuple[Floats, Floats]:
        difference, variance = np.zeros((2, tables.bounds.size - 1))
        for arm, sign in ((0, -1), (1, 1)):
            drop, greenwood, known = _kaplan_meier(tables, arm, time)
            # Each drop of the curve takes its height times the time left from the area.
            left = time - tables.time
            area = time - tables.table_sums(drop * left)
            lengths = np.diff(tables.bounds)
            fallen, lost = (_running_sum(tables, values) for values in (drop, drop * tables.time))
            area_after = np.repeat(area, lengths) - (tables.time * (1 - fallen) + lost)
            difference = difference + sign * np.where(known, area, np.nan)
            variance = variance + tables.table_sums(area_after**2 * greenwood)
        return difference, variance


class Milestone(Difference):
    """The difference in Kaplan-Meier survival at one time."""

    name = "milestone"
    effect = "survival"

    def in_each_table(self, tables: RiskTables, time: float) -> tuple[Floats, Floats]:
        difference, variance = np.zeros((2, tables.bounds.size - 1))
        for arm, sign in ((0, -1), (1, 1)):
            drop, greenwood, known = _kaplan_meier(tables, arm, time)
            survival = 1 - tables.table_sums(drop)
            difference = difference + sign * np.where(known, survival, np.nan)
            variance = variance + survival**2 * tables.table_sums(greenwood)
        return difference, variance


@hookimpl
def msengine_trial_tests() -> list[type[TrialTest]]:
    return [LogRank, FlemingHarrington, MaxCombo, RestrictedMean, Milestone, Proportion]


def _standardised(difference: Floats, variance: Floats) -> Floats:
    return difference / np.sqrt(np.where(variance > 1e-24, variance, np.nan))


def _weighted_logrank(
    tables: RiskTables, pairs: list[tuple[float, float]]
) -> tuple[Floats, Floats]:
    """Each trial's weighted sums, (trials, pairs), and their covariance, (trials, pairs, pairs)."""
    gain, variance = tables.logrank_terms()
    survival = tables.running_product(1 - tables.events.sum(axis=0) / tables.at_risk.sum(axis=0))
    weights = [survival**rho * (1 - survival) ** gamma for rho, gamma in pairs]
    covariance = np.empty((tables.trials, len(pairs), len(pairs)))
    for a, b in combinations_with_replacement(range(len(pairs)), 2):
        covariance[:, a, b] = covariance[:, b, a] = tables.trial_sums(
            weights[a] * weights[b] * variance
        )
    return np.column_stack([tables.trial_sums(weight * gain) for weight in weights]), covariance


def _kaplan_meier(tables: RiskTables, arm: int, until: float) -> tuple[Floats, Floats, Floats]:
    """The curve's drop and Greenwood's term in each row, and whether a trial's curve gets that far."""
    at_risk = np.maximum(tables.at_risk[arm], 1)
    events = tables.events[arm] * (tables.time <= until * (1 + 1e-12))
    drop = tables.running_product(1 - events / at_risk) * events / at_risk
    greenwood = events / (at_risk * np.maximum(at_risk - events, 1)) * (events < at_risk)
    ended = tables.table_sums(events == at_risk) > 0
    return drop, greenwood, ended | (tables.follow_up[arm] >= until * (1 - 1e-12))


def _running_sum(tables: RiskTables, values: Floats) -> Floats:
    """The sum up to and including each row, within its table."""
    total = np.r_[0.0, np.cumsum(values)]
    return total[1:] - np.repeat(total[tables.bounds[:-1]], np.diff(tables.bounds))
