"""Analytic power against rpact 3.3.4 and simulation, and the search that starts from it."""

import warnings

import numpy as np
import pytest
import yaml
from scipy.stats import norm
from typer.testing import CliRunner

import msengine as ms
from msengine.cli import app
from msengine.trial.analysis._plan import stopping_rules
from msengine.trial.design._design import make_design
from support import colon, each, endpoints_spec

CURVES = {"curves": {"pfs": 5, "os": 12}}
TWO = {"events": [200, 300]}
LATE = {"name": "fleming_harrington", "rho": 0, "gamma": 1}


def trial(analysis=TWO, ratio=0.7, control=CURVES, name="OS", new=(), **keys):
    arms = {
        "control": control,
        "new": {"like": "control", "endpoint_hazard_ratio": ratio, **dict(new)},
    }
    return {
        "arms": arms,
        "patients": 480,
        "accrual": {"duration": 18},
        "analyses": {name: analysis},
    } | keys


def survival_trial(ratio, sizes, accrual, **analysis):
    arms = {
        "control": {"size": sizes[0], "hazards": {"alive -> dead": {"median": 12}}},
        "new": {"size": sizes[1], "like": "control", "hazard_ratio": ratio},
    }
    keys = {"states": ["alive", "dead"], "endpoints": {"OS": ["dead"]}}
    return keys | {"arms": arms, "accrual": {"duration": accrual}, "analyses": {"OS": analysis}}


def quietly(call, *arguments, **keys):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ms.MsengineWarning)
        return call(*arguments, **keys)


def test_schoenfelds_formula_gives_rpacts_table():
    found = ms.analytic(survival_trial(0.7, (190, 380), 18, events=[250, 375]), "schoenfeld")
    for name, values, tolerance in (
        ("critical_z", [2.50930851, 1.99288415], 1e-4),
        ("nominal_p", [0.00604839, 0.02313707], 1e-6),
        ("hazard_ratio_at_bound", [0.71415228, 0.80387659], 1e-4),
        ("power", [0.55929797, 0.33990615], 5e-4),
        ("time", [22.23260165, 33.21200007], 2e-3),
    ):
        assert found.looks[name][0].values == pytest.approx(values, abs=tolerance)
    assert repr(found).endswith("OS: 0.899, 305.1 events, time 27.07>")


def test_the_default_gives_rpacts_simulated_power_and_mentions_the_formula():
    found = ms.analytic(survival_trial(0.7, (190, 380), 18, events=[250, 375]))
    assert found.power.item() == pytest.approx(0.9108, abs=0.005)
    assert "gives a power of 0.899" in found.notes[-1].text


@pytest.mark.parametrize("method", ["moments", "schoenfeld"])
def test_non_inferiority_matches_rpact(method):
    # Its 411.8 and 617.8 events are rounded up here.
    found = ms.analytic(survival_trial(1, (450, 450), 24, events=[412, 618], margin=1.3), method)
    looks = found.looks.isel(endpoint=0)
    assert looks["hazard_ratio_at_bound"].values == pytest.approx([1.015182, 1.107386], abs=1e-4)
    assert looks["time"].values == pytest.approx([23.9556, 33.4411], abs=0.02)
    assert found.power.item() == pytest.approx(0.9, abs=0.005)


def test_beta_spending_has_its_power_at_rpacts_inflated_size():
    ratio = np.exp(-2 * (norm.ppf(0.975) + norm.ppf(0.9)) * np.sqrt(1.08124059 / 400))
    futility = {"beta": 0.1, "spending": {"function": "hwang_shih_decani", "gamma": -2}}
    spec = survival_trial(ratio, (300, 300), 18, events=[200, 300, 400], futility=futility)
    looks = ms.analytic(spec, "schoenfeld").looks.isel(endpoint=0)
    assert looks["critical_z"].values == pytest.approx([2.962588, 2.359018, 2.014084], abs=1e-4)
    assert looks["futility_z"][:2].values == pytest.approx([0.454848, 1.211172], abs=1e-4)
    assert looks["cumulative_power"][-1] == pytest.approx(0.9, abs=5e-4)
    assert looks["futility"][0] == pytest.approx(0.1 / (1 + np.e), abs=1e-4)


@pytest.mark.parametrize("test", ["logrank", LATE, {"name": "rmst", "time": 12}])
def test_without_an_effect_the_power_is_alpha(test):
    spec = trial(TWO | {"test": test}, 1, new={"allocation": 3}, name="PFS", scans={"every": 2})
    assert quietly(ms.analytic, spec).power.item() == pytest.approx(0.025, abs=2e-4)


