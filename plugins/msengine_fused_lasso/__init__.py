"""Piecewise constant hazards whose change points are found by the fused lasso."""

from msengine.plugin import Estimator, hookimpl
from msengine_fused_lasso._estimator import FusedLasso

__all__: list[str] = []


@hookimpl
def msengine_estimators() -> list[type[Estimator]]:
    return [FusedLasso]
