"""Effects that are absent, constant or change over time, by a total-variation penalty."""

from msengine.plugin import Estimator, hookimpl
from msengine_time_varying._estimator import TimeVaryingAalen, TimeVaryingCox

__all__: list[str] = []


@hookimpl
def msengine_estimators() -> list[type[Estimator]]:
    return [TimeVaryingCox, TimeVaryingAalen]
