"""What time in a state is worth: its discount, and the state's value."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from msengine._errors import MsengineError
from msengine._text import listing
from msengine._types import Floats
from msengine.files._dates import DAYS
from msengine.history._arguments import state_position
from msengine.spec._graph import Graph

UNITS = ("days", "weeks", "months", "years")
NO_UNIT = (
    "`discount` is per year, and this model does not say what its times are in, so they are taken "
    'as years. Give `data.unit` in the spec, or an argument such as `unit="months"`.'
)


def read_year(given: Any, stated: str | None) -> float | None:
    """The length of a year in the model's times, if the call or the spec says."""
    if given is not None and (not isinstance(given, str) or given not in UNITS):
        raise MsengineError(f"unit must be one of {listing(UNITS)}, not {given!r}.")
    if given and stated and given != stated:
        raise MsengineError(f"the spec's `data.unit` is {stated}, not {given}. Leave out `unit`.")
    return DAYS["years"] / DAYS[unit] if (unit := given or stated) else None


def read_discount(discount: Any, year: float | None) -> float:
    """As a continuous rate per unit of the model's time."""
    if not isinstance(discount, Real) or not 0 <= float(discount) < 1:
        raise MsengineError(
            f"discount must be a yearly rate from 0 to below 1, as 0.035 for 3.5%, not {discount!r}."
        )
    return float(np.log1p(float(discount))) / (year or 1.0)


def read_state_values(given: Any, graph: Graph) -> Floats | None:
    """One per state. An absorbing state is worth 0 unless it is named."""
    if given is None:
        return None
    if not isinstance(given, Mapping):
        raise MsengineError(f"values maps states to numbers, as in {{{graph.states[0]!r}: 0.8}}.")
    values = np.where(graph.absorbing, 0.0, np.nan)
    for state, value in given.items():
        if not isinstance(value, Real) or not np.isfinite(float(value)):
            raise MsengineError(f"values: '{state}' needs a finite number, not {value!r}.")
        values[state_position(graph, state)] = value
    if lacking := [graph.states[at] for at in np.flatnonzero(np.isnan(values))]:
        raise MsengineError(f"values: none is given for {listing(lacking)}. Give one, if only 0.")
    return values
