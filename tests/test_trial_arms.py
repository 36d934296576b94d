"""Hazard ratios of endpoints, for whole arms and within strata."""

import pickle

import numpy as np
import pytest
from scipy.integrate import quad

import msengine as ms
from msengine.hazards import PiecewiseConstant, Step
from msengine.predict._tabulated import WithJumps
from msengine.trial.design._design import make_design
from msengine.trial.patients._sampling import sample_cell
from msengine.trial.patients._truth import follow, true_hazard_ratio, true_survival
from msengine.trial.running._result import run_of
from msengine.trial.running._simulate import open_spec

pytestmark = pytest.mark.filterwarnings("ignore::msengine.MsengineWarning")

STATES = ["stable", "progressed", "dead"]
ENDPOINTS = {"PFS": ["progressed", "dead"], "OS": ["dead"]}
TRANSITIONS = "stable -> progressed", "stable -> dead", "progressed -> dead"
TIMES = np.array([1.0, 2.5, 6, 12, 20])
RATIOS = {"PFS": 0.6, "OS": 0.75}


def typed(*hazards):
    return {"hazards": dict(zip(TRANSITIONS, hazards, strict=True))}


CONSTANT = typed(0.12, 0.02, 0.1)


def constant_curves(t, scale=1.0):
    """(time, endpoint) of `CONSTANT`, with all its rates times `scale`."""
    free = np.exp(-0.14 * scale * t)
    return np.c_[free, 3 * np.exp(-0.1 * scale * t) - 2 * free]


def trial(control=CONSTANT, top=None, **treated):
    arms = {"control": control, "new": {"like": "control", **treated}}
    spec = {"states": STATES, "endpoints": ENDPOINTS, "arms": arms, "patients": 200}
    return spec | {"analyses": {"OS": {"events": 100}}, "replicates": 20} | (top or {})


def design_of(spec, null=False):
    return make_design(open_spec(spec, None, None), null)


def cell_curves(design, cell, times=TIMES):
    """(time, endpoint)."""
    estimands = map(design.estimand, design.endpoints)
    subgroups = design.cells[cell].subgroups
    return np.transpose([follow(design, subgroups, each, times, 1)[0][0] for each in estimands])


def sampled_curves(design, cell, times=TIMES, count=100_000):
    entered = sample_cell(design.cells[cell], count, np.inf, np.random.default_rng(1)).entered
    ends = [entered[list(states)].min(axis=0) for states in design.endpoints.values()]
    return np.array([[np.mean(end > time) for end in ends] for time in times])


def notes_of(spec, rule):
    return [note for note in ms.simulate(spec).notes if note.rule == rule]


def test_the_solved_rates_are_those_of_the_closed_form():
    a, b = RATIOS.values()
    design = design_of(trial(endpoint_hazard_ratio=RATIOS))
    (treated,) = design.cells[1].subgroups
    rates = [t.hazard.rate(TIMES[None], np.empty((1, 0)))[0] for t in treated.process.transitions]
    free, alive = constant_curves(TIMES).T
    dying = (0.02 * free + 0.1 * (alive - free)) / alive
    later = (b * dying * alive**b - b * 0.02 * free**a) / (alive**b - free**a)
    assert rates[0] == pytest.approx(a * 0.14 - b * 0.02)
    assert rates[1] == pytest.approx(b * 0.02)
    assert rates[2] == pytest.approx(later, rel=2e-3)
    assert treated.piecewise_sampler is not None
    assert sampled_curves(design, 1) == pytest.approx(np.c_[free**a, alive**b], abs=0.006)


@pytest.mark.parametrize(
    "control",
    [
        CONSTANT,
        typed({"median": 6, "shape": 1.4}, 0.01, {"median": 8, "shape": 1.3}),
        typed(0.12, 0.02, {"median": 8, "shape": 1.5, "clock": "reset"}),
        typed({"rates": [0.2, 0.05], "change_points": 4}, 0, 0.08),
        {"hazards": {"stable -> progressed": 0.1, "progressed -> dead": 0.1}},
    ],
)
@pytest.mark.parametrize("lag", [0, 3])
def test_the_ratios_hold_at_all_times(control, lag):
    design = design_of(trial(control, endpoint_hazard_ratio=RATIOS, lag=lag))
    expected = np.where(TIMES[:, None] > lag, [0.6, 0.75], 1)
    assert true_hazard_ratio(design, TIMES, 1)[0] == pytest.approx(expected, rel=2e-3)


