"""What every hazard offers. Only `cumulative` has to be written; the rest is derived.

One of the derived forms is a proportional hazard, so that kind lives here too.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from msengine._types import Floats

# Far beyond any difference a probability can show, and far short of overflow.
_LARGEST_LOG_RISK = 200.0

# Every class of hazard or uncertainty by its kind. A model file can only name one that is already imported.
KINDS: dict[str, list[type]] = {}


def register_kind(cls: Any) -> None:
    place = (cls.__module__, cls.__qualname__)
    cls.kind = cls.__dict__.get("kind", ".".join(place))
    others = [c for c in KINDS.get(cls.kind, []) if (c.__module__, c.__qualname__) != place]
    KINDS[cls.kind] = [*others, cls]


class Hazard(ABC):
    """The hazard of one transition, on that transition's clock.

    In every method `x` has one row per profile, with the columns the estimator was given, and `t`
    has shape (1, times) or (profiles, times). Results must broadcast to (profiles, times), so a
    hazard without covariates may ignore `x`.

    A model file holds a hazard's `kind` and its dataclass fields (or attributes): numbers, text,
    arrays, other hazards, and lists and dicts of those. `kind` defaults to the module and name of
    the class; set it to be free to move the class later.

    Examples
    --------
    >>> class Rayleigh(Hazard):
    ...     def cumulative(self, t, x):
    ...         return t**2
    >>> Rayleigh().rate(np.array([[3.0]]), np.empty((1, 0))).round(6)
    array([[6.]])
    """

    kind: ClassVar[str]

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        register_kind(cls)

    @abstractmethod
    def cumulative(self, t: Floats, x: Floats) -> Floats:
        """The cumulative hazard: 0 at time 0, never decreasing, and continuous from the right.

        Parameters
        ----------
        t : (1 or profiles, times)
            Times on the transition's clock.
        x : (profiles, terms)
            The covariates.

        Returns
        -------
        ndarray
            Broadcasts to (profiles, times).
        """

    def rate(self, t: Floats, x: Floats) -> Floats:
        """The hazard just before `t` (just after, at 0). Jumps are smoothed into a rate.

        Parameters
        ----------
        t, x
            As for `cumulative`.

        Returns
        -------
        ndarray
            Broadcasts to (profiles, times).
        """
        jumps = self.jump_times()
        if jumps.size:
            return self._smoothed_rate(t, x, jumps)
        edges = np.r_[0.0, self.breaks()]
        since = t - edges[np.maximum(np.searchsorted(edges, t) - 1, 0)]
        # A one-sided second-order difference that never reaches across a break.
        step = np.where(t > 0, np.minimum(1e-5 * t, since / 2), -1e-12)
        at, near, far = (self.cumulative(t - k * step, x) for k in range(3))
        return np.maximum((3 * at - 4 * near + far) / (2 * step), 0.0)

    def inverse(self, level: Floats, x: Floats) -> Floats:
        """The first time at which `cumulative` reaches `level`; infinity if it never does.

        Parameters
        ----------
        level : (1 or profiles, levels)
            Values of the cumulative hazard. Standard exponential ones give random event times.
        x : (profiles, terms)
            The covariates.

        Returns
        -------
        ndarray
            Broadcasts to (profiles, levels).
        """
        # Positive floats sort like their bits, so bisecting those needs no time scale.
        shape = np.broadcast_shapes(level.shape, (len(x), 1))
        low = np.full(shape, np.float64(1e-100).view(np.int64))
        high = np.full(shape, np.float64(1e100).view(np.int64))
        with np.errstate(all="ignore"):
            for _ in range(62):
                middle = low + (high - low + 1) // 2
                reached = self.cumulative(middle.view(np.float64), x) >= level
                low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        times = high.view(np.float64)
        return np.where(times < 1e100, times, np.inf)

    def breaks(self) -> Floats:
        """Ascending times at which the rate changes abruptly. Solvers restart there."""
        return np.empty(0)

    def jump_times(self) -> Floats:
        """Ascending times at which the cumulative hazard jumps."""
        return np.empty(0)

    def is_piecewise_constant(self) -> bool:
        """Whether the rate is constant between breaks and jumps, so that solvers can be exact."""
        return False

    def as_proportional(self, x: Floats) -> "tuple[Hazard, Floats] | None":
        """A baseline without covariates and each profile's multiple of it, if there is one.

        Parameters
        ----------
        x : (profiles, terms)
            The covariates.

        Returns
        -------
        tuple or None
            The baseline, and the multiples (profiles,).
        """
        return (self, np.ones(len(x))) if x.shape[1] == 0 else None

    def as_score(self, x: Floats) -> "tuple[Hazard, Floats] | None":
        """This hazard as a function of one number, and that number per profile, if it is one.

        It lets a model file average over the fitted subjects without holding their covariates.

        Parameters
        ----------
        x : (profiles, terms)
            The covariates.

        Returns
        -------
        tuple or None
            A hazard whose `x` has one column, and that column (profiles,).
        """
        found = self.as_proportional(x)
        return None if found is None else (Proportional(found[0], np.ones(1)), np.log(found[1]))

    def _smoothed_rate(self, t: Floats, x: Floats, jumps: Floats) -> Floats:
        """The mean slope over windows around `t`, cut off where there are no data."""
        end = jumps[-1]
        bandwidth = end / (4 * jumps.size**0.2)
        rise, run = np.zeros((1, 1)), np.zeros((1, 1))
        for half_width in bandwidth * np.arange(1, 9) / 8:
            low, high = np.clip(t - half_width, 0, end), np.clip(t + half_width, 0, end)
            rise = rise + self.cumulative(high, x) - self.cumulative(low, x)
            run = run + high - low
        return np.where(t <= end, rise / np.where(run > 0, run, 1.0), 0.0)


@dataclass(eq=False)
class Proportional(Hazard):
    """`baseline` times ``exp((x - centre) @ coefficients)``, over the leading columns of `x`.

    Parameters
    ----------
    baseline
        The hazard at `centre`.
    coefficients : (terms,)
        Log hazard ratios.
    centre : (terms,) or float
        The covariates at which the baseline holds.

    References
    ----------
    Cox (1972). Regression models and life-tables. JRSS B 34, 187-220.

    Examples
    --------
    >>> from msengine.hazards import PiecewiseConstant
    >>> hazard = Proportional(PiecewiseConstant([0.1]), [np.log(2)])
    >>> hazard.cumulative(np.array([[10.0]]), np.array([[0.0], [1.0]]))
    array([[1.],
           [2.]])
    """

    kind = "proportional"

    baseline: Hazard
    coefficients: Floats
    centre: Floats | float = 0.0

    def __post_init__(self) -> None:
        self.coefficients = np.array(self.coefficients, dtype=float, ndmin=1)
        self.centre = np.full(self.coefficients.shape, self.centre, dtype=float)
        if not (np.isfinite(self.coefficients).all() and np.isfinite(self.centre).all()):
            raise ValueError("coefficients and centre must be finite")

    def cumulative(self, t: Floats, x: Floats) -> Floats:
        return self._risk(x)[:, None] * self.baseline.cumulative(t, x)

    def rate(self, t: Floats, x: Floats) -> Floats:
        return self._risk(x)[:, None] * self.baseline.rate(t, x)

    def inverse(self, level: Floats, x: Floats) -> Floats:
        return self.baseline.inverse(level / self._risk(x)[:, None], x)

    def breaks(self) -> Floats:
        return self.baseline.breaks()

    def jump_times(self) -> Floats:
        return self.baseline.jump_times()

    def is_piecewise_constant(self) -> bool:
        return self.baseline.is_piecewise_constant()

    def as_proportional(self, x: Floats) -> tuple[Hazard, Floats] | None:
        inner = self.baseline.as_proportional(x)
        return None if inner is None else (inner[0], inner[1] * self._risk(x))

    def _risk(self, x: Floats) -> Floats:
        if x.shape[1] < self.coefficients.size:  # or a single column would be used for them all
            raise ValueError(f"x must have a column per coefficient, not the shape {x.shape}")
        predictor = (x[:, : self.coefficients.size] - self.centre) @ self.coefficients
        return np.exp(np.clip(predictor, -_LARGEST_LOG_RISK, _LARGEST_LOG_RISK))


def checked_array(values: object, name: str, ascending: bool = False) -> Floats:
    """A hazard's parameter as a vector of finite numbers that are 0 or more."""
    array = np.array(values, dtype=float, ndmin=1)
    if array.ndim != 1 or not (np.isfinite(array) & (array >= 0)).all():
        raise ValueError(f"{name} must be finite numbers of 0 or more")
    if ascending and array.size and not (array[0] > 0 and (array[1:] > array[:-1]).all()):
        raise ValueError(f"{name} must be above 0 and ascending")
    return array
