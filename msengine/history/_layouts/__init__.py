"""The layouts that come with the engine."""

from msengine.history._layout import Layout
from msengine.history._layouts.adtte import AdtteLayout
from msengine.history._layouts.counting import CountingLayout
from msengine.history._layouts.endpoints import EndpointsLayout
from msengine.history._layouts.intervals import IntervalsLayout
from msengine.history._layouts.msdata import MsdataLayout
from msengine.history._layouts.panel import PanelLayout
from msengine.history._layouts.survival import SurvivalLayout
from msengine.history._layouts.wide import WideLayout

BUILT_IN: list[type[Layout]] = [
    SurvivalLayout,
    CountingLayout,
    EndpointsLayout,
    WideLayout,
    IntervalsLayout,
    MsdataLayout,
    AdtteLayout,
    PanelLayout,
]
