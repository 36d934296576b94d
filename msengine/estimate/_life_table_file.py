"""Reading a life table, which must have one rate for every sex, age and year in its range."""

from dataclasses import replace

import numpy as np

from msengine._errors import DataError
from msengine._types import Booleans, Floats, Integers
from msengine.files._dates import DAYS
from msengine.files._readers import read_table
from msengine.files._table import Table
from msengine.formula._demography import Demography, sex_key
from msengine.hazards._life_table import LifeTable
from msengine.spec._background import BackgroundSpec, GivenFrame, data_columns
from msengine.spec._source import KeyPath, Source

_LIMITS = {"age": (0, 150), "year": (1600, 2300)}
_MOST_SEXES, _HIGHEST_RATE = 20, 10.0
_CLOSING_RATE = 2.0  # for a last probability of 1: half a year is left, on average


def read_life_table(
    spec: BackgroundSpec, source: Source, at: KeyPath, unit: str, reset: bool
) -> Demography:
    given = spec.table.frame if isinstance(spec.table, GivenFrame) else source.resolve(spec.table)
    try:
        table = read_table(given, spec, (), every=True)
        if isinstance(spec.table, GivenFrame):
            table = Table(replace(table.raw, name="the life table"), spec)
        return _demography(table, spec, DAYS["years"] / DAYS[unit], reset)
    except DataError as problem:
        # The readers' remedies name their keys as those of `data`.
        text = str(problem).replace("`data.", "`background.")
        raise DataError(f"{source.locate(at)}: {text}") from None


def _demography(table: Table, spec: BackgroundSpec, year_length: float, reset: bool) -> Demography:
    columns = {key: _column(table, key, name) for key, name in data_columns(spec).items()}
    place, first, sexes = np.zeros((3, len(table)), dtype=np.int64), {"year": 0}, [""]
    if spec.sex:
        place[0], sexes = _sexes(table, columns["sex"])
    for axis, key in ((1, "age"), (2, "year")):
        if key in columns:
            values = _whole_numbers(table, columns[key], key)
            first[key], place[axis] = int(values.min()), values - values.min()

    def describe(sex: int, age: int, year: int) -> str:
        parts = [f"age {first['age'] + age}"] + [f"sex '{sexes[sex]}'"] * bool(spec.sex)
        return ", ".join(parts + [f"year {first['year'] + year}"] * bool(spec.year))

    rates = np.full(place.max(axis=1) + 1, np.nan)
    cells = np.asarray(np.ravel_multi_index(tuple(place), rates.shape))
    if (repeated := np.flatnonzero(np.bincount(cells)[cells] > 1)).size:
        same = np.flatnonzero(cells == cells[repeated[0]])
        raise DataError(
            f"{table.name}, {table.name_rows(same)}: {describe(*place[:, same[0]])} is there more "
            "than once. Give the keys `sex` and `year` if the table has those, or keep one row."
        )
    rates[tuple(place)] = _rates(table, spec, place[1] == place[1].max())
    if (gaps := np.argwhere(np.isnan(rates))).size:
        nearest = np.abs(place.T - gaps[0]) @ [1000, 2, 1]
        raise DataError(
            f"{table.name}, beside {table.name_rows(nearest.argmin(keepdims=True))}: there is no row "
            f"for {describe(*gaps[0])} ({len(gaps):,} lacking in all). Give every single age and "
            "year, repeating the rate of a band."
        )
    life_table = LifeTable(rates, first["age"], first["year"], year_length, reset)
    return Demography(life_table, spec.age, spec.sex, spec.year, sexes, spec.method == "floor")


def _column(table: Table, key: str, as_in_the_data: str) -> str:
    for name in (key, as_in_the_data):
        if table.has(name):
            return name
    raise DataError(table.no_such_column(key))


def _present(table: Table, column: str) -> Floats:
    if (missing := np.isnan(values := table.numbers(column))).any():
        raise table.error(column, missing, "is missing", "Give a value.")
    return values


def _whole_numbers(table: Table, column: str, key: str) -> Integers:
    low, high = _LIMITS[key]
    values, unread = table.try_numbers(column)
    if (wrong := unread | (values % 1 != 0) | (values < low) | (values > high)).any():
        problem = f"is not a whole {key} from {low} to {high}"
        raise table.error(column, wrong, problem, "Give plain numbers, as 110 for '110+'.")
    return values.astype(np.int64)


def _sexes(table: Table, column: str) -> tuple[Integers, list[str]]:
    labels = table.labels(column)
    if (missing := labels.codes < 0).any():
        raise table.error(column, missing, "is missing", "Give a value.")
    keys = [sex_key(text) for text in labels.categories]
    _, first, position = np.unique(keys, return_index=True, return_inverse=True)
    if first.size > _MOST_SEXES:
        raise DataError(f"{table.name}: '{column}' has more than {_MOST_SEXES} values. Merge some.")
    return position[labels.codes], list(labels.categories[first])


def _rates(table: Table, spec: BackgroundSpec, is_last_age: Booleans) -> Floats:
    rate, probability = spec.rate, spec.probability
    if not (rate or probability):
        rate, probability = (name if table.has(name) else None for name in ("rate", "qx"))
        if bool(rate) == bool(probability):
            raise DataError(
                f"{table.name}: name its column of mortality, with the key `rate` for deaths per "
                "person-year or `probability` for the chance of dying within the year (qx)."
            )
    if not table.has(column := str(rate or probability)):
        raise DataError(table.no_such_column(column))
    values = _present(table, column)
    per_one = "Give it per person, not per 1,000 or 100,000."
    if rate and (wrong := (values < 0) | (values > _HIGHEST_RATE)).any():
        raise table.error(
            column, wrong, f"is not a rate from 0 to {_HIGHEST_RATE:g} a year", per_one
        )
    if (
        probability
        and (wrong := (values < 0) | (values > 1) | ((values == 1) & ~is_last_age)).any()
    ):
        raise table.error(column, wrong, "is not a probability below 1", per_one)
    if (wrong := is_last_age & (values == 0)).any():
        raise table.error(column, wrong, "would go on for ever", "End at an age with deaths.")
    if rate:
        return values
    return np.where(values < 1, -np.log1p(-values * (values < 1)), _CLOSING_RATE)
