"""The hazard contract and its kinds. Nothing downstream knows which estimator made a hazard."""

from msengine.hazards._additive import AdditiveSteps
from msengine.hazards._contract import Hazard
from msengine.hazards._piecewise import PiecewiseConstant, PiecewiseWeibull
from msengine.hazards._regression import Proportional, Stratified
from msengine.hazards._step import Step

__all__ = [
    "AdditiveSteps",
    "Hazard",
    "PiecewiseConstant",
    "PiecewiseWeibull",
    "Proportional",
    "Step",
    "Stratified",
]
