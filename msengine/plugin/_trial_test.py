"""The contract of a test that compares two arms of a simulated trial."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

from msengine._types import Floats
from msengine.plugin._estimator import Options
from msengine.plugin._risk_tables import RiskTables


class TrialTest(ABC):
    """A one-sided test, computed for many trials at once. It keeps no state."""

    name: ClassVar[str]
    Options: ClassVar[type[Options]] = Options

    @abstractmethod
    def statistic(self, tables: RiskTables, options: Any) -> tuple[Floats, Floats | None]:
        """Per trial: z, and the information that sets its correlation between looks.

        z is standard normal under equal arms, positive where the treated arm does better, and NaN
        where there is no test. Information of None stands for the number of events.
        """

    def is_stratified(self, options: Any) -> bool:
        """Whether a trial comes as a table per stratum, or as one."""
        return False
