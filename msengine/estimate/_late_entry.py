"""Curves begin at time 0, but under delayed entry the data may begin much later, or thinly."""

from collections.abc import Iterator

import numpy as np

from msengine._notes import Note
from msengine._text import counted
from msengine.hazards import Hazard
from msengine.history._transition_data import TransitionData

BEFORE_FIRST_ENTRY, FEW_AT_RISK = "before_first_entry", "few_at_risk"
LEAST_AT_RISK = 10
_NEGLIGIBLE_HAZARD = 0.02
# A fitted cumulative hazard is invented if it is above this, and this many times the crude rate's.
_MATERIAL_HAZARD, _TIMES_THE_CRUDE = 0.2, 5
_MATERIAL_DROP = 0.25
_MOST_ROWS_AVERAGED = 200


def check_entry(data: TransitionData, hazard: Hazard, from_zero: bool) -> Iterator[Note]:
    """`data` is one transition's. `from_zero` says that the default curves use it from time 0."""
    if data.events and data.start.any():
        yield from _before_first_entry(data, hazard, from_zero)
        if from_zero and hazard.jump_times().size:
            yield from _few_at_risk(data)


def _before_first_entry(data: TransitionData, hazard: Hazard, from_zero: bool) -> Iterator[Note]:
    if not (first := float(data.start.min())):
        return
    crude, fitted = first * data.crude_rate, 0.0
    if not hazard.jump_times().size:
        rows = data.take(np.arange(0, data.stop.size, 1 + data.stop.size // _MOST_ROWS_AVERAGED))
        fitted = float(np.median(hazard.cumulative(np.array([[first]]), rows.hazard_x)))
    invented = fitted > max(_MATERIAL_HAZARD, _TIMES_THE_CRUDE * crude)
    if invented or (from_zero and crude > _NEGLIGIBLE_HAZARD):
        then = "taken as 0" if hazard.jump_times().size else "a guess"
        size = f", which adds {fitted:.3g} to the cumulative hazard" * invented
        text = (
            f"nobody is at risk before time {first:g}, so until then the hazard is {then}{size}. "
            "Only curves from a `start` at or after that time rest on the data."
        )
        # Hardly anyone is in a later state that early, so only a prediction that puts them there warns.
        yield Note(text, bool(from_zero), BEFORE_FIRST_ENTRY)


def _few_at_risk(data: TransitionData) -> Iterator[Note]:
    """Steps that rest on a handful of subjects scale the curve of all who enter afterwards."""
    sets, whole = data.risk_sets, (data.weights == np.round(data.weights)).all()
    copies = data.weights if whole else np.ones(data.stop.size)
    at_risk = sets.at_risk(copies).round()
    most_later = np.maximum.accumulate(at_risk[::-1])[::-1]
    thin = (at_risk < LEAST_AT_RISK) & (most_later >= np.maximum(3 * at_risk, LEAST_AT_RISK))
    steps = sets.at_event(data.weights)[thin] / sets.at_risk(data.weights)[thin]
    if (drop := 1 - np.prod(1 - steps)) > _MATERIAL_DROP:
        events = counted(int(sets.at_event(copies)[thin].sum()), "event")
        text = (
            f"up to time {sets.times[thin][-1]:g}, {events} "
            f"with at most {at_risk[thin].max():.0f} at risk took {drop:.0%} off Kaplan-Meier, before "
            "most subjects had entered. Every curve from time 0 carries that step. Predict from a "
            "`start` after it."
        )
        yield Note(text, True, FEW_AT_RISK)