def test_cox_regression_finds_the_ratios_in_large_trials():
    look = {"times": 30, "hazard_ratio": True, "alpha": 0.01}
    top = {"patients": 10_000, "analyses": {"PFS": look, "OS": look}, "replicates": 50}
    estimates = ms.simulate(trial(top=top, endpoint_hazard_ratio=RATIOS)).replicates["hazard_ratio"]
    mean = np.log(estimates).mean("replicate").to_numpy().ravel()
    assert mean == pytest.approx(np.log([0.6, 0.75]), abs=0.013)  # four standard errors


def test_two_states_keep_their_hazard():
    control = {"hazards": {"alive -> dead": {"median": 10, "shape": 2}}}
    top = {"states": ["alive", "dead"], "endpoints": {"OS": "dead"}}
    by_endpoint = ms.simulate(trial(control, top, endpoint_hazard_ratio=0.7, lag=2))
    by_transition = ms.simulate(trial(control, top, hazard_ratio=0.7, lag=2))
    assert by_endpoint.trial(0, "endpoints").equals(by_transition.trial(0, "endpoints"))


def test_one_endpoint_of_three_states():
    control = typed(0.12, 0.02, {"median": 8, "shape": 1.5, "clock": "reset"})
    design = design_of(trial(control, {"endpoints": {"OS": "dead"}}, endpoint_hazard_ratio=0.7))
    before, after = true_survival(design, TIMES, 1)
    assert after == pytest.approx(before**0.7, abs=1e-4)


def test_the_time_unit_does_not_matter():
    days = design_of(trial(typed(0.004, 0.02 / 30, 0.1 / 30), endpoint_hazard_ratio=RATIOS))
    months = design_of(trial(endpoint_hazard_ratio=RATIOS))
    assert cell_curves(days, 1, 30 * TIMES) == pytest.approx(cell_curves(months, 1), abs=1e-8)


@pytest.fixture(scope="module")
def pilot():
    """Patients whose stratum triples their hazards, with times rounded as in real data."""
    top = {"patients": 240, "analyses": {"OS": {"times": 40}}, "replicates": 1}
    top["strata"] = {"fit": 0.5, "frail": {"share": 0.5, "hazard_ratio": 3}}
    patients = ms.simulate(trial(typed(0.08, 0.005, 0.06), top)).trial(0, "endpoints")
    return patients.assign(**{name: np.ceil(patients[name] * 4) / 4 for name in ENDPOINTS})


def fitted(pilot, estimator, clock="forward", **more):
    data = {name.lower(): {"time": name, "event": f"{name}_event"} for name in ENDPOINTS}
    transitions = {name: {"estimator": estimator, **more} for name in TRANSITIONS}
    transitions[TRANSITIONS[2]]["clock"] = clock
    model = {"data": {"layout": "endpoints", **data}, "states": STATES, "transitions": transitions}
    return ms.fit(model, pilot)


@pytest.mark.parametrize(
    ("estimator", "clock", "more"),
    [
        ("weibull", "forward", {"formula": "stratum"}),
        ("weibull", "reset", {"formula": "stratum"}),
        ("cox", "forward", {"formula": "stratum"}),
        ("nelson_aalen", "reset", {}),
    ],
)
def test_a_fitted_control_gets_the_ratio_over_its_population(pilot, estimator, clock, more):
    model = fitted(pilot, estimator, clock, **more)
    design = pickle.loads(
        pickle.dumps(design_of(trial({"model": model}, endpoint_hazard_ratio=0.7)))
    )
    expected = model.survival(TIMES).sel(endpoint=list(ENDPOINTS)).transpose("time", ...) ** 0.7
    assert cell_curves(design, 1) == pytest.approx(expected.to_numpy(), abs=1e-4)
    assert sampled_curves(design, 1, count=40_000) == pytest.approx(expected.to_numpy(), abs=0.01)


def test_covariates_stay_prognostic(pilot):
    model = fitted(pilot, "exponential", formula="stratum")
    top = {"patients": 8000, "analyses": {"OS": {"times": 300}}, "replicates": 1}
    spec = trial({"model": model}, top, endpoint_hazard_ratio=0.7)
    medians = ms.simulate(spec).trial(0, "endpoints").groupby(["arm", "stratum_covariate"])["PFS"]
    control, new = (medians.median()[arm] for arm in ("control", "new"))
    assert new["fit"] / new["frail"] == pytest.approx(control["fit"] / control["frail"], rel=0.25)


