"""Designs that would run, but not as their author meant."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import msengine as ms
from support import ROOT, STATES, each, endpoints_spec, illness_death, survival_spec, trial_spec

MEDIANS = {"pfs": 6, "os": 18, "progression_share": 0.8}


def notes(spec, warning=True):
    found = ms.simulate(spec, 50).notes
    return " ".join(str(note) for note in found if note.warning == warning)


def from_medians(**keys):
    arms = {"control": {"size": 100, "medians": MEDIANS}, "new": {"like": "control"}}
    return {"arms": arms, "analyses": {"OS": {"events": 100}}} | keys


def test_an_ordinary_design_has_no_warning():
    assert notes(trial_spec(dropout={"rate": 0.1}, scans={"every": 0.2})) == ""


def test_the_search_names_whose_events_it_counts():
    analyses = {"PFS": {"events": 200}, "OS": {"at": "PFS"}}
    found = ms.sample_size(trial_spec(0.6, analyses=analyses), 0.8, "OS", replicates=300)
    assert found.unit == "PFS events"
    assert found.simulation.looks["events"].sel(endpoint="PFS").item() == found.value


@pytest.mark.parametrize(
    ("analysis", "vary", "cause"),
    [
        ({"events": 200, "min_follow_up": 3}, "events", "`min_follow_up` sets the power"),
        ({"events": 200, "times": 5}, "events", "`times`"),
        ({"events": 300}, "patients", "event counts set the power"),
    ],
)
def test_the_search_never_passes_off_its_lower_bound_as_an_answer(analysis, vary, cause):
    with pytest.raises(ms.MsengineError, match=f"even with the fewest.*{cause}"):
        ms.sample_size(trial_spec(0.6, analyses={"PFS": analysis}), vary=vary, replicates=200)


def test_the_search_says_when_the_count_does_not_time_the_look():
    spec = trial_spec(0.65, analyses={"PFS": {"events": 200, "times": 1.9}})
    floor = ms.simulate(spec | {"analyses": {"PFS": {"times": 1.9}}}, 1000).power.item()
    with pytest.warns(ms.MsengineWarning, match="other rules time it"):
        ms.sample_size(spec, floor + 0.003, replicates=1000)


def test_the_search_finds_the_peak_of_a_waning_effect():
    early = {"rates": [0.5, 2.5], "change_points": [0.5]}
    arms = {
        "control": {"size": 200, "hazards": {"alive -> dead": 1}},
        "new": {"size": 200, "hazards": {"alive -> dead": early}},
    }
    spec = {"states": ["alive", "dead"], "arms": arms}
    spec["analyses"] = {"death": {"endpoint": "survival", "events": 350}}
    spec["endpoints"] = {"survival": ["dead"]}
    assert ms.simulate(spec, 200).power.item() < 0.05
    found = ms.sample_size(spec, 0.8, replicates=2000)
    schoenfeld = 4 * (norm.ppf(0.975) + norm.ppf(0.8)) ** 2 / np.log(0.5) ** 2
    assert found.value == pytest.approx(schoenfeld, rel=0.15)


def test_a_closed_gate_is_named_when_power_is_out_of_reach():
    analyses = {"PFS": {"events": 10}, "OS": {"events": 200}}
    spec = trial_spec(0.6, analyses=analyses, multiplicity="hierarchy")
    with pytest.raises(ms.MsengineError, match="out of reach.*raise the power of PFS"):
        ms.sample_size(spec, 0.8, "OS", replicates=100)


@pytest.mark.parametrize(
    "keys",
    [
        {"states": ["stable", "dead", "progressed"]},
        {"states": ["a", "c", "b"], "endpoints": {"OS": ["c"]}},
        {"states": ["b", "a", "c"], "endpoints": {"PFS": ["b", "c"], "OS": ["c"]}},
        {"states": ["a", "c", "b"], "endpoints": {"free": ["b", "c"], "alive": ["c"]}},
    ],
)
def test_medians_refuse_states_in_another_order(keys):
    with pytest.raises(ms.SpecError, match="states.*in the order"):
        ms.simulate(from_medians(**keys), 10)


def test_medians_show_their_rates_and_allow_time_to_progression():
    endpoints = {"TTP": ["progressed"], "PFS": ["progressed", "dead"]}
    spec = from_medians(endpoints=endpoints, analyses={"PFS": {"events": 100}})
    assert f"stable -> progressed {0.8 * np.log(2) / 6:.4g}" in notes(spec, warning=False)


def test_a_first_state_that_is_not_the_initial_one():
    states = ["progressed", "stable", "dead"]
    assert "nobody is ever in stable" in notes(trial_spec(states=states))
    assert notes(trial_spec(states=states, initial="stable")) == ""
    with pytest.warns(ms.MsengineWarning, match="nobody is ever in stable"):
        ms.fit({"states": states, "transitions": each({"hazard": 0.1})})


def test_patients_who_would_enrol_with_their_event():
    data = illness_death(200, 1)
    data.loc[:19, ["pfs", "pfs_event"]] = 0.0, True
    fit = ms.fit(endpoints_spec("exponential"), data)
    arms = {"control": {"size": 200, "model": fit}, "new": {"like": "control"}}
    assert "event at time 0: PFS (10.0%)" in notes(trial_spec(arms=arms))
    assert "time 0" not in notes(trial_spec(arms=arms, initial="stable"))


@pytest.mark.parametrize(("estimator", "then"), [("cox", "taken as 0"), ("weibull", "a guess")])
def test_data_that_begin_long_after_time_zero(estimator, then, tmp_path):
    rng = np.random.default_rng(1)
    entry = rng.uniform(0, 1, 300)
    data = pd.DataFrame({"entry": entry, "time": entry + rng.exponential(size=300), "event": 1})
    spec = survival_spec(estimator)
    spec["data"]["entry"] = "entry"
    assert not [note for note in ms.fit(spec, data).notes if note.warning]
    with pytest.warns(ms.MsengineWarning, match=f"nobody is at risk before time 0.5.*{then}"):
        fit = ms.fit(spec, data.assign(entry=entry + 0.5, time=data["time"] + 0.5))
    fit.save(path := tmp_path / "late.msengine")
    arms = {"control": {"size": 50, "model": path}, "new": {"like": "control"}}
    trial = {"arms": arms, "analyses": {fit.endpoints[0]: {"events": 50}}}
    assert "nobody is at risk before" in notes(trial)


@pytest.mark.parametrize(
    ("accrual", "warning", "text"),
    [
        ({"rates": 50, "duration": 2}, True, "the rates become 200."),
        ({"rates": [50, 100], "change_points": 1, "duration": 2}, True, "133.3, 266.7"),
        ({"rates": [1, 3], "change_points": 1, "duration": 2}, False, "100, 300"),
    ],
)
def test_accrual_rates_that_the_duration_overrules(accrual, warning, text):
    assert text in notes(trial_spec(accrual=accrual), warning)
    assert notes(trial_spec(accrual={"rates": 200, "duration": 2}), warning) == ""


def test_an_arm_has_the_dropout_of_the_one_it_is_like():
    lost = {"rate": 0.3}
    inherited = ms.simulate(trial_spec(control={"dropout": lost}), 50)
    assert inherited.replicates.equals(ms.simulate(trial_spec(dropout=lost), 50).replicates)


def test_unequal_dropout_with_scans():
    spec = trial_spec(treated={"dropout": {"rate": 0.5}}, scans={"every": 0.5})
    assert "unequal dropout" in notes(spec)
    assert notes(spec | {"scans": {"every": 0.5, "censor_at_last_visit": False}}) == ""


def test_a_switch_that_changes_nothing():
    control = {"switch": {"probability": 0.5}}
    assert "changes nothing" in notes(trial_spec({"stable -> progressed": 0.5}, control=control))
    assert notes(trial_spec({"progressed -> dead": 0.5}, control=control)) == ""


@pytest.mark.parametrize(
    ("keys", "problem"),
    [
        ({"control": {"switch": {"probability": 1, "at": "dead"}}}, "nothing follows 'dead'"),
        ({"control": {"switch": {"probability": 1, "at": STATES[0]}}}, "no transition leads"),
        ({"scans": {"every": 1, "states": STATES[0]}}, "no transition leads"),
        ({"analyses": {"OS": {"times": [2, 4], "max_time": 3}}}, "past `max_time`"),
    ],
)
def test_keys_that_could_have_no_effect_are_refused(keys, problem):
    with pytest.raises(ms.SpecError, match=problem):
        ms.simulate(trial_spec(**keys), 10)


def test_looks_that_fall_together():
    spec = trial_spec(analyses={"PFS": {"events": [300, 350], "max_time": 1}})
    assert "look 2 fell at the same time as the look before in 50 of 50" in notes(spec)


def test_futility_is_said_to_be_obeyed():
    spec = trial_spec(analyses={"PFS": {"events": [100, 200], "futility": [0]}})
    assert "futility bounds of PFS are obeyed" in notes(spec, warning=False)


def test_few_bootstrap_replicates():
    with pytest.warns(ms.MsengineWarning, match="only 5 bootstrap replicates"):
        fit = ms.fit(endpoints_spec("exponential", bootstrap=5), illness_death(100, 1))
    arms = {"control": {"size": 200, "model": fit}, "new": {"like": "control"}}
    with pytest.warns(ms.MsengineWarning, match="assurance rests on only 5"):
        ms.assurance(trial_spec(arms=arms), 20)


def test_a_hazard_ratio_for_a_layouts_group_of_transitions():
    fit = ms.fit(ROOT / "specs" / "bladder_recurrent.yaml")

    def survival(ratio):
        arms = {
            "control": {"size": 50, "model": fit},
            "new": {"like": "control", "hazard_ratio": ratio},
        }
        return ms.simulate({"arms": arms, "analyses": {"event-free": {"times": 20}}}, 5).survival(9)

    spelled = {name: 0.5 for name in fit.transitions if "dead" not in name}
    assert_allclose(survival({"recurrences": 0.5}), survival(spelled))


def test_a_curve_of_pfs_does_not_stand_for_os():
    arms = {"c": {"curves": {"os": 12}}, "t": {"curves": {"pfs": 7}}}
    with pytest.raises(ms.SpecError, match=r"arms.t.curves.pfs': the trial's endpoint is OS"):
        ms.simulate({"arms": arms, "patients": 100, "analyses": {"OS": {"events": 50}}}, 1)


def test_models_and_the_trial_have_one_unit_of_time():
    def fitted(unit):
        model = {
            "data": {"layout": "survival", "time": "time", "event": "event", "unit": unit},
            "states": ["alive", "dead"],
            "transitions": {"alive -> dead": "exponential"},
        }
        return {"model": ms.fit(model, pd.DataFrame({"time": [2, 3, 18, 27], "event": 1}))}

    arms = {"c": fitted("days"), "t": {"like": "c"}}
    spec = {"arms": arms, "patients": 100, "analyses": {"survival": {"times": 12.5}}}
    events = ms.analytic(spec | {"time_unit": "Day"}).looks["events"].item()
    assert events == pytest.approx(100 * (1 - np.exp(-1)), abs=0.01)
    with pytest.raises(ms.SpecError, match="c.model': is in days, but `time_unit` is months"):
        ms.simulate(spec | {"time_unit": "months"}, 1)
    with pytest.raises(ms.SpecError, match="t.model': is in years, but the unit of 'c' is days"):
        ms.simulate(spec | {"arms": arms | {"t": fitted("years")}}, 1)
