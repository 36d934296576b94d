"""An excess hazard on a reset clock as two rival transitions, which `Batch` can solve.

The sum depends on when the state was entered. Apart, the excess goes by the time since entry alone
and the life table by the time since the origin alone.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from msengine.hazards import Hazard
from msengine.hazards._background import Excess
from msengine.hazards._life_table import LIFE_COLUMNS
from msengine.predict._process import FixedCovariates, Process, Transition


def process_apart(process: Process) -> Process:
    """The life tables' transitions come after all the others."""
    everyone, transitions, added = np.arange(process.profiles), [], list[Transition]()
    for each in process.transitions:
        hazard: Any = each.hazard
        if _comes_apart(hazard):
            own, theirs = [], []
            for period in each.periods:
                x = period.covariates(everyone, np.zeros(everyone.size))
                own.append(replace(period, covariates=FixedCovariates(x[:, :-LIFE_COLUMNS])))
                theirs.append(replace(period, covariates=FixedCovariates(x)))
            added.append(replace(each, hazard=hazard.table, reset=False, periods=tuple(theirs)))
            each = replace(each, hazard=hazard.own, periods=tuple(own))
        transitions.append(each)
    return replace(process, transitions=(*transitions, *added))


def hazards_apart(hazards: Sequence[Any]) -> list[Hazard]:
    """One draw's hazards, in the order of `process_apart`."""
    tables = [hazard.table for hazard in hazards if _comes_apart(hazard)]
    return [hazard.own if _comes_apart(hazard) else hazard for hazard in hazards] + tables


def _comes_apart(hazard: Hazard) -> bool:
    return isinstance(hazard, Excess) and hazard.table.reset and hazard.ignores_entry