def test_rates_with_jumps_are_inverted():
    hazard = WithJumps(PiecewiseConstant([1, 0, 2], [1, 3]), Step([1, 2], [0.5, 1], False))
    levels = np.array([[0, 0.5, 1.2, 1.5, 2, 2.5, 4.5]])
    assert hazard.inverse(levels, np.empty((1, 0)))[0] == pytest.approx([0, 0.5, 1, 1, 2, 2, 4])


CROSSING = {"endpoint_hazard_ratio": {"PFS": 0.5, "OS": 1}}


def test_curves_that_cross_within_a_fixed_duration_are_an_error():
    free, alive = constant_curves(np.array([28.65, 28.75])).T
    assert list(free**0.5 > alive) == [False, True]
    with pytest.raises(ms.SpecError, match=r"new.endpoint_hazard_ratio.*from 28.7.*PFS curve.*36"):
        ms.simulate(trial(top={"analyses": {"OS": {"times": 36}}}, **CROSSING))
    assert not notes_of(trial(top={"analyses": {"OS": {"times": 28}}}, **CROSSING), "no_such_trial")
    cuts = {"first": {"events": {"OS": 50}, "time": 20}, "last": {"after": {"first": 10}}}
    top = {"cuts": cuts, "analyses": {"OS": {"cuts": list(cuts)}}}
    with pytest.raises(ms.SpecError, match="runs to 30"):
        ms.simulate(trial(top=top, **CROSSING))
    with pytest.raises(ms.SpecError, match="from the start"):
        ms.simulate(trial(endpoint_hazard_ratio={"PFS": 0.1, "OS": 1}))


@pytest.mark.parametrize(("events", "warns"), [(100, False), (190, True)])
def test_a_trial_of_random_duration_is_told_of_the_crossing(events, warns):
    spec = trial(top={"analyses": {"OS": {"events": events}}}, **CROSSING)
    (note,) = notes_of(spec, "no_such_trial")
    assert (note.warning, "from 28.7" in note.text) == (warns, True)
    alive = constant_curves(np.array([40.0]))[0, 1]
    assert cell_curves(design_of(spec), 1, np.array([40.0])) == pytest.approx(alive, abs=1e-4)


def test_assurance_solves_each_draw_and_counts_those_that_cross(pilot):
    control = {"model": fitted(pilot, "exponential")}
    far = design_of(trial(control, **CROSSING)).cells[1].misses[-1].since
    top = {"analyses": {"OS": {"times": 0.95 * far}}, "replicates": 12}
    result = ms.assurance(trial(control, top, **CROSSING))
    assert any("of the 12 draws" in note.text and note.warning for note in result.notes)
    for draw in run_of(result).draws[:3]:
        before, after = true_survival(draw, np.array([far / 4]), 1)[:, 0]
        assert after == pytest.approx(before ** [0.5, 1], abs=1e-5)


def test_an_endpoint_that_is_not_named_gets_the_same_ratio_and_a_note():
    spec = trial(endpoint_hazard_ratio={"PFS": 0.7})
    assert cell_curves(design_of(spec), 1) == pytest.approx(constant_curves(TIMES) ** 0.7, abs=1e-5)
    (note,) = notes_of(spec, "endpoint_unnamed")
    assert (note.warning, "does not name OS" in note.text) == (True, True)
    (note,) = notes_of(trial(endpoint_hazard_ratio={"OS": 0.7}), "endpoint_unnamed")
    assert not note.warning


STRATA = {"strata": {"positive": 0.5, "negative": {"share": 0.5, "hazard_ratio": 2}}}


def test_an_effect_holds_within_its_stratum_and_along_a_chain():
    weaker = {"negative": {"endpoint_hazard_ratio": {"PFS": 0.85, "OS": 0.87}}}
    spec = trial(top=STRATA, endpoint_hazard_ratio=RATIOS, strata=weaker)
    spec["arms"]["both"] = {"like": "new", "endpoint_hazard_ratio": 0.8}
    design, null = design_of(spec), design_of(spec, null=True)
    for stratum, ratios in enumerate(np.array([[0.6, 0.75], [0.85, 0.87]])):
        control = constant_curves(TIMES, 1 + stratum)
        for arm, power in enumerate([1, ratios, 0.8 * ratios]):
            assert cell_curves(design, 2 * arm + stratum) == pytest.approx(control**power, abs=2e-5)
            assert cell_curves(null, 2 * arm + stratum) == pytest.approx(control)


