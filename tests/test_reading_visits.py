"""What the layouts make of states seen at visits. Fits to them are tested elsewhere."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm
from scipy.optimize import minimize

import msengine as ms
from msengine.estimate._plan import make_plan
from msengine.estimate._study import read_study
from msengine.history._build import written_out
from msengine.history._history import History
from msengine.spec._model import ModelSpec
from support import ROOT, STATES, each, endpoints_spec, illness_death, shared, survival_spec

NAN = np.nan
AFTER = {"pfs": {"time": "pfs", "event": "pfs_event", "after": "clear"}}
CHAIN = ["a -> b", "b -> a", "b -> c", "c -> d"]


def study(spec, frame=None):
    return read_study(make_plan(ModelSpec.load(spec)), frame)


def cohort(spec, frame=None):
    (only,) = study(spec, frame).cohorts.values()
    return only


def seen(spec, frame):
    """One subject's visits, as in '0 s, 2 sp, 3 d!': initials of the states, and ! for an entry."""
    found = cohort(spec, frame)
    visits, initials = found.visits, np.array([state[0] for state in found.graph.states])
    each_visit = zip(visits.time, visits.possible, visits.entry, strict=True)
    return ", ".join(f"{t:.7g} {''.join(initials[p])}{'!' * int(e)}" for t, p, e in each_visit)


def patient(*values):
    return pd.DataFrame([values], columns=["clear", "pfs", "pfs_event", "os", "died"])


def panel_spec(moves=CHAIN, formula=None, states="abcd", **data):
    keys = {"layout": "panel", "id": "id", "time": "t", "state": "state", "exact": ["d"]}
    transition = {"estimator": "exponential"} | ({"formula": formula} if formula else {})
    return {
        "data": keys | data,
        "states": [*states],
        "transitions": dict.fromkeys(moves, transition),
    }


def panel(states, times=None, **columns):
    times = range(len(states)) if times is None else times
    return pd.DataFrame({"id": 7, "t": times, "state": [*states]} | columns)


def loglik(found, rates):
    """For constant rates, (table rows, transitions) or one set for all."""
    visits, total = found.visits, 0.0
    rates = np.broadcast_to(rates, (found.weights.size, len(found.graph.edges)))
    moves = np.zeros((visits.time.size, *found.graph.index.shape))
    moves[:, *np.transpose(found.graph.edges)] = rates[np.roll(visits.row, 1)]
    gaps = np.where(visits.first, 0, np.diff(visits.time, prepend=0))
    steps = expm(
        (moves - moves.sum(2, keepdims=True) * np.eye(moves.shape[1])) * gaps[:, None, None]
    )
    steps[visits.entry] = (steps @ moves)[visits.entry]
    for step, possible, first in zip(steps, visits.possible, visits.first, strict=True):
        if first:
            share = possible * 1.0
        share = share @ step * possible
        total, share = total + np.log(share.sum()), share / share.sum()
    return total


@pytest.mark.parametrize(
    ("values", "visits"),
    [
        ((2, 4, 1, 9, 1), "0 s, 2 s, 4 p, 9 d!"),
        ((2, 4, 1, 9, 0), "0 s, 2 s, 4 p, 9 p"),
        ((2, 4, 1, 4, 0), "0 s, 2 s, 4 p"),
        ((2, 4, 1, 4, 1), "0 s, 2 s, 4 d!"),
        ((2, 4, 0, 4, 1), "0 s, 2 s, 4 d!"),
        ((4, 4, 0, 9, 1), "0 s, 4 s, 9 d!"),
        ((2, 4, 0, 9, 0), "0 s, 2 s, 9 sp"),
        ((NAN, 4, 0, 9, 0), "0 s, 4 s, 9 sp"),
        ((NAN, 4, 1, 9, 0), "0 s, 4 p, 9 p"),
        ((-1, 4, 1, 4, 1), "0 s, 4 d!"),
        ((4, 4, 1, 9, 0), "0 s, 3.999996 s, 4 p, 9 p"),
        ((4, 4, 1, 4, 1), "0 s, 3.999996 s, 4 d!"),
        ((0, 0, 1, 9, 1), "0 p, 9 d!"),
    ],
)
def test_after(values, visits):
    assert seen(endpoints_spec(data=AFTER), patient(*values)) == visits


