"""The contract of an estimator."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import xarray as xr

from msengine._notes import Note
from msengine._types import Floats, Integers
from msengine.hazards import Hazard, PiecewiseConstant, Uncertainty
from msengine.history._transition_data import TransitionData
from msengine.spec._section import Section

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LOG_HAZARD_RATIO = "log hazard ratio"


class Options(Section):
    """The pydantic base for a plugin's keys in a spec. A field typed `Column` names a column.

    Examples
    --------
    >>> class SmoothOptions(Options):
    ...     knots: int = 3
    >>> SmoothOptions(knots=5).knots
    5
    """


@dataclass(frozen=True, kw_only=True)
class Capabilities:
    """What an estimator handles. The engine refuses, before fitting, a spec that needs more.

    Parameters
    ----------
    covariates
        A `formula`.
    time_varying_covariates
        Covariates that change during a stay.
    delayed_entry
        Rows that come under risk after time 0.
    weights
        Case weights.
    several_transitions
        One fit of the stacked rows of several transitions.
    events_at_zero
        Whether the effects take `TransitionData.at_zero` into account. Without it, data that have
        such events get a warning.
    offsets
        A formula's `offset(...)`: the columns of `x` that `TransitionData.offsets` names.
    excess_hazard
        Whether it fits the hazard that remains beside the known `TransitionData.background`.

    Examples
    --------
    >>> Capabilities(covariates=True, delayed_entry=True).weights
    False
    """

    covariates: bool = False
    time_varying_covariates: bool = False
    delayed_entry: bool = False
    weights: bool = False
    several_transitions: bool = False
    events_at_zero: bool = False
    offsets: bool = False
    excess_hazard: bool = False


@dataclass(frozen=True)
class Coefficients:
    """Rows for the table of coefficients. The engine adds Wald intervals and p-values.

    Parameters
    ----------
    terms
        The rows' names.
    estimate, standard_error : (terms,)
        Without standard errors, there are no Wald intervals or p-values.
    scale
        One that ends in "ratio" or "difference" is an effect, and is tested against 0; one such as
        "log time ratio" is also given exponentiated.
    lower, upper, p_value : (terms,)
        95% limits and p-values in place of Wald's, as where the data chose the model. For another
        level, the limits' distances from the estimate are scaled as normal quantiles are.

    Examples
    --------
    >>> Coefficients(["age"], np.array([0.03]), np.array([0.01])).scale
    'log hazard ratio'
    """

    terms: Sequence[str]
    estimate: Floats
    standard_error: Floats | None = None
    scale: str = LOG_HAZARD_RATIO
    lower: Floats | None = None
    upper: Floats | None = None
    p_value: Floats | None = None


@dataclass(frozen=True)
class Estimate:
    """What an estimator found for one transition.

    Parameters
    ----------
    hazard
        All that curves and trials are computed from.
    details
        A Dataset or, which is quicker in a bootstrap, the dict to make one from. Details with
        `loglik` (a full likelihood) and `parameters` gain `aic`. A square `covariance`, with the
        parameters' names as its coordinates, reaches `Fit.covariance`.
    coefficients
        Rows for the table of coefficients.
    notes
        Remarks on the fit. One given as plain text is not a warning.
    uncertainty
        Gives every curve an interval. An estimate without one is refitted to resamples instead.

    Examples
    --------
    >>> found = Estimate(PiecewiseConstant([0.2]), {"loglik": -52.2, "parameters": 1})
    >>> found.hazard.rates
    array([0.2])
    """

    hazard: Hazard
    details: Mapping[Any, Any] = field(default_factory=dict)
    coefficients: Sequence[Coefficients] = ()
    notes: Sequence[Note | str] = ()
    uncertainty: Uncertainty | None = None


@dataclass(frozen=True)
class Residuals:
    """One transition's residuals, unweighted, in the order of its rows.

    Parameters
    ----------
    martingale : (rows,)
        Observed less expected events.
    schoenfeld
        Scaled Schoenfeld residuals by term, one for each row that ends in the event.

    Examples
    --------
    >>> Residuals(np.array([0.5, -0.5])).schoenfeld
    {}
    """

    martingale: Floats
    schoenfeld: Mapping[str, Floats] = field(default_factory=dict)


class Family(ABC):
    """An estimator's hazards as smooth functions of a few parameters, which have no bounds.

    With it, states seen at visits are fitted by maximum likelihood over the whole model. A change
    of 1 in a parameter should be large but not absurd, as in a log rate or the effect of one
    standard deviation. `start` is a first guess, and `names` are those of what is `reported`.
    `robust` asks for sandwich errors or refuses them; None leaves that to the data.
    """

    start: Floats
    names: Sequence[str]
    robust: bool | None = None

    @abstractmethod
    def hazard(self, theta: Floats, transition: int) -> Hazard:
        """The hazard of the transition at this position in `data.transitions`."""

    @abstractmethod
    def estimates(self, theta: Floats, root: Floats, flat: Floats) -> Sequence[Estimate]:
        """One per transition, where `theta` has the covariance ``root @ root.T``.

        `root` has a column per parameter of the whole model, so ``theta + root @ normals`` is a
        joint draw. The likelihood is level along the columns of `flat`, which `root` leaves out:
        whatever changes along them has no standard error.
        """

    def reported(self, theta: Floats) -> Floats:
        """The parameters on the scales that `Fit.covariance` gives them on, one for each."""
        return theta

    def used_by(self, transition: int) -> Integers:
        """The positions of the parameters that this transition's hazard depends on."""
        return np.arange(self.start.size)


