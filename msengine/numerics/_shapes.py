"""Checks of the arguments of compiled loops, which would read past the end of a short array."""

import numpy as np
from numpy.typing import ArrayLike


def require_vectors(size: int, per: str, **arrays: ArrayLike) -> None:
    """Each array has one value `per` row, event time or the like, of which there are `size`."""
    for name, array in arrays.items():
        if (shape := np.shape(array)) != (size,):
            raise ValueError(
                f"{name} must have one value per {per} ({size}), not the shape {shape}"
            )


def require_matrices(size: int, per: str, **arrays: ArrayLike) -> None:
    """The same for matrices and their rows."""
    for name, array in arrays.items():
        if len(shape := np.shape(array)) != 2 or shape[0] != size:
            raise ValueError(
                f"{name} must be a matrix with one row per {per} ({size}), not of the shape {shape}"
            )