@pytest.mark.parametrize(
    ("values", "visits"),
    [
        ((3.2, 1, 20, 0), "0 s, 1.5 s, 3.2 p, 20 p"),  # a late scan
        ((2.8, 1, 20, 0), "0 s, 1.5 s, 2.8 p, 20 p"),  # an early one
        ((4, 1, 20, 0), "0 s, 3 s, 4 p, 20 p"),  # an unplanned one
        ((9.1, 1, 20, 0), "0 s, 6 s, 9.1 p, 20 p"),
        ((1.6, 1, 20, 0), "0 s, 1.6 p, 20 p"),
        ((3.2, 1, 3.2, 1), "0 s, 3 s, 3.2 d!"),
        ((4, 0, 20, 0), "0 s, 4 s, 20 sp"),
        ((5, 0, 5, 0), "0 s, 3 s, 5 sp"),
        ((5.9, 0, 5.9, 0), "0 s, 5.9 s"),
    ],
)
def test_scans(values, visits):
    spec = endpoints_spec(data={"scans": {"times": [1.5, 3], "every": 3}})
    assert seen(spec, patient(NAN, *values)) == visits


@pytest.mark.parametrize(
    ("direction", "time", "event", "visits"),
    [
        ("down", 3, 1, "0 a, 3 a, 4 d"),
        ("up", 3, 1, "0 a, 2 a, 3 d"),
        ("nearest", 3, 1, "0 a, 2.5 a, 3.5 d"),
        ("down", 0, 1, "0 a, 1 d"),
        ("up", 0, 1, "0 a, 1 d"),
        ("nearest", 0, 1, "0 a, 0.5 d"),
        ("down", 3, 0, "0 a, 3.5 a"),
        ("up", 3, 0, "0 a, 2.5 a"),
        ("up", 0, 0, "0 a"),
    ],
)
def test_rounded(direction, time, event, visits):
    spec = survival_spec(data={"rounded": {"to": 1, "direction": direction}})
    frame = pd.DataFrame({"time": [time], "event": [event]})
    assert seen(spec, frame) == visits
    assert cohort(spec, frame).initial().tolist() == [1, 0]


def test_rounded_times_give_back_the_rates():
    rates, exact = np.array([0.5, 0.3, 0.6]), illness_death(40_000, 1)
    floored = np.floor(exact[["pfs", "os"]] * 2) / 2
    frame = floored.join(exact[["pfs_event", "died"]]).value_counts().reset_index()
    spec = endpoints_spec(data={"rounded": {"to": 0.5, "direction": "down"}, "weights": "count"})
    found = cohort(spec, frame)
    patterns = [found.take(np.array([at])) for at in range(found.size)]
    counts = found.weights[found.first_row]
    best = minimize(
        lambda log: -counts @ [loglik(one, np.exp(log)) for one in patterns] / counts.sum(),
        np.log(rates),
        tol=1e-3,
    )
    assert np.exp(best.x) == pytest.approx(rates, rel=0.03)


def test_survival_with_after():
    spec = survival_spec()
    spec["data"] = {"layout": "survival", "after": "low", "time": "high"}
    frame = pd.DataFrame({"low": [0, NAN, 2, 3, 5], "high": [4, 1, 6, NAN, 5]})
    survival = np.exp(-0.2 * np.arange(7))
    terms = (
        1 - survival[4],
        1 - survival[1],
        survival[2] - survival[6],
        survival[3],
        0.2 * survival[5],
    )
    assert loglik(cohort(spec, frame), 0.2) == pytest.approx(np.log(terms).sum())


def test_adtte_with_dates():
    frame = pd.DataFrame(
        {
            "USUBJID": "A",
            "PARAMCD": ["OS", "PFS"],
            "STARTDT": "2020-01-01",
            "ADT": ["2020-01-31", "2020-01-21"],
            "CLEARDT": [None, "2020-01-11"],
            "CNSR": 0,
        }
    )
    spec = endpoints_spec()
    spec["data"] = {"layout": "adtte", "time": "ADT", "after": "CLEARDT"}
    spec["data"] |= {"origin": "STARTDT", "unit": "days"}
    assert seen(spec, frame) == "0 s, 10 s, 20 p, 30 d!"


