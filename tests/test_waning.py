"""Effects that wane, against the differential equations and paths of exactly linear waning."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate

import msengine as ms
from msengine.estimate._draws import replicate_models
from msengine.model._fitted import results_of
from support import endpoints_spec, survival_spec

pytestmark = pytest.mark.filterwarnings("ignore:the model's")
WINDOW = {"from": 1, "until": 4}
YEARLY = {"discount": 0.035, "unit": "years"}


def trial(size=300):
    rng = np.random.default_rng(2)
    arm, frail = np.arange(size) % 2, np.arange(size) // 2 % 2
    pfs = rng.exponential(1 + arm) / (1 + frail)
    os = pfs + 2 * (1 + arm) * rng.weibull(1.5, size) * (rng.random(size) < 0.8)
    outcomes = {"pfs": pfs.clip(0, 5), "pfs_event": pfs < 5, "os": os.clip(0, 5), "died": os < 5}
    return pd.DataFrame(outcomes | {"arm": np.array(["old", "new"])[arm], "frail": frail})


def lost(t):
    return np.clip((t - 1) / 3, 0, 1)


def test_a_covariates_effect_wanes_within_each_subject():
    fit = ms.fit(endpoints_spec({"estimator": "exponential", "formula": "arm + frail"}), trial())

    def discounted(frail):
        new, old = (fit.hazard(1, {"arm": arm, "frail": frail}).values[0] for arm in ("new", "old"))

        def slope(t, p):
            a, b, c = new + (old - new) * lost(t)
            return [-(a + b) * p[0], a * p[0] - c * p[1], 1.035**-t * (p[0] + p[1])]

        return integrate.solve_ivp(slope, (0, 150), [1, 0, 0], rtol=1e-9, atol=1e-12).y[2, -1]

    given = {"waning": WINDOW | {"to": {"arm": "old"}}, "changes": {0: {"arm": "new"}}}
    found = fit.restricted_mean(np.inf, **given, **YEARLY).sel(endpoint="OS").item()
    assert found == pytest.approx((discounted(0) + discounted(1)) / 2, rel=3e-4)


def test_a_reset_clock_wanes_by_the_time_since_the_origin():
    later = {"estimator": "weibull", "clock": "reset"}
    fit = ms.fit(endpoints_spec(["exponential", "exponential", later], by="arm"), trial())
    t = np.arange(0.005, 6, 0.01)
    new, old = (fit.group(arm).hazard(t).to_numpy() for arm in ("new", "old"))
    first = new[:, :2] + (old - new)[:, :2] * lost(t)[:, None]
    stable = np.exp(-0.01 * (np.cumsum(first.sum(axis=1)) - first.sum(axis=1) / 2))
    alive = np.exp(-0.01 * first.sum())
    for at, entering in enumerate(0.01 * stable * first[:, 0]):
        waits = slice(t.size - at)
        rates = new[waits, 2] + (old - new)[waits, 2] * lost(t[at:] + 0.005)
        alive += entering * np.exp(-0.01 * (rates.sum() - rates[-1] / 2))
    found = fit.survival(6, waning=WINDOW | {"to": "old"}).sel(endpoint="OS")
    assert found.sel(group="new").item() == pytest.approx(alive, rel=1e-3)
    assert found.sel(group="old").item() == fit.group("old").survival(6)[0, 1].item()


def test_steps_that_wane_at_once_are_one_kaplan_meier_curve_after_the_other():
    fit = ms.fit(survival_spec(data={"time": "os", "event": "died"}, by="arm"), trial())
    new, old = (fit.group(arm).kaplan_meier([2, 4])["estimate"].values for arm in ("new", "old"))
    found = fit.survival(4, waning={"from": 2, "until": 2, "to": "old"}).sel(group="new")
    assert found.item() == pytest.approx((new[0] * old[1] / old[0]).item())


@pytest.mark.parametrize("by", [None, "arm"])
def test_the_batch_of_draws_agrees_with_solving_each_exactly(by):
    move = {"estimator": "exponential", "formula": "frail" if by else "arm"}
    later = move | {"estimator": "weibull", "clock": "forward" if by else "reset"}
    fit = ms.fit(endpoints_spec([move, move, later], by=by, draws=39), trial())
    given = {"waning": {"from": 2, "until": 2, "to": "old" if by else {"arm": "old"}}}
    given |= (
        {"population": pd.DataFrame({"frail": [0, 1]})} if by else {"covariates": {"arm": "new"}}
    )
    batch = fit.draws("restricted_mean", 6, **given).query("draw <= 3")["value"]
    results = results_of(fit)
    drawn = [ms.Fit(results.with_models(models)) for models in replicate_models(results)[:3]]
    exact = np.ravel([each.restricted_mean(6, **given) for each in drawn])
    np.testing.assert_allclose(batch, exact, atol=1e-3)


@pytest.mark.filterwarnings("ignore:95% intervals from only")
def test_without_any_effect_left_the_arms_do_not_differ_in_any_draw(tmp_path):
    spec = survival_spec("weibull", {"time": "os", "event": "died"}, by="arm", draws=39)
    fit = ms.fit(spec, trial())
    fit.save(tmp_path / "model")
    for model in (ms.load(tmp_path / "model"), fit.bootstrap(3, workers=1)):
        gain = model.contrast("restricted_mean", 10, waning={"from": 0, "until": 0, "to": "old"})
        np.testing.assert_allclose(gain.to_dataarray(), 0, atol=1e-6)


def test_draws_that_are_solved_one_by_one_wane_too():
    data = trial().assign(
        os=lambda d: d["os"].where(d.index > 19, 0), died=lambda d: d["died"] | (d.index < 20)
    )
    move = {"estimator": "exponential", "formula": "frail"}  # with events at time 0
    fit = ms.fit(survival_spec(move, {"time": "os", "event": "died"}, by="arm", draws=39), data)
    waning = {"from": 1, "until": 1, "to": "old"}
    table = fit.draws("survival", [1, 3], {"frail": 1}, waning=waning)
    curves = table["value"].to_numpy().reshape(39, 2, 2)
    np.testing.assert_allclose(*(curves[..., 1] / curves[..., 0]).T)


@pytest.mark.parametrize(
    ("waning", "message"),
    [
        ([1, 4], "takes the keys"),
        (WINDOW, "takes the keys"),
        ({"from": 4, "until": 1, "to": "old"}, "cannot be before"),
        ({"from": 1, "until": np.inf, "to": "old"}, "finite"),
        (WINDOW | {"to": "olde"}, "no group 'olde'"),
        (WINDOW | {"to": {"arm": "old"}}, "no covariate 'arm'"),
    ],
)
def test_bad_waning_is_named(waning, message):
    fit = ms.fit(endpoints_spec("exponential", by="arm"), trial())
    with pytest.raises(ms.MsengineError, match=message):
        fit.survival(5, waning=waning)
