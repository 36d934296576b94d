"""Scans that vary and are missed, their export, and scans on fitted models."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import msengine as ms
from msengine.model._fitted import results_of
from msengine.spec._trial import Scans
from msengine.trial.design._visits import Visits
from support import (
    STATES,
    assert_share,
    endpoints_spec,
    illness_death,
    survival_spec,
    trial_spec,
)

LOOSE = {"times": [0.2, 0.6], "every": 0.5, "window": 0.2, "missed": 0.25}
COLUMNS = {
    "pfs": {"time": "PFS", "event": "PFS_event", "after": "PFS_after"},
    "os": {"time": "OS", "event": "OS_event"},
}


def drawn(size, **keys):
    visits = Visits.from_spec(Scans(**keys), np.array([False, True, False]))
    return visits.drawn((1, size), np.random.default_rng(1)).of(np.s_[0, :])


def test_the_next_and_last_visits_have_their_closed_forms():
    size, missed = 100_000, 0.3
    visits, t = drawn(size, every=1, window=0.25, missed=missed), np.full(size, 2.125)
    # Visit 2 is still to come for a quarter of the patients.
    ahead, behind = 0.25 * (1 - missed), 0.75 * (1 - missed)
    following, last = visits.next(t), visits.last(t)
    expected = [ahead, *((1 - ahead) * (1 - missed) * missed ** np.arange(3))]
    assert_share([np.mean(following.round() == k) for k in (2, 3, 4, 5)], expected, size)
    expected = [behind, (1 - behind) * (1 - missed), (1 - behind) * missed]
    assert_share([np.mean(last.round() == k) for k in (2, 1, 0)], expected, size)
    assert stats.kstest(following[following.round() == 3], "uniform", (2.75, 0.5)).pvalue > 1e-3
    assert (visits.before(following) == last).all()
    assert (visits.last(following) == following).all()
    assert (visits.next(last) == last).all()


def test_a_visit_on_its_date_counts_despite_rounding_and_far_times_end():
    t = np.array([0, 0.3, 3 * 0.1, 0.7, 1e300, np.inf])
    visits = drawn(t.size, every=0.1, missed=1e-12)
    assert_allclose(visits.next(t), t)
    assert_allclose(visits.last(t), t)


def test_a_trial_agrees_with_a_plain_simulation():
    size, cut, rng = 40_000, 2.0, np.random.default_rng(2)
    dates = np.r_[0.2, 0.6 + 0.5 * np.arange(4)]
    visits = dates + rng.uniform(-0.2, 0.2, (size, dates.size))
    progression, death, later, lost = (rng.exponential(1 / r, size) for r in (0.5, 0.3, 0.6, 0.2))
    progression[death < progression] = np.inf
    death, end = np.where(progression < death, progression + later, death), np.minimum(lost, cut)
    held = (rng.random(visits.shape) > 0.25) & (visits <= np.minimum(death, end)[:, None])
    found = np.where(held & (visits >= progression[:, None]), visits, np.inf).min(axis=1)
    after = np.where(held & (visits < progression[:, None]), visits, 0).max(axis=1)
    event = np.minimum(found, death) <= end
    time = np.where(event, np.minimum(found, death), after)

    keys = {"accrual": {"duration": 0}, "dropout": {"rate": 0.2}, "scans": LOOSE}
    table = ms.simulate(
        trial_spec(1, size // 2, analyses={"PFS": {"times": cut}}, **keys), 1
    ).trial()
    for own, plain in [
        (table["PFS"] * (2 * table["PFS_event"] - 1), time * (2 * event - 1)),
        (table["PFS_after"], after),
        (table["PFS"] - table["PFS_after"], time - after),
    ]:
        assert stats.ks_2samp(own, plain).pvalue > 1e-3


def test_a_patient_has_one_schedule_in_every_cut_analysis_and_export():
    analyses = {
        "PFS": {"events": [80, 150], "hazard_ratio": True},
        "TTP": {"at": "PFS", "competing": "censor"},
    }
    keys = {"dropout": {"rate": 0.1}, "strata": {"a": 0.5, "b": 0.5}, "analyses": analyses}
    endpoints = {"PFS": STATES[1:], "OS": STATES[2:], "TTP": STATES[1:2]}
    result = ms.simulate(trial_spec(scans=LOOSE, endpoints=endpoints, **keys), 1600)
    cox = survival_spec(
        {"estimator": "cox", "formula": "arm"}, {"time": "PFS", "event": "PFS_event"}
    )
    tables = []
    for look, events in enumerate([80, 150]):
        own = result.replicates.isel(replicate=1550, endpoint=0, look=look)
        tables.append(table := result.trial(1550, time=own["time"].item()))
        assert table["PFS_event"].sum() == events
        ratio = ms.fit(cox, table).coefficients()["ratio"].item()
        assert ratio == pytest.approx(own["hazard_ratio"].item())
        assert (table["TTP_after"] == table["PFS_after"]).all()
    early, late = tables
    done = early.index[early["PFS_event"] == 1]
    assert early.loc[done, ["PFS", "PFS_after"]].equals(late.loc[done, ["PFS", "PFS_after"]])
    assert_allclose(result.trial(1550, "intervals").groupby("id")["stop"].first(), late["PFS"])
    adam = result.trial(1550, "adtte").pivot(index="USUBJID", columns="PARAMCD", values="AFTER")
    assert_allclose(adam["PFS"], late["PFS_after"])
    assert adam["OS"].isna().all()
    assert "OS_after" not in late


def test_the_schedule_changes_neither_the_patients_nor_with_the_workers():
    def run(scans, workers=1):
        analyses = {"OS": {"events": 150}, "PFS": {"at": "OS"}}
        spec = trial_spec(scans=scans, analyses=analyses)
        return ms.simulate(spec, 1600, workers=workers).replicates

    loose = run(LOOSE)
    assert loose.equals(run(LOOSE, 2))
    assert loose["z"].isel(endpoint=0).equals(run(None)["z"].isel(endpoint=0))


@pytest.mark.parametrize(
    ("scans", "text"),
    [
        ({"every": 1, "window": 0.51}, r"window.*change order.* 0\.5 or less"),
        ({"times": [1], "window": 0.6}, r"0\.5 or less"),
        ({"times": [0.2], "every": 1, "window": 0.3}, r"0\.2 or less"),
        ({"times": [1, 1.4], "every": 2, "window": 0.3}, r"0\.2 or less"),
        ({"every": 1, "window": -1}, "window"),
        ({"every": 1, "missed": 1}, r"missed.*0\.9"),
    ],
)
def test_impossible_scans(scans, text):
    with pytest.raises(ms.MsengineError, match=text):
        ms.simulate(trial_spec(scans=scans), 1)


def test_the_last_clear_scan_on_a_fixed_schedule():
    keys = {"analyses": {"PFS": {"times": 3}}, "initial": {STATES[0]: 0.9, STATES[1]: 0.1}}
    exact = ms.simulate(trial_spec(**keys), 1).trial()
    scans = {"every": 0.1, "censor_at_last_visit": False}
    seen = ms.simulate(trial_spec(scans=scans, **keys), 1).trial()
    assert "PFS_after" not in exact
    assert_allclose(seen["PFS_after"], (exact["PFS"] // 0.1 * 0.1).where(exact["PFS"] > 0))


def fitted_back(size, layout="endpoints", **scans):
    keys = {"scans": LOOSE | scans, "dropout": {"rate": 0.1}, "analyses": {"PFS": {"times": 4}}}
    table = ms.simulate(trial_spec(1, size, **keys), 1).trial(0, layout)
    data = {"layout": layout} | (COLUMNS if layout == "endpoints" else {"after": "AFTER"})
    fit = ms.fit(endpoints_spec("exponential") | {"data": data}, table)
    assert not [note for note in fit.notes if note.warning and note.count], "a data rule objects"
    return fit


def test_an_exported_trial_gives_back_its_hazards():
    # Each rests on over 1,300 events, so 10% is about three standard errors.
    assert_allclose(fitted_back(3000).cumulative_hazard([1.0]).squeeze(), [0.5, 0.3, 0.6], rtol=0.1)


def test_the_visits_read_depend_on_neither_the_layout_nor_where_pfs_is_censored():
    fits = fitted_back(100), fitted_back(100, "adtte", censor_at_last_visit=False)
    one, other = (results_of(fit).first.cohort.visits for fit in fits)
    assert_allclose(one.time, other.time)
    assert (one.possible == other.possible).all()


def said(fit, rule, endpoint="PFS", **keys):
    arms = {"a": {"model": fit, "size": 50}, "b": {"like": "a"}}
    result = ms.simulate({"arms": arms, "analyses": {endpoint: {"events": 30}}, **keys}, 1)
    return [note for note in result.notes if note.rule == rule]


def test_the_wait_for_a_scan_is_counted_once():
    scans = {"every": 0.5}
    table = ms.simulate(trial_spec(1, 300, (0.8, 0.05, 0.3), scans=scans), 1).trial()
    as_dated = COLUMNS | {"pfs": {"time": "PFS", "event": "PFS_event"}}
    seen, heaped = (ms.fit(endpoints_spec("exponential", c), table) for c in (COLUMNS, as_dated))
    smooth = ms.fit(endpoints_spec("exponential"), illness_death(100, 1))

    assert not said(seen, "scans_delay_twice", scans=scans)
    (firm,) = said(heaped, "scans_delay_twice", scans=scans)
    (mild,) = said(smooth, "scans_delay_twice", scans=scans | {"missed": 0.2})
    assert "in heaps" in firm.text
    assert "by about 0.25. Fit it again with `after`" in firm.text
    assert "If those were" in mild.text
    assert "by about 0.375. In that case fit it again with `after`" in mild.text

    (note,) = said(seen, "seen_at_once")
    assert "PFS is the disease's own" in note.text
    assert not note.warning
    assert not said(seen, "seen_at_once", "OS")
    assert not said(seen, "seen_at_once", scans=scans)
    assert not said(smooth, "seen_at_once")