def wide_spec(**data):
    columns = {
        "progressed": {"time": "pfs", "event": "pfs_event", "after": "clear"},
        "dead": {"time": "os", "event": "died"},
    }
    data = {"layout": "wide", "columns": columns} | data
    return {"data": data, "states": STATES, "transitions": each("nelson_aalen")}


@pytest.mark.parametrize(
    ("values", "visits"),
    [
        ((72, 75, 1, 80, 1), "70 s, 72 s, 75 p, 80 d!"),
        ((70, 70, 0, 80, 0), "70 s, 80 sp"),
        ((72, NAN, 0, 80, 1), "70 s, 72 s, 80 d!"),
        ((60, 65, 1, 80, 0), "70 p, 80 p"),
        ((72, 80, 1, 80, 1), "70 s, 72 s, 79.99992 p, 80 d!"),
    ],
)
def test_wide_with_delayed_entry(values, visits):
    assert seen(wide_spec(entry="age"), patient(*values).assign(age=70)) == visits


def test_the_visits_of_a_longer_chain_hold_the_true_states():
    rng, size = np.random.default_rng(1), 300
    first, second, death = np.cumsum(rng.exponential(2, (3, size)), axis=0)
    death = np.minimum(death, rng.exponential(8, size))
    end = np.minimum(death, rng.uniform(2, 9, size))
    frame = pd.DataFrame({"end": end, "died": death == end, "id": range(size)})
    columns = {"d": {"time": "end", "event": "died"}}
    for state, true, gap in (("b", first, 1.0), ("c", second, 1.0)):
        found = np.ceil(true / gap) * gap
        frame[state] = np.where(found < end, found, NAN)
        frame[f"no_{state}"] = np.floor(np.minimum(true, end) / gap) * gap
        columns[state] = {"time": state, "after": f"no_{state}"}
    spec = panel_spec(["a -> b", "b -> c", "a -> d", "b -> d", "c -> d"])
    spec["data"] = {"layout": "wide", "columns": columns}
    found = cohort(spec, frame)
    row, time = found.visits.row, found.visits.time
    true = np.select([time >= death[row], time >= second[row], time >= first[row]], [3, 2, 1])
    assert found.visits.possible[np.arange(row.size), true].all()
    assert (time[found.visits.last] == end[found.first_row]).all()
    assert found.events()[1] == frame["c"].notna().sum()


def test_the_history_stays_as_recorded():
    frame = pd.read_csv(ROOT / "specs" / "data" / "scans.csv").rename(
        columns={"last_clear": "clear"}
    )
    at_visits, as_exact = study(endpoints_spec(data=AFTER), frame), study(endpoints_spec(), frame)
    assert not at_visits.notes
    assert as_exact.cohorts[None].visits is None
    assert History(at_visits.cohorts).counts().equals(History(as_exact.cohorts).counts())
    ours, theirs = (s.cohorts[None].follow_up[(2,)] for s in (at_visits, as_exact))
    np.testing.assert_array_equal(ours, theirs)
    assert at_visits.cohorts[None].last_time == frame["os"].max()


def test_panel_passes_skipped_states_along_a_shortest_path():
    spec, frame = panel_spec(labels={"?": ["a", "b", "c"]}), panel("a?cd")
    assert seen(spec, frame) == "0 a, 1 abc, 2 c, 3 d!"
    rows = cohort(spec, frame).rows
    assert rows.origin.tolist() == [0, 0, 1, 2]
    assert rows.stop == pytest.approx([1, 2, 2, 3], rel=1e-5)
    assert cohort(spec, panel("ad")).events().tolist() == [1, 0, 1, 1]


def test_panel_with_an_exact_state_that_can_be_left():
    spec = panel_spec(exact=["c", "d"], labels={"?": ["a", "b", "c"]})
    assert seen(spec, panel("a?cc?d")) == "0 a, 1 abc, 2 c!, 3 c, 4 abc, 5 d!"


def test_panel_begins_with_a_known_state_and_ends_with_a_final_one():
    spec = panel_spec(exact=[], labels={"?": ["a", "b"]})
    assert seen(spec, panel("?add")) == "1 a, 2 d"
    notes = {note.rule: note.warning for note in study(spec, panel("?add")).notes}
    assert notes == {"unknown_first_state": True, "absorbed": False}


