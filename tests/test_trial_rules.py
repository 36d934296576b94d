"""Boundaries, data cuts, passed alpha and the null run."""

import numpy as np
import pytest
import yaml
from numpy.testing import assert_allclose
from scipy.stats import norm
from typer.testing import CliRunner

import msengine as ms
from msengine.cli import app
from support import MOVES, each, endpoints_spec, illness_death, trial_spec

# rpact 3.3.4: getDesignGroupSequential(typeOfDesign = "asUser"), with O'Brien-Fleming spending at
# 200 of 300 events and the information rate 200 / (events at the end).
RPACT = {243: [2.50930851, 1.97144594], 403: [2.50930851, 2.0161721]}


def survival_trial(analysis, **keys):
    arms = {
        "c": {"hazards": {"alive -> dead": {"median": 12}}},
        "t": {"like": "c", "hazard_ratio": 0.7},
    }
    return {
        "states": ["alive", "dead"],
        "endpoints": {"OS": ["dead"]},
        "arms": arms,
        "patients": 480,
        "accrual": {"duration": 18},
        "analyses": {"OS": analysis},
    } | keys


def at_named_cuts(counts, timing):
    cuts = {f"at {count}": {"events": {"OS": count}} for count in counts}
    cuts[f"at {counts[-1]}"] |= timing
    return survival_trial({"cuts": list(cuts)}, cuts=cuts)


MOVED = pytest.mark.parametrize(
    ("timing", "final"), [({"min_follow_up": 30}, 403), ({"max_time": 24.2}, 243)]
)


@MOVED
@pytest.mark.parametrize("named", [False, True])
def test_alpha_is_spent_at_the_planned_events(timing, final, named):
    own = survival_trial({"events": [200, 300]} | timing)
    result = ms.simulate(spec := at_named_cuts([200, 300], timing) if named else own, 1000)
    for notes in (result.notes, ms.analytic(spec).notes):
        assert ("planned_events_overrun" in [note.rule for note in notes]) == (final > 300)
    assert_allclose(result.looks["events"][0], [200, final], atol=2)
    assert_allclose(result.looks["critical_z"][0], RPACT[final], atol=1e-3)
    assert result.looks["critical_z"][0, 0] == pytest.approx(RPACT[final][0], abs=1e-6)


def test_an_analysis_at_cuts_of_its_own_endpoint_has_their_plan():
    spec = survival_trial({"events": [100, 200, 300], "min_follow_up": 30})
    spec["analyses"]["late"] = {"endpoint": "OS", "at": "OS", "looks": [2, 3]}
    bounds = ms.simulate(spec, 300).looks["critical_z"].sel(endpoint="late")
    assert_allclose(bounds[:2], RPACT[403], atol=1e-3)


def test_the_null_run_applies_the_printed_boundaries():
    result = ms.simulate(survival_trial({"times": [15, 40]}), 1000)
    printed, z = result.looks["critical_z"], result.null.replicates["z"]
    assert (result.null.looks["events"] > 1.05 * result.looks["events"]).all()
    assert result.null.looks["critical_z"].equals(printed)
    assert result.type_i_error.item() == (z >= printed).any("look").mean()


@pytest.mark.parametrize("at_visit", [True, False])
@pytest.mark.parametrize(
    ("timing", "test"),
    [("times", "logrank"), ("max_time", "logrank"), ("times", "milestone"), ("times", "rmst")],
)
def test_a_scan_at_the_cut_counts_in_any_unit(timing, test, at_visit):
    def run(unit, cut):
        analysis = {timing: cut} | ({"events": 390} if timing == "max_time" else {})
        analysis["test"] = {"name": test} | ({} if test == "logrank" else {"time": cut})
        spec = trial_spec(
            hazards=(0.1 / unit, 0.02 / unit, 0.1 / unit),
            accrual={"duration": 0},
            scans={"every": unit, "censor_at_last_visit": at_visit},
            analyses={"PFS": analysis},
        )
        return ms.simulate(spec, 20)

    whole = run(1, 3)
    for unit, cut in ((0.1, 0.3), (0.3, 0.9)):  # 3 * unit is above the cut, then below it
        result = run(unit, cut)
        assert_allclose(result.replicates["z"], whole.replicates["z"])
        for layout, time, state in (("endpoints", "PFS", "PFS_event"), ("intervals", "stop", "to")):
            found, expected = result.trial(3, layout), whole.trial(3, layout)
            assert found[state].equals(expected[state])
            assert_allclose(found[time] / unit, expected[time])


