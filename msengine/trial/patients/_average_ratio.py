"""The one hazard ratio that an analysis would estimate in a very large trial."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from msengine._types import Floats
from msengine.trial.design._analyses import Analysis, Estimand
from msengine.trial.design._cells import Cell
from msengine.trial.design._design import TrialDesign
from msengine.trial.design._population import thinned
from msengine.trial.patients._truth import exposure, follow

# Finer near 0, where the events are if a look is held long after most of them.
_GRID = np.linspace(0, 1, 61) ** 2
_MOST_LOG_RATIO = 20.0
# The share of the events at time 0 that has left the risk set, in steps, as in Efron's rule for ties.
_TIED = (np.arange(20) + 0.5) / 20


def analysis_ratio(
    design: TrialDesign, analysis: Analysis, arm: int, end: float, seed: int, since: float = 0.0
) -> float:
    """`average_ratio` as an analysis has it: among its strata, and within them if its test is.

    NaN where it does not compare this arm, or compares proportions.
    """
    if arm not in analysis.population.arms or analysis.compares_proportions:
        return np.nan
    own = replace(design, cells=tuple(design.cells_of(analysis.population)))
    stratified = analysis.tests[-1].is_stratified
    return average_ratio(own, analysis.estimand, arm, end, seed, stratified, since)


def average_ratio(
    design: TrialDesign,
    estimand: Estimand,
    arm: int,
    end: float,
    seed: int,
    stratified: bool = False,
    since: float = 0.0,
) -> float:
    """The root of Cox's expected score at the calendar time `end`, against the control.

    It allows for accrual and dropout, not for scans, and leaves out each patient's time before
    `since`. NaN without events; 0 or infinity where one arm has them all.
    """
    if end <= since:
        return np.nan
    times = since + (end - since) * _GRID
    # (arm, events or exposure, stratum, stretch of time)
    expected = np.array(
        [
            np.stack([_expected(design, c, estimand, times, seed) for c in _cells(design, each)], 1)
            for each in (0, arm)
        ]
    )
    if not stratified:
        expected = expected.sum(axis=2)
    events, exposed = expected[:, 0], np.maximum(expected[:, 1], 1e-300)
    if events.sum() < 1e-9:
        return np.nan
    log_odds = np.log(exposed[1]) - np.log(exposed[0])

    def score(log_ratio: float) -> float:
        return float((events[1] - events.sum(axis=0) * expit(log_odds + log_ratio)).sum())

    if score(-_MOST_LOG_RATIO) <= 0:
        return 0.0
    if score(_MOST_LOG_RATIO) >= 0:
        return np.inf
    return float(np.exp(brentq(score, -_MOST_LOG_RATIO, _MOST_LOG_RATIO)))


def _cells(design: TrialDesign, arm: int) -> Iterator[Cell]:
    return (cell for cell in design.cells if cell.arm == arm)


def _expected(
    design: TrialDesign, cell: Cell, estimand: Estimand, times: Floats, seed: int
) -> Floats:
    """(2, stretch): events and patients at risk between the `times`, of which the last is the cut.

    If they begin at 0, the events at that very time come first, as stretches of no length.
    """
    free, at_risk = follow(design, thinned(cell.subgroups, times[-1]), estimand, times, seed)[0]
    events, exposed = np.maximum(-np.diff(free), 0), exposure(at_risk[:-1], at_risk[1:])
    middle = (times[1:] + times[:-1]) / 2
    if times[0] == 0:
        at_zero = max(1 - free[0], 0.0)
        events = np.r_[np.full(_TIED.size, at_zero / _TIED.size), events]
        exposed = np.r_[1 - at_zero * _TIED, exposed]
        middle = np.r_[np.zeros(_TIED.size), middle]
    observed = (cell.stop - cell.start) * np.exp(-design.dropout(cell, estimand.endpoint) * middle)
    if design.accrual:
        enrolled = design.accrual.cumulative((times[-1] - middle)[None], np.empty((1, 0)))[0]
        observed *= np.minimum(enrolled, 1)
    return observed * np.array([events, exposed])