def test_panel_reads_numbers_as_positions():
    assert seen(panel_spec(labels={99: ["a", "b"]}), panel([1, 99, 4])) == "0 a, 1 ab, 2 d!"


def test_missing_covariates_in_a_panel():
    assert seen(panel_spec(formula="x"), panel("abd", x=[1, 2, NAN])) == "0 a, 1 b, 2 d!"
    frame = panel("abcd", x=[1, NAN, 2, NAN])
    with pytest.raises(ms.DataError, match=r"no value in 'x' \(id 7; .*1\)"):
        study(panel_spec(formula="x"), frame)
    spec = panel_spec(formula="x", missing="drop")
    assert seen(spec, frame) == "0 a, 2 c, 3 d!"
    assert [(n.count, n.warning) for n in study(spec, frame).notes] == [(1, True)]


def test_designs_are_learnt_on_all_who_may_be_at_risk():
    frame = pd.concat([panel("aaa", x=["u", "v", "z"]), panel("cd", x="w", id=8)])
    designs = study(panel_spec(formula="x"), frame).designs[None]
    assert [design.terms for design in designs] == [designs[0].terms] * 4
    assert len(designs[0].terms) == 2


@pytest.mark.parametrize(
    ("keys", "frame", "message"),
    [
        ({}, panel("abc", [0, 1, 1]), r"two states at one visit \(id 7; .*1, 2\)"),
        ({}, panel("abb", [0, 1, 1]), "two rows for one visit"),
        ({}, panel("aca"), r"in 'a', which cannot be reached from 'c' \(id 7; .*1, 2\)"),
        ({}, panel("adb"), r"a visit after 'd'.* \(id 7; .*2\)"),
        ({}, panel("add"), "a visit after 'd'"),
        ({}, panel(["a", None]), "no state in 'state'"),
        ({}, panel("ab", [0, NAN]), "no time in 't'"),
        ({}, panel("az"), "'z'.* is none of"),
        ({"exact": ["c", "d"]}, panel("ad"), "without entering an exact state"),
        ({"labels": {"?": ["a", "b"]}}, panel("c?"), "cannot be reached from 'c'"),
        ({"labels": {"?": ["a", "b"]}}, panel("??"), "no visit at which the state is known"),
        ({"labels": {"?": ["a", "d"]}}, panel("a?"), "'d' is `exact`"),
        ({"exact": ["e"]}, panel("ab"), "exact.*'e' is not one of the states"),
        ({"weights": "w"}, panel("abc", w=[1, 2, 2]), "more than one value of 'w'"),
    ],
)
def test_bad_panels(keys, frame, message):
    with pytest.raises(ms.MsengineError, match=message):
        study(panel_spec(**keys), frame)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (AFTER | {"id": "id"}, r"'clear' later than the time of the event.* \(id A7; .*0\)"),
        (AFTER | {"scans": {"every": 2}}, "scans.*Keep one"),
        ({"scans": {"every": 2, "window": 2}}, "window.*below the shortest gap"),
        ({"scans": {"times": [2, 1]}}, "ascending"),
        ({"scans": {"every": 2, "states": "stable"}}, "never entered"),
        ({"rounded": {"to": 1}}, "direction"),
    ],
)
def test_bad_bounds(keys, message):
    with pytest.raises(ms.MsengineError, match=message):
        study(endpoints_spec(data=keys), patient(5, 4, 1, 9, 1).assign(id="A7"))


def test_invalid_subjects_can_be_dropped():
    frame = pd.concat([panel("aca", id=1), panel("ab", id=2), panel("adb", id=3), panel("?", id=4)])
    assert seen(panel_spec(on_invalid="drop", labels={"?": ["a", "b"]}), frame) == "0 a, 1 b"
    frame = pd.concat([patient(5, 4, 1, 9, 1), patient(2, 4, 1, 9, 1), patient(1, NAN, 1, 3, 1)])
    spec = endpoints_spec(data=AFTER | {"on_invalid": "drop"})
    assert seen(spec, frame) == "0 s, 2 s, 4 p, 9 d!"


