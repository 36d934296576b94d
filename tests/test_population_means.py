"""Means over subjects, against closed forms for two kinds of subject with constant hazards."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

import msengine as ms
from support import MOVES, endpoints_spec, example_data, illness_death, survival_spec

DATA = illness_death(400, 3, effect=1.0).assign(x=lambda d: 1.0 * (d.x > 0))
SHARES = DATA.x.value_counts(normalize=True).sort_index().to_numpy()
EACH = pd.DataFrame({"x": [0.0, 1.0]})


def constant_rates(clock="forward", **keys):
    transition = {"estimator": "exponential", "formula": "x"}
    fit = ms.fit(
        endpoints_spec([transition, transition, transition | {"clock": clock}], **keys), DATA
    )
    return fit, *fit.hazard([1], EACH).values[:, 0].T


def progressed(t, onset, death, after):
    return onset / (onset + death - after) * (np.exp(-after * t) - np.exp(-(onset + death) * t))


def mean(weights, values):
    return weights @ values / weights.sum()


@pytest.mark.parametrize("saved", [False, True])
def test_given_a_state_the_mean_is_over_those_who_would_be_in_it(saved, tmp_path):
    fit, onset, death, after = constant_rates()
    if saved:
        fit.save(tmp_path / "model")
        fit = ms.load(tmp_path / "model")
    found = fit.survival([3], start=2, from_state="progressed").sel(endpoint="OS")
    assert_allclose(found, mean(SHARES * progressed(2, onset, death, after), np.exp(-after)))
    stable = SHARES * np.exp(-2 * (onset + death))
    for given in ({}, {"from_state": "stable"}, {"population": DATA}):
        found = fit.survival([3], start=2, **given).sel(endpoint="PFS")
        assert_allclose(found, mean(stable, np.exp(-onset - death)))
    matrix = fit.transition_matrix([3], start=2).values[0]
    assert_allclose(fit.occupation([2]).values[0] @ matrix, fit.occupation([3]).values[0])


@pytest.mark.parametrize(("clock", "spent"), [("reset", None), ("reset", 1.5), ("forward", 1.5)])
def test_given_a_time_of_entry_it_is_over_those_who_enter_then_and_stay(clock, spent):
    fit, onset, death, after = constant_rates(clock)
    entered = 2 - (spent or 0)
    weights = SHARES * onset * np.exp(-(onset + death) * entered - after * (2 - entered))
    found = fit.survival([3], start=2, from_state="progressed", time_in_state=spent)
    assert_allclose(found.sel(endpoint="OS"), mean(weights, np.exp(-after)), rtol=1e-5)


def test_a_populations_hazard_is_that_of_those_at_risk():
    fit, onset, death, after = constant_rates()

    def rates(t):
        stable, ill = (
            SHARES * np.exp(-t * (onset + death)),
            SHARES * progressed(t, onset, death, after),
        )
        return mean(stable, onset), mean(stable, death), mean(ill, after)

    assert_allclose(fit.hazard([0.7, 3]), [rates(0.7), rates(3)])
    areas = [quad(lambda t, k=k: rates(t)[k], 0, 3)[0] for k in range(3)]
    assert_allclose(fit.cumulative_hazard([3])[0], areas, rtol=3e-4)
    assert_allclose(fit.cumulative_hazard([0.123, 3, 50])[1], fit.cumulative_hazard([3])[0], 1e-12)


def test_on_a_reset_clock_those_at_risk_are_those_who_entered():
    fit, onset, death, after = constant_rates("reset")
    entered = SHARES * onset / (onset + death) * -np.expm1(-(onset + death) * DATA.os.max())
    found = fit.cumulative_hazard([2]).sel(transition=MOVES[2])
    assert_allclose(np.exp(-found), mean(entered, np.exp(-2 * after)))


@pytest.mark.parametrize("estimator", ["cox", "weibull", "lognormal", "aalen", "tv_cox"])
def test_one_transition_has_one_curve_however_it_is_asked_for(estimator):
    data = DATA.rename(columns={"os": "time", "died": "event"}).assign(w=lambda d: 0.3 + 2 * d.x)
    fit = ms.fit(survival_spec({"estimator": estimator, "formula": "x"}, {"weights": "w"}), data)
    early, late = fit.survival([1, 3]).values.ravel()
    assert_allclose(fit.survival([3], start=1), late / early)
    assert_allclose(fit.cumulative_hazard([3]), -np.log(late))
    assert_allclose(fit.cumulative_hazard([3], start=1), -np.log(late))
    assert_allclose(fit.survival([3], population=data), late)
    with pytest.raises(ms.DataError, match="row 0: '0' is not a weight"):
        fit.survival([3], population=data.assign(w=1.0 * (data.index > 0)))


def test_subjects_who_all_enter_late_are_not_thinned_again():
    data = DATA.rename(columns={"os": "time", "died": "event"}).assign(entry=1).query("time > 1")
    fit = ms.fit(survival_spec({"estimator": "weibull", "formula": "x"}, {"entry": "entry"}), data)
    assert_allclose(fit.survival([3], start=1), fit.survival([3], data, start=1).mean("profile"))


def test_a_change_long_after_the_last_time_changes_nothing():
    data = pd.DataFrame({"time": np.sqrt(np.arange(1, 41)), "event": 1, "x": [0, 1] * 20})
    fit = ms.fit(survival_spec({"estimator": "gompertz", "formula": "x"}), data)
    for question in (fit.survival, fit.cumulative_hazard, fit.restricted_mean):
        assert_allclose(question([3], {"x": 0}, changes={1e9: {"x": 1}}), question([3], {"x": 0}))


@pytest.mark.parametrize(
    ("events", "quartiles"), [([1, 1, 1, 1], [1.5, 2.5, 3.5]), ([1, 1, 0, 0], [1.5, 3, np.inf])]
)
def test_a_quantile_on_a_plateau_is_its_middle_as_in_r(events, quartiles):
    fit = ms.fit(survival_spec(), pd.DataFrame({"time": [1, 2, 3, 4], "event": events}))
    assert fit.quantile([0.25, 0.5, 0.75]).values.ravel().tolist() == quartiles


@pytest.mark.parametrize("name", ["group", "time", "endpoint", "estimate"])
def test_a_contrast_on_a_column_named_like_a_part_of_the_result(name):
    spec = endpoints_spec({"estimator": "exponential", "formula": name}, by="arm")
    fit = ms.fit(spec, DATA.assign(**{name: DATA.x}))
    found = fit.contrast("survival", [1], between={name: [0, 1]})["estimate"]
    expected = fit.survival([1], {name: 1}) - fit.survival([1], {name: 0})
    assert_allclose(found.sel({f"{name}_value": "1"}), expected)


def test_a_stratum_past_its_own_follow_up(tmp_path, recwarn):
    data = example_data("veteran").rename(columns={"status": "event"})
    transition = {"estimator": "cox", "formula": "age", "options": {"strata": "celltype"}}
    ms.fit(survival_spec(transition), data).save(tmp_path / "model")
    fit = ms.load(tmp_path / "model")
    fit.survival([500], {"age": 50, "celltype": "squamous"})
    assert not recwarn
    for whom in ({"age": 50, "celltype": "adeno"}, None):
        with pytest.warns(ms.MsengineWarning, match="in a stratum, follow-up ends at 186"):
            fit.survival([500], whom)
