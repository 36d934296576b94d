"""One transition of a fit, as users see it."""

from dataclasses import dataclass, field

import xarray as xr

from msengine._errors import NotFoundError
from msengine._notes import Note
from msengine._text import suggestion
from msengine.estimate._model import TransitionFit
from msengine.hazards import Hazard
from msengine.spec._graph import Graph, tidy_transition


@dataclass(frozen=True, eq=False)
class FittedTransition:
    """What was found for one transition, as ``fit["a -> b"]`` gives it.

    Attributes
    ----------
    name, clock
        As in the spec.
    estimator
        Its name, or None for a typed hazard.
    events
        How many made the move after time 0, or None without data.
    hazard
        The fitted `msengine.hazards.Hazard`.
    details
        What else the estimator found, such as `change_points` or `loglik`.
    notes
        What the estimator had to say.
    """

    name: str
    estimator: str | None
    clock: str
    events: int | None
    hazard: Hazard = field(repr=False)
    details: xr.Dataset = field(repr=False)
    notes: tuple[Note, ...] = field(repr=False)


def shown(fitted: TransitionFit) -> FittedTransition:
    about = fitted.name, fitted.estimator, fitted.clock, fitted.events
    return FittedTransition(*about, fitted.hazard, fitted.details, fitted.notes)


def transition_position(graph: Graph, transition: str) -> int:
    if (name := tidy_transition(transition)) not in graph.transitions:
        hint = suggestion(name, graph.transitions)
        raise NotFoundError(f"there is no transition '{transition}'. {hint}")
    return graph.transitions.index(name)
