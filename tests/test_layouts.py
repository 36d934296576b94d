"""The same subjects in every layout give the same model."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import msengine as ms
from support import (
    colon,
    endpoints_spec,
    event_counts,
    outcomes,
    rule_counts,
    shared,
    survival_spec,
)

COX = {"estimator": "cox", "formula": "age"}
WIDE = {
    "layout": "wide",
    "columns": {
        "progressed": {"time": "pfs", "event": "pfs_event"},
        "dead": {"time": "os", "event": "died"},
    },
}


def in_layout(keys, transition=COX):
    return endpoints_spec(transition) | {
        "data": keys,
        "endpoints": {"PFS": ["progressed", "dead"], "OS": ["dead"]},
    }


def adtte(data):
    rows = [
        pd.DataFrame(
            {
                "USUBJID": data.index,
                "PARAMCD": name,
                "AVAL": data[time],
                "CNSR": (1 - data[event]) * (1 + data.index % 3),
            }
        )
        for name, time, event in (
            ("PFS", "pfs", "pfs_event"),
            ("OS", "os", "died"),
            ("DOR", "age", "died"),
        )
    ]
    return pd.concat(
        [part.assign(age=data["age"], AVALU="DAYS", ITTFL="Y") for part in rows], ignore_index=True
    )


def msdata(data):
    dies_first = (data.pfs_event == 0) & (data.died == 1)
    first, later = data.assign(Tstart=0, Tstop=data.pfs), data[data.pfs_event == 1]
    parts = [
        first.assign(**{"from": 1, "to": 2, "status": data.pfs_event}),
        first.assign(**{"from": 1, "to": 3, "status": dies_first}),
        later.assign(
            Tstart=later.pfs, Tstop=later.os, **{"from": 2, "to": 3, "status": later.died}
        ),
    ]
    return pd.concat(parts, ignore_index=True).astype({"status": int})


@pytest.mark.parametrize(
    ("keys", "reshape"),
    [(WIDE, pd.DataFrame), ({"layout": "adtte"}, adtte), ({"layout": "msdata"}, msdata)],
)
def test_colon(keys, reshape):
    fit = ms.fit(in_layout(keys), reshape(colon()).sample(frac=1, random_state=1))
    known = ms.fit(endpoints_spec(COX), colon())
    assert event_counts(fit) == event_counts(known)
    assert_allclose(fit.occupation([300, 2000]), known.occupation([300, 2000]))
    assert_allclose(fit.kaplan_meier([2000])["estimate"], known.kaplan_meier([2000])["estimate"])


@pytest.mark.parametrize("rule", ["censor", "carry_forward"])
def test_wide_follows_the_rules_of_endpoints(rule):
    data = outcomes(
        (1, 1, 4, 1),
        (3, 1, 3, 1),
        (3, 1, 3, 0),
        (3, 0, 3, 1),
        (3, 0, 5, 0),
        (3, 0, 5, 1),
        (0, 1, 5, 1),
        (0, 1, 0, 1),
    )
    wide = ms.fit(in_layout(WIDE | {"unknown_state": rule}, "nelson_aalen"), data)
    known = ms.fit(endpoints_spec(data={"unknown_state": rule}), data)
    assert wide.history.counts(range(6)).equals(known.history.counts(range(6)))
    assert_allclose(wide.occupation(range(6)), known.occupation(range(6)))
    assert rule_counts(wide)["unknown_state"] == 2


def test_wide_with_delayed_entry():
    data = outcomes((1, 1, 4, 1), (3, 1, 5, 1), (6, 0, 6, 0)).assign(entry=[2, 2, 0])
    counts = ms.fit(in_layout(WIDE | {"entry": "entry"}, "nelson_aalen"), data).history.counts(
        [1.5, 3]
    )
    assert counts["at_risk"].values.tolist() == [[1, 0, 0], [2, 1, 0]]


def test_wide_refuses_a_progression_after_death():
    with pytest.raises(ms.DataError, match="event after a state that no transition leaves"):
        ms.fit(in_layout(WIDE, "nelson_aalen"), outcomes((1, 1, 4, 1), (5, 1, 4, 1)))


def test_ebmt4():
    counts = {
        "start": {"rec": 785, "ae": 907, "rel": 95, "srv": 160},
        "rec": {"recae": 227, "rel": 112, "srv": 39},
        "ae": {"recae": 433, "rel": 56, "srv": 197},
        "recae": {"rel": 107, "srv": 137},
    }
    expected = {f"{a} -> {b}": count for a, row in counts.items() for b, count in row.items()}
    states = [*counts, "rel", "srv"]
    data = {
        "layout": "wide",
        "columns": {state: {"time": state, "event": f"{state}.s"} for state in states[1:]},
    }
    spec = {"data": data, "states": states, "transitions": dict.fromkeys(expected, "nelson_aalen")}
    assert event_counts(ms.fit(spec, shared("data/ebmt4.csv"))) == expected


def changed(frame, row, **values):
    for column, value in values.items():
        frame.loc[row, column] = value
    return frame


SOME = colon()[:40]


@pytest.mark.parametrize(
    ("layout", "frame", "message"),
    [
        ("adtte", adtte(SOME).drop(index=41), "no row for 'OS' .USUBJID 1;"),
        ("adtte", changed(adtte(SOME), 81, PARAMCD="PFS"), "several rows for 'PFS'"),
        ("adtte", changed(adtte(SOME), 41, CNSR=-1), "no 'CNSR' of 0 or more"),
        ("adtte", changed(adtte(SOME), 41, AVALU="MONTHS"), "'MONTHS' is not the unit"),
        (
            "adtte",
            changed(adtte(SOME).assign(STARTDT="2020-03-01"), 41, STARTDT="2020-02-01"),
            "count from different dates in 'STARTDT' .USUBJID 1;",
        ),
        ("adtte", changed(adtte(SOME), 41, age=1), "disagree on 'age'"),
        ("msdata", msdata(SOME).drop(index=41), "lacks a row"),
        ("msdata", changed(msdata(SOME), 40, status=1), "two moves that end one stay"),
        ("msdata", changed(msdata(SOME), 41, age=1), "disagree on 'age'"),
        ("msdata", msdata(SOME).iloc[np.r_[0:90, 3]], "given twice"),
    ],
)
def test_faults_of_long_layouts(layout, frame, message):
    with pytest.raises(ms.DataError, match=message):
        ms.fit(in_layout({"layout": layout}), frame)


def test_where_chooses_a_population_and_says_so():
    frame = adtte(colon())
    frame.loc[frame["USUBJID"] < 29, "ITTFL"] = "N"
    fit = ms.fit(in_layout({"layout": "adtte", "where": {"ITTFL": "Y"}}), frame)
    assert (fit.history.subjects, rule_counts(fit)["where"]) == (900, 87)


def test_where_can_keep_blank_cells():
    plain = adtte(SOME).assign(PARQUAL=lambda rows: np.where(rows.PARAMCD == "PFS", "SITE", ""))
    central = plain[plain.PARAMCD == "PFS"].assign(PARQUAL="CENTRAL", AVAL=1)
    spec = in_layout({"layout": "adtte", "where": {"PARQUAL": ["SITE", None]}}, "nelson_aalen")
    found = ms.fit(spec, pd.concat([plain, central], ignore_index=True))
    assert found.occupation([900]).equals(ms.fit(spec, plain).occupation([900]))
    assert event_counts(found) == event_counts(ms.fit(endpoints_spec(), SOME))


def warnings_of(fit):
    return [note.text for note in fit.notes if note.warning]


def test_nothing_in_another_parameter_matters():
    frame = adtte(SOME).assign(STARTDT=pd.Timestamp("2020-01-01"))
    frame["ADT"] = frame["STARTDT"] + pd.to_timedelta(frame["AVAL"], "D")
    frame, other = frame.astype(object), frame["PARAMCD"] == "DOR"
    frame.loc[other, ["AVAL", "CNSR", "age", "AVALU", "ADT"]] = "not done"
    frame.loc[other, "STARTDT"] = pd.Timestamp("2020-02-01")
    frame.loc[[80, 81], "USUBJID"] = [None, "screened only"]
    known = ms.fit(endpoints_spec(COX), SOME).occupation([900])
    for keys in ({}, {"time": "ADT", "origin": "STARTDT", "unit": "days"}):
        fit = ms.fit(in_layout({"layout": "adtte"} | keys), frame)
        assert_allclose(fit.occupation([900]), known)
        assert rule_counts(fit)["other_parameters"] == 40
        assert any("1 subject with rows of other parameters" in text for text in warnings_of(fit))


def test_wide_with_empty_times_that_mean_never():
    data = colon()
    known = ms.fit(endpoints_spec(COX, {"unknown_state": "carry_forward"}), data)
    data["pfs"], data["death"] = data.pfs.where(data.pfs_event == 1), data.os.where(data.died == 1)
    bare = {"progressed": {"time": "pfs"}, "dead": {"time": "death"}}
    for keys in (WIDE, WIDE | {"columns": bare, "last_seen": "os"}):
        fit = ms.fit(in_layout(keys), data)
        assert event_counts(fit) == event_counts(known)
        assert_allclose(fit.occupation([300, 2000]), known.occupation([300, 2000]))
        assert_allclose(
            fit.kaplan_meier([2000])["estimate"], known.kaplan_meier([2000])["estimate"]
        )


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ((None, 1, 5, 1), "no time in 'pfs'"),
        ((2, 1, None, 0), "no time in 'os', and no end of follow-up.*last_seen"),
        ((None, 0, None, 0), "no end of follow-up"),
    ],
)
def test_wide_makes_up_no_time(row, message):
    with pytest.raises(ms.DataError, match=message):
        ms.fit(in_layout(WIDE, "nelson_aalen"), outcomes((1, 1, 4, 1), row))


def test_wide_warns_of_a_forgotten_status():
    columns = WIDE["columns"] | {"dead": {"time": "os"}}
    fit = ms.fit(in_layout(WIDE | {"columns": columns}, "nelson_aalen"), SOME)
    assert any("every subject has the event" in text for text in warnings_of(fit))


@pytest.mark.parametrize("layout", ["endpoints", "wide", "adtte"])
def test_much_unused_follow_up_is_a_warning(layout):
    def warning(lost, at, rule="censor"):
        data = outcomes(*[(at, 0, 10, 0)] * lost, *[(4, 1, 10, 1)] * (40 - lost)).assign(age=1)
        keys = {"endpoints": endpoints_spec()["data"], "wide": WIDE, "adtte": {"layout": "adtte"}}
        spec = in_layout(keys[layout] | {"unknown_state": rule}, "nelson_aalen")
        fit = ms.fit(spec, adtte(data) if layout == "adtte" else data)
        return "".join(n.text for n in fit.notes if n.rule == "unused_follow_up" and n.warning)

    text = warning(20, at=4)
    assert "50% of the subjects and 30% of all the time" in text
    assert "`unknown_state: carry_forward`" in text
    assert warning(20, at=9.5) == warning(1, at=1) == warning(20, 4, "carry_forward") == ""


# Therneau and Grambsch's second test set, whose Breslow coefficient they solve as -0.084526.
COUNTING = pd.DataFrame(
    {
        "start": [1, 2, 5, 2, 1, 7, 3, 4, 8, 8],
        "stop": [2, 3, 6, 7, 8, 9, 9, 9, 14, 17],
        "event": [1, 1, 1, 1, 1, 1, 1, 0, 0, 0],
        "x": [1, 0, 0, 1, 0, 1, 1, 1, 0, 0],
    }
)


def counting_spec(transition="nelson_aalen", **keys):
    data = {"layout": "counting", "start": "start", "stop": "stop", "event": "event", **keys}
    return survival_spec(transition) | {"data": data}


def test_counting_matches_the_book_however_rows_are_split():
    cox = {"estimator": "cox", "formula": "x", "options": {"ties": "breslow"}}
    whole = COUNTING.assign(id=range(10))
    middle = whole.start + 0.5
    split = pd.concat([whole.assign(start=middle), whole.assign(stop=middle, event=0)])
    for data, keys, subjects in ((whole, {}, 10), (split, {"id": "id"}, 10), (split, {}, 20)):
        fit = ms.fit(counting_spec(cox, **keys), data)
        assert fit.coefficients()["estimate"].item() == pytest.approx(-0.084526, abs=1e-6)
        assert fit.history.subjects == subjects


def test_counting_asks_for_an_id_where_rows_continue_each_other():
    data = pd.DataFrame(
        {"start": [0, 2, 0], "stop": [2, 5, 4], "event": [0, 1, 1], "id": [1, 1, 2]}
    )
    assert any("data.id" in text for text in warnings_of(ms.fit(counting_spec(), data)))
    for spec, rows in ((counting_spec(id="id"), data), (counting_spec(), COUNTING)):
        assert not any("data.id" in text for text in warnings_of(ms.fit(spec, rows)))
    with pytest.raises(ms.DataError, match="a row after the event.*`recurrent`"):
        ms.fit(counting_spec(id="id"), data.assign(event=1))


def test_counting_with_competing_causes():
    moves = dict.fromkeys(["alive -> relapsed", "alive -> dead"], "exponential")
    spec = counting_spec() | {"states": ["alive", "relapsed", "dead"], "transitions": moves}
    fit = ms.fit(spec, COUNTING.assign(event=[1, 2, 2, 1, 1, 1, 1, 0, 0, 0]))
    assert_allclose(fit.hazard([1]).squeeze(), np.array([5, 2]) / 43)