@pytest.mark.parametrize(
    ("name", "times"), [("scans", ["last_clear", "pfs", "os"]), ("pbcseq_panel", ["years"])]
)
def test_row_order_and_time_unit_change_nothing(name, times):
    spec = ROOT / "specs" / f"{name}.yaml"
    frame = pd.read_csv(spec.parent / "data" / f"{name}.csv")
    other = frame.sample(frac=1, random_state=1)
    other[times] *= 365.25
    pairs = zip(study(spec).cohorts.values(), study(spec, other).cohorts.values(), strict=True)
    for ours, theirs in pairs:
        np.testing.assert_allclose(ours.visits.time * 365.25, theirs.visits.time)
        np.testing.assert_array_equal(ours.visits.possible, theirs.visits.possible)
        for column, values in ours.covariates.items():
            assert (values[ours.visits.row] == theirs.covariates[column][theirs.visits.row]).all()


def test_whole_weights_are_copies():
    frame = pd.concat([panel("abd", w=2), panel("ac", id=8, w=1)])
    copies = written_out(cohort(panel_spec(weights="w"), frame))
    repeated = cohort(panel_spec(), pd.concat([frame, panel("abd", id=9)]))
    np.testing.assert_array_equal(copies.visits.possible, repeated.visits.possible)
    np.testing.assert_array_equal(copies.visits.subject, repeated.visits.subject)


@pytest.mark.parametrize("name", ["cav", "cav_sets", "cav_death_at_visit", "psor_constrained"])
def test_the_visits_have_the_likelihood_of_msm(name):
    reference = shared(f"reference/visits/msm_{name}.json")
    rates = {r["transition"]: r["estimate"] for r in reference["intensities_at_covariates_zero"]}
    effects = reference.get("effects", {})
    keys = {"id": "ptnum", "time": "months"} if effects else {"id": "PTNUM", "time": "years"}
    keys |= {"exact": [4] if name in ("cav", "cav_sets") else [], "missing": "drop"}
    keys |= {"labels": {99: [1, 2, 3], 98: [2, 3]}}
    found = cohort(
        panel_spec(rates, " + ".join(effects), "1234", **keys), shared(reference["data"])
    )
    log = sum(np.outer(found.covariates[c], [e["log_hr"] for e in effects[c]]) for c in effects)
    value = -2 * loglik(found, np.exp(log) * np.array([*rates.values()]))
    assert value == pytest.approx(reference["minus2loglik"], abs=1e-4)


def rounded_cohort(direction, end, size=200_000):
    """Patterns and their counts, from rates of 0.5, 0.3 and 0.6 and steps of 0.5."""
    rng, to_step = np.random.default_rng(1), {"down": np.floor, "up": np.ceil, "nearest": np.round}
    ill, direct, later = (rng.exponential(1 / rate, size) for rate in (0.5, 0.3, 0.6))
    times = np.c_[np.minimum(ill, direct), np.where(ill < direct, ill + later, direct)]
    end = rng.uniform(0, 5, (size, 1)) if end == "staggered" else end
    steps = to_step[direction](np.minimum(times, end) * 2) / 2
    columns = ["pfs", "os", "pfs_event", "died"]
    return pd.DataFrame(np.c_[steps, times <= end], columns=columns).value_counts().reset_index()


@pytest.mark.parametrize("direction", ["down", "up", "nearest"])
@pytest.mark.parametrize("end", ["staggered", 1.5])
def test_rounded_censoring_gives_back_the_rates(direction, end):
    keys = {"rounded": {"to": 0.5, "direction": direction}, "weights": "count"}
    fit = ms.fit(endpoints_spec("exponential", keys), rounded_cohort(direction, end))
    assert fit.hazard([1]).values.ravel() == pytest.approx([0.5, 0.3, 0.6], rel=0.025)
    assert not any(note.rule == "gap" for note in fit.notes)
    assert any(note.rule == "common_end" for note in fit.notes) == (end == 1.5)


@pytest.mark.parametrize(
    ("direction", "entry", "event", "visits"),
    [
        ("down", 3.4, 1, "3.4 a, 4 d"),
        ("down", 3.4, 0, "3.4 a, 3.7 a"),
        ("nearest", 3.3, 1, "3.3 a, 3.5 d"),
        ("nearest", 3.3, 0, "3.3 a, 3.4 a"),
        ("up", 2.6, 0, "2.6 a, 2.8 a"),
        ("down", 4, 1, None),
        ("nearest", 3.5, 0, None),
        ("up", 3.1, 1, None),
    ],
)
def test_entry_within_the_last_step(direction, entry, event, visits):
    spec = survival_spec(data={"rounded": {"to": 1, "direction": direction}, "entry": "entry"})
    frame = pd.DataFrame({"time": [3], "event": event, "entry": entry})
    if visits:
        assert seen(spec, frame) == visits
    else:
        with pytest.raises(ms.DataError, match="entry after the end"):
            study(spec, frame)


