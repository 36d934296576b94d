"""Recurrent events, with effects that may differ by event number."""

from msengine.plugin import Estimator, Layout, hookimpl
from msengine_recurrent._estimator import EventSpecificAalen, EventSpecificCox
from msengine_recurrent._layout import RecurrentLayout
from msengine_recurrent._summaries import event_count, mean_events

__all__ = ["event_count", "mean_events"]


@hookimpl
def msengine_estimators() -> list[type[Estimator]]:
    return [EventSpecificCox, EventSpecificAalen]


@hookimpl
def msengine_layouts() -> list[type[Layout]]:
    return [RecurrentLayout]
