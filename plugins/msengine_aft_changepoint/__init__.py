"""Change points in the scale of a Weibull hazard."""

from msengine.plugin import Estimator, hookimpl
from msengine_aft_changepoint._estimator import AftChangePoint

__all__: list[str] = []


@hookimpl
def msengine_estimators() -> list[type[Estimator]]:
    return [AftChangePoint]
