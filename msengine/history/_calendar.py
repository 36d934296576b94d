"""When each subject entered a trial, and the calendar that data cuts are named in."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from msengine._errors import MsengineError
from msengine._types import Floats
from msengine.files._dates import DAYS, as_days
from msengine.history._layouts.dated_scans import ENDS
from msengine.history._records import Records, ledger_of
from msengine.numerics._times import TIME_TOLERANCE
from msengine.spec._section import KeyProblem


@dataclass(frozen=True)
class Calendar:
    """`enrolled` has each table row's calendar time of entry, in the unit of the data's times.

    With dates, calendar time counts from the first enrolment, which is `first_day` days after 1970,
    and a unit is `days` long. Where a subject's first day counts as day 1, entry is the day before,
    and `on_entry` is that one day in the unit.
    """

    enrolled: Floats
    first_day: float | None = None
    days: float = 1.0
    on_entry: float = 0.0

    def read(self, value: Any, key: str) -> float:
        """A user's number or date as a calendar time. `key` names it in an error."""
        if self.first_day is None:
            try:
                if 0 <= (time := float(value)) < np.inf:
                    return time
            except (TypeError, ValueError):
                pass
            raise MsengineError(
                f"{key}: {value!r} is not a calendar time. `data.enrolled` holds numbers, so give "
                "one of 0 or more."
            )
        if isinstance(value, Real) or np.isnan(day := as_days(value, None)):
            raise MsengineError(
                f"{key}: {value!r} is not a date. The subjects' entries are, so give one as "
                "2024-01-31."
            )
        return float((np.floor(day) - self.first_day) / self.days)

    def on_the_day(self, times: Floats) -> Floats:
        """With dates, each time at its nearest day, since durations in months come rounded."""
        return times if self.first_day is None else np.round(times * self.days) / self.days

    def leeway(self, time: float) -> float:
        """By how much another time can be later than this one, and still be the same."""
        return TIME_TOLERANCE * time if self.first_day is None else 0.499 / self.days

    def shown(self, times: Floats) -> NDArray[Any]:
        """As the user names them. A date is the first by which the time has come; NaT for never."""
        if self.first_day is None:
            return np.asarray(times)
        days = np.ceil(np.asarray(times) * self.days - 1e-6) + self.first_day
        known = np.abs(days) < 100_000
        dates = np.where(known, days, 0).astype("int64").astype("M8[D]").astype("M8[ns]")
        return np.where(known, dates, np.datetime64("NaT", "ns"))

    def text(self, time: float) -> str:
        if self.first_day is None:
            return f"{time:.6g}"
        return str(self.shown(np.array(time)).astype("M8[D]"))


def read_calendar(records: Records, duration: str | None) -> Calendar | None:
    """`duration` is ADaM's column of times, where the data have that layout."""
    spec, table = ledger_of(records).spec, ledger_of(records).table
    if (column := spec.enrolled or spec.origin) is None:
        return None
    dated = bool(spec.origin or spec.date_format) or table.cells(column).dtype.kind == "M"
    if not dated:
        entry, unread = table.try_numbers(column)
        dated = unread.sum() > np.isfinite(entry).sum()
    if dated and spec.unit is None:
        problem = f"is required, since '{column}' holds dates: days, weeks, months or years."
        raise KeyProblem(("unit",), problem)
    entry = records.days(column, spec.date_format) if dated else records.numbers(column)
    if spec.enrolled:
        _check(records, column, entry, dated)
    if not (dated and spec.unit and np.isfinite(entry).any()):
        return Calendar(entry)
    entry, days = np.floor(entry), DAYS[spec.unit]
    first = float(np.nanmin(entry))
    if duration and not spec.origin and _counts_first_day(records, duration, entry, days):
        return Calendar((entry - first) / days, first - 1, days, 1 / days)
    return Calendar((entry - first) / days, first, days)


def _check(records: Records, column: str, entry: Floats, dated: bool) -> None:
    spec = ledger_of(records).spec
    records.reject(np.isnan(entry), f"no entry in '{column}'", "Fill it in")
    if not dated:
        records.reject(entry < 0, f"a negative time in '{column}'", "Count from the first entry")
    one_of_own = np.zeros(records.subject.max() + 1)
    one_of_own[records.subject] = entry
    problem = f"more than one '{column}'"
    records.reject(entry != one_of_own[records.subject], problem, "Give each subject one")
    if spec.origin and spec.origin != column:
        differs = np.floor(entry) != np.floor(records.days(spec.origin, spec.date_format))
        problem = f"times that count from '{spec.origin}', which is not their '{column}'"
        records.reject(differs, problem, "Use one date for both")


def _counts_first_day(records: Records, duration: str, entry: Floats, days: float) -> bool:
    """ADaM's times usually do. The dates of the events tell, where the data have them."""
    for column in filter(records.has, ENDS):
        ends = np.floor(records.days(column, ledger_of(records).spec.date_format))
        extra = records.numbers(duration) * days - (ends - entry)
        if (known := extra[np.isfinite(extra)]).size:
            return bool(np.median(known) > 0.5)
    records.remark(
        f"'{duration}' is taken to count the day of entry as day 1, as ADaM usually does. "
        f"With the dates in '{ENDS[0]}' that would be checked."
    )
    return True
