"""A file as people have it gives the result of a clean one, or a message that settles it."""

import contextlib
import sys

import numpy as np
import pandas as pd
import polars
import pyreadstat
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import msengine as ms
from support import ROOT, survival_spec, typed

CLEAN = pd.DataFrame(
    {
        "id": ["01", "1", "001", "4", "5", "6"],
        "time": [1.5, 2.25, 3.0, 4.5, 6.0, 7.75],
        "event": [1, 0, 1, 1, 1, 0],
        "arm": ["Zürich", "Bern", "Bern", "Zürich", "Bern", "Zürich"],
    }
)
CSV = CLEAN.to_csv(index=False)


def rates(data, **keys):
    fit = ms.fit(survival_spec("exponential", {"id": "id", **keys}, by="arm"), data)
    return fit.hazard([1]).squeeze().to_series().to_dict()


EXPECTED = pytest.approx({"Bern": 2 / 11.25, "Zürich": 2 / 13.75})

TEXTS = {
    "byte-order mark": CSV.encode("utf-8-sig"),
    "UTF-16": CSV.replace(",", "\t").encode("utf-16"),
    "decimal commas": CSV.replace(",", ";").replace(".", ",").encode(),
    "Windows line ends": CSV.replace("\n", "\r\n").encode(),
    "trailing separators": CSV.replace("\n", ",,\n").encode(),
    "titles": f"Study 7, final\n# exported\n\n{CSV}".encode(),
    "blank rows": CSV.replace("\n", "\n\n,,,\n").encode(),
    "spaces": CSV.replace(",", " , ").encode(),
    "header case": CSV.replace("time,event", "TIME,Event").encode(),
}


@pytest.mark.parametrize("kind", TEXTS)
def test_text_files(kind, tmp_path):
    (path := tmp_path / "data.csv").write_bytes(TEXTS[kind])
    assert rates(path) == EXPECTED


@pytest.mark.parametrize(
    ("content", "key", "settled"),
    [
        (CSV.encode("cp1252"), "data.encoding", {"encoding": "cp1252"}),
        (
            CSV.replace("6.0,1,Bern", "6.0,1,BERN").encode(),
            "letter_case",
            {"letter_case": "ignore"},
        ),
        (
            CLEAN.assign(event=CLEAN["event"] + 1).to_csv(index=False).encode(),
            "values",
            {"event": {"column": "event", "values": [2]}},
        ),
    ],
)
def test_a_doubt_names_the_key_that_settles_it(content, key, settled, tmp_path):
    (path := tmp_path / "data.csv").write_bytes(content)
    with pytest.raises(ms.DataError, match=key):
        rates(path)
    assert rates(path, **settled) == EXPECTED


@pytest.mark.parametrize(
    "words",
    [("no", "Yes"), ("FALSE", "true"), ("0.00E+00", "1.00E+00"), ("0:LIVING", "1:DECEASED")],
)
def test_statuses(words):
    assert rates(CLEAN.assign(event=np.array(words)[CLEAN["event"]])) == EXPECTED


@pytest.mark.parametrize("text", ["", ".", "NA", "#N/A", "[Not Available]"])
def test_a_missing_time_names_its_row(text, tmp_path):
    (path := tmp_path / "data.csv").write_text(CSV.replace("2.25", text), "utf-8")
    with pytest.raises(ms.DataError, match=r"(?s)data.csv.*no time.*row 3"):
        rates(path)


