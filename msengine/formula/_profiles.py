"""Whom a prediction is for: given profiles, or a population to average over."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from msengine._errors import DataError
from msengine._types import Floats, Integers
from msengine.formula._design import Covariates, Design


@dataclass(frozen=True)
class Profiles:
    """Some `rows` of `covariates`. With `weights`, results are averaged over them.

    `labels` name the `profile` dimension, if there is one. `states` says where each subject of a
    model's own population began.
    """

    covariates: Covariates
    rows: Integers
    weights: Floats | None = None
    labels: pd.Index | None = None
    states: Integers | None = None

    def take(self, which: Integers) -> "Profiles":
        weights, states = (None if a is None else a[which] for a in (self.weights, self.states))
        return replace(self, rows=self.rows[which], weights=weights, states=states)

    def changed(self, values: Covariates) -> "Profiles":
        """The same profiles with some covariates set to one value for all."""
        everywhere = np.zeros(self.rows.max() + 1, dtype=np.int64)
        filled = {column: value[everywhere] for column, value in values.items()}
        return replace(self, covariates={**self.covariates, **filled})

    def merged(self) -> "Profiles":
        """A population with equal subjects as one of greater weight."""
        assert self.weights is not None
        columns = [getattr(v, "codes", v)[self.rows] for v in self.covariates.values()]
        table = np.column_stack([*columns, 0 * self.rows if self.states is None else self.states])
        whole_rows = np.ascontiguousarray(table, dtype=float).view(f"V{8 * table.shape[1]}").ravel()
        _, first, same = np.unique(whole_rows, return_index=True, return_inverse=True)
        return replace(self.take(first), weights=np.bincount(same, self.weights))


NOBODY_IN_PARTICULAR = Profiles({}, np.zeros(1, dtype=np.int64))


def design_matrix(design: Design, profiles: Profiles, which: Integers, entered: Floats) -> Floats:
    """A hazard's `x` for some of the profiles."""
    try:
        x = design.matrix(profiles.covariates, profiles.rows[which], entered)
    except ValueError as problem:
        raise DataError(f"covariates: {problem}") from None
    if not (finite := np.isfinite(x)).all():
        row, term = np.argwhere(~finite)[0]
        who = "" if profiles.labels is None else f" for row {profiles.labels[which[row]]}"
        raise DataError(
            f"covariates: '{design.terms[term]}' is not a finite number{who}. Give other values."
        )
    return x
