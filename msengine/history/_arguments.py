"""Times and states that are given in a call."""

import numpy as np
from numpy.typing import ArrayLike

from msengine._errors import MsengineError
from msengine._text import label, suggestion
from msengine._types import Floats
from msengine.spec._graph import Graph

MOST_TIMES = 2_000_000


def read_times(times: ArrayLike, name: str = "times") -> Floats:
    try:
        values = np.array(times, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if values.ndim != 1 or values.size == 0 or not (np.isfinite(values) & (values >= 0)).all():
        raise MsengineError(f"{name} must be one or more finite numbers of 0 or more.")
    if values.size > MOST_TIMES:
        raise MsengineError(f"{name}: at most {MOST_TIMES:,} can be asked for at once.")
    return values


def read_horizons(times: ArrayLike) -> Floats:
    """Times that may be infinite."""
    try:
        values = np.array(times, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        return read_times(times)
    read_times(np.where(values == np.inf, 0.0, values))
    return values


def read_time(time: float, name: str) -> float:
    if np.ndim(time):
        raise MsengineError(f"{name} takes one time.")
    return float(read_times(time, name)[0])


def read_start(start: float, times: Floats) -> float:
    if times.min(initial=np.inf) < (time := read_time(start, "start")):
        raise MsengineError(f"times count from the origin, so none may be before {time:g}.")
    return time


def state_position(graph: Graph, state: object) -> int:
    states = graph.states
    if label(state) not in states:
        raise MsengineError(f"there is no state '{state}'. {suggestion(state, states)}")
    return states.index(label(state))
