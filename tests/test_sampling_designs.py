"""Delayed entry, counts as weights, and clusters that span groups."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import msengine as ms
from support import (
    STATES,
    each,
    endpoints_spec,
    illness_death,
    intervals_spec,
    stays,
    survival_spec,
)


def test_everyone_in_a_wide_table_began_in_its_initial_state(tmp_path):
    columns = ["entry", "p", "progressed", "d", "died"]
    rows = [(0.5, 0.2, 1, 0.6, 1), (1, 2, 1, 3, 1), (1, 4, 0, 4, 1), (2, 5, 0, 5, 0)]
    outcomes = {
        "progressed": {"time": "p", "event": "progressed"},
        "dead": {"time": "d", "event": "died"},
    }
    data = {"layout": "wide", "entry": "entry", "columns": outcomes}
    spec = {"data": data, "states": STATES, "transitions": each("exponential")}
    ms.fit(spec, pd.DataFrame(rows, columns=columns)).save(tmp_path / "m", include_data=True)
    fit = ms.load(tmp_path / "m")
    assert_array_equal(fit.occupation([0]), [[1, 0, 0]])
    assert_array_equal(fit.history.aalen_johansen([0])["estimate"], [[1, 0, 0]])


def test_initial_shares_from_late_entrants_are_announced():
    rows = stays((1, 1, 2, "b", "c"), (2, 3, 4, "a", "b"), (2, 4, 5, "b", "c"))
    spec = intervals_spec({"a -> b": "exponential", "b -> c": "exponential"})
    with pytest.warns(ms.MsengineWarning, match="taken from 1 subject at risk"):
        ms.fit(spec, rows)
    assert not any("time 0" in note.text for note in ms.fit(spec | {"initial": "a"}, rows).notes)


def test_an_entry_time_given_per_subject_does_not_reach_a_later_stay():
    rows = stays((1, 1, 2, "b", "c"), (1, 2, 6, "c", "c"), (1, 6, 7, "c", "d"))
    reset = {"estimator": "nelson_aalen", "clock": "reset"}
    spec = intervals_spec({"b -> c": "nelson_aalen", "c -> d": reset}, {"entered": "entered"})
    fit = ms.fit(spec, rows.assign(entered=0.5))
    assert_array_equal(fit["c -> d"].hazard.jump_times(), [5])


def test_a_state_cannot_be_entered_before_the_last_was_left():
    rows = stays((1, 1, 2, "b", "b"), (1, 3, 7, "c", "d")).assign(entered=0.5)
    spec = intervals_spec(
        {"b -> c": "exponential", "c -> d": "exponential"}, {"entered": "entered"}
    )
    with pytest.raises(ms.DataError, match="entered before the last was left"):
        ms.fit(spec, rows)


def test_whole_weights_are_copies_in_every_standard_error():
    few = illness_death(40, 1).assign(w=25)
    weighted = ms.fit(endpoints_spec(data={"weights": "w"}), few)
    repeated = ms.fit(endpoints_spec(), few.loc[few.index.repeat(25)].reset_index(drop=True))
    times = [0, 0.5, 1.5]
    for name in ("estimate", "standard_error"):
        assert_allclose(*(f.history.aalen_johansen(times)[name] for f in (weighted, repeated)))
    assert_array_equal(*(f.kaplan_meier(times)["at_risk"] for f in (weighted, repeated)))
    spread = np.std([fit.occupation([0.5]) for fit in weighted.bootstrap(200).replicates], axis=0)
    expected = repeated.history.aalen_johansen([0.5])["standard_error"]
    assert_allclose(spread, expected, rtol=0.2)  # four standard errors of 200 replicates


def test_a_cluster_is_drawn_with_its_members_in_every_group(tmp_path):
    one = pd.DataFrame({"time": np.arange(1.0, 31), "event": 1, "pair": np.arange(30)})
    twins = pd.concat([one.assign(arm="A"), one.assign(arm="B")], ignore_index=True)
    fit = ms.fit(survival_spec("exponential", {"cluster": "pair"}, by="arm"), twins)
    fit.save(tmp_path / "m", include_data=True)
    draws = xr.concat(
        [f.survival([10]) for f in ms.load(tmp_path / "m").bootstrap(8).replicates], "draw"
    )
    assert draws.sel(group="A").std() > 0.005
    assert_allclose(draws.sel(group="A"), draws.sel(group="B"))


def test_a_level_that_is_never_at_risk_of_a_move_is_named_and_the_fit_is_kept(tmp_path):
    data = illness_death(300, 2)
    data.loc[data.index[data["pfs"] == data["os"]][:20], "arm"] = "C"
    spec = endpoints_spec(["exponential", "exponential", {"estimator": "cox", "formula": "arm"}])
    with pytest.warns(ms.MsengineWarning, match="progressed -> dead.*level 'C'"):
        fit = ms.fit(spec, data)
    fit.save(tmp_path / "m")
    assert (
        ms.load(tmp_path / "m").survival([1], {"arm": "A"}).equals(fit.survival([1], {"arm": "A"}))
    )


def test_a_group_with_nobody_at_risk_still_takes_the_covariates():
    data = illness_death(300, 3)
    data["arm"] = np.where(data["pfs"] == data["os"], data["arm"], "A")
    spec = endpoints_spec(["exponential"] * 2 + [{"estimator": "cox", "formula": "x"}], by="arm")
    fit = ms.fit(spec, data)
    assert_allclose(fit.survival([1], {"x": 1}).sel(group="B"), fit.group("B").survival([1]))
    assert fit.survival([1], changes={0.5: {"x": 1}}).sizes["group"] == 2


@pytest.mark.parametrize("estimator", ["fused_lasso", "tv_cox", "tv_aalen", "event_specific_cox"])
def test_whole_weights_are_copies_in_the_tuning(estimator):
    data = illness_death(600, 1, effect=0.6)
    data = pd.DataFrame(
        {"time": np.ceil(data.pfs * 2), "event": data.pfs_event, "x": data.x.round()}
    )
    counted = data.value_counts().rename("w").reset_index()
    transition = {"estimator": estimator, "formula": "x"}
    found = ms.fit(survival_spec(transition, {"weights": "w"}), counted)
    expected = ms.fit(survival_spec(transition), data)
    assert_allclose(*(f.survival([1, 3], {"x": 1}) for f in (found, expected)))
    with pytest.warns(ms.MsengineWarning, match="too many subjects to write out"):
        ms.fit(survival_spec(transition, {"weights": "w"}), counted.assign(w=counted.w * 10**6))


@pytest.mark.parametrize("design", [{"cluster": "centre"}, {"weights": "w"}])
def test_kaplan_meier_errors_follow_the_sampling_design(design):
    rng, times = np.random.default_rng(1), [0, 0.4, 1, 2]
    data = illness_death(200, 1).assign(centre=np.arange(200) % 25, w=rng.uniform(0.5, 3, 200))
    data.loc[:9, "pfs"] = data.loc[:9, "pfs"] * (1 - data.loc[:9, "pfs_event"])
    fit = ms.fit(endpoints_spec(data=design), data)
    curve = fit.kaplan_meier(times).sel(endpoint="PFS")
    state = fit.history.aalen_johansen(times, fixed_initial=False).sel(state="stable")
    assert state["standard_error"].min() > 0
    for name in ("estimate", "standard_error"):
        assert_allclose(curve[name], state[name])
