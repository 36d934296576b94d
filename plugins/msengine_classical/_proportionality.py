"""The score test of proportional hazards of Grambsch and Therneau (1994)."""

from typing import Any

import numpy as np
from scipy.special import chdtrc

from msengine.numerics import CoxFit, RiskSets
from msengine.plugin import Floats, TransitionData


def proportionality_test(found: CoxFit, data: TransitionData, sets: RiskSets) -> dict[str, Any]:
    """Test, per term and over all, whether an effect drifts with the Kaplan-Meier curve."""
    drift = _kaplan_meier_scale(data, sets)
    score, cross, total = found.likelihood.drift_moments(found.standardised, drift)
    inverse = found.covariance * np.outer(found.scale, found.scale)
    # What is left of the information on the drifts once the effects themselves are estimated.
    information = total - cross @ inverse @ cross
    testable = np.diag(information) > 1e-10 * np.diag(total)
    by_term = np.where(testable, score**2 / np.where(testable, np.diag(information), 1), np.nan)
    solution, _, freedom, _ = np.linalg.lstsq(information, score, rcond=1e-10)
    overall = score @ solution if testable.any() else np.nan
    return {
        "proportionality_statistic": ("term", by_term),
        "proportionality_p_value": ("term", chdtrc(1, by_term)),
        "proportionality_global_statistic": overall,
        "proportionality_global_p_value": chdtrc(freedom, overall),
    }


def _kaplan_meier_scale(data: TransitionData, sets: RiskSets) -> Floats:
    """The pooled, unweighted curve just before each event time, centred over the events."""
    pooled = data.risk_sets if sets.strata.any() else sets
    ones = np.ones(data.stop.size)
    survival = np.r_[1.0, np.cumprod(1 - pooled.at_event(ones) / pooled.at_risk(ones))]
    scale = survival[np.searchsorted(pooled.times, sets.times)]
    return np.average(scale, weights=sets.at_event(ones)) - scale
