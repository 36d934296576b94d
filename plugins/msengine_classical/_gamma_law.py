"""The standard generalised gamma law of Prentice (1974), which is normal at Q = 0.

If U is gamma with shape 1 / Q**2 and mean 1, then W = log(U) / Q.
"""

from functools import lru_cache

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy.special import erfcx, exprel, factorial, gammainc, gammaincc, gammaln

from msengine.plugin import Floats

_NEARLY_NORMAL = 0.01  # below this Q, the incomplete gamma function loses digits
_CANCELS = 0.1  # and below this one, so does exp(Q w) - 1 - Q w
_FAR = 200.0  # a fall of the log density beyond which a tail is near to underflow
_FRACTION_TERMS, _CELLS, _LARGEST_EXPONENT = 10, 1000, 650.0
_LOG_ROOT_TWO_PI = float(np.log(2 * np.pi) / 2)
_FALL_SERIES = 1 / factorial(np.arange(2, 12))
_STIRLING_SERIES = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188)
# The first two coefficients of Temme's uniform expansion, as power series.
_TEMME_FIRST = (-1 / 3, 1 / 12, -2 / 135, 1 / 864, 1 / 2835, -139 / 777600, 1 / 25515)
_TEMME_SECOND = (-1 / 540, -1 / 288, 1 / 378, -77 / 77760, 1 / 4860)


def cumulative(w: Floats, q: float) -> Floats:
    """The cumulative hazard of W at finite `w`."""
    if w.size < _CELLS:
        return _exactly(w, q)[0]
    found = _interpolated(w, q)
    if (outside := np.isnan(found)).any():
        found[outside] = _exactly(w[outside], q)[0]
    return found


def log_rate(w: Floats, q: float) -> Floats:
    """The log of the hazard of W at finite `w`."""
    if w.size < _CELLS:
        return _exactly(w, q)[1]
    with np.errstate(all="ignore"):
        found = _log_density(w, q) + _interpolated(w, q)
    if (outside := np.isnan(found)).any():
        found[outside] = _exactly(w[outside], q)[1]
    return found


def quantile(level: Floats, q: float) -> Floats:
    """Where the cumulative hazard reaches `level`: from a table, then by Newton's method."""
    grid = np.sinh(np.linspace(-12, 12, 801)) / max(abs(q), 1)
    with np.errstate(all="ignore"):
        table, wanted = np.log(cumulative(grid, q)), np.log(level)
        usable = np.abs(table) < 600
        w = np.interp(wanted, table[usable], grid[usable])
        for _ in range(2):
            reached = np.log(cumulative(w, q))
            step = (wanted - reached) * np.exp(reached - log_rate(w, q))
            w = w + np.where(np.isfinite(step), step, 0.0)
    return np.where(np.isfinite(wanted), w, wanted)


def _interpolated(w: Floats, q: float) -> Floats:
    """The cumulative hazard to about 1e-10, or NaN off the table. Quick for many values."""
    width, cubics = _cubics(q)
    place = np.clip(w / width + (_CELLS / 2 + 1), 0, _CELLS + 1)
    with np.errstate(invalid="ignore"):
        cell = place.astype(np.int64)
    share, (a, b, c, d) = place - cell, (row.take(cell, mode="clip") for row in cubics)
    return np.exp(a + share * (b + share * (c + share * d)))


@lru_cache(maxsize=16)
def _cubics(q: float) -> tuple[float, Floats]:
    """The width of a cell, and in each Hermite's cubic for the log of the cumulative hazard."""
    width = 14 / max(abs(q), 1) / _CELLS
    gathered, log_rates = _exactly(width * (np.arange(_CELLS + 1) - _CELLS / 2), q)
    value = np.log(np.where((gathered > 1e-15) & (gathered < 50), gathered, np.nan))
    slope, rise = width * np.exp(log_rates - value), np.diff(value)
    twist = slope[:-1] + slope[1:] - 2 * rise
    cubics = np.array([value[:-1], slope[:-1], rise - slope[:-1] - twist, twist])
    return width, np.pad(cubics, ((0, 0), (1, 1)), constant_values=np.nan)


def _exactly(w: Floats, q: float) -> tuple[Floats, Floats]:
    """The cumulative hazard and the log of the hazard, each from the tail that is the smaller."""
    gathered, log_rates, above = np.empty(w.shape), np.empty(w.shape), w > 0
    with np.errstate(all="ignore"):
        log_density = _log_density(w, q)
        if above.any():
            log_rates[above] = _upper_log_rate(w[above], log_density[above], q)
            gathered[above] = log_rates[above] - log_density[above]
        if not above.all():
            # The lower tail is the upper one of -W, whose Q has the other sign.
            own = log_density[~above]
            gathered[~above] = -np.log1p(-np.exp(own - _upper_log_rate(-w[~above], own, -q)))
            log_rates[~above] = own + gathered[~above]
    return gathered, log_rates


def _log_density(w: Floats, q: float) -> Floats:
    y = np.minimum(q * w, _LARGEST_EXPONENT)
    fall = (np.expm1(y) - y) / q**2
    if abs(q) < _CANCELS:
        small = np.abs(y) < 0.03
        fall[small] = w[small] ** 2 * polyval(y[small], _FALL_SERIES)
    return _log_peak(q) - fall


def _upper_log_rate(w: Floats, log_density: Floats, q: float) -> Floats:
    y, found = np.minimum(q * w, _LARGEST_EXPONENT), np.empty(w.shape)
    far = (log_density < -_FAR) | (y < -30)
    if abs(q) < _NEARLY_NORMAL:
        near = w[~far]
        deviate = near * np.sqrt(2 * polyval(q * near, _FALL_SERIES))
        correction = polyval(q * deviate, _TEMME_FIRST) + q**2 * polyval(q * deviate, _TEMME_SECOND)
        mills = np.sqrt(np.pi / 2) * erfcx(deviate / np.sqrt(2))
        found[~far] = _log_peak(q) + _LOG_ROOT_TWO_PI - np.log(mills + q * correction)
    else:
        tail = (gammaincc if q > 0 else gammainc)(q**-2, np.exp(y[~far]) / q**2)
        found[~far] = log_density[~far] - np.log(tail)
    if far.any():
        found[far] = np.log(_far_rate(w[far] * exprel(y[far]), np.exp(y[far]), q))
    return found


def _far_rate(slope: Floats, u: Floats, q: float) -> Floats:
    """The incomplete gamma functions' continued fractions. `slope` is minus the log density's."""
    rest = np.zeros(slope.shape)
    for k in range(_FRACTION_TERMS, 0, -1):
        if q > 0:
            rest = k * (1 - k * q**2) / (slope + (2 * k + 1) * q + rest)
        else:
            rest = k * u / (slope - k * q + rest)
    return slope + max(q, 0) + rest


def _log_peak(q: float) -> float:
    """The log density at 0."""
    if abs(q) < 0.25:
        return -_LOG_ROOT_TWO_PI - sum(c * q ** (4 * k + 2) for k, c in enumerate(_STIRLING_SERIES))
    shape = q**-2
    return float((shape - 0.5) * np.log(shape) - shape - gammaln(shape))
