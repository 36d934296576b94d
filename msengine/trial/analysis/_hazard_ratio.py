"""The Cox estimate of the hazard ratio between two arms, with Efron's rule for ties."""

import numpy as np

from msengine._types import Floats, Integers
from msengine.numerics import compiled
from msengine.plugin._risk_tables import RiskTables, trial_bounds


def estimate_hazard_ratio(tables: RiskTables) -> Floats:
    """Per trial, stratified if the tables are. 0 or infinity where one arm has every event."""
    return np.exp(cox_estimate(tables)[0])


def cox_estimate(tables: RiskTables) -> Floats:
    """(2, trials): the log hazard ratio and its standard error."""
    at_risk, events = tables.at_risk, tables.events
    return _newton(at_risk[0], at_risk[1], events[0], events[1], trial_bounds(tables))


@compiled
def _newton(
    control: Floats,
    treated: Floats,
    control_events: Floats,
    treated_events: Floats,
    bounds: Integers,
) -> Floats:
    estimates = np.zeros((2, bounds.size - 1))
    for trial in range(bounds.size - 1):
        beta = information = 0.0
        for _ in range(60):
            ratio, score, information = np.exp(beta), 0.0, 0.0
            for row in range(bounds[trial], bounds[trial + 1]):
                tied = control_events[row] + treated_events[row]
                score += treated_events[row]
                for gone in range(int(tied)):
                    risk = ratio * (treated[row] - gone / tied * treated_events[row])
                    share = risk / (risk + control[row] - gone / tied * control_events[row])
                    score -= share
                    information += share * (1 - share)
            if information == 0:
                beta = np.nan
                break
            step = min(max(score / information, -1.0), 1.0)
            beta += step
            if abs(step) < 1e-6 or abs(beta) > 20:
                break
        estimates[0, trial] = np.sign(beta) * np.inf if abs(beta) > 20 else beta
        estimates[1, trial] = information**-0.5 if abs(beta) <= 20 else np.nan
    return estimates