def test_a_fitted_step_at_the_cut_counts():
    def events(unit, cut):
        data = illness_death(200, 1)
        data[["pfs", "os"]] = np.ceil(4 * data[["pfs", "os"]]) * unit
        fit = ms.fit(endpoints_spec() | {"transitions": each("nelson_aalen")}, data)
        arms = {"a": {"model": fit, "size": 100}, "b": {"like": "a"}}
        spec = {"arms": arms, "analyses": {"PFS": {"times": cut}}}
        return ms.simulate(spec, 20).replicates["events"]

    assert events(0.1, 0.3).equals(events(1, 3))


@pytest.mark.parametrize("rule", ["pass_on", "hierarchy"])
def test_without_looking_back_alpha_serves_only_later_looks(rule):
    analyses = {"OS": {"times": 3, "alpha": 0.02}, "PFS": {"times": 2, "alpha": 0.005}}
    spec = trial_spec({MOVES[0]: 0.5, MOVES[2]: 0.5}, analyses=analyses, multiplicity=rule)
    again, once = (ms.simulate(spec | {"look_back": back}, 1000) for back in (True, False))
    os, pfs = norm.sf(once.replicates["z"][:, :, 0].values).T
    if rule == "pass_on":
        expected = [(os <= np.where(pfs <= 0.005, 0.025, 0.02)).mean(), (pfs <= 0.005).mean()]
    else:
        expected = [(os <= 0.02).mean(), 0]
    assert_allclose(once.power, expected)
    assert again.power.sel(endpoint="PFS") > once.power.sel(endpoint="PFS") + 0.03


def test_alpha_passes_within_one_cut_without_looking_back():
    analyses = {"OS": {"times": 3 * 1.1}, "PFS": {"times": 3.3, "alpha": 0}}
    spec = trial_spec(analyses=analyses, multiplicity="pass_on")
    again, once = (ms.simulate(spec | {"look_back": back}, 200) for back in (True, False))
    assert once.power.equals(again.power)
    assert once.power.min() > 0.5


def liberal_trial():
    spec = survival_trial(
        {"times": 60, "test": {"name": "milestone", "time": 36}}, patients=120, replicates=5000
    )
    spec["arms"]["t"]["allocation"] = 3
    return spec


def test_a_type_i_error_above_alpha_is_a_warning_in_python():
    result = ms.simulate(liberal_trial())
    with pytest.warns(ms.MsengineWarning, match="OS: the type I error.*alpha of 2.50%") as caught:
        level = result.type_i_error.item()
    assert f"{level:.2%}" in str(caught[0].message)
    for notes in (result.notes, result.null.notes):
        assert [note.rule for note in notes if note.warning] == ["type_i_error"]


def test_a_gate_does_not_hide_a_liberal_test():
    spec = liberal_trial() | {"multiplicity": "hierarchy"}
    spec["analyses"] = {"gate": {"endpoint": "OS", "events": 60, "alpha": 0.001}} | spec["analyses"]
    result = ms.simulate(spec)
    assert result.type_i_error.max() < 0.01
    assert any(str(note).startswith("OS: the type I error") for note in result.notes)


def test_a_test_that_holds_its_level_has_no_warning():
    assert not ms.simulate(survival_trial({"events": [200, 300]}), 5000).null.notes


def test_a_type_i_error_above_alpha_reaches_the_terminal_and_the_report(tmp_path):
    (path := tmp_path / "trial.yaml").write_text(yaml.safe_dump(liberal_trial(), sort_keys=False))
    shown = CliRunner().invoke(app, ["simulate", str(path), "--out", str(tmp_path)]).output
    assert shown.count("Warning: OS: the type I error") == 1
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "OS: the type I error" in page
    assert "Average hazard ratio" in shown
    assert "Average hazard ratio" in page
