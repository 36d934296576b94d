"""Finding subjects in a life table, by the columns that `background` names."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from msengine._text import label, listing
from msengine._types import Booleans, Floats, Integers
from msengine.files._cells import code
from msengine.files._table import Covariate, as_labels
from msengine.hazards._life_table import AGE, BEGAN, LIFE_COLUMNS, SEX, YEAR, LifeTable

_LAST_YEAR = 3000


@dataclass(frozen=True)
class Demography:
    """`age`, `sex` and `year` are columns of the data, and `sexes` the table's labels."""

    table: LifeTable
    age: str
    sex: str | None
    year: str | None
    sexes: list[str]
    is_floor: bool

    @property
    def numbers(self) -> list[str]:
        return [self.age, self.year] if self.year else [self.age]

    @property
    def columns(self) -> list[str]:
        return [*self.numbers, self.sex] if self.sex else self.numbers

    @property
    def last_age(self) -> float:
        return float(self.table.first_age + self.table.rates.shape[1] - 1)

    def matrix(
        self, covariates: Mapping[str, Covariate], rows: Integers, entered: Floats
    ) -> Floats:
        """The life table's columns of `x`. `ValueError` is for one who is not in the table."""
        x = self._columns(covariates, rows)
        for column, wrong, problem in self._faults(x):
            raise ValueError(f"{column} '{label(covariates[column][rows][wrong][0])}' {problem}.")
        x[:, BEGAN] = np.nan_to_num(entered) if self.table.reset else 0.0
        return x

    def of_sex(self, covariates: Mapping[str, Covariate], row: Integers) -> "Demography":
        """With only the rates of this row's sex, so that it needs no column for sex."""
        at = int(self._columns(covariates, row)[0, SEX])
        table = replace(self.table, rates=self.table.rates[[at]])
        return replace(self, table=table, sex=None, sexes=[self.sexes[at]])

    def faults(
        self, covariates: Mapping[str, Covariate], rows: Integers
    ) -> Iterator[tuple[str, Booleans, str]]:
        """Each column in which some of the rows are not in the table, those rows, and why."""
        return self._faults(self._columns(covariates, rows))

    def _columns(self, covariates: Mapping[str, Any], rows: Integers) -> Floats:
        x = np.zeros((rows.size, LIFE_COLUMNS))
        x[:, AGE] = covariates[self.age][rows]
        if self.year:
            x[:, YEAR] = covariates[self.year][rows]
        if self.sex:
            given, known = as_labels(covariates[self.sex][rows]), [*map(sex_key, self.sexes)]
            found = [known.index(k) if k in known else -1 for k in map(sex_key, given.categories)]
            x[:, SEX] = np.array(found, dtype=float)[given.codes]
        return x

    def _faults(self, x: Floats) -> Iterator[tuple[str, Booleans, str]]:
        first_age, first_year = self.table.first_age, self.table.first_year
        if (wrong := (x[:, AGE] < first_age) | (x[:, AGE] >= self.last_age + 1)).any():
            span = f"{first_age:g} to {self.last_age:g} years"
            yield self.age, wrong, f"is not among the life table's ages, {span}"
        if self.year and (wrong := (x[:, YEAR] < first_year) | (x[:, YEAR] > _LAST_YEAR)).any():
            yield self.year, wrong, f"is not a year from the life table's first, {first_year:g}, on"
        if self.sex and (wrong := x[:, SEX] < 0).any():
            yield self.sex, wrong, f"is not among the life table's sexes, {listing(self.sexes)}"


def sex_key(text: str) -> str:
    return {"m": "male", "f": "female"}.get(code(text), code(text))
