"""The standard estimators of survival analysis."""

from msengine.plugin import Estimator, hookimpl
from msengine_classical._aalen import Aalen
from msengine_classical._cox import Cox
from msengine_classical._distributions import LogLogistic, LogNormal, Weibull
from msengine_classical._gamma import Gamma, GeneralisedGamma
from msengine_classical._gompertz import Gompertz
from msengine_classical._nelson_aalen import NelsonAalen
from msengine_classical._piecewise import Exponential, Piecewise
from msengine_classical._spline import Spline

__all__: list[str] = []


@hookimpl
def msengine_estimators() -> list[type[Estimator]]:
    return [
        NelsonAalen,
        Cox,
        Aalen,
        Exponential,
        Piecewise,
        Weibull,
        Gompertz,
        LogLogistic,
        LogNormal,
        Gamma,
        GeneralisedGamma,
        Spline,
    ]