class Estimator(ABC):
    """Turns the rows at risk of a transition into its hazard.

    One instance serves every fit, on several threads at once, so it keeps no state.

    Attributes
    ----------
    name
        What a spec calls it.
    Options
        The model of its keys under `options`.
    capabilities
        The data that it handles.
    is_candidate
        Whether `compare` tries it without being asked.
    counts_subjects
        Set where `fit` counts subjects or deals them into folds: whole weights then come as copies.

    Examples
    --------
    >>> import pandas as pd
    >>> import msengine as ms
    >>> from msengine.plugin import registered
    >>> class Crude(Estimator):
    ...     name = "crude"
    ...
    ...     def fit(self, data, options, rng):
    ...         return Estimate(PiecewiseConstant([data.crude_rate]))
    >>> spec = {
    ...     "data": {"layout": "survival", "time": "time", "event": "died"},
    ...     "states": ["alive", "dead"],
    ...     "transitions": {"alive -> dead": "crude"},
    ... }
    >>> with registered(Crude):
    ...     model = ms.fit(spec, pd.DataFrame({"time": [1, 2, 3, 6, 8], "died": 1}))
    >>> model.hazard([1]).item()
    0.25
    """

    name: ClassVar[str]
    Options: ClassVar[type[Options]] = Options
    capabilities: ClassVar[Capabilities] = Capabilities()
    is_candidate: ClassVar[bool] = False
    counts_subjects: ClassVar[bool] = False

    @abstractmethod
    def fit(
        self, data: TransitionData, options: Any, rng: np.random.Generator
    ) -> Estimate | Sequence[Estimate]:
        """Estimate the hazard, or give up with a `FitError`.

        Parameters
        ----------
        data
            The rows at risk, with at least one event.
        options
            An instance of `Options`.
        rng
            The only source of chance.

        Returns
        -------
        Estimate or sequence of Estimate
            One for each of `data.transitions`.
        """

    def without_events(self, data: TransitionData, options: Any) -> Estimate:
        """The estimate for a transition that nobody made.

        Parameters
        ----------
        data, options
            As for `fit`, but there is no event and there may be no row.

        Returns
        -------
        Estimate
            By default, a hazard of 0.
        """
        return Estimate(PiecewiseConstant(np.zeros(1)))

    def family(self, data: TransitionData, options: Any) -> Family | None:
        """The parametric form, if there is one, for states seen at visits.

        Parameters
        ----------
        data
            Each move is on the day that it was seen, so it serves only for scales, knots and a
            start. It has rows, but may have no event.
        options
            An instance of `Options`.
        """
        return None

    def residuals(self, data: TransitionData, options: Any) -> Sequence[Residuals] | None:
        """Residuals of the estimator's own. Without them, the hazard gives martingale residuals.

        Parameters
        ----------
        data
            The rows that were fitted, after `with_time_zero`, with at least one event.
        options
            An instance of `Options`.

        Returns
        -------
        sequence of Residuals, or None
            One for each of `data.transitions`.
        """
        return None

    def describe(self, details: xr.Dataset) -> str:
        """Say in a line what was found, with its interval and p-value, for the summaries.

        Parameters
        ----------
        details
            Those of the `Estimate`. Imputation takes out tests and intervals, and a file from an
            earlier release may lack some.

        Returns
        -------
        str
            Empty for no line.
        """
        return ""

    def plot(self, details: xr.Dataset, ax: "Axes") -> bool:
        """Draw a figure of one transition's details for the report.

        Parameters
        ----------
        details
            Those of the `Estimate`.
        ax
            Where to draw.

        Returns
        -------
        bool
            Whether there is a figure.
        """
        return False

    def strata(self, options: Any) -> Sequence[str]:
        """Columns named in the options whose values divide the rows into `data.strata`.

        Parameters
        ----------
        options
            An instance of `Options`.
        """
        return ()
