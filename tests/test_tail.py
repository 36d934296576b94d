"""A parametric tail on another estimate."""

import numpy as np
import pandas as pd
import pytest

import msengine as ms
from support import MOVES, endpoints_spec, survival_spec

ARMS = pd.DataFrame({"arm": [0, 1]})


def cohort(size=200, seed=3):
    """Rounded up, so that there are ties, and events at the tail's very start."""
    rng = np.random.default_rng(seed)
    arm = np.arange(size) % 2
    time = np.ceil(rng.exponential(4 + 2 * arm) * 4) / 4
    return pd.DataFrame({"time": np.minimum(time, 8), "event": 1 * (time <= 8), "arm": arm})


def late_rate(data):
    late = data[data["time"] > 3]
    return late["event"].sum() / (late["time"] - 3).sum(), late["event"].sum()


def test_kaplan_meier_goes_on_at_the_late_rate(tmp_path):
    data = cohort()
    fit = ms.fit(survival_spec({"estimator": "nelson_aalen", "tail": 3}), data)
    steps = fit.kaplan_meier(times := np.arange(13) / 4).isel(endpoint=0)
    (rate, events), curve = late_rate(data), steps["estimate"].to_numpy()
    fit.save(tmp_path / "model")
    fit = ms.load(tmp_path / "model")
    expected = np.r_[curve, curve[-1] * np.exp(-rate * 17)]
    np.testing.assert_allclose(fit.survival([*times, 20])[:, 0], expected)
    mean = curve[:-1].sum() / 4 + curve[-1] / rate
    assert fit.restricted_mean(np.inf).item() == pytest.approx(mean, rel=1e-6)
    assert fit.quantile(0.99).item() == pytest.approx(3 + np.log(curve[-1] / 0.01) / rate, rel=1e-4)
    # Greenwood's variance of the log of the curve, plus the Poisson one of the tail's hazard.
    variance = (steps["standard_error"][-1].item() / curve[-1]) ** 2 + (5 * rate) ** 2 / events
    assert np.log(fit.draws("survival", 8)["value"]).std() == pytest.approx(variance**0.5, rel=0.08)


def test_each_part_has_its_own_effects_and_a_file_keeps_their_mean(tmp_path):
    data, move = cohort(), {"estimator": "cox", "formula": "arm"}
    fit = ms.fit(survival_spec(move | {"tail": 3}, draws=39), data)
    early = data.assign(time=data["time"].clip(upper=3), event=data["event"] * (data["time"] <= 3))
    head = ms.fit(survival_spec(move), early)
    rates = np.array([late_rate(own)[0] for _, own in data.groupby("arm")])
    table = fit.coefficients().set_index("term")
    assert table["ratio"]["arm"] == pytest.approx(head.coefficients()["ratio"][0])
    assert table["ratio"]["arm (tail)"] == pytest.approx(rates[1] / rates[0])
    key = "alive -> dead", "arm (tail)"
    assert fit.covariance().loc[key, key] == pytest.approx(table["standard_error"][key[1]] ** 2)
    expected = head.survival(3, ARMS).to_numpy().ravel() * np.exp(-9 * rates)
    np.testing.assert_allclose(fit.survival(12, ARMS).to_numpy().ravel(), expected)
    fit.save(tmp_path / "model")
    for model in (ms.load(tmp_path / "model"), fit.bootstrap(39, workers=1)):
        found = model.interval("survival", 12)
        assert found["estimate"].item() == pytest.approx(expected.mean())
        assert found["lower"].item() < expected.mean() < found["upper"].item()


@pytest.mark.filterwarnings("ignore::msengine.MsengineWarning")
def test_two_constant_parts_are_a_piecewise_fit_with_weights_and_late_entry():
    data = cohort().assign(
        count=lambda d: 1 + d.index % 3, entry=lambda d: d["time"] * (d.index % 4) / 5
    )
    keys = {"weights": "count", "entry": "entry"}
    fit = ms.fit(survival_spec({"estimator": "exponential", "tail": 3}, keys), data)
    pieces = {"estimator": "piecewise", "options": {"cuts": [3]}}
    same = ms.fit(survival_spec(pieces, keys), data)
    np.testing.assert_allclose(fit.hazard([1, 3, 20]), same.hazard([1, 3, 20]), rtol=1e-6)
    aic = [float(each["alive -> dead"].details["aic"]) for each in (fit, same)]
    assert aic[0] == pytest.approx(aic[1])


def test_a_trial_follows_the_tail_on_a_reset_clock():
    rng = np.random.default_rng(5)
    pfs = rng.exponential(2, 150).round(1) + 0.1
    death = pfs + (rng.exponential(3, 150).round(1) + 0.1) * (rng.random(150) < 0.8)
    data = pd.DataFrame(
        {"pfs": pfs.clip(0, 6), "pfs_event": pfs < 6, "os": death.clip(0, 6), "died": death < 6}
    )
    steps = {"estimator": "nelson_aalen", "tail": 1}
    later = {
        "estimator": "nelson_aalen",
        "clock": "reset",
        "tail": {"from": 1, "estimator": "weibull"},
    }
    fit = ms.fit(endpoints_spec([steps, steps, later]), data)
    assert fit[MOVES[2]].details["tail_events"] > 10
    trial = {
        "arms": {"old": {"model": fit, "size": 200}, "new": {"like": "old"}},
        "accrual": {"duration": 0.001},
        "analyses": {"OS": {"times": [12]}},
        "replicates": 100,
    }
    with pytest.warns(ms.MsengineWarning, match="its hazards are extrapolated"):
        found = ms.simulate(trial)
    alive = fit.survival(12).sel(endpoint="OS").item()
    error = np.sqrt(alive * (1 - alive) / 40_000)
    assert 1 - found.looks["events"].item() / 400 == pytest.approx(alive, abs=4 * error)


def test_a_thin_tail_warns():
    with pytest.warns(ms.MsengineWarning, match="everything after 7.5 rests on"):
        ms.fit(survival_spec({"estimator": "nelson_aalen", "tail": 7.5}), cohort())


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"tail": 9}, "events on both sides of 9"),
        ({"tail": 0}, "tail"),
        ({"tail": {"from": 3, "estimator": "nelson_aalen"}}, "is no `tail`"),
        ({"tail": {"from": 3, "estimator": "weibul"}}, "weibull"),
        (
            {"tail": 3, "estimator": "cox", "options": {"strata": "arm"}},
            "does not go with `strata`",
        ),
        ({"tail": 3, "estimator": None, "hazard": 0.1}, "typed hazard"),
    ],
)
def test_a_tail_that_cannot_be_is_refused(keys, message):
    with pytest.raises(ms.MsengineError, match=message):
        ms.fit(survival_spec({"estimator": "nelson_aalen"} | keys), cohort())
