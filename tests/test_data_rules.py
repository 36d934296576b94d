"""Tiny histories whose counts can be read off by eye."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import msengine as ms
from support import (
    MOVES,
    each,
    endpoints_spec,
    event_counts,
    intervals_spec,
    oak_spec,
    outcomes,
    rule_counts,
    stays,
    survival_spec,
)

ORDINARY = [(1, 1, 4, 1), (9, 0, 9, 0)]
REVERSIBLE = dict.fromkeys(["a -> b", "b -> a", "a -> c", "b -> c"], "nelson_aalen")


def test_counting_arrays():
    fit = ms.fit(endpoints_spec(), outcomes((2, 1, 5, 1), (2, 1, 2, 1), (1, 1, 2, 1), (2, 0, 2, 0)))
    counts = fit.history.counts()
    assert_array_equal(counts["time"], [1, 2, 5])
    # At time 2, whoever progresses is not yet at risk as progressed; whoever is censored still is.
    assert_array_equal(counts["at_risk"], [[4, 0, 0], [3, 1, 0], [0, 1, 0]])
    assert_array_equal(counts["events"], [[1, 0, 0], [1, 1, 1], [0, 0, 1]])
    assert_allclose(fit.occupation([2]), [[0.25, 0.25, 0.5]])


@pytest.mark.parametrize(
    ("row", "extra_events", "rule"),
    [
        ((3, 1, 3, 1), [0, 1, 0], "zero_length"),
        ((3, 1, 3, 0), [1, 0, 0], "move_on_last_day"),
        ((3, 0, 3, 1), [0, 1, 0], "censored_at_death"),
        ((3, 0, 5, 0), [0, 0, 0], "unknown_state"),
        ((3, 0, 5, 1), [0, 0, 0], "unused_deaths"),
        ((0, 1, 5, 1), [0, 0, 1], "event_at_zero"),
        ((0, 0, 0, 0), [0, 0, 0], "no_follow_up"),
        ((0.1 + 0.2, 1, 0.3, 1), [0, 1, 0], "time_tolerance"),
    ],
)
def test_each_rule_is_applied_and_counted(row, extra_events, rule):
    fit = ms.fit(endpoints_spec(), outcomes(*ORDINARY, row))
    assert list(event_counts(fit).values()) == list(np.add([1, 0, 1], extra_events))
    assert rule_counts(fit)[rule] == 1


def test_unused_deaths_warn_and_can_be_carried_forward():
    data = outcomes(*ORDINARY, (3, 0, 5, 1))
    with pytest.warns(ms.MsengineWarning) as caught:
        ms.fit(endpoints_spec(), data)
    assert any("1 case: death after PFS was censored" in str(w.message) for w in caught)
    fit = ms.fit(endpoints_spec(data={"unknown_state": "carry_forward"}), data)
    assert fit.history.counts([5])["events"].values.tolist() == [[0, 1, 0]]


def test_events_at_time_zero_set_the_initial_distribution():
    fit = ms.fit(endpoints_spec(), outcomes(*ORDINARY, (0, 1, 0, 1), (0, 1, 2, 0)))
    assert_allclose(fit.occupation([0]), [[0.5, 0.25, 0.25]])
    assert_allclose(fit.survival([0]), [[0.5, 0.75]])


def test_a_collapsed_move_must_be_declared_or_ordered():
    spec, data = endpoints_spec(), outcomes(*ORDINARY, (3, 1, 3, 1))
    del spec["transitions"]["stable -> dead"]
    with pytest.raises(ms.DataError, match="'stable -> dead'.*row 2.*zero_length: order"):
        ms.fit(spec, data)
    spec["data"]["zero_length"] = "order"
    fit = ms.fit(spec, data)
    assert list(event_counts(fit).values()) == [2, 2]
    assert fit.history.counts([3])["at_risk"].values.tolist() == [[1, 2, 0]]


@pytest.mark.parametrize("seed", range(6))
def test_a_chain_of_instant_moves_is_read_in_any_row_order(seed):
    chain = [(0, 2, "a", "b"), (2, 2, "b", "a"), (2, 2, "a", "b"), (2, 2, "b", "c")]
    data = stays(
        *((1, *row) for row in chain), (2, 0, 3, "a", "b"), (2, 3, 3, "b", "a"), (2, 3, 5, "a", "")
    )
    fit = ms.fit(intervals_spec(REVERSIBLE), data.sample(frac=1, random_state=seed))
    assert event_counts(fit) == {"a -> b": 0, "b -> a": 0, "a -> c": 1, "b -> c": 0}
    ordered = ms.fit(intervals_spec(REVERSIBLE, {"zero_length": "order"}), data)
    assert event_counts(ordered) == {"a -> b": 3, "b -> a": 2, "a -> c": 0, "b -> c": 1}


@pytest.mark.parametrize(
    ("rows", "problem"),
    [
        ([(0, 3, "stable", ""), (2, 4, "stable", "dead")], "overlap"),
        ([(0, 3, "stable", "dead"), (3, 4, "dead", "stable")], "move out of 'dead'"),
        ([(0, 3, "stable", "dead"), (5, 6, "stable", "")], "move out of 'dead'"),
        ([(0, 3, "progressed", "stable")], "'progressed -> stable', which is not a declared"),
        ([(0, 3, "stable", ""), (3, 4, "progressed", "")], "another state"),
        ([(-1, 3, "stable", "")], "negative time in 'start'"),
        ([(0, np.nan, "stable", "")], "no time in 'stop'"),
        ([(4, 3, "stable", "")], "end before its start"),
    ],
)
def test_impossible_histories_name_the_subject_and_can_be_dropped(rows, problem):
    data = stays(("ok", 0, 2, "stable", "dead"), *(("bad", *row) for row in rows))
    with pytest.raises(ms.DataError, match=f"{problem}.*id bad; rows? [12].*on_invalid: drop"):
        ms.fit(intervals_spec(each("nelson_aalen")), data)
    fit = ms.fit(intervals_spec(each("nelson_aalen"), {"on_invalid": "drop"}), data)
    assert (fit.history.subjects, rule_counts(fit)["on_invalid"]) == (1, 1)


def test_all_faults_are_reported_at_once_with_the_lines_of_the_file(tmp_path):
    file = tmp_path / "trial.csv"
    file.write_text(
        'id,pfs,pfs_event,os,died,remark\n7,1,1,2,1,"two\nlines"\n\n8,3,1,2,1,\n9,1,.,2,1,\n5,1,1,1,1,\n5,1,1,1,1,\n'
    )
    with pytest.raises(ms.DataError) as error:
        ms.fit(endpoints_spec(data={"id": "id"}), file)
    for part in (
        "PFS after OS (id 8; row 5)",
        "'pfs_event' (id 9; row 6)",
        "one row (id 5; rows 7, 8)",
    ):
        assert part in str(error.value)


def test_missing_covariates_have_their_own_option():
    data = pd.DataFrame({"time": [1, 2, 3, 4, 5], "event": 1, "x": [1, np.nan, 0, 1, 0]})
    cox = {"estimator": "cox", "formula": "x"}
    with pytest.raises(ms.DataError, match="no value in 'x' .row 1.*missing: drop"):
        ms.fit(survival_spec(cox, {"on_invalid": "drop"}), data)
    fit = ms.fit(survival_spec(cox, {"missing": "drop"}), data)
    assert rule_counts(fit) == {"missing": 1}
    assert fit.coefficients().equals(ms.fit(survival_spec(cox), data.dropna()).coefficients())


def test_delayed_entry():
    data = pd.DataFrame({"entry": [0, 0, 2, 3], "time": [2, 4, 4, 6], "event": [1, 1, 0, 1]})
    fit = ms.fit(survival_spec(data={"entry": "entry"}), data)
    assert_allclose(fit.survival([2, 4]).values.ravel(), [1 / 2, 1 / 3])


def test_a_gap_is_not_at_risk_and_is_reported():
    data = stays((1, 0, 1, "a", ""), (1, 3, 5, "a", ""), (2, 0, 2, "a", "c"), (3, 0, 4, "a", "c"))
    fit = ms.fit(intervals_spec(REVERSIBLE), data)
    assert fit.history.counts()["at_risk"].sel(state="a").values.tolist() == [2, 2]
    assert rule_counts(fit)["gaps"] == 1


@pytest.mark.parametrize("grid", [[6], [1, 2, 3, 4, 5, 6], [0.5, 6], [6, 2.5, 6]])
@pytest.mark.parametrize(
    ("causes", "keys"),
    [
        ([0, 1, 1, 2, 2, 0], {}),
        (["censored", "relapse", "Relapse", "death", "death", "alive"], {}),
        ([9, 3, 4, 1, 1, 9], {"causes": {"relapse": [3, 4], "death": 1}}),
    ],
)
def test_competing_causes_on_any_grid(grid, causes, keys):
    transitions = {"alive -> relapse": "nelson_aalen", "alive -> death": "nelson_aalen"}
    spec = survival_spec(data=keys, states=["alive", "relapse", "death"], transitions=transitions)
    fit = ms.fit(spec, pd.DataFrame({"time": range(1, 7), "event": causes}))
    assert_allclose(fit.occupation(grid)[grid.index(6)], [0.2, 0.4, 0.4])


def test_one_two_coding_is_never_guessed():
    data = pd.DataFrame({"time": [1, 2, 3], "event": [2, 1, 2]})
    with pytest.raises(ms.DataError, match="never guessed.*values"):
        ms.fit(survival_spec(), data)
    fit = ms.fit(survival_spec(data={"event": {"column": "event", "values": [2]}}), data)
    assert fit.survival([2]).item() == pytest.approx(2 / 3)


def test_a_subject_with_200_moves_loses_none():
    data = stays(*((1, at, at + 1, "ab"[at % 2], "ba"[at % 2]) for at in range(200)))
    assert event_counts(ms.fit(intervals_spec(REVERSIBLE), data)) == {
        "a -> b": 100,
        "b -> a": 100,
        "a -> c": 0,
        "b -> c": 0,
    }


def test_whole_weights_equal_repeated_rows():
    data = outcomes((1, 1, 4, 1), (2, 1, 2, 1), (3, 1, 5, 0), (0, 1, 6, 1)).assign(w=[2, 1, 3, 2])
    weighted = ms.fit(endpoints_spec(data={"weights": "w"}), data)
    repeated = ms.fit(endpoints_spec(), data.loc[data.index.repeat(data["w"])])
    assert_allclose(weighted.occupation(range(7)), repeated.occupation(range(7)))


def test_groups_lead_and_equal_separate_fits():
    data = outcomes(*ORDINARY, (2, 1, 3, 1), (5, 1, 5, 1)).assign(arm=[2, 2, 10, 10])
    fit = ms.fit(endpoints_spec(by="arm"), data)
    assert fit.groups == ("2", "10")
    assert fit.occupation([1]).dims == ("group", "time", "state")
    assert fit.history.counts()["events"].dims == ("group", "time", "transition")
    assert_allclose(
        fit.group(10).survival([2, 4]), ms.fit(endpoints_spec(), data[2:]).survival([2, 4])
    )
    with pytest.raises(ms.MsengineError, match="Choose one first"):
        fit[MOVES[0]]


def test_the_rules_on_oak():
    expected = {"zero_length": 133, "move_on_last_day": 6, "unknown_state": 69, "heaped": None}
    assert rule_counts(ms.fit(oak_spec("nelson_aalen"))) == expected


def test_one_mistyped_status_value_among_several_is_reported():
    data = pd.DataFrame({"time": [1, 2, 3], "why": ["Death", "Progressive disease", "Censored"]})
    event = {"column": "why", "values": ["death", "Progression"]}
    with pytest.warns(ms.MsengineWarning, match="No row has Progression in 'why'"):
        ms.fit(survival_spec(data={"event": event}), data)
