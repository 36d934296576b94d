"""What an estimate offers so that its curves get intervals without refitting."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, ClassVar

import numpy as np

from msengine.hazards._contract import Hazard, register_kind


class Uncertainty(ABC):
    """The sampling distribution of one transition's hazard.

    A model file holds it as it does a hazard: by its `kind` and its dataclass fields. So it should
    keep summaries, such as a covariance, and no subject's data.

    Examples
    --------
    >>> from dataclasses import dataclass
    >>> from msengine.hazards import PiecewiseConstant
    >>> @dataclass
    ... class PoissonRate(Uncertainty):
    ...     events: float
    ...     exposure: float
    ...
    ...     def draw(self, count, rng):
    ...         rates = rng.gamma(self.events, 1 / self.exposure, count)
    ...         return (PiecewiseConstant([rate]) for rate in rates)
    >>> len(list(PoissonRate(20, 100.0).draw(3, np.random.default_rng(1))))
    3
    """

    kind: ClassVar[str]

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        register_kind(cls)

    @abstractmethod
    def draw(self, count: int, rng: np.random.Generator) -> Iterable[Hazard]:
        """Hazards that scatter around the estimate as it would around the truth.

        Parameters
        ----------
        count
            How many. Yield them one at a time if they are large.
        rng
            The only source of chance. Transitions that were fitted together get generators in the
            same state, so drawing their shared parameters alike makes the draws joint.

        Returns
        -------
        Iterable of Hazard
            Each takes the same `x` as the estimate's own hazard.
        """
