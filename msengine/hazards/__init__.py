"""The hazard contract and its kinds. Nothing downstream knows which estimator made a hazard."""

from msengine.hazards._additive import AdditiveSteps
from msengine.hazards._contract import Hazard, Proportional
from msengine.hazards._piecewise import PiecewiseConstant, PiecewiseWeibull
from msengine.hazards._step import Step
from msengine.hazards._stratified import Stratified
from msengine.hazards._uncertainty import Uncertainty

__all__ = [
    "AdditiveSteps",
    "Hazard",
    "PiecewiseConstant",
    "PiecewiseWeibull",
    "Proportional",
    "Step",
    "Stratified",
    "Uncertainty",
]
