"""Times that are rounded too coarsely for a hazard that takes them as exact."""

from collections.abc import Iterator

import numpy as np

from msengine._notes import Note
from msengine._text import listing
from msengine._types import Floats
from msengine.estimate._model import Model
from msengine.formula._design import Design
from msengine.history._transition_data import transition_data
from msengine.numerics._times import TIME_TOLERANCE

HEAPED = "heaped"
# A unit matters above this share of the times' scale, and above half a standard error of that scale.
_COARSE, _STANDARD_ERRORS = 1 / 40, 0.5
_LEAST_VALUES = 5


def check_rounding(model: Model) -> Iterator[Note]:
    """This needs no comparison of curves, so it holds where covariates change too."""
    cohort, units = model.cohort, {}
    assert cohort is not None
    for at, fitted in enumerate(model.transitions):
        if fitted.estimator and fitted.events and not fitted.hazard.jump_times().size:
            data = transition_data(cohort, [at], Design(), fitted.clock == "reset", TIME_TOLERANCE)
            copies = data.weights if cohort.has_whole_weights else np.ones(data.stop.size)
            if found := _coarse_unit(data.stop[data.event], copies[data.event]):
                units[fitted.name] = found
    if units:
        unit, median = max(units.values(), key=lambda found: found[0] / found[1])
        text = (
            f"the times of {listing(units)} come in steps of {unit:.3g}, with a median of "
            f"{median:.3g}. Taken as exact, such rounded times bias the hazard's level, shape and "
            "change points. Give finer times, or use the `estimator` `nelson_aalen` or `cox`."
        )
        yield Note(text, True, HEAPED)


def _coarse_unit(times: Floats, copies: Floats) -> tuple[float, float] | None:
    """The step of the grid that the events are heaped on, and their median, if it is coarse."""
    values, which = np.unique(times, return_inverse=True)
    so_far = np.cumsum(np.bincount(which, copies))
    lower, middle, upper = np.searchsorted(so_far, so_far[-1] * np.array([0.25, 0.5, 0.75]))
    # The tail is too sparse to show the grid.
    last = min(max(upper, _LEAST_VALUES - 1), values.size - 1)
    if last == 0 or so_far[last] < 2 * (last + 1):
        return None
    steps = np.diff(values[: last + 1])
    unit = float(np.quantile(steps, 0.5, method="lower"))
    if np.mean(np.abs(steps - unit) < 0.1 * unit) <= 0.5:
        return None
    # On a scale such as age, the spread says more than the distance from 0.
    scale = min(values[middle], values[upper] - values[lower])
    coarse = unit > scale * max(_COARSE, _STANDARD_ERRORS / np.sqrt(so_far[-1]))
    return (unit, float(values[middle])) if coarse else None
