"""Expected events, risk sets and cut times, against closed forms and sampled patients."""

import numpy as np
import pytest

from msengine.trial.analysis._expected_cuts import expected_timeline
from msengine.trial.analysis._plan import stopping_rules
from msengine.trial.design._design import make_design
from msengine.trial.patients._expected import Expected, expected_enrolment, expected_events
from msengine.trial.patients._sampling import sample_batch
from msengine.trial.running._simulate import open_spec
from support import STATES, each

CONTROL = {"medians": {"pfs": 5, "os": 12, "progression_share": 0.9}}
TRIAL = {
    "arms": {"control": CONTROL, "new": {"like": "control", "hazard_ratio": 0.7}},
    "patients": 500,
    "accrual": {"duration": 18},
    "analyses": {"PFS": {"times": 20}},
}


def design_of(**keys):
    return make_design(open_spec(TRIAL | keys, None, None))


def exponential_events(rate, lost, time, accrual=18):
    total, entered = rate + lost, np.minimum(time, accrual)
    waiting = (np.exp(-total * (time - entered)) - np.exp(-total * time)) / total
    return 250 * rate / total * (entered - waiting) / accrual


def test_events_and_enrolment_match_the_closed_form():
    design, times = design_of(dropout={"rate": 0.02}), np.array([0, 3, 18, 40.0])
    wanted = [exponential_events(ratio * np.log(2) / 5, 0.02, times) for ratio in (1, 0.7)]
    assert expected_events(design, "PFS", times) == pytest.approx(np.array(wanted), abs=0.01)
    assert expected_enrolment(design, times)[1] == pytest.approx([0, 250 / 6, 250, 250])


SLOW_START = {"rates": [1, 0, 3], "change_points": [4, 6], "duration": 15}
RESET = each([0.15, 0.02, {"rates": [0.5], "shape": 0.7, "clock": "reset"}])


@pytest.mark.parametrize(
    "keys",
    [
        {"scans": {"every": 3}},
        {"scans": {"every": 3}, "accrual": {"duration": 0}},
        {"scans": {"every": 3, "censor_at_last_visit": False}},
        {"scans": {"times": [1, 3], "every": 4, "missed": 0.3}, "accrual": SLOW_START},
        {
            "scans": {"every": 3, "window": 1, "missed": 0.1},
            "states": STATES,
            "endpoints": {"PFS": STATES[1:]},
            "arms": {"control": {"hazards": RESET}, "new": TRIAL["arms"]["new"] | {"lag": 2}},
        },
        {"scans": {"every": 3}, "endpoints": {"PFS": ["progressed"]}},
        {"endpoints": {"PFS": ["progressed"]}},
    ],
)
def test_events_and_risk_sets_match_sampled_patients(keys):
    design, cut = design_of(dropout={"rate": 0.03}, patients=400_000, **keys), 20.0
    batch = sample_batch(design, 1, np.random.default_rng(1))
    (endpoint,) = batch.endpoints.values()
    had = endpoint.calendar[0] <= cut
    time = np.minimum(endpoint.time, cut - batch.entry).clip(0)
    if design.is_censored_at_visits("PFS"):
        time = np.where(had, time, batch.visits.last(time))
    cells = Expected(design, 60).of(design.analyses["PFS"])
    events, at_risk = (table.sum(axis=0) / design.patients for table in cells.tables(cut))
    slots = np.searchsorted(cells.grid.nodes * (1 + 1e-9), time[0])
    sampled = np.bincount(slots, had, events.size) / design.patients
    assert events.cumsum() == pytest.approx(sampled.cumsum(), abs=0.003)
    # Those whom the cut censors within a slot count for half of it.
    gone = np.bincount(slots, minlength=events.size) / design.patients
    half = 0 if design.is_censored_at_visits("PFS") else (gone - sampled) / 2
    assert at_risk[1:] == pytest.approx((1 - gone.cumsum() + gone - half)[1:], abs=0.004)


@pytest.mark.parametrize("unit", [1, 365.25, 1e-3])
def test_cuts_wait_for_their_latest_condition_in_any_unit(unit):
    cuts = {
        "first": {"events": {"PFS": 150}},
        "second": {"events": {"PFS": 200}, "after": {"first": 9 * unit}},
        "third": {"events": {"PFS": 499}, "max_time": 40 * unit},
    }
    control = {"medians": {"pfs": 5 * unit, "os": 12 * unit, "progression_share": 0.9}}
    design = design_of(
        arms=TRIAL["arms"] | {"control": control},
        accrual={"duration": 18 * unit},
        cuts=cuts,
        analyses={"PFS": {"cuts": list(cuts)}},
    )
    timeline = expected_timeline(design)
    times = timeline.times("PFS") / unit
    events = sum(exponential_events(ratio * np.log(2) / 5, 0, times) for ratio in (1, 0.7))
    assert times[1:] == pytest.approx([times[0] + 9, 40])
    assert events[0] == pytest.approx(150, abs=0.02)
    assert [round(timeline.cuts[at].reached) for at in design.analyses["PFS"].cuts] == [1, 1, 0]
    assert stopping_rules(design)[0].planned.tolist() == [150, round(events[1]), 499]
