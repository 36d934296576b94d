"""The highest peak of a transformation model's likelihood.

Where everyone is followed from time 0 the likelihood is concave. Delayed entry adds the cumulative
hazard at entry, and with it lesser peaks, such as one where the hazard vanishes before the first
event. So a model also climbs from the best of those it nests, and cannot end below them.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from msengine.numerics import Maximum
from msengine.plugin import FitError, Floats, TransitionData
from msengine_classical._links import Link
from msengine_classical._transformation import TransformationModel

_BARRIERS = (1e-2, 1e-4, 1e-6)
_SAME_LOGLIK = 1e-4
_MOST_CHOSEN_KNOTS = 4  # whose subsets are all fitted

Knots = tuple[float, ...]


@dataclass(frozen=True)
class Peak:
    """`is_held_back` says that the spline would fall somewhere if it were free to."""

    model: TransformationModel
    maximum: Maximum
    is_held_back: bool = False


class Search:
    """Fits one link to one data set, with any of the inner knots and with or without effects.

    `chosen_knots` says that they are no quantiles, so that any subset is a model to compare with.
    """

    def __init__(self, data: TransitionData, link: Link, chosen_knots: bool = False) -> None:
        self._data, self._link, self._are_chosen = data, link, chosen_knots
        self._is_concave = not (data.start > 0).any()
        self._known: dict[tuple[Knots, bool], Peak | FitError] = {}

    def highest(self, log_knots: Floats) -> Peak:
        found = self._outcome(tuple(log_knots), bool(self._data.terms))
        if isinstance(found, FitError):
            raise found
        return found

    def _outcome(self, knots: Knots, effects: bool) -> Peak | FitError:
        if (knots, effects) not in self._known:
            try:
                self._known[knots, effects] = self._search(knots, effects)
            except FitError as problem:
                self._known[knots, effects] = problem
        return self._known[knots, effects]

    def _search(self, knots: Knots, effects: bool) -> Peak:
        data = self._data
        if not effects:
            data = replace(data, x=data.x[:, :0], terms=(), at_zero=None)
        model = TransformationModel(data, self._link, np.array(knots))
        if self._is_concave:
            return _climb(model, model.start())
        nested = [self._outcome(fewer, effects) for fewer in self._fewer_knots(knots)]
        nested += [self._outcome(knots, False)] if effects else []
        peaks = [peak for peak in nested if isinstance(peak, Peak)]
        if not peaks:
            return _climb(model, model.start())
        best = max(peaks, key=lambda peak: peak.maximum.loglik)
        starts = [model.start(), model.embed(best.model, best.maximum.estimate)]
        return _best_climb(model, starts, best.maximum.loglik - _SAME_LOGLIK)

    def _fewer_knots(self, knots: Knots) -> list[Knots]:
        spans = len(knots) - 1
        if self._are_chosen and spans - 1 <= _MOST_CHOSEN_KNOTS:
            return [knots[:at] + knots[at + 1 :] for at in range(1, spans)]
        # Every second knot, every third and so on are the quantiles of a smaller count.
        return [knots[::step] for step in range(2, spans + 1) if spans % step == 0]


def _best_climb(model: TransformationModel, starts: Sequence[Floats], floor: float) -> Peak:
    peaks, problems = [], []
    for start in starts:
        try:
            peaks.append(_climb(model, start))
        except FitError as problem:
            problems.append(problem)
    best = max(peaks, key=lambda peak: peak.maximum.loglik, default=None)
    if best is None or (best.maximum.loglik < floor and problems):
        raise problems[0]
    return best


def _climb(model: TransformationModel, start: Floats) -> Peak:
    """The likelihood only keeps the hazard positive at events; a barrier does so in between."""
    if model.is_straight:
        return Peak(model, model.climb(start))
    with suppress(FitError):
        found = model.climb(start)
        if model.is_increasing(found.estimate):
            return Peak(model, found)
    found = _climb_within(model, start, _BARRIERS)
    # A strong barrier can push the climb over to a lower peak.
    if found.loglik < model.loglik(start) - _SAME_LOGLIK:
        found = _climb_within(model, start, _BARRIERS[-1:])
    return Peak(model, found, is_held_back=True)


def _climb_within(model: TransformationModel, start: Floats, barriers: Sequence[float]) -> Maximum:
    # A start on the edge would give the barrier a curvature that hides the likelihood's own.
    theta = start + 10 * barriers[0] * (model.start() - start)
    try:
        for barrier in barriers:
            model.barrier = barrier
            found = model.climb(theta)
            theta = found.estimate
    finally:
        model.barrier = 0.0
    return replace(found, loglik=model.loglik(theta))
