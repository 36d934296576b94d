"""A table of subjects: times, statuses and states, and a ledger of what the data rules found."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from msengine._errors import DataError
from msengine._notes import Note
from msengine._text import counted, label, listing
from msengine._types import Booleans, Floats, Integers
from msengine.files._cells import code, may_be_a_label, plainly_spaced, yes_or_no
from msengine.files._dates import DAYS, looks_like_a_date, sas_days
from msengine.files._grid import RawTable
from msengine.files._table import Table
from msengine.numerics._times import merge_close
from msengine.spec._data import DataSpec, Outcome, Status

RowSelection = Booleans | Integers


@dataclass(frozen=True)
class _Rejection:
    rows: Integers
    problem: str
    remedy: str
    option: str


class Records(Table):
    """What a layout reads from. Rows are given as a mask or as positions."""

    def __init__(self, raw: RawTable, spec: DataSpec) -> None:
        super().__init__(raw, spec)
        self._spec = spec
        self._rejections: list[_Rejection] = []
        self._rules: dict[tuple[str, str, bool], list[Integers]] = {}
        self._remarks = list(raw.notes)
        self._rejected = np.zeros(len(self), dtype=bool)

    @cached_property
    def subject(self) -> Integers:
        """A number per row that is the same for the rows of one subject."""
        if self._spec.id is None:
            return np.arange(len(self))
        codes, distinct = pd.factorize(self._cells(self._spec.id))
        if distinct.dtype.kind not in "iu":
            # Only spaces are tidied: 007 and 7 are two subjects.
            texts = [plainly_spaced(str(value)) for value in distinct.tolist()]
            tidied = [None if text.casefold() in self._missing else text for text in texts]
            codes = np.r_[pd.factorize(np.array(tidied, dtype=object))[0], -1][codes]
        absent = codes < 0
        codes = np.where(absent, codes.max() + np.cumsum(absent), codes)
        self._reject(codes, absent, f"no id in '{self._spec.id}'", "Fill it in", "on_invalid")
        return codes

    def _narrow(self, keep: Booleans, rule: str, text: str) -> None:
        """Forget the other rows, before anything is read from them."""
        if left_out := int((~keep).sum()):
            note = Note(f"{counted(left_out, 'row')} {text}.", rule=rule, count=left_out)
            self._raw = self._raw.take(keep, note)
            self._remarks.append(note)
            self._rejected = self._rejected[keep]

    def days(self, column: str, pattern: str | None) -> Floats:
        """A column that must hold dates, as days since 1970."""
        bare = self._raw.sas_dates and pattern is None and self._cells(column).dtype.kind in "iuf"
        if pattern != "sas" and not bare:
            return super().days(column, pattern)
        counts = self.numbers(column)
        days = sas_days(counts)
        if (unread := np.isnan(days) & ~np.isnan(counts)).any():
            remedy = "Correct it, or set `data.date_format`, as in '%Y%m%d'."
            raise self.error(column, unread, "is not a count of days or seconds from 1960", remedy)
        if bare and not np.isnan(days).all():
            first, last = np.array([np.nanmin(days), np.nanmax(days)], "int64").astype("M8[D]")
            self.remark(f"'{column}' has no date format, and counts from 1960: {first} to {last}.")
        return days

    def levels(self, column: str) -> pd.Categorical:
        """Labels that name groups."""
        levels = super().levels(column)
        for level in levels.categories:
            if (bare := level.rstrip(".,;")) != level and bare in levels.categories:
                text = f"'{level}' and '{bare}' in '{column}' are read as two labels."
                self.remark(f"{text} If they are one, spell them alike.", warning=True)
            if code(level) in self._missing:
                self.remark(
                    f"'{level}' in '{column}' is read as a label, in "
                    f"{counted(int((levels == level).sum()), 'row')}. If it means missing, list it "
                    "in `data.missing_values`."
                )
        return levels

    def times(self, *columns: str) -> list[Floats]:
        """Time columns, read together so that noise between them is removed too."""
        values = np.array([self._durations(column) for column in columns])
        known = ~np.isnan(values)
        given = values[known]
        noise = 1e-14 * np.median(np.abs(given)) if given.size and self._spec.time_tolerance else 0
        merged = merge_close(
            np.where(np.abs(given) <= noise, 0.0, given), self._spec.time_tolerance
        )
        changed = np.zeros_like(known)
        values[known], changed[known] = merged, merged != given
        text = "a time within rounding noise of another was made equal to it (`time_tolerance`)"
        self.count("time_tolerance", changed.any(axis=0), text)
        return list(values)

    def _durations(self, column: str) -> Floats:
        spec, cells = self._spec, self._cells(column)
        if spec.origin and spec.unit:
            return (self.days(column, spec.date_format) - self._origin) / DAYS[spec.unit]
        if cells.dtype.kind == "m" and spec.unit:
            return cells.dt.total_seconds().to_numpy(float, na_value=np.nan) / (
                86_400 * DAYS[spec.unit]
            )
        values, unread = self._try_numbers(column)
        if unread.any() and (
            cells.dtype.kind == "m" or looks_like_a_date(cells.iloc[np.argmax(unread)])
        ):
            remedy = (
                "Give `data.unit` and, for dates, the column of starting dates in `data.origin`."
            )
            raise self.error(column, unread, "is a date or a span, not a number", remedy)
        return self.numbers(column) if unread.any() else values

    @cached_property
    def _origin(self) -> Floats:
        column = str(self._spec.origin)
        origin = self.days(column, self._spec.date_format)
        self.reject(np.isnan(origin), f"no date in '{column}'", "Fill it in")
        one_of_own = np.zeros(self.subject.max() + 1)
        one_of_own[self.subject] = origin
        self.reject(
            origin != one_of_own[self.subject], f"more than one '{column}'", "Give each subject one"
        )
        return origin

    def require_times(self, times: Mapping[str, Floats], rows: Booleans | bool = True) -> None:
        """Reject those of `rows` whose time, keyed by its column, is missing or negative."""
        for column, values in times.items():
            self.reject(rows & np.isnan(values), f"no time in '{column}'", "Fill it in")
            self.reject(rows & (values < 0), f"a negative time in '{column}'", "Correct it")

    def status(self, status: Status) -> Floats:
        """1 for yes, 0 for no, NaN where missing."""
        labels = self._choices(status.column, status.values or ())
        wanted = {code(value) for value in status.values or ()}
        if not wanted.intersection(map(code, labels.categories)):
            labels = self._choices(status.column, status.values or (), coded=True)
        if status.values is not None:
            meanings = [float(code(level) in wanted) for level in labels.categories]
            present = set(map(code, labels.categories))
            if absent := [value for value in status.values if code(value) not in present]:
                self.remark(
                    f"No row has {listing(absent)} in '{status.column}', whose values are "
                    f"{listing(labels.categories)}. Check `values`.",
                    warning=True,
                )
            return np.array([*meanings, np.nan])[labels.codes]
        values = np.array([*map(yes_or_no, labels.categories), np.nan])[labels.codes]
        if (unread := np.isnan(values) & (labels.codes >= 0)).any():
            raise self.error(
                status.column,
                unread,
                "is not 0/1, true/false or yes/no, and other codes are never guessed",
                f"The column holds {listing(labels.categories)}; say which mean yes, as in "
                f"{{column: {status.column}, values: [...]}}.",
            )
        return values

    def happened(self, outcome: Outcome, rows: Booleans | bool = True) -> Booleans:
        """Whether an outcome's event was seen. Those of `rows` without a status are rejected."""
        status = outcome.event or outcome.censored
        assert status is not None
        values = self.status(status)
        self.reject(rows & np.isnan(values), f"no status in '{status.column}'", "Fill it in")
        return np.asarray(values == (1 if outcome.event else 0))

    def lookup(self, column: str, meanings: Mapping[str, int], remedy: str) -> Floats:
        """What each label means, whatever its letter case; NaN where missing."""
        labels = self._choices(column, meanings)
        loose = {code(text): meaning for text, meaning in meanings.items()}
        known = [meanings.get(text, loose.get(code(text), np.nan)) for text in labels.categories]
        values = np.array([*known, np.nan])[labels.codes]
        if (unread := np.isnan(values) & (labels.codes >= 0)).any():
            raise self.error(column, unread, f"is none of {listing(meanings, 16)}", remedy)
        return values

    def require_one_row_each(self) -> None:
        """For layouts where a row is a subject."""
        repeated = np.bincount(self.subject)[self.subject] > 1
        self.reject(repeated, "more than one row", "This layout takes one row per subject")

    def reject(self, rows: RowSelection, problem: str, remedy: str) -> None:
        """Mark an impossible history: an error, or left out under `on_invalid: drop`."""
        self._reject(self.subject, rows, problem, remedy, "on_invalid")

    def reject_missing(self, rows: RowSelection, column: str) -> None:
        """Mark a missing value: an error, or left out under `missing: drop`."""
        problem = f"no value in '{column}'"
        texts = {label(cell) for cell in self._cells(column).iloc[_positions(rows)].dropna()}
        words = [t for t in texts if may_be_a_label(t) and code(t) not in self._listed_missing]
        if words and not np.isfinite(pd.to_numeric(self._cells(column), errors="coerce")).any():
            problem += f", where '{min(words)}' means missing unless it is in `data.not_missing`"
        self._reject(self.subject, rows, problem, "Fill it in", "missing")

    def count(self, rule: str, rows: RowSelection, text: str, warning: bool = False) -> None:
        """Record that a data rule touched these rows."""
        if (positions := _positions(rows)).size:
            self._rules.setdefault((rule, text, warning), []).append(positions)

    def remark(self, text: str, warning: bool = False) -> None:
        """Tell the user something about the table as a whole."""
        if (note := Note(text, warning)) not in self._remarks:
            self._remarks.append(note)

    def _reject(
        self, subject: Integers, rows: RowSelection, problem: str, remedy: str, option: str
    ) -> None:
        positions = _positions(rows)
        # One fault per subject: later checks would only trip over the first.
        positions = positions[~self._rejected[subject[positions]]]
        if positions.size:
            self._rejected[subject[positions]] = True
            self._rejections.append(_Rejection(np.unique(positions), problem, remedy, option))

    def _usable(self) -> Booleans:
        return ~self._rejected[self.subject]

    def _settle(self) -> list[Note]:
        """Raise every fault that the spec does not allow to be dropped; else return the notes."""
        if refused := [r for r in self._rejections if getattr(self._spec, r.option) == "error"]:
            raise DataError("\n".join(self._explain(rejection) for rejection in refused))
        if not (usable := self._usable()).any():
            problems = listing(rejection.problem for rejection in self._rejections)
            raise DataError(f"{self._raw.name}: no subject is left after dropping for {problems}.")
        notes = list(self._remarks)
        for rejection in self._rejections:
            count, who = self._who(rejection.rows)
            text = f"Left out {counted(count, 'subject')} with {rejection.problem}."
            notes.append(Note(text, True, rejection.option, count, cases=who))
        for (rule, text, warning), parts in self._rules.items():
            positions = np.concatenate(parts)
            if (positions := positions[usable[positions]]).size:
                who = self._who(positions, most=3)[1]
                text = f"{counted(positions.size, 'case')}: {text}."
                notes.append(Note(text, warning, rule, positions.size, cases=who))
        return notes

    def _explain(self, rejection: _Rejection) -> str:
        count, who = self._who(rejection.rows)
        return (
            f"{self._raw.name}: {counted(count, 'subject')} with {rejection.problem} ({who}). "
            f"{rejection.remedy}, or set `data.{rejection.option}: drop` to go on without them."
        )

    def _who(self, positions: Integers, most: int = 8) -> tuple[int, str]:
        positions = np.flatnonzero(np.bincount(positions))  # `np.unique`, without its sort
        firsts = np.sort(positions[np.unique(self.subject[positions], return_index=True)[1]])
        rows = self.name_rows(positions, most)
        if self._spec.id is None:
            return firsts.size, rows
        ids: Sequence[object] = self._cells(self._spec.id).iloc[firsts[:most]].tolist()
        return firsts.size, f"{self._spec.id} {listing(ids, most, firsts.size)}; {rows}"


def _positions(rows: RowSelection) -> Integers:
    return np.flatnonzero(rows) if rows.dtype == bool else np.asarray(rows, dtype=np.int64)
