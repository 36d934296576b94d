"""Reading the covariates that a user gives for a prediction."""

import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from msengine._errors import DataError, MsengineWarning
from msengine._text import label, listing, suggestion
from msengine._types import Floats
from msengine.estimate._model import Model
from msengine.files._readers import read_table
from msengine.files._table import Covariate, Table
from msengine.formula._design import Covariates, Design
from msengine.formula._profiles import NOBODY_IN_PARTICULAR, Profiles
from msengine.spec._data import FileSpec


def read_profiles(
    given: Any, model: Model, file: FileSpec, settled: Collection[str] = (), averaged: bool = False
) -> Profiles:
    """From a dict (one profile), a frame, or a file, whose rows are named by id or number.

    The `settled` covariates will be set for everyone, so they are not read. Profiles to be `averaged`
    are weighted by the model's column of weights, if the table has it.
    """
    columns = [column for column in model.columns if column not in settled]
    if isinstance(given, pd.Series):
        given = given.to_dict()
    if isinstance(given, Mapping):
        if lacking := [column for column in columns if column not in given]:
            raise DataError(f"covariates: no value for {listing(lacking)}. Give one for each.")
        if given and not model.columns:
            raise DataError("covariates: this model has none. Add a `formula`, or leave them out.")
        needed = {column: given[column] for column in columns}
        values, weights = read_values(needed, model, "covariates"), np.ones(1) if averaged else None
        return replace(NOBODY_IN_PARTICULAR, covariates=values, weights=weights)
    identifier, weighting = getattr(file, "id", None), getattr(file, "weights", None)
    file = file.model_copy(update={"sheet": None})  # that was the fitted data's
    table = read_table(given, file, [*columns, *filter(None, [identifier, weighting])])
    labels = pd.Index(table.raw.row_labels)
    ids = table.cells(identifier).map(label) if identifier and table.has(identifier) else None
    profiles = Profiles(_read_columns(table, columns, model.designs), np.arange(len(table)))
    if not averaged:
        by_id = ids is not None and not isinstance(given, pd.DataFrame)
        return replace(profiles, labels=pd.Index(ids) if by_id else labels)
    if ids is not None and not ids.is_unique:
        warnings.warn(
            f"population: {len(table):,} rows hold {ids.nunique():,} values of '{identifier}', and "
            "each row counts as a subject. Give one row per subject.",
            MsengineWarning,
            stacklevel=2,
        )
    return replace(profiles, weights=_read_weights(table, weighting))


def _read_weights(table: Table, column: str | None) -> Floats:
    if column is None or not table.has(column):
        return np.ones(len(table))
    if not (usable := (weights := table.numbers(column)) > 0).all():
        raise table.error(column, ~usable, "is not a weight above 0", "Correct or remove the row.")
    return weights


def read_values(values: Mapping[str, Any], model: Model, name: str) -> Covariates:
    """One value for each of some covariates."""
    for column, value in values.items():
        if column not in model.columns:
            hint = suggestion(column, model.columns)
            raise DataError(f"{name}: the model has no covariate '{column}'. {hint}")
        if np.ndim(value):
            raise DataError(f"{name}: '{column}' takes one value. Use a DataFrame for several.")
    levels = [level for d in model.designs for own in d.text_levels.values() for level in own]
    levels += [level for design in model.designs for level in design.strata_levels]
    frame = pd.DataFrame(dict(values), index=[1])
    table = read_table(frame, FileSpec.model_construct(not_missing=levels), ())
    table.raw.name = name
    return _read_columns(table, list(values), model.designs)


def read_later_values(values: Mapping[str, Any], model: Model, name: str) -> Covariates:
    """Values that hold from some time after 0."""
    at_zero = {c for d in model.designs if d.demography for c in d.demography.numbers}
    if fixed := [repr(column) for column in values if column in at_zero]:
        raise DataError(
            f"{name}: `background` takes {listing(fixed)} at time 0 and adds the time since, so "
            "it cannot be set later. Give it in `covariates`."
        )
    return read_values(values, model, name)


def _read_columns(table: Table, columns: Sequence[str], designs: Sequence[Design]) -> Covariates:
    numeric = {c for d in designs for c in d.formula.used_columns() if c not in d.text_levels}
    numeric |= {c for d in designs if d.demography for c in d.demography.numbers}
    found: dict[str, Covariate] = {}
    for column in columns:
        found[column] = table.numbers(column) if column in numeric else table.labels(column)
        if (missing := pd.isna(found[column])).any():
            raise table.error(column, missing, "is missing", "Give a value.")
    return found
