"""Arms from the numbers that a paper reports: response rates and survival curves."""

import numpy as np
import pytest
from scipy.integrate import quad

import msengine as ms
from test_trial_arms import (
    CONSTANT,
    ENDPOINTS,
    RATIOS,
    STRATA,
    TIMES,
    cell_curves,
    design_of,
    notes_of,
    sampled_curves,
    trial,
    typed,
)

pytestmark = pytest.mark.filterwarnings("ignore::msengine.MsengineWarning")

RESPONDING = CONSTANT | {"response": {"probability": 0.15, "by": 4}}


@pytest.mark.parametrize(
    "control",
    [
        CONSTANT,
        typed({"median": 3, "shape": 1.5, "clock": "reset"}, 0.02, 0.1),
        CONSTANT | {"switch": {"probability": 0.5}},
    ],
)
def test_the_given_share_responds_and_the_curves_stay(control):
    plain = design_of(trial(control, STRATA, endpoint_hazard_ratio=RATIOS))
    keys = {"response": 0.9, "strata": {"negative": {"response": 0.25}}}
    control = control | {"response": RESPONDING["response"]}
    spec = trial(control, STRATA, endpoint_hazard_ratio=RATIOS, **keys)
    design = design_of(spec)
    for cell, share in enumerate([0.15, 0.15, 0.9, 0.25]):
        curves = cell_curves(design, cell)
        assert curves[:, :2] == pytest.approx(cell_curves(plain, cell), abs=1e-7)
        assert 1 - curves[TIMES > 4, 2] == pytest.approx(share, abs=1e-5)
    assert sampled_curves(design, 3) == pytest.approx(curves, abs=0.006)
    assert cell_curves(design_of(spec, null=True), 3)[-1, 2] == pytest.approx(0.85, abs=1e-5)


def test_responses_come_within_half_the_median_pfs_by_default():
    spec = trial(CONSTANT | {"response": 0.3})
    by = np.log(2) / 0.14 / 2
    responding = design_of(spec).cells[1].subgroups[0].process.transitions[3].hazard
    assert responding.change_points == pytest.approx([by])
    rate = responding.rates[0]
    assert quad(lambda t: rate * np.exp(-(rate + 0.14) * t), 0, by)[0] == pytest.approx(0.3, 1e-5)
    assert any("within 2.48" in note.text for note in ms.simulate(spec).notes)


def test_a_response_is_found_at_a_scan_and_exported():
    top = {"scans": {"every": 2}, "patients": 4000, "analyses": {"OS": {"times": 12}}}
    result = ms.simulate(trial(RESPONDING, top | {"replicates": 1}, response=0.4))
    patients = result.trial(0, "endpoints")
    shares = patients.groupby("arm")["ORR_event"].mean()
    assert shares.to_numpy() == pytest.approx([0.15, 0.4], abs=0.035)
    alive = patients[(patients["ORR_event"] == 1) & (patients["OS"] > 4)]
    assert set(alive["ORR"]) == {2, 4}
    assert "responded" in set(result.trial(0, "intervals")["from"])


def typed_response(**more):
    onward = {"responded -> progressed": 0.05, "responded -> dead": 0.01}
    return {"hazards": CONSTANT["hazards"] | {"stable -> responded": 0.05} | onward} | more


FOUR_STATES = {
    "states": ["stable", "responded", "progressed", "dead"],
    "endpoints": ENDPOINTS | {"ORR": "responded"},
}


def test_a_typed_response_has_its_own_ratio_beside_those_of_the_endpoints():
    effect = {"endpoint_hazard_ratio": 0.7, "hazard_ratio": {"stable -> responded": 3}}
    design = design_of(trial(typed_response(), FOUR_STATES, **effect))
    assert cell_curves(design, 1)[:, :2] == pytest.approx(
        cell_curves(design, 0)[:, :2] ** 0.7, 1e-4
    )
    responding = design.cells[1].subgroups[0].process.transitions[3]
    assert responding.hazard.rates == pytest.approx([0.15])


def test_switching_at_a_typed_response_is_warned_of():
    for at, warnings in (({}, 1), ({"at": "progressed"}, 0)):
        control = typed_response(switch={"probability": 0.5, **at})
        spec = trial(control, FOUR_STATES, hazard_ratio=0.7)
        assert len(notes_of(spec, "switch_before_progression")) == warnings


def published(curves, **treated):
    spec = trial({"curves": curves}, **treated)
    return {key: value for key, value in spec.items() if key not in ("states", "endpoints")}


