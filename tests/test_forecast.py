"""Forecasts against closed forms, and their inputs, notes and files."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import brentq
from typer.testing import CliRunner

import msengine as ms
from msengine.cli import app
from running_trial import data_at, running_spec, whole_trial
from support import MOVES, ROOT, example_data, shared, survival_spec

pytestmark = pytest.mark.filterwarnings("ignore::msengine.MsengineWarning")

LEVELS = np.array([0.05, 0.5, 0.95])
TRIAL = whole_trial(np.random.default_rng(1), 300, dropout=0.01)
PLAN = {
    "arms": {
        "A": {"medians": {"pfs": 5, "os": 12, "progression_share": 0.9}},
        "B": {"like": "A", "hazard_ratio": 0.7},
    },
    "patients": 300,
    "accrual": {"duration": 12},
    "analyses": {"OS": {"events": [100, 200]}},
}


def survivors(transition=None, alive=100, dead=20, data=None, draws=50):
    """Everyone entered at 0, and the deaths were at 5. By default the rate is 0.1."""
    frame = pd.DataFrame({"time": np.repeat([5.0, 10.0], [dead, alive]), "entry": 0})
    data = {"enrolled": "entry"} | (data or {})
    spec = survival_spec(transition or {"hazard": 0.1}, data, draws=draws)
    return ms.fit(spec, frame.assign(event=frame.index < dead))


def assert_quantiles(result, cdf, draws, target=0):
    """By the share of the true distribution below each."""
    found = np.array([cdf(time) for time in result.time(LEVELS).values[target]])
    assert (np.abs(found - LEVELS) < 4 * np.sqrt(LEVELS * (1 - LEVELS) / draws)).all()


def note_on(result, rule):
    (note,) = (note for note in result.notes if note.rule == rule)
    return note


@pytest.fixture(scope="module")
def running():
    return ms.fit(running_spec("exponential", cutoff=9) | {"draws": 50}, data_at(TRIAL, 60))


@pytest.mark.parametrize("dropout", [0, {"rate": 0.05}])
@pytest.mark.parametrize("cutoff", [10, 13])
def test_counts_are_binomial_from_the_last_contact(dropout, cutoff):
    result = ms.forecast(
        survivors(), {"survival": [40, 50]}, cutoff=cutoff, dropout=dropout, draws=4000
    )
    total = 0.15 if dropout else 0.1

    def share(time):
        return 0.1 / total * -np.expm1(-total * (time - 10))

    for target, more in enumerate((20, 30)):
        assert_quantiles(
            result, lambda t, n=more: stats.binom.sf(n - 1, 100, share(t)), 4000, target
        )
    counts = result.events([14, 4, 5], 0.9).sel(endpoint="survival")
    assert counts["estimate"].values == pytest.approx([20 + 100 * share(14), 0, 20], abs=0.3)
    assert counts["upper"][0] == pytest.approx(20 + stats.binom.ppf(0.95, 100, share(14)), abs=1)
    assert any(note.rule == "last_seen" for note in result.notes) == (cutoff > 10)


def test_the_plug_in_quantiles_of_eventpred():
    reference = shared("reference/protocols/event_forecast.json")
    days, plug_in = (
        reference["inputs"]["days_on_study_of_those_at_risk"],
        reference["expected"]["plug_in"],
    )
    frame = pd.DataFrame({"time": days + [1] * 183, "event": [0] * len(days) + [1] * 183})
    frame["entry"] = pd.Timestamp("2020-10-21") - pd.to_timedelta(frame.time, "D")
    hazard = {"rate": plug_in["scale"] ** -plug_in["shape"], "shape": plug_in["shape"]}
    fit = ms.fit(survival_spec({"hazard": hazard}, {"enrolled": "entry", "unit": "days"}), frame)
    result = ms.forecast(
        fit, {"survival": 200}, cutoff="2020-10-21", dropout=plug_in["dropout_rate"], accrual=0
    )
    waits = (result.time().values[0] - np.datetime64("2020-10-21")) / np.timedelta64(1, "D")
    # A date is the end of its day. The Monte Carlo errors are 0.5, 0.4 and 0.9 days.
    assert (
        np.abs(waits - 0.5 - plug_in["days_5_50_95"]) < 0.5 + 3 * np.array([0.5, 0.4, 0.9])
    ).all()


def test_draws_of_the_hazard_widen_the_interval():
    fit = survivors("exponential", alive=2000, dead=40, draws=400)
    rates = 40 / 20_200 * np.exp(stats.norm.ppf(np.linspace(0.001, 0.999, 500)) / np.sqrt(40))

    def cdf(time, rate):
        return np.mean(stats.binom.sf(199, 2000, -np.expm1(-rate * (time - 10))))

    given = {"events": {"survival": 240}, "dropout": 0, "draws": 400}
    assert_quantiles(ms.forecast(fit, **given), lambda t: cdf(t, rates), 400)
    assert_quantiles(
        ms.forecast(fit, **given, uncertainty=False), lambda t: cdf(t, 40 / 20_200), 400
    )


@pytest.mark.parametrize(
    "accrual",
    [
        {"patients": 220, "duration": 5},
        {"rates": 20, "duration": 5},
        {"patients": 220, "rates": 20},
    ],
)
def test_accrual_to_come(accrual):
    result = ms.forecast(survivors(), {"survival": 100}, accrual=accrual, dropout=0, draws=2000)
    expected = 20 + 100 * -np.expm1(-0.3) + 20 * (3 + np.expm1(-0.3) / 0.1)
    assert result.events(13)["estimate"].item() == pytest.approx(expected, abs=0.5)
    assert result.events(1000)["lower"].item() == 220


@pytest.mark.parametrize("how", ["by", "formula", "cox", "weights", "bootstrap", "saved"])
def test_each_patient_has_their_own_hazard(how, tmp_path):
    # Rates of 30 / 850 and 10 / 950.
    rows = [("A", 5, 1, 30), ("A", 10, 0, 70), ("B", 5, 1, 10), ("B", 10, 0, 90)]
    frame = pd.DataFrame(rows, columns=["arm", "time", "event", "n"]).assign(entry=0)
    data = {"enrolled": "entry"} | ({"weights": "n"} if how == "weights" else {})
    frame = frame if how == "weights" else frame.loc[frame.index.repeat(frame.n)]
    model = {"estimator": "cox" if how == "cox" else "exponential", "formula": "arm"}
    spec = (
        survival_spec("exponential", data, by="arm") if how == "by" else survival_spec(model, data)
    )
    fit = ms.fit(spec | {"draws": 50, "bootstrap": 40 * (how == "bootstrap")}, frame)
    if how == "saved":
        fit.save(tmp_path / "model.msengine", include_data=True)
        fit = ms.load(tmp_path / "model.msengine")
    given = {"accrual": {"patients": 400, "duration": 0}, "dropout": 0, "draws": 1000}
    result = ms.forecast(fit, {"survival": 60}, **given, uncertainty=how == "bootstrap")
    expected = 40 + np.array([170, 190]) @ -np.expm1(-8 * np.array([30 / 850, 10 / 950]))
    if how == "cox":  # the one step is at 5, and only new patients have it ahead
        expected = 40 + 200 * (1 - fit.survival([8]).item())
    limit = 4 if how == "bootstrap" else 0.8
    assert result.events(18)["estimate"].item() == pytest.approx(expected, abs=limit)


def test_neither_row_order_nor_the_arm_changes_a_blinded_forecast(running):
    frame = data_at(TRIAL, 60).sample(frac=1, random_state=1).assign(arm=None)
    results = (ms.forecast(f, PLAN, draws=100) for f in (running, ms.fit(running.spec, frame)))
    np.testing.assert_allclose(*(result.time() for result in results))


def test_a_trial_spec_gives_its_cuts_in_its_own_unit():
    fit = survivors(data={"unit": "days"})
    cuts = {
        "first": {"events": {"survival": 50}},
        "second": {"after": {"first": 1}, "time": 1},
        "capped": {"events": {"survival": 119}, "max_time": 3},
        "followed": {"min_follow_up": 4},
    }
    arms = {name: {"hazards": {"alive -> dead": 1}} for name in "AB"}
    plan = {
        "states": ["alive", "dead"],
        "arms": arms,
        "patients": 120,
        "time_unit": "weeks",
        "cuts": cuts,
    }
    analyses = {"survival": {"cuts": list(cuts)}}
    result = ms.forecast(fit, plan | {"analyses": analyses, "dropout": {"rate": 0.35}}, draws=2000)
    times = result.time(0.5).squeeze().to_series()
    median = brentq(lambda t: stats.binom.sf(29, 100, -np.expm1(-0.15 * t) / 1.5) - 0.5, 0, 50)
    assert times["first"] == pytest.approx(10 + median, abs=0.1)
    assert times[["second", "capped", "followed"]].tolist() == pytest.approx(
        [times["first"] + 7, 21, 28]
    )
    assert "held then" in note_on(result, "out_of_reach").text


def test_counts_within_a_stratum_need_the_fit_to_know_it(running):
    analyses = {"OS high": {"endpoint": "OS", "strata": ["high"], "events": 60}}
    plan = PLAN | {"strata": {"high": 0.5, "low": 0.5}, "analyses": analyses}
    with pytest.raises(ms.SpecError, match="does not know who"):
        ms.forecast(running, plan)
    frame = data_at(TRIAL, 14).assign(marker=lambda rows: np.where(rows.index % 3, "low", "high"))
    high = frame[frame.marker == "high"]
    for spec in (
        running_spec("exponential") | {"by": "marker"},
        running_spec({"estimator": "exponential", "formula": "marker"}),
    ):
        result = ms.forecast(ms.fit(spec, frame), plan, dropout=0, draws=100, uncertainty=False)
        lost = (~high.died & (high.entry + high.os < 13.999)).sum()
        assert result.events([14, 1e4])["estimate"].values.ravel().tolist() == [
            high.died.sum(),
            100 - lost,
        ]


def test_counts_that_are_reached_or_out_of_reach(running):
    result = ms.forecast(running, {"OS": [10, 500]}, draws=100)
    real = np.sort((TRIAL.entry + TRIAL.death)[TRIAL.death < TRIAL.lost])[9]
    assert result.time().values == pytest.approx(np.repeat([[real], [np.inf]], 3, axis=1))
    assert "already reached" in note_on(result, "already_reached").text
    assert note_on(result, "out_of_reach").warning
    assert note_on(result, "accrual").warning
    assert "never" in repr(result)


def test_extrapolation_is_a_warning_only_where_it_matters(running):
    near = ms.forecast(running, {"PFS": 130}, accrual=300, draws=100)
    assert not [note for note in near.notes if note.warning]
    assert (
        "extrapolated"
        in note_on(ms.forecast(survivors(), {"survival": 50}, draws=100), "extrapolated").text
    )
    steps = ms.fit(running_spec("nelson_aalen", cutoff=9), data_at(TRIAL, 60))
    note = note_on(ms.forecast(steps, {"OS": 70}, accrual=300, draws=100), "extrapolated")
    assert note.warning and "Step estimates" in note.text


def test_scans_delay_progression_and_are_not_waited_for_twice(running):
    typed = {move: {"hazard": rate} for move, rate in zip(MOVES, (0.2, 0, 0), strict=True)}
    frame = pd.DataFrame({"entry": 0, "pfs": [4] * 100, "pfs_event": 0, "os": 5, "died": 0})
    fit = ms.fit(running_spec(scans={"every": 2}) | {"transitions": typed, "draws": 50}, frame)
    counts = ms.forecast(fit, {"PFS": 50}, dropout=0, draws=1000).events([5.9, 6, 7.9, 8])
    assert counts["estimate"].values.ravel() == pytest.approx(
        -100 * np.expm1([0, -0.4, -0.4, -0.8]), abs=0.6
    )
    assert (
        "not used"
        in note_on(ms.forecast(running, PLAN | {"scans": {"every": 2}}, draws=100), "scans").text
    )
    assert note_on(ms.forecast(running, {"PFS": 150}, scans=2, draws=100), "scans_twice").warning


def test_scan_dates_taken_as_exact_leave_no_move_unseen():
    frame = pd.DataFrame({"entry": 0, "pfs": [4.5] * 100, "pfs_event": 0, "os": 5, "died": 0})
    result = ms.forecast(
        ms.fit(running_spec({"hazard": 0.1}), frame), {"PFS": 50}, draws=1000, uncertainty=False
    )
    assert result.events(6)["estimate"].item() == pytest.approx(-100 * np.expm1(-0.2), abs=0.5)


def test_a_death_after_pfs_was_censored_counts_for_survival_alone():
    rows = [(2, 0, 6, 1)] * 5 + [(1, 0, 10, 0)] * 7 + [(10, 0, 10, 0)] * 30 + [(3, 1, 10, 0)] * 4
    frame = pd.DataFrame(rows, columns=["pfs", "pfs_event", "os", "died"]).assign(entry=0)
    fit = ms.fit(running_spec({"hazard": 0.1}), frame)
    result = ms.forecast(fit, {"PFS": 10, "OS": 10}, dropout=0, draws=100)
    assert result.events([10, 1e4])["estimate"].values.tolist() == [[4, 5], [34, 46]]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"cutoff": 7}, "after the cut-off.*data.cutoff"),
        ({"cutoff": "2024-01-01"}, "holds numbers"),
        ({"events": {"os": 10}}, "Did you mean 'OS'"),
        ({"events": {"OS": 10.5}}, "whole numbers"),
        ({"events": 100}, "counts by endpoint"),
        ({"accrual": 50}, "the trial's total"),
        ({"accrual": {"rates": 5}}, "patients.*required"),
        ({"accrual": {"patients": 300, "rate": 5}}, "Did you mean 'rates'"),
        ({"dropout": -1}, "dropout"),
        ({"scans": {"every": 2, "states": ["ill"]}}, "not one of the states"),
        ({"lost_after": -1}, "0 or more"),
        ({"draws": 10**9}, "draws: give"),
    ],
)
def test_bad_input(running, given, message):
    with pytest.raises(ms.MsengineError, match=message):
        ms.forecast(running, **{"events": {"OS": 100}} | given)


def test_a_fit_needs_entries_and_counted_patients():
    frame = data_at(TRIAL, 9).assign(share=0.5)
    for keys, message in (({"enrolled": None}, "data.enrolled"), ({"weights": "share"}, "numbers")):
        with pytest.raises(ms.MsengineError, match=message):
            ms.forecast(ms.fit(running_spec("exponential", **keys), frame), {"OS": 100})


def test_the_command_shows_what_happened_and_stays_blind(tmp_path):
    frame = example_data("running")
    frame.drop(columns="arm").to_csv(tmp_path / "blind.csv", index=False)
    spec, text = tmp_path / "spec.yaml", (ROOT / "specs" / "running.yaml").read_text()
    spec.write_text(text + "by: arm\nendpoints: {+<b>OS: [dead]}\n")
    flags = ["--events", "+<b>OS=200,500", "--accrual", "{patients: 500, rates: 25}", "--blinded"]
    flags += ["--data", tmp_path / "blind.csv", "--cutoff", "2022-06-30", "--draws", "100"]
    result = CliRunner().invoke(app, ["forecast", *map(str, (spec, *flags, "--out", tmp_path))])
    assert result.exit_code == 0, result.output
    deaths = frame.os_date[frame.died == 1].sort_values()
    assert deaths.iloc[199] in result.output and "never" in result.output
    events = pd.read_csv(tmp_path / "events.csv")
    assert events.time[0] == "2022-06-30" and events.endpoint[0] == "'+<b>OS"
    assert (
        events.actual[:20].tolist() == np.searchsorted(deaths, events.time[:20], "right").tolist()
    )
    assert "<b>OS" not in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    "change",
    [{"formula": "."}, {"formula": "age + C(ARM)"}, {"options": {"strata": "arm"}}],
)
def test_a_blinded_forecast_refuses_other_ways_to_the_arm(change, tmp_path):
    spec = survival_spec({"estimator": "cox"} | change, {"enrolled": "entry"}, by="arm")
    (path := tmp_path / "spec.yaml").write_text(str(spec))
    result = CliRunner().invoke(app, ["forecast", str(path), "--events", "survival=9", "--blinded"])
    assert result.exit_code == 1 and "--blinded" in result.output


def test_a_trial_spec_has_the_unit_of_its_model_or_a_warning(tmp_path):
    survivors(data={"unit": "weeks"}).save(path := tmp_path / "weeks.msengine")
    fit, plan = survivors(data={"unit": "days"}), {"patients": 120}
    plan["analyses"] = {"survival": {"times": 3}}
    result = ms.forecast(fit, plan | {"arms": {n: {"model": str(path)} for n in "AB"}}, draws=100)
    assert result.time(0.5).item() == pytest.approx(21)
    for rate, warns in ((0.018, False), (7 * 0.018, True)):
        arms = {name: {"hazards": {"alive -> dead": rate}} for name in "AB"}
        result = ms.forecast(fit, plan | {"arms": arms, "states": ["alive", "dead"]}, draws=100)
        assert any(note.rule == "other_unit" for note in result.notes) == warns


def test_patients_whom_the_fit_dropped_are_a_warning():
    frame = pd.DataFrame({"time": [np.nan, *range(1, 20)], "event": [0, 1] * 10, "entry": 0})
    spec = survival_spec("exponential", {"enrolled": "entry", "on_invalid": "drop"}, draws=50)
    result = ms.forecast(ms.fit(spec, frame), {"survival": 5}, draws=100)
    assert note_on(result, "left_out").warning


@pytest.mark.parametrize("fixed", [True, False])
def test_follow_up_of_a_fixed_length_is_noticed(fixed):
    """Against visits every 3, which also leave last contacts in heaps."""
    entry = np.linspace(0, 12, 200)
    seen = np.minimum(13 - entry, 6) if fixed else (13 - entry) // 3 * 3
    frame = pd.DataFrame({"entry": entry, "time": seen, "event": np.arange(200) % 9 == 0})
    fit = ms.fit(survival_spec({"hazard": 0.1}, {"enrolled": "entry"}), frame)
    result = ms.forecast(fit, {"survival": 40}, cutoff=13, accrual=0, draws=100)
    assert any(note.rule == "fixed_follow_up" for note in result.notes) == fixed


def test_accrual_that_closed_short_does_not_put_off_a_cut():
    fit = ms.fit(running_spec("exponential", cutoff=16) | {"draws": 50}, data_at(TRIAL, 60))
    plan = PLAN | {"patients": 303, "cuts": {"final": {"min_follow_up": 12}}}
    result = ms.forecast(fit, plan | {"analyses": {"OS": {"cuts": ["final"]}}}, draws=100)
    assert result.time(0.5).item() == pytest.approx(data_at(TRIAL, 60)["entry"].max() + 12)
    assert note_on(result, "accrual").warning
