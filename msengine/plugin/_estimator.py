"""The contract of an estimator."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import xarray as xr

from msengine._notes import Note
from msengine._types import Floats
from msengine.hazards import Hazard, PiecewiseConstant, Uncertainty
from msengine.history._transition_data import TransitionData
from msengine.spec._section import Section

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LOG_HAZARD_RATIO = "log hazard ratio"


class Options(Section):
    """The pydantic base for a plugin's keys in a spec. A field typed `Column` names a column."""


@dataclass(frozen=True, kw_only=True)
class Capabilities:
    """What an estimator handles. The engine refuses, before fitting, a spec that needs more.

    `events_at_zero` says that the effects take `TransitionData.at_zero` into account. Without it,
    data that have such events get a warning.
    """

    covariates: bool = False
    time_varying_covariates: bool = False
    delayed_entry: bool = False
    weights: bool = False
    several_transitions: bool = False
    events_at_zero: bool = False


@dataclass(frozen=True)
class Coefficients:
    """Rows for the table of coefficients. The engine adds Wald intervals and p-values.

    A `scale` that ends in "ratio" or "difference" is an effect, and is tested against 0; one such
    as "log time ratio" is also given exponentiated.
    """

    terms: Sequence[str]
    estimate: Floats
    standard_error: Floats | None = None
    scale: str = LOG_HAZARD_RATIO


@dataclass(frozen=True)
class Estimate:
    """What an estimator found for one transition.

    `details` is a Dataset or, which is quicker in a bootstrap, the dict to make one from.
    Details with `loglik` (a full likelihood) and `parameters` gain `aic`. A note given as plain
    text is not a warning. `uncertainty` gives every curve an interval; an estimate without one is
    refitted to resamples instead. A square `covariance` in the details, with the parameters' names
    as its coordinates, reaches `Fit.covariance`.
    """

    hazard: Hazard
    details: Mapping[Any, Any] = field(default_factory=dict)
    coefficients: Sequence[Coefficients] = ()
    notes: Sequence[Note | str] = ()
    uncertainty: Uncertainty | None = None


class Estimator(ABC):
    """Turns the rows at risk of a transition into its hazard.

    One instance serves every fit, on several threads at once, so it keeps no state.
    """

    name: ClassVar[str]
    Options: ClassVar[type[Options]] = Options
    capabilities: ClassVar[Capabilities] = Capabilities()
    is_candidate: ClassVar[bool] = False  # whether `compare` tries it without being asked
    # Set where `fit` counts subjects or deals them into folds: whole weights then come as copies.
    counts_subjects: ClassVar[bool] = False

    @abstractmethod
    def fit(
        self, data: TransitionData, options: Any, rng: np.random.Generator
    ) -> Estimate | Sequence[Estimate]:
        """One estimate per transition. `data` has at least one event; `FitError` gives up."""

    def without_events(self, data: TransitionData, options: Any) -> Estimate:
        """The estimate for a transition that nobody made."""
        return Estimate(PiecewiseConstant(np.zeros(1)))

    def plot(self, details: xr.Dataset, ax: "Axes") -> bool:
        """Draw a figure of one transition's details for the report, and say whether there is one."""
        return False

    def strata(self, options: Any) -> Sequence[str]:
        """Columns named in the options whose values divide the rows into `data.strata`."""
        return ()