STRATA = {"good": {"share": 0.5, "hazard_ratio": 0.4}, "poor": 0.5}
DESIGNS = {
    "sudden effect": trial(
        {"events": [215, 260], "test": LATE}, 0.35, new={"lag": 10}, accrual={"duration": 0}
    ),
    "cure, delay, 2:1": trial(
        {"events": [170, 240], "futility": {"hazard_ratio": [0.85]}},
        0.6,
        {"curves": {"os": {"median": 12, "cure": 0.3}}},
        new={"lag": 3, "allocation": 2},
    ),
    "scans": trial(
        TWO | {"test": {"name": "logrank", "stratified": True}},
        name="PFS",
        scans={"every": 3},
        strata=STRATA,
    ),
    "rmst": trial({"times": [24, 30], "test": {"name": "rmst", "time": 18}}),
    "response": trial(
        {"times": [14, 24], "test": {"name": "proportion", "stratified": True}},
        control=CURVES | {"response": 0.2},
        name="ORR",
        new={"response": 0.32},
        strata=STRATA,
    ),
}


def assert_agrees_with_simulation(spec):
    found, simulated = ms.analytic(spec).looks, ms.simulate(spec, 8000).looks
    for name in ("cumulative_power", "futility"):
        assert found[name].values == pytest.approx(simulated[name].values, abs=0.015)
    for name in ("time", "events", "critical_z"):
        assert found[name].values == pytest.approx(simulated[name].values, rel=0.01)


@pytest.mark.parametrize("name", DESIGNS)
def test_power_agrees_with_simulation(name):
    assert_agrees_with_simulation(DESIGNS[name])


def test_a_fitted_model_agrees_with_simulation():
    model = ms.fit(endpoints_spec({"estimator": "exponential", "formula": "age"}), colon())
    spec = trial(
        {"events": [90, 130]}, 0.6, {"model": model}, patients=300, accrual={"duration": 400}
    )
    assert_agrees_with_simulation(spec)


def graph_trial():
    control = {"medians": {"pfs": 5, "os": 12, "progression_share": 0.9}}
    new, other = ({"like": "control", "hazard_ratio": each(ratio)} for ratio in (0.75, 0.8))
    spec = trial(strata={"positive": 0.5, "negative": 0.5}, patients=900, multiplicity="graph")
    spec["arms"] = {"control": control, "new": new, "other": other}
    spec["cuts"] = {"interim": {"events": {"PFS": 300}}, "final": {"events": {"OS positive": 220}}}
    looks = {
        "endpoint": "OS",
        "strata": ["positive"],
        "arms": ["new"],
        "cuts": ["interim", "final"],
    }
    spec["analyses"] = {
        "PFS": {"cuts": ["interim"], "alpha": 0.005, "passes_to": {"OS positive": 1}},
        "OS positive": looks | {"alpha": 0.02},
    }
    return spec | {"comparisons": "bonferroni"}


def test_a_graph_gives_each_power_at_each_alpha_and_says_so():
    with pytest.warns(ms.MsengineWarning, match="new, OS positive is at its own alpha"):
        found = ms.analytic(graph_trial())
    simulated = ms.simulate(graph_trial(), 3000)
    assert list(found.boundaries) == list(simulated.boundaries)
    assert set(found.looks) < set(simulated.looks)
    power = found.boundaries["cumulative_power"]
    assert power.values == pytest.approx(
        simulated.boundaries["cumulative_power"].values, abs=0.025, nan_ok=True
    )
    assert found.power.sel(arm="new")[1] == pytest.approx(power.sel(arm="new")[1, 0, -1].item())
    assert found.power.isnull().values.tolist() == [[False, False], [False, True]]
    assert found.average_hazard_ratio[:, 0].values == pytest.approx([0.75, 0.8], abs=0.002)
    events = found.events(found.looks["time"][1].values).sel(endpoint="OS positive")
    assert events.sum("arm").values == pytest.approx(found.looks["events"][1].values, abs=0.02)
    enrolled = np.minimum(found.looks["time"][1].values / 18, 1)
    assert found.looks["patients"][1].values == pytest.approx(300 * enrolled)
    planned = stopping_rules(make_design(found.spec))[1].planned
    assert found.looks["spending_time"][0, 1].values == pytest.approx(planned / 220)


