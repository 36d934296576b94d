"""The test of a difference in the share of patients who have had a success, such as a response."""

import numpy as np

from msengine._types import Floats
from msengine.plugin import Options, RiskTables
from msengine.plugin._trial_test import MarginTest

_HALVINGS = 50


class ProportionOptions(Options):
    stratified: bool = False
    """Compare the arms within the trial's strata, with Mantel-Haenszel weights."""


class Proportion(MarginTest):
    """The share of all patients enrolled who have had the event, which counts as a success."""

    name = "proportion"
    effect = "proportion"
    Options = ProportionOptions

    def is_stratified(self, options: ProportionOptions) -> bool:
        return options.stratified

    def statistic(self, tables: RiskTables, options: ProportionOptions) -> tuple[Floats, Floats]:
        return self.at_margin(tables, options, 0.0)

    def at_margin(
        self, tables: RiskTables, options: ProportionOptions, margin: float
    ) -> tuple[Floats, Floats]:
        """Farrington and Manning's score test. Without a margin or strata it is Pearson's."""
        successes, patients = counts(tables)
        weight, sizes = stratum_weights(patients), np.maximum(patients, 1)
        shares, null = successes / sizes, _shares_at_margin(successes, sizes, margin)
        gain = (weight * (shares[1] - shares[0] + margin)).sum(axis=-1)
        variance = (weight**2 * (null * (1 - null) / sizes).sum(axis=0)).sum(axis=-1)
        z = gain / np.sqrt(np.where(variance > 1e-24, variance, np.nan))
        # This gives the correlation between looks whether patients or their successes accrue.
        total, everyone = successes.sum(axis=(0, 2)), patients.sum(axis=(0, 2))
        return z, total * everyone / np.maximum(everyone - total, 1)


def counts(tables: RiskTables) -> tuple[Floats, Floats]:
    """Events and patients, each as (arm, trial, stratum)."""
    assert tables.patients is not None
    events = np.array([tables.table_sums(own) for own in tables.events])
    return events.reshape(2, tables.trials, -1), tables.patients.reshape(2, tables.trials, -1)


def stratum_weights(patients: Floats) -> Floats:
    """Mantel and Haenszel's, from the patients by arm."""
    return np.asarray(patients.prod(axis=0) / np.maximum(patients.sum(axis=0), 1))


def _shares_at_margin(successes: Floats, patients: Floats, margin: float) -> Floats:
    """The likeliest shares by arm, given that the treated arm's is lower by the margin."""
    if not margin:
        return np.broadcast_to(successes.sum(axis=0) / patients.sum(axis=0), successes.shape)
    treated, step = np.full(successes.shape[1:], (1 - margin) / 2), (1 - abs(margin)) / 4
    for _ in range(_HALVINGS):
        shares = np.array([treated + margin, treated]).clip(1e-15, 1 - 1e-15)
        slope = (successes / shares - (patients - successes) / (1 - shares)).sum(axis=0)
        treated, step = treated + step * np.sign(slope), step / 2
    return shares