@pytest.mark.parametrize(
    ("own", "ratio", "lag", "warns"),
    [
        ({"hazard_ratio": 0.9}, 0.9, 0, True),
        ({"hazard_ratio": 0.9, "lag": 1}, 0.9, 1, False),
        ({"lag": 5}, 0.6, 5, False),
    ],
)
def test_a_stratum_replaces_the_ratio_with_its_lag(own, ratio, lag, warns):
    spec = trial(top=STRATA, endpoint_hazard_ratio=RATIOS, lag=2, strata={"negative": own})
    gathered = 0.28 * (np.minimum(TIMES, lag) + ratio * np.maximum(TIMES - lag, 0))
    assert cell_curves(design_of(spec), 3)[:, 0] == pytest.approx(np.exp(-gathered))
    assert bool(notes_of(spec, "stratum_lag_unstated")) == warns


def survival_with_later_rate(time, scale, later):
    """Of the constant control times `scale`, if `later(s, t)` is the hazard gathered after progression."""
    progressed = quad(lambda s: 0.12 * scale * np.exp(-0.14 * scale * s - later(s, time)), 0, time)
    return np.exp(-0.14 * scale * time) + progressed[0]


def test_switchers_take_the_hazards_of_their_own_stratum():
    control = CONSTANT | {"switch": {"probability": 1}}
    spec = trial(control, STRATA, hazard_ratio=0.5, strata={"negative": {"hazard_ratio": 0.9}})
    for cell, rate in enumerate([0.1 * 0.5, 0.2 * 0.9]):
        expected = survival_with_later_rate(12, 1 + cell, lambda s, t, rate=rate: rate * (t - s))
        assert cell_curves(design_of(spec), cell)[3, 1] == pytest.approx(expected)


def test_switching_to_solved_hazards_dilutes_os_alone():
    spec = trial(CONSTANT | {"switch": {"probability": 0.5}}, endpoint_hazard_ratio=0.6)
    design = design_of(spec)
    assert cell_curves(design, 1) == pytest.approx(constant_curves(TIMES) ** 0.6, abs=1e-5)
    free, alive = (cell_curves(design, 0) - constant_curves(TIMES)).T
    assert free == pytest.approx(0, abs=1e-12)
    assert (alive > 0).all()
    assert not [note for note in ms.simulate(spec).notes if note.warning]


def test_a_hazard_ratio_for_those_who_switch():
    spec = trial(CONSTANT | {"switch": {"probability": 0.4, "hazard_ratio": 0.5}}, hazard_ratio=1)
    switched = survival_with_later_rate(12, 1, lambda s, t: 0.05 * (t - s))
    expected = 0.4 * switched + 0.6 * constant_curves(TIMES)[3, 1]
    assert cell_curves(design_of(spec), 0)[3] == pytest.approx([np.exp(-0.14 * 12), expected])


def test_scenarios_vary_a_ratio():
    spec = trial(top=STRATA | {"replicates": 200}, endpoint_hazard_ratio=0.5)
    key = "arms.new.strata.negative.endpoint_hazard_ratio"
    strong, weak = ms.scenarios(spec, {key: [0.5, 1.5]})["power"].to_numpy().ravel()
    assert strong > 0.8 > 0.2 > weak


TTP = {"endpoints": ENDPOINTS | {"TTP": "progressed"}}
BACK = {"hazards": CONSTANT["hazards"] | {"progressed -> stable": 0.1}}


def switching(**keys):
    return trial(CONSTANT | {"switch": {"probability": 0.5, **keys}})


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        (trial(endpoint_hazard_ratio={"PSF": 0.7}), r"ratio.PSF.*no such endpoint.*PFS"),
        (trial(endpoint_hazard_ratio=0), r"endpoint_hazard_ratio.*0.01"),
        (trial(top=TTP, endpoint_hazard_ratio={"TTP": 0.7}), r"ratio.TTP.*enter 'dead' without"),
        (trial(BACK, endpoint_hazard_ratio=0.7), "cannot be entered twice"),
        (trial(endpoint_hazard_ratio=0.7, hazard_ratio=0.8), "as `hazard_ratio` does"),
        (trial(strata={"low": {"hazard_ratio": 1}}), r"new.strata.low.*no such stratum"),
        (trial(top=STRATA, strata={"negative": {"lag": 1}}), r"negative.lag.*delays"),
        (trial(top=STRATA, strata={"negative": {}}), r"negative.*is empty"),
        (switching(hazard_ratio=0.7, to="new"), r"switch.hazard_ratio.*Remove `to`"),
        (
            switching(hazard_ratio={"stable -> dead": 0.7}),
            r"switch.hazard_ratio.*before the switch",
        ),
    ],
)
def test_errors_name_the_key(spec, message):
    with pytest.raises(ms.SpecError, match=message):
        ms.simulate(spec)
