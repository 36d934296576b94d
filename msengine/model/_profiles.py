"""Whom a prediction is for: given profiles, or a population to average over."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from msengine._errors import DataError
from msengine._text import listing, suggestion
from msengine._types import Floats, Integers
from msengine.data._design import Covariates, Design
from msengine.data._history import Cohort
from msengine.data._readers import read_raw
from msengine.data._table import Covariate, Table
from msengine.model._model import Model
from msengine.spec._data import FileSpec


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


def own_population(cohort: Cohort, columns: Sequence[str]) -> Profiles:
    """The subjects that a model was fitted to, with their covariates at entry."""
    covariates = {column: cohort.covariates[column] for column in columns}
    weights = cohort.weights[cohort.first_row]
    return Profiles(covariates, cohort.first_row, weights, states=cohort.first_state).merged()


def read_profiles(given: Any, model: Model, file: FileSpec) -> Profiles:
    """From a dict (one profile), a frame or a file."""
    if isinstance(given, pd.Series):
        given = given.to_dict()
    if isinstance(given, Mapping):
        if lacking := [column for column in model.columns if column not in given]:
            raise DataError(f"covariates: no value for {listing(lacking)}. Give one for each.")
        if given and not model.columns:
            raise DataError("covariates: this model has none. Add a `formula`, or leave them out.")
        needed = {column: given[column] for column in model.columns}
        return replace(NOBODY_IN_PARTICULAR, covariates=read_values(needed, model, "covariates"))
    raw = read_raw(given, file, model.columns)
    covariates = _read_columns(Table(raw, file), model.columns, model.designs)
    return Profiles(covariates, np.arange(len(raw.row_labels)), labels=pd.Index(raw.row_labels))


def read_values(values: Mapping[str, Any], model: Model, name: str) -> Covariates:
    """One value for each of some covariates."""
    for column, value in values.items():
        if column not in model.columns:
            hint = suggestion(column, model.columns)
            raise DataError(f"{name}: the model has no covariate '{column}'. {hint}")
        if np.ndim(value):
            raise DataError(f"{name}: '{column}' takes one value. Use a DataFrame for several.")
    raw = read_raw(pd.DataFrame(dict(values), index=[1]), FileSpec(), ())
    raw.name = name
    return _read_columns(Table(raw, FileSpec()), list(values), model.designs)


def _read_columns(table: Table, columns: Sequence[str], designs: Sequence[Design]) -> Covariates:
    numeric = {c for d in designs for c in d.formula.used_columns() if c not in d.text_levels}
    found: dict[str, Covariate] = {}
    for column in columns:
        found[column] = table.numbers(column) if column in numeric else table.labels(column)
        if (missing := pd.isna(found[column])).any():
            raise table.error(column, missing, "is missing", "Give a value.")
    return found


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
