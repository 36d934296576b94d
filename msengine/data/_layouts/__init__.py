"""The layouts that come with the engine."""

from msengine.data._layout import Layout
from msengine.data._layouts.adtte import AdtteLayout
from msengine.data._layouts.counting import CountingLayout
from msengine.data._layouts.endpoints import EndpointsLayout
from msengine.data._layouts.intervals import IntervalsLayout
from msengine.data._layouts.msdata import MsdataLayout
from msengine.data._layouts.survival import SurvivalLayout
from msengine.data._layouts.wide import WideLayout

BUILT_IN: list[type[Layout]] = [
    SurvivalLayout,
    CountingLayout,
    EndpointsLayout,
    WideLayout,
    IntervalsLayout,
    MsdataLayout,
    AdtteLayout,
]
