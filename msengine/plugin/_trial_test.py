"""The contract of a test that compares two arms of a simulated trial."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Literal

from msengine._types import Floats
from msengine.plugin._estimator import Options
from msengine.plugin._risk_tables import RiskTables


class TrialTest(ABC):
    """A one-sided test, computed for many trials at once. It keeps no state.

    Attributes
    ----------
    name
        What a spec's `test` calls it.
    Options
        The model of the other keys under `test`.

    Examples
    --------
    Gehan's test weighs each event by the number at risk.

    >>> from msengine.plugin import TrialTest, hookimpl, registered
    >>> class Gehan(TrialTest):
    ...     name = "gehan"
    ...
    ...     def statistic(self, tables, options):
    ...         (gain, variance), weight = tables.logrank_terms(), tables.at_risk.sum(axis=0)
    ...         information = tables.trial_sums(weight**2 * variance)
    ...         return tables.trial_sums(weight * gain) / information**0.5, information
    ...
    ...     @hookimpl
    ...     def msengine_trial_tests(self):
    ...         return [self]
    >>> import msengine as ms
    >>> control = {"medians": {"pfs": 8, "os": 20, "progression_share": 0.9}}
    >>> arms = {"control": control, "new": {"like": "control", "hazard_ratio": 0.7}}
    >>> trial = {"arms": arms, "patients": 400, "analyses": {"PFS": {"events": 250}}}
    >>> trial["analyses"]["PFS"]["test"] = "gehan"
    >>> with registered(Gehan()):
    ...     round(ms.simulate(trial, 1000).power.item(), 1)
    0.8
    """

    name: ClassVar[str]
    Options: ClassVar[type[Options]] = Options

    @abstractmethod
    def statistic(self, tables: RiskTables, options: Any) -> tuple[Floats, Floats | None]:
        """Compare the treated arm with the control in each trial.

        Parameters
        ----------
        tables
            The data of many trials at one look.
        options
            An instance of `Options`.

        Returns
        -------
        z : numpy.ndarray
            Shape (trials,). Standard normal under equal arms, positive where the treated arm does
            better, and NaN where there is no test.
        information : numpy.ndarray or None
            Shape (trials,). It sets the correlation between looks. None stands for the events.
        """

    def is_stratified(self, options: Any) -> bool:
        """Whether a trial comes as a table per stratum, or as one.

        Parameters
        ----------
        options
            An instance of `Options`.

        Returns
        -------
        bool
            True for a table per stratum; the trial must then have `strata`.
        """
        return False


class MarginTest(TrialTest):
    """One of the engine's own tests, which can also rule out a loss. It is not for plugins.

    `effect` is what it compares, and so what a margin is measured in.
    """

    effect: ClassVar[Literal["hazard ratio", "mean", "survival", "proportion"]]

    @abstractmethod
    def at_margin(
        self, tables: RiskTables, options: Any, margin: float
    ) -> tuple[Floats, Floats | None]:
        """As `statistic`, but standard normal where the treated arm is worse by just the margin."""
