"""A valid file of every format gives the rates worked out by hand, whatever else it holds."""

import bz2
import gzip
import lzma
import os
import shutil
import unicodedata
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars
import pyarrow
import pyarrow.parquet
import pyreadstat
import pytest

import msengine as ms
from msengine.files import _compressed
from msengine.files._readers import read_table
from msengine.spec._data import FileSpec
from support import REFERENCE, rule_counts, survival_spec
from test_files import CLEAN, CSV, EXPECTED, rates

FILES = REFERENCE / "files"


def fitted(data, **keys):
    return ms.fit(survival_spec("exponential", keys, by="arm"), data)


def rates_from_dates(data, origin, time, **keys):
    found = rates(data, origin=origin, time=time, unit="weeks", **keys)
    return {arm: 4 * rate for arm, rate in found.items()}


def zipped(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


@pytest.mark.parametrize(
    "name",
    [
        "trial.xls",
        "trial.sas7bdat",
        "trial.rds",
        "trial_version2.rds",
        "trial_ascii.rds",
        "trial.RData",
    ],
)
def test_files_of_other_programs(name):
    """Beside the data are a date out of range, list columns, a function and a fitted model."""
    assert rates(FILES / name) == EXPECTED
    assert rates_from_dates(FILES / name, "start", "end") == EXPECTED


@pytest.mark.parametrize("suffix", [".xlsm", ".pq"])
def test_other_endings(suffix, tmp_path):
    with (path := tmp_path / f"data{suffix}").open("wb") as file:
        CLEAN.to_parquet(file) if suffix == ".pq" else CLEAN.to_excel(file, engine="openpyxl")
    assert rates(path) == EXPECTED


@pytest.mark.parametrize(
    ("suffix", "compress"),
    [(".gz", gzip.compress), (".bz2", bz2.compress), (".xz", lzma.compress)],
)
def test_compressed_files(suffix, compress, tmp_path):
    (path := tmp_path / f"data.csv{suffix}").write_bytes(whole := compress(CSV.encode()))
    assert rates(path) == EXPECTED
    path.write_bytes(whole[:-9])
    with pytest.raises(ms.DataError, match=f"data.csv{suffix}: cannot be unpacked"):
        rates(path)
    (path := tmp_path / f"data.xls{suffix}").write_bytes(
        compress((FILES / "trial.xls").read_bytes())
    )
    assert rates(path) == EXPECTED


def test_zip_files(tmp_path):
    members = {"study/data.csv": CSV, "__MACOSX/study/._data.csv": "", "README.txt": "Study 7"}
    assert rates(zipped(tmp_path / "one.zip", members)) == EXPECTED
    with pytest.raises(ms.DataError, match="several files .study/data.csv, old.csv"):
        rates(zipped(tmp_path / "two.zip", members | {"old.csv": CSV}))


def test_the_limit_on_unpacking(tmp_path, monkeypatch):
    path = zipped(tmp_path / "data.zip", {"data.csv": CSV})
    monkeypatch.setattr(_compressed, "MOST_UNPACKED_BYTES", 50)
    for file in (path, FILES / "trial.rds"):
        with pytest.raises(ms.DataError, match="more than 50 bytes"):
            rates(file)


def test_a_parquet_folder(tmp_path):
    for arm, part in CLEAN.groupby("arm"):
        (folder := tmp_path / f"arm={arm.replace('ü', '%C3%BC')}").mkdir()
        unused = 1 if arm == "Bern" else "of another type"
        part.drop(columns="arm").assign(note=unused).to_parquet(folder / "part-0")
    (tmp_path / "_SUCCESS").touch()
    (tmp_path / "README.md").write_text("Study 7")
    assert rates(tmp_path) == EXPECTED
    (tmp_path / "_delta_log").mkdir()
    with pytest.raises(ms.DataError, match="rows would count twice"):
        rates(tmp_path)


def test_a_folder_of_something_else(tmp_path):
    with pytest.raises(ms.DataError, match="without Parquet files"):
        rates(tmp_path)


def test_the_types_of_r():
    path = FILES / "trial.rds"
    assert rates(path, time="span", unit="weeks") == EXPECTED
    assert rates_from_dates(path, "start", "moment") == EXPECTED
    assert list(fitted(path).groups) == ["Zürich", "Bern"]
    for column, groups in {
        "coded": ["Zürich", "Bern"],
        "region": ["EU", "NA"],
        "grade": ["a", "b"],
        "sure": ["False", "True"],
        "age": ["50", "52", "53", "54", "55"],
        "site": ["1", "2", "3", "4", "5"],
    }.items():
        fit = ms.fit(survival_spec(data={"missing": "drop"}, by=column), path)
        assert list(fit.groups) == groups
        assert rule_counts(fit).get("missing") == (None if column == "coded" else 1)


def test_what_an_r_file_cannot_give():
    with pytest.raises(ms.DataError, match="data frames interim, trial.*data.sheet"):
        rates(FILES / "two.rda")
    assert rates(FILES / "two.rda", sheet="trial") == EXPECTED
    with pytest.raises(ms.DataError, match="holds no data frame"):
        rates(FILES / "no_frame.rds")
    with pytest.raises(ms.DataError, match="'surv': it is a list or a matrix"):
        rates(FILES / "trial.rds", time="surv")


@pytest.mark.parametrize("time", ["day1", "second1", "end"])
def test_sas_dates_without_a_format(time):
    path = FILES / "trial.sas7bdat"
    assert rates_from_dates(path, "day0", time) == EXPECTED
    notes = fitted(path, origin="day0", time=time, unit="days").notes
    assert any("2020-01-02 to 2020-01-07" in note.text for note in notes)


def test_bare_numbers_are_dates_only_where_that_is_known(tmp_path):
    frame = CLEAN.assign(start=21_916, end=21_916 + 28 * CLEAN["time"])
    with pytest.raises(ms.DataError, match="date_format"):
        rates_from_dates(frame, "start", "end")
    assert rates_from_dates(frame, "start", "end", date_format="sas") == EXPECTED
    pyreadstat.write_xport(frame.assign(start=20_200_102), str(path := tmp_path / "data.xpt"))
    with pytest.raises(ms.DataError, match="'20200102' is not a count of days"):
        rates_from_dates(path, "start", "end")


def test_sas_value_labels(tmp_path):
    path = shutil.copy(FILES / "trial.sas7bdat", tmp_path)
    assert list(fitted(path).groups) == ["1", "2"]
    shutil.copy(FILES / "formats.sas7bcat", tmp_path / "study7.sas7bcat")
    for event in ("event", {"column": "event", "values": "dead"}, {"column": "event", "values": 1}):
        assert rates(path, catalog="study7.sas7bcat", event=event) == EXPECTED
    for arm in ("Bern", 2):
        assert list(fitted(path, catalog="study7.sas7bcat", where={"arm": arm}).groups) == ["Bern"]
    with pytest.raises(ms.DataError, match="data.catalog"):
        rates(path, catalog="none.sas7bcat")
    (tmp_path / "formats.sas7bcat").write_text("damaged")
    assert any(note.warning and "stay numbers" in note.text for note in fitted(path).notes)


@pytest.mark.parametrize("suffix", [".csv", ".xpt"])
def test_a_code_page_matters_only_in_a_column_that_is_used(suffix, tmp_path):
    frame, path = CLEAN.assign(site="Gen?ve"), tmp_path / f"data{suffix}"
    if suffix == ".csv":
        frame.to_csv(path, index=False)
    else:
        pyreadstat.write_xport(frame, str(path), column_labels={"id": "Gen?ve"})
    path.write_bytes(path.read_bytes().replace(b"Gen?ve", "Genève".encode("cp1252")))
    assert rates(path) == EXPECTED
    with pytest.raises(ms.DataError, match=r"'site', rows \d, .*data.encoding"):
        rates(path, cluster="site")
    spec = survival_spec(data={"encoding": "cp1252"}, by="site")
    assert list(ms.fit(spec, path).groups) == ["Genève"]


def test_a_code_page_in_the_header(tmp_path):
    (path := tmp_path / "data.csv").write_text("Überleben,event\n1,1\n", "cp1252")
    with pytest.raises(ms.SpecError, match="data.encoding"):
        ms.fit(survival_spec(data={"time": "Überleben"}), path)


@pytest.mark.parametrize("note", ["x" * 200_000, "a\0b"], ids=["long", "null"])
def test_anything_in_an_unused_text_column(note, tmp_path):
    (path := tmp_path / "data.csv").write_text(
        CSV.replace("\n", f",{note}\n").replace(note, "note", 1), "utf-8"
    )
    assert rates(path) == EXPECTED


def test_unused_columns_are_not_converted(tmp_path):
    far = pyarrow.array([2**31 - 1] * 6, pyarrow.date32())
    table = pyarrow.Table.from_pandas(CLEAN).append_column("far", far)
    pyarrow.parquet.write_table(table, path := tmp_path / "data.parquet")
    query = polars.LazyFrame(CLEAN.to_dict("list")).with_columns(fails=polars.col("arm").cast(int))
    for data in (path, query):
        assert rates(data) == EXPECTED
        assert list(read_table(data, FileSpec(), ["TIME"]).raw.frame) == ["time"]
        with pytest.raises(ms.SpecError, match="Did you mean 'time'"):
            ms.fit(survival_spec(data={"time": "tim", "event": "status"}), data)


def with_a_damaged_sheet(path, good_rows):
    with pd.ExcelWriter(path) as book:
        CLEAN.to_excel(book, sheet_name="Data", index=False)
        pd.DataFrame({"dose": range(good_rows)}).to_excel(book, sheet_name="Doses", index=False)
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    doses = "xl/worksheets/sheet2.xml"
    return zipped(path, members | {doses: members[doses].replace(b"</sheetData>", b"</oops>")})


def test_other_sheets_are_not_read_to_their_end(tmp_path):
    long, short = (with_a_damaged_sheet(tmp_path / f"{rows}.xlsx", rows) for rows in (2000, 3))
    assert rates(long) == rates(short) == EXPECTED
    assert not any(
        "damaged" in n.text for n in (*fitted(long).notes, *fitted(short, sheet="data").notes)
    )
    assert any(note.warning and "'Doses'" in note.text for note in fitted(short).notes)


def workbook(path, rows, *merges):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for merge in merges:
        book.active.merge_cells(merge)
    book.save(path)
    return path


def test_merged_cells(tmp_path):
    rows = [
        ["arm", "Outcome", None, "id"],
        [None, "time", "event"],
        *CLEAN.sort_values("arm")[["arm", "time", "event", "id"]].to_numpy().tolist(),
        [None] * 7 + ["a remark beside the table"],
    ]
    path = workbook(tmp_path / "data.xlsx", rows, "A1:A2", "B1:C1", "D1:D2", "A3:A5", "A6:A8")
    assert rates(path) == EXPECTED
    assert rule_counts(fitted(path))["merged_cells"] == 4


def test_a_row_merged_with_the_next_is_one_subject(tmp_path):
    rows = [["time", "event"], [2, 1], [], [3, 1]]
    path = workbook(tmp_path / "data.xlsx", rows, "A2:A3", "B2:B3")
    assert ms.fit(survival_spec(), path).history.subjects == 2


REGIONS = CLEAN.assign(arm=np.where(CLEAN["arm"] == "Bern", "NA", "EU"))
BY_REGION = pytest.approx({"NA": 2 / 11.25, "EU": 2 / 13.75})


def test_north_america_in_a_typed_source(tmp_path):
    REGIONS.to_parquet(path := tmp_path / "data.parquet")
    for data in (REGIONS, REGIONS.astype({"arm": "category"}), path):
        assert rates(data) == BY_REGION
    assert any("'NA' in 'arm' is read as a label, in 3 rows" in n.text for n in fitted(path).notes)
    assert list(fitted(path, where={"arm": ["EU", None]}).groups) == ["EU"]
    assert list(fitted(path, missing_values="NA", missing="drop").groups) == ["EU"]
    fit = ms.fit(survival_spec({"estimator": "exponential", "formula": "arm"}), path)
    assert fit.hazard([1], {"arm": "NA"}).item() == pytest.approx(2 / 11.25)


def test_north_america_in_text(tmp_path):
    REGIONS.to_csv(path := tmp_path / "data.csv", index=False)
    with pytest.raises(ms.DataError, match="'NA' means missing unless it is in `data.not_missing`"):
        rates(path)
    assert rates(path, not_missing="NA") == BY_REGION


def test_na_is_never_a_status_that_means_no():
    frame = CLEAN.assign(event=["dead", "NA", "dead", "dead", "dead", "alive"])
    with pytest.raises(ms.DataError, match="no status in 'event'"):
        rates(frame, event={"column": "event", "values": "dead"})
    spec = survival_spec(data={"causes": {"dead": "dead"}})
    with pytest.raises(ms.DataError, match="no status in 'event'"):
        ms.fit(spec, frame)


@pytest.mark.parametrize(
    "odd", ["Old\xa0Town", "Old  Town", "Old Town\u200b", "Old\u202fTown", "\uff2fld Town"]
)
@pytest.mark.parametrize("keys", [{}, {"letter_case": "distinct"}])
def test_spacing_makes_no_new_label(odd, keys):
    frame = CLEAN.assign(arm=[odd, "Bern", "Bern", odd, "Bern", "Old Town"])
    for data in (frame, frame.astype({"arm": "category"})):
        assert rates(data, **keys) == pytest.approx({"Bern": 2 / 11.25, "Old Town": 2 / 13.75})


def test_a_stray_full_stop_is_a_warning():
    fit = fitted(CLEAN.assign(arm=["Basel", "Bern", "Bern.", "Basel", "Bern", "Basel"]))
    assert any(note.warning and "'Bern.' and 'Bern'" in note.text for note in fit.notes)


@pytest.mark.parametrize("on_disk", ["NFC", "NFD"])
@pytest.mark.parametrize("typed", ["NFC", "NFD"])
def test_accents_in_a_path(on_disk, typed, tmp_path):
    (path := tmp_path / unicodedata.normalize(on_disk, "étude/données.csv")).parent.mkdir()
    path.write_text(CSV, "utf-8")
    name = unicodedata.normalize(typed, str(path))
    assert rates(name) == rates(None, path=name) == EXPECTED


@pytest.mark.skipif(os.name == "nt", reason="Windows has no such modes")
def test_a_file_written_again_keeps_its_permissions(tmp_path):
    fit, path = fitted(CLEAN), tmp_path / "model.msengine"
    for mode in (0o600, 0o640, 0o664):
        path.write_text("earlier")
        path.chmod(mode)
        os.utime(path, (0, 0))
        fit.save(path, include_data=True)
        assert (path.stat().st_mode & 0o777, path.stat().st_mtime > 0) == (mode, True)
    assert ms.load(path).history.subjects == 6