def test_a_move_in_the_step_of_entry_is_in_doubt_only_if_others_entered_after_theirs():
    spec = wide_spec(entry="age", rounded={"to": 1, "direction": "down"})
    frame = pd.concat([patient(NAN, 70, 1, 80, 1), patient(NAN, 60, 1, 80, 1)]).assign(age=70.5)
    for rows, warned in ((frame[:1], False), (frame, True)):
        assert any(note.rule == "move_around_entry" for note in study(spec, rows).notes) == warned


def adam(length=1.0, first_day=1, decimals=9):
    """Progression, censoring at the last scan, and death. The OS rows come second."""
    start = pd.Timestamp("2020-01-01") + pd.to_timedelta([0, 40, 75] * 2, "D")
    days, clear = np.array([125, 251, 30, 400, 300, 30]), np.array([83, 251, 0, NAN, NAN, NAN])
    columns = {"USUBJID": [*"ABC"] * 2, "PARAMCD": ["PFS"] * 3 + ["OS"] * 3, "CNSR": [0, 1, 0] * 2}
    dates = {"ADT": days, "CLEARDT": clear}
    return pd.DataFrame(
        columns
        | {"STARTDT": start, "AVAL": ((days + first_day) / length).round(decimals)}
        | {name: start + pd.to_timedelta(values, "D") for name, values in dates.items()}
    ), (clear + first_day) / length


def adam_spec(**keys):
    return endpoints_spec() | {"data": {"layout": "adtte", "after": "CLEARDT"} | keys}


@pytest.mark.parametrize("first_day", [0, 1])
@pytest.mark.parametrize(("unit", "length", "decimals"), [("days", 1, 0), ("months", 30.4375, 2)])
@pytest.mark.parametrize("lacks", [None, "ADT", "STARTDT"])
def test_adtte_with_a_dated_scan_beside_aval(first_day, unit, length, decimals, lacks):
    frame, clear = adam(length, first_day, decimals)
    clear[1] = frame["AVAL"][1]
    known = cohort(adam_spec(), frame.assign(CLEARDT=clear)).visits
    keys = [{}, {"origin": "STARTDT", "unit": unit}]
    if lacks:
        frame, keys = frame.drop(columns=lacks), [{"unit": unit}]
    tried = [(own, frame) for own in keys] + [({}, frame.assign(AVALU=unit.upper()))]
    text = {name: frame[name].dt.strftime("%d/%m/%Y") for name in frame if name.endswith("DT")}
    tried.append((keys[-1] | {"date_format": "%d/%m/%Y"}, frame.assign(**text)))
    for own, rows in tried:
        found = cohort(adam_spec(**own), rows).visits
        times = [np.unique(v.time[v.time > 0.2 / length]) for v in (found, known)]
        np.testing.assert_allclose(*times, atol=0.2 / length)


@pytest.mark.parametrize(
    ("spoil", "keys", "message"),
    [
        (lambda f: f.drop(columns=["STARTDT", "ADT"]), {}, "origin.*counts from"),
        (lambda f: f.drop(columns="ADT"), {}, "unit.*the unit of 'AVAL'"),
        (lambda f: f.drop(columns="ADT").assign(AVALU="Days"), {"unit": "months"}, "is in days"),
        (lambda f: f, {"unit": "months"}, "unit.*is in days"),
        (lambda f: f.assign(AVAL=f["AVAL"] / 3), {}, "time: ADT"),
        (lambda f: f.assign(AVAL=f["AVAL"] + [9, 0, 0, 0, 0, 0]), {}, "dates do not give.*A"),
        (lambda f: f.assign(CLEARDT=f["ADT"] + pd.Timedelta(days=1)), {}, "later than the time"),
    ],
)
def test_a_dated_scan_that_cannot_be_placed(spoil, keys, message):
    with pytest.raises(ms.MsengineError, match=message):
        study(adam_spec(**keys), spoil(adam()[0]))
