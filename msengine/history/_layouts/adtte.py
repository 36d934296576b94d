"""The CDISC ADaM data set for time-to-event analyses: a row per subject and endpoint."""

import numpy as np
from pydantic import ConfigDict

from msengine._text import counted, label, suggestion
from msengine._types import Booleans, Integers
from msengine.files._cells import code
from msengine.files._table import Table
from msengine.history._layout import Layout, Stays
from msengine.history._layouts.dated_scans import (
    ENDS,
    ORIGINS,
    UNIT,
    is_date_beside_number,
    time_and_scan,
)
from msengine.history._layouts.endpoints import ENDPOINTS, UnknownState, illness_death
from msengine.history._ledger import Ledger
from msengine.history._records import Records, ledger_of
from msengine.spec._graph import Graph
from msengine.spec._section import Column, KeyProblem, Name


class AdtteKeys(UnknownState):
    model_config = ConfigDict(validate_default=True)

    pfs: Name = "PFS"
    """The parameter code of progression-free survival."""
    os: Name = "OS"
    """The parameter code of overall survival."""
    parameter: Column = "PARAMCD"
    """The column of parameter codes."""
    time: Column = "AVAL"
    """The time to the event or to censoring."""
    censored: Column = "CNSR"
    """0 for an event; any number above 0 is a reason for censoring."""
    after: Column | None = None
    """On the PFS row: the last scan that was free of progression, as a time or a date."""


class AdtteLayout(Layout):
    """A row is a subject and an endpoint, as in CDISC ADaM."""

    name = "adtte"
    Keys = AdtteKeys
    needs_id = True
    default_id = "USUBJID"
    optional_columns = (UNIT, *ORIGINS, *ENDS)

    def read(self, records: Records, keys: AdtteKeys, graph: Graph) -> Stays:
        is_pfs, is_os = (_rows_of(records, keys, key) for key in ("pfs", "os"))
        if (is_pfs & is_os).any():
            raise KeyProblem(("os",), "is the same parameter as `pfs`. Give two.")
        used = is_pfs | is_os
        ledger = ledger_of(records)
        _count_subjects_left_out(ledger, used)
        ledger.keep_rows(used, "other_parameters", "of other parameters left out")
        is_pfs, is_os = is_pfs[used], is_os[used]
        if keys.after and is_date_beside_number(records, keys.time, keys.after):
            _require_one_unit(ledger.table)
            time, *clear = time_and_scan(records, keys.time, keys.after, is_pfs)
        else:
            if ledger.spec.origin is None:  # dates do not have AVAL's unit
                _require_one_unit(ledger.table)
            time, *clear = records.times(*filter(None, (keys.time, keys.after)))
        reason = records.numbers(keys.censored)
        records.require_times({keys.time: time})
        records.reject(~(reason >= 0), f"no '{keys.censored}' of 0 or more", "Correct it")
        subject, row_of = records.subject, []
        for name, rows in ((keys.pfs, is_pfs), (keys.os, is_os)):
            count = np.bincount(subject, rows)[subject]
            records.reject(count == 0, f"no row for '{name}'", "Add it")
            remedy = "Choose among them with `data.where`"
            records.reject(rows & (count > 1), f"several rows for '{name}'", remedy)
            row_of.append(np.full(subject.max() + 1, -1))
            row_of[-1][subject[rows]] = np.flatnonzero(rows)
        pfs, os = np.array(row_of)[:, np.min(row_of, axis=0) >= 0]
        _require_one_origin(ledger, pfs, os)
        outcomes = (time[pfs], reason[pfs] == 0), (time[os], reason[os] == 0)
        after = (keys.after, clear[0][pfs]) if keys.after else None
        stays = illness_death(records, keys, graph, pfs, *outcomes, after)
        stays.read_with = np.arange(len(records))
        stays.read_with[os] = pfs
        return stays

    def endpoints(self, graph: Graph) -> dict[str, tuple[int, ...]]:
        return dict(ENDPOINTS)


def _rows_of(records: Records, keys: AdtteKeys, key: str) -> Booleans:
    labels, wanted = records.labels(keys.parameter), getattr(keys, key)
    matches = [code(text) == code(wanted) for text in labels.categories]
    if not any(matches):
        hint = suggestion(wanted, labels.categories)
        raise KeyProblem((key,), f"no row has '{wanted}' in '{keys.parameter}'. {hint}")
    return np.array([*matches, False])[labels.codes]


def _count_subjects_left_out(ledger: Ledger, used: Booleans) -> None:
    ids = ledger.table.cells(str(ledger.spec.id))
    others = {*map(label, ids[~used].dropna().unique())} - {""}
    if others and (absent := len(others - {*map(label, ids[used].unique())})):
        text = f"Left out {counted(absent, 'subject')} with rows of other parameters only."
        ledger.remark(f"{text} `data.where` chooses a population.", warning=True)


def _require_one_origin(ledger: Ledger, pfs: Integers, os: Integers) -> None:
    """ADaM lets each parameter count from a date of its own; one history needs one origin."""
    for column in filter(ledger.table.has, ORIGINS):
        dates = ledger.table.choices(column, ()).codes
        differs = (dates[pfs] != dates[os]) & (dates[pfs] >= 0) & (dates[os] >= 0)
        problem = f"PFS and OS that count from different dates in '{column}'"
        ledger.reject(np.r_[pfs[differs], os[differs]], problem, "Count both from one date")


def _require_one_unit(table: Table) -> None:
    if table.has(UNIT):
        labels = table.choices(UNIT, ())
        units = np.array([*(code(text).rstrip("s") for text in labels.categories), ""])[
            labels.codes
        ]
        given = units != ""
        if given.any() and (other := given & (units != units[given][0])).any():
            raise table.error(UNIT, other, "is not the unit of the other rows", "Use one unit.")