@pytest.mark.parametrize(
    ("analysis", "text"),
    [
        (TWO | {"test": "maxcombo"}, "the z of `maxcombo`"),
        (TWO | {"tests": ["logrank", LATE]}, "changes between looks"),
        (TWO | {"test": LATE, "futility": {"hazard_ratio": [1]}}, "gives up by the hazard ratio"),
    ],
)
def test_a_power_that_cannot_be_computed_is_missing(analysis, text):
    with pytest.warns(ms.MsengineWarning, match=text):
        found = ms.analytic(trial(analysis))
    assert found.power_table.to_array().isnull().all()
    assert found.looks["events"][0].values == pytest.approx(TWO["events"])
    assert "unknown" in repr(found)
    assert "no analytic power" in found._repr_html_()


@pytest.mark.parametrize(
    ("spec", "text"),
    [
        (trial({"events": 30}), "rests on 30 events"),
        (
            trial({"events": 365}, dropout={"rate": 0.016}),
            r"about \d\d% of trials do not reach.*rough",
        ),
        (trial({"events": 90}, patients=9000, accrual={"duration": 0}), "rests on 90 events"),
        (trial(name="PFS", scans={"every": 3}, accrual={"duration": 0}), "fall together"),
        (trial({"events": 300, "times": 29}), "comes close"),
        (trial({"times": 15, "test": {"name": "rmst", "time": 20}}), "cannot be computed"),
        (trial({"times": 21, "test": {"name": "milestone", "time": 20}}), "of one arm at risk"),
    ],
)
def test_a_rough_answer_says_so(spec, text):
    with pytest.warns(ms.MsengineWarning, match=text):
        ms.analytic(spec)


def test_the_command_prints_tables_and_notes(tmp_path):
    (path := tmp_path / "trial.yaml").write_text(yaml.safe_dump(graph_trial(), sort_keys=False))
    output = CliRunner().invoke(app, ["analytic", str(path)]).output
    assert f"{quietly(ms.analytic, path).power[0, 1].item():.1%}" in output
    assert "At each alpha" in output
    assert output.count("is at its own alpha") == 1
    refused = CliRunner().invoke(app, ["analytic", str(path), "--method", "exact"])
    assert "Choose moments or schoenfeld" in refused.output


def test_the_search_starts_near_its_answer():
    found = ms.sample_size(survival_trial(0.7, (200, 200), 6, events=20), 0.8, replicates=2000)
    assert found.value == pytest.approx(247, rel=0.06)
    assert found.trace["events"].between(0.8 * found.value, 1.2 * found.value).all()


@pytest.mark.parametrize("vary", ["events", "both"])
def test_the_search_scales_named_cuts_and_planned_events(vary):
    spec = graph_trial()
    spec["analyses"]["OS positive"]["planned_events"] = 220
    found = ms.sample_size(spec, 0.8, "OS positive", vary, replicates=300)
    sized, factor = found.simulation.spec, found.value / (220 if vary == "events" else 900)
    assert found.unit == ("OS positive events" if vary == "events" else "patients")
    assert sized.cuts["final"].events["OS positive"] == round(220 * factor) != 220
    assert sized.analyses["OS positive"].planned_events == round(220 * factor)
    assert sized.cuts["interim"].events["PFS"] == round(300 * (factor if vary == "both" else 1))
    assert found.simulation.power.sel(arm="new", endpoint="OS positive") >= 0.8


@pytest.mark.parametrize(
    ("power", "vary", "text"),
    [(0.9, "events", "out of reach"), (0.3, "patients", "counts set the power")],
)
def test_the_search_keeps_a_count_within_its_subgroup(power, vary, text):
    spec = survival_trial(0.7, (200, 200), 6, events=150, strata=["a"]) | {
        "strata": {"a": 0.5, "b": 0.5}
    }
    with pytest.raises(ms.MsengineError, match=text):
        ms.sample_size(spec, power, vary=vary, replicates=200)


def test_scenarios_vary_a_cut():
    grid = ms.scenarios(graph_trial(), {"cuts.final.events.OS positive": [120, 250]}, 200)
    few, many = grid["power"].sel(arm="new", endpoint="OS positive").values
    assert few < many - 0.15
    with pytest.raises(ms.SpecError, match=r"cuts\.finale.*final"):
        ms.scenarios(graph_trial(), {"cuts.finale.time": [30]})
