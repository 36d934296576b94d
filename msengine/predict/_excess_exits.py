"""Exits from a state whose one way out is an excess hazard on a reset clock.

The chance of staying is a function of the wait times a function of age, so the sum over the cohorts
is a matrix product, which profiles of every age share.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from msengine._types import Floats, Integers
from msengine.hazards._background import Excess
from msengine.hazards._life_table import LIFE_COLUMNS
from msengine.predict._pooling import pool_risks
from msengine.predict._process import FixedCovariates, Period, Transition

_LARGEST_EXPONENT, _MOST_VALUES = 600.0, 4_000_000


def gone_with_background(
    transition: Transition,
    profiles: Integers,
    mass: Floats,
    began: Floats,
    entered: Floats,
    times: Floats,
) -> Floats | None:
    """(profiles, times): how much has left of the cohorts' `mass`. None for another kind of hazard."""
    hazard, (period, *later) = transition.hazard, transition.periods
    if not (isinstance(hazard, Excess) and transition.reset and hazard.ignores_entry):
        return None
    if later or transition.jumps.size or began.size * times.size > _MOST_VALUES:
        return None
    x = period.covariates(profiles, np.zeros(profiles.size))
    aged = period.ratio * hazard.table.cumulative(np.r_[began, times][None], x)
    if aged.max() > _LARGEST_EXPONENT:
        return None
    raised, is_in = mass * np.exp(aged[:, : began.size]), times > began[:, None]
    waits = np.c_[began, np.maximum(times, began[:, None])] - entered[:, None]
    own = Period(covariates=FixedCovariates(x[:, :-LIFE_COLUMNS]))
    staying = np.zeros((profiles.size, times.size))
    for gathered, rows, shares in _kinds(
        replace(transition, hazard=hazard.own, periods=(own,)), profiles.size, waits
    ):
        chance = np.exp(period.ratio * (gathered[:, :1] - gathered[:, 1:])) * is_in
        staying[rows] += shares[:, None] * (raised[rows] @ chance)
    return mass @ is_in - staying * np.exp(-aged[:, began.size :])


def _kinds(
    excess: Transition, size: int, waits: Floats
) -> Iterator[tuple[Floats, Integers, Floats]]:
    """A few cumulative hazards, each with the profiles that follow it and their shares in it."""
    everyone = np.arange(size)

    def gathered(transition: Transition, x: Floats) -> Floats:
        found = transition.on_clock(waits.reshape(1, -1), np.zeros((1, 1)), x[None])
        return np.minimum(found, 1e100).reshape(waits.shape)

    distinct, kind = np.unique(
        excess.periods[0].covariates(everyone, np.zeros(size)), axis=0, return_inverse=True
    )
    if (pool := pool_risks(excess, size)) and pool.nodes.size < len(distinct):
        for node, shares in zip(pool.nodes, pool.shares(everyone), strict=True):
            yield gathered(pool.transition, np.array([node])), everyone, shares
        return
    for at, x in enumerate(distinct):
        rows = np.flatnonzero(kind.ravel() == at)
        yield gathered(excess, x), rows, np.ones(rows.size)