def test_two_medians_give_two_exponential_curves():
    design = design_of(published({"pfs": 5, "os": 12}, endpoint_hazard_ratio=RATIOS))
    assert cell_curves(design, 0) == pytest.approx(0.5 ** np.outer(TIMES, [1 / 5, 1 / 12]))
    assert cell_curves(design, 1) == pytest.approx(0.5 ** np.outer(TIMES, [0.6 / 5, 0.75 / 12]))


@pytest.mark.parametrize(
    ("pfs", "os"),
    [
        ({6: 0.42, 12: 0.2, 20: 0.2}, {6: 0.8, 12: 0.45, 20: 0.3}),
        ({2.5: 0.95, 6: 0.4}, {12: 0.45}),  # an exponential OS would be below PFS at first
        ({12: 0.3}, {1: 0.8, 20: 0.4}),  # and here an exponential PFS above OS
    ],
)
@pytest.mark.parametrize("ratio", [1, 4])
def test_points_are_reproduced(pfs, os, ratio):
    design = design_of(
        published({"pfs": {"at": pfs}, "os": {"at": os}, "death_hazard_ratio": ratio})
    )
    curves = cell_curves(design, 0)
    for column, points in enumerate((pfs, os)):
        found = curves[np.isin(TIMES, list(points)), column]
        assert found == pytest.approx(list(points.values()), abs=1e-6)
    assert sampled_curves(design, 0) == pytest.approx(curves, abs=0.006)


def test_the_death_hazard_ratio_is_that_of_the_rates():
    design = design_of(published({"pfs": 5, "os": 12, "death_hazard_ratio": 3}))
    transitions = design.cells[0].subgroups[0].process.transitions
    _, before, after = (t.hazard.rate(TIMES[None], np.empty((1, 0))) for t in transitions)
    assert after / before == pytest.approx(3, rel=0.005)


def test_a_cure_fraction_is_a_mixture():
    times = np.array([3, 12, 30, 500.0])
    alone = design_of(published({"os": {"median": 12, "cure": 0.3}}, endpoint_hazard_ratio=0.7))
    expected = 0.3 + 0.7 * (2 / 7) ** (times / 12)
    assert alone.graph.states == ("alive", "dead")
    assert cell_curves(alone, 1, times)[:, 0] == pytest.approx(expected**0.7, abs=1e-5)
    both = design_of(published({"pfs": {"median": 5, "cure": 0.3}, "os": 12}))
    assert cell_curves(both, 0, times)[:, 1] == pytest.approx(expected, abs=1e-5)
    assert cell_curves(both, 0, times)[-1, 0] == pytest.approx(0.3, abs=1e-5)


def test_curves_that_cross_away_from_their_points_are_noted():
    spec = published({"pfs": {"at": {12: 0.3}}, "os": {"at": {1: 0.8, 20: 0.4}}})
    (note,) = notes_of(spec, "curves_cross")
    assert note.warning


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        (trial(response=0.3), r"control.response.*is required"),
        (trial(RESPONDING, response=35), r"new.response.probability.*less than 1"),
        (trial(typed_response(response=0.3), FOUR_STATES), r"control.response.*adds the state"),
        (trial(RESPONDING, {"initial": "progressed"}), r"response.probability.*only 0.0%"),
        (trial(RESPONDING, {"endpoints": {"OS": "dead", "ORR": "dead"}}), "endpoints.ORR"),
        (trial(RESPONDING, endpoint_hazard_ratio={"ORR": 2}), "ratio.ORR.*`response` sets"),
        (published({"pfs": 14, "os": 12, "x": 1}), "curves.x"),
        (published({"pfs": {"at": {14: 0.6}}, "os": 12}), r"curves.pfs.*0.6 at 14.*0.5 at 12"),
        (published({"os": {"at": {6: 0.4, 12: 0.6}}}), r"curves.os.*rises"),
        (published({"os": {12: 0.45}}), r"curves.os.*under `at`"),
        (published({"os": {"at": {12: 45}}}), r"curves.os.at.12.*less than or equal to 1"),
        (published({"os": {"median": 9, "cure": 0.6}}), r"os.cure.*below"),
        (
            published({"pfs": {"median": 5, "cure": 0.2}, "os": {"median": 9, "cure": 0.1}}),
            "pfs.cure",
        ),
        (trial({"curves": {"os": 12}}), r"control.curves.*needs two"),
    ],
)
def test_errors_name_the_key(spec, message):
    with pytest.raises(ms.SpecError, match=message):
        ms.simulate(spec)
