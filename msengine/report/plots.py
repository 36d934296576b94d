"""Each figure of the reports as a function that takes matplotlib axes and returns the figure."""

from msengine.report._fit_figures import endpoints

__all__ = ["endpoints"]