WRITERS = {
    ".xlsx": lambda path: CLEAN.to_excel(path, index=False, startrow=2),
    ".parquet": CLEAN.to_parquet,
    ".dta": lambda path: pyreadstat.write_dta(CLEAN, str(path)),
    ".xpt": lambda path: pyreadstat.write_xport(CLEAN, str(path)),
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_binary_files(suffix, tmp_path):
    WRITERS[suffix](path := tmp_path / f"data{suffix}")
    assert rates(path) == EXPECTED


@pytest.mark.parametrize("suffix", [*WRITERS, ".sas7bdat", ".xls", ".rds", ".RData"])
def test_a_damaged_file_is_named(suffix, tmp_path):
    (path := tmp_path / f"data{suffix}").write_text(CSV, "utf-8")
    with pytest.raises(ms.DataError, match=f"data{suffix}: cannot be read as"):
        rates(path)


def test_sheets(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "data.xlsx") as book:
        CLEAN[:4].to_excel(book, sheet_name="Interim", index=False)
        CLEAN.to_excel(book, sheet_name="Final", index=False)
    with pytest.raises(ms.DataError, match="data.sheet"):
        rates(path)
    assert rates(path, sheet="Final") == EXPECTED


def test_stata_value_labels(tmp_path):
    coded = CLEAN.assign(arm=(CLEAN["arm"] == "Bern") + 1)
    labels = {"arm": {1: "Zürich", 2: "Bern"}, "event": {0: "alive", 1: "dead"}}
    pyreadstat.write_dta(coded, str(path := tmp_path / "data.dta"), variable_value_labels=labels)
    assert rates(path) == EXPECTED


def test_polars():
    frame = polars.DataFrame(CLEAN.to_dict("list"))
    assert rates(frame) == rates(frame.lazy()) == EXPECTED


def test_a_missing_extra_is_named_with_its_command(tmp_path, monkeypatch):
    WRITERS[".dta"](path := tmp_path / "data.dta")
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(ms.DataError, match=r"pip install.*\[files\]"):
        rates(path)


def dated(pattern):
    origin = pd.Timestamp("2020-01-02") + pd.to_timedelta(np.arange(6), "D")
    end = origin + pd.to_timedelta(CLEAN["time"].to_numpy() * 28, "D")
    frame = CLEAN.assign(origin=origin, time=end)
    return frame.assign(**{c: frame[c].dt.strftime(pattern) for c in ("origin", "time") if pattern})


@pytest.mark.parametrize("pattern", [None, "%Y-%m-%d", "%d%b%Y", "%B %d, %Y"])
def test_dates(pattern):
    found = rates(dated(pattern), origin="origin", unit="weeks")
    assert {arm: 4 * rate for arm, rate in found.items()} == EXPECTED


def test_day_and_month_are_never_guessed():
    frame, keys = dated("%d/%m/%Y"), {"origin": "origin", "unit": "days"}
    with pytest.raises(ms.DataError, match="date_format"):
        rates(frame, **keys)
    found = rates(frame, **keys, date_format="%d/%m/%Y")
    assert_allclose(28 * found["Bern"], 2 / 11.25)
    with pytest.raises(ms.DataError, match="origin"):
        rates(frame)


@pytest.mark.parametrize(
    ("call", "limit"),
    [
        (lambda: ms.fit(typed(1, 1, 1) | {"states": [f"s{i}" for i in range(201)]}), "200"),
        (lambda: ms.fit(typed(1, 1, 1)).survival(np.zeros(2_000_001)), "2,000,000"),
        (lambda: ms.fit(survival_spec(bootstrap=10**6), CLEAN), "100000"),
        (lambda: ms.simulate(ROOT / "specs" / "two_endpoints.yaml", 10**8), "10000000"),
    ],
)
def test_limits(call, limit):
    with pytest.raises(ms.MsengineError) as refusal:
        call()
    assert limit.replace(",", "") in str(refusal.value).replace(",", "")


FUZZ = settings(max_examples=150, deadline=None, derandomize=True, database=None)
SCRAPS = [
    *b'",;\t\n\r\0\xff-e.:{}[]&*!#|>',
    b"1e999",
    b"nan",
    b"->",
    b"null",
    b"-1",
    b"!!python/name:os.system",
]
EDITS = st.lists(
    st.tuples(st.floats(0, 1), st.integers(0, 6), st.sampled_from(SCRAPS)), min_size=1, max_size=3
)
VALUES = st.recursive(
    st.sampled_from(
        [None, True, 0, -1, 2, 0.5, 1e300, 10**30, float("nan"), "", "x", "dead", "a -> b"]
    ),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["rate", "x", 1]), inner, max_size=2)
    ),
    max_leaves=4,
)


def edited(content, edits):
    for place, length, scrap in edits:
        at = int(place * len(content))
        content = (
            content[:at]
            + (bytes([scrap]) if isinstance(scrap, int) else scrap)
            + content[at + length :]
        )
    return content


def is_a_result_or_our_error(call):
    with contextlib.suppress(ms.MsengineError):
        return bool(np.isfinite(call()).all())
    return True


@FUZZ
@given(edits=EDITS)
def test_fuzzed_tables(tmp_path_factory, edits):
    (path := tmp_path_factory.getbasetemp() / "fuzz.csv").write_bytes(edited(CSV.encode(), edits))
    assert is_a_result_or_our_error(lambda: list(rates(path).values()))


@FUZZ
@given(edits=EDITS)
def test_fuzzed_spec_text(tmp_path_factory, edits):
    text = yaml.safe_dump(survival_spec("exponential", by="arm"), default_flow_style=None)
    (path := tmp_path_factory.getbasetemp() / "fuzz.yaml").write_bytes(edited(text.encode(), edits))
    assert is_a_result_or_our_error(lambda: ms.fit(path, CLEAN).occupation([1]))


def replaced(spec, path, value):
    """The spec with a value put at the place that the numbers in `path` pick."""
    if not path or not isinstance(spec, dict | list) or not spec:
        return value
    key = (list(spec) if isinstance(spec, dict) else range(len(spec)))[path[0] % len(spec)]
    copy = spec.copy()
    copy[key] = replaced(spec[key], path[1:], value)
    return copy


PLACES = st.lists(st.integers(0, 50), min_size=1, max_size=4)


@FUZZ
@given(PLACES, VALUES)
def test_fuzzed_model_values(path, value):
    spec = typed(
        0.5, {"rate": 1, "shape": 2}, {"rates": [1, 2], "change_points": [1]}, initial="stable"
    )
    assert is_a_result_or_our_error(lambda: ms.fit(replaced(spec, path, value)).occupation([1]))


@FUZZ
@given(PLACES, VALUES)
def test_fuzzed_trial_values(path, value):
    spec = yaml.safe_load((ROOT / "specs" / "two_endpoints.yaml").read_text())
    assert is_a_result_or_our_error(lambda: ms.simulate(replaced(spec, path, value), 2).power)
