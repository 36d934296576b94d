"""A hazard per stratum."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from msengine._types import Floats
from msengine.hazards._contract import Hazard


@dataclass(eq=False)
class Stratified(Hazard):
    """One of `hazards` per profile, chosen by the level number in a `column` of `x`.

    Parameters
    ----------
    hazards
        That of level 0, of level 1, and so on. Each is given the whole of `x`.
    column
        The position in `x` of the level number.

    Examples
    --------
    >>> from msengine.hazards import PiecewiseConstant
    >>> hazard = Stratified([PiecewiseConstant([0.1]), PiecewiseConstant([0.3])])
    >>> hazard.cumulative(np.array([[10.0]]), np.array([[1.0], [0.0]]))
    array([[3.],
           [1.]])
    """

    kind = "stratified"

    hazards: Sequence[Hazard]
    column: int = -1

    def cumulative(self, t: Floats, x: Floats) -> Floats:
        return self._by_level(lambda hazard: hazard.cumulative, t, x)

    def rate(self, t: Floats, x: Floats) -> Floats:
        return self._by_level(lambda hazard: hazard.rate, t, x)

    def inverse(self, level: Floats, x: Floats) -> Floats:
        return self._by_level(lambda hazard: hazard.inverse, level, x)

    def breaks(self) -> Floats:
        return np.unique(np.concatenate([hazard.breaks() for hazard in self.hazards]))

    def jump_times(self) -> Floats:
        return np.unique(np.concatenate([hazard.jump_times() for hazard in self.hazards]))

    def is_piecewise_constant(self) -> bool:
        return all(hazard.is_piecewise_constant() for hazard in self.hazards)

    def as_proportional(self, x: Floats) -> tuple[Hazard, Floats] | None:
        levels = np.unique(x[:, self.column])
        return self.hazards[int(levels[0])].as_proportional(x) if levels.size == 1 else None

    def _by_level(
        self, method: Callable[[Hazard], Callable[[Floats, Floats], Floats]], t: Floats, x: Floats
    ) -> Floats:
        result = np.empty((len(x), t.shape[1]))
        for level in np.unique(x[:, self.column]):
            rows = x[:, self.column] == level
            result[rows] = method(self.hazards[int(level)])(t[rows] if len(t) > 1 else t, x[rows])
        return result
