"""The standard estimators of survival analysis."""

from msengine.plugin import Estimator, hookimpl
from msengine_classical._cox import Cox
from msengine_classical._nelson_aalen import NelsonAalen

__all__: list[str] = []


@hookimpl
def msengine_estimators() -> list[type[Estimator]]:
    return [NelsonAalen, Cox]
