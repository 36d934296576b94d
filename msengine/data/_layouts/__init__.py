"""The layouts that come with the engine."""

from msengine.data._layout import Layout
from msengine.data._layouts.endpoints import EndpointsLayout
from msengine.data._layouts.intervals import IntervalsLayout
from msengine.data._layouts.survival import SurvivalLayout

BUILT_IN: list[type[Layout]] = [SurvivalLayout, EndpointsLayout, IntervalsLayout]
