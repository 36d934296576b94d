"""Each figure of the reports as a function that takes matplotlib axes and returns the figure."""

from msengine.report._diagram import diagram
from msengine.report._fit_figures import (
    cumulative_hazards,
    details,
    endpoints,
    hazards,
    occupation,
    prevalence,
)
from msengine.report._trial_figures import arms, boundaries, hazard_ratios, power, timeline

__all__ = [
    "arms",
    "boundaries",
    "cumulative_hazards",
    "details",
    "diagram",
    "endpoints",
    "hazard_ratios",
    "hazards",
    "occupation",
    "power",
    "prevalence",
    "timeline",
]
