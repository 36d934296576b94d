"""The one way loops are compiled."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba

from msengine.numerics._kernel_cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    """Compile with numba on first call: cached on disk, without the GIL, with IEEE division.

    It is compiled again when its code changes, or a constant that it reads, or a compiled function
    that it calls, in whichever package.

    Parameters
    ----------
    function
        Written in the part of Python and NumPy that numba's nopython mode takes.

    Examples
    --------
    >>> @compiled
    ... def ratio(events, exposure):
    ...     return events / exposure
    >>> ratio(1.0, 0.0)
    inf
    """
    kernel = numba.njit(nogil=True, error_model="numpy")(function)
    with suppress(Exception):  # no folder can be written, or numba is switched off or has changed
        kernel._cache = KernelCache(kernel)  # noqa: SLF001 (numba has no public way in)
    return cast(Function, kernel)
