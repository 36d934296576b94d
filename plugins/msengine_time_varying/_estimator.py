"""The two estimators: cut time into intervals, and fit effects that may differ between them."""

from dataclasses import replace
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import xarray as xr

from msengine.plugin import (
    Capabilities,
    Estimate,
    Estimator,
    FitError,
    Floats,
    Note,
    TransitionData,
)
from msengine_time_varying._cuts import even_cuts
from msengine_time_varying._default import fit_posterior
from msengine_time_varying._options import TimeVaryingOptions
from msengine_time_varying._paper import fit_paper
from msengine_time_varying._results import Link
from msengine_time_varying._showing import describe, draw

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_TERMS = 500


class _TimeVarying(Estimator):
    Options = TimeVaryingOptions
    counts_subjects = True
    capabilities = Capabilities(
        covariates=True,
        time_varying_covariates=True,
        delayed_entry=True,
        weights=True,
        events_at_zero=True,
    )
    link: ClassVar[Link]

    def fit(
        self, data: TransitionData, options: TimeVaryingOptions, rng: np.random.Generator
    ) -> Estimate:
        cuts, notes = _cuts(data, options.intervals), list[Note]()
        if isinstance(options.intervals, list) and (
            unused := [f"{cut:g}" for cut in options.intervals if cut and cut not in cuts]
        ):
            text = (
                f"nobody is at risk on both sides of {', '.join(unused)}, so time is not cut there."
            )
            notes.append(Note(text, warning=True))
        is_paper = options.method == "paper" or options.tunes_paper
        if not is_paper and len(data.terms) > _MOST_TERMS:
            text = (
                f"`method: posterior` takes {_MOST_TERMS} terms, and there are {len(data.terms):,}"
            )
            if options.method:
                raise FitError(f"{text}. Use `method: paper`.")
            is_paper = True
            notes.append(Note(f"{text}, so this is `method: paper`, without intervals or tests."))
        if is_paper:
            found = fit_paper(data, cuts, self.link, options, rng)
        else:
            found = fit_posterior(data, cuts, self.link, options.unpenalised)
        return replace(found, notes=[*notes, *found.notes])

    def describe(self, details: xr.Dataset) -> str:
        return describe(details, self.link)

    def plot(self, details: xr.Dataset, ax: "Axes") -> bool:
        if "edges" not in details or not details.sizes["term"]:
            return False
        draw(details, self.link, ax)
        return True


class TimeVaryingCox(_TimeVarying):
    """Multiplicative effects that are absent, constant or change over time."""

    name = "tv_cox"
    link = "log"


class TimeVaryingAalen(_TimeVarying):
    """Additive effects that are absent, constant or change over time."""

    name = "tv_aalen"
    link = "identity"


def _cuts(data: TransitionData, intervals: int | list[float]) -> Floats:
    """Those that have time at risk on both sides."""
    if isinstance(intervals, int):
        return even_cuts(np.sort(data.stop[data.event]), intervals)
    cuts = np.array(intervals)
    return cuts[(cuts > data.start.min()) & (cuts * (1 + 1e-12) < data.stop.max())]
