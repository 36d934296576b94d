import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.integrate import quad

import msengine as ms
from msengine.hazards import Hazard, PiecewiseConstant
from msengine.plugin import (
    Capabilities,
    Coefficients,
    Estimate,
    Estimator,
    format_interval,
    format_p,
    registered,
)
from msengine.report._summary import transition_table
from support import (
    MOVES,
    NOBODY,
    endpoints_spec,
    illness_death,
    intervals_spec,
    stays,
    survival_spec,
)


class Crossing(Hazard):
    """Only a cumulative hazard, with a shape that depends on the covariate."""

    def cumulative(self, t, x):
        return 0.4 * t ** np.exp(0.3 * x[:, :1])


class Fixed(Estimator):
    name = "fixed"
    capabilities = Capabilities(covariates=True, delayed_entry=True, several_transitions=True)

    def fit(self, data, options, rng):
        return [Estimate(Crossing(), xr.Dataset({"events": part.events})) for part in data.split()]


class Bare(Estimator):
    name = "bare"
    capabilities = Capabilities(covariates=True)

    def fit(self, data, options, rng):
        return Estimate(PiecewiseConstant([data.events / data.stop.sum()]))


def test_a_non_proportional_hazard_over_several_transitions():
    data = illness_death(100, 1)
    deaths = {"estimator": "fixed", "formula": "x"}
    transitions = {MOVES[0]: {"hazard": 0.5}, f"{MOVES[1]}, {MOVES[2]}": deaths}
    with registered(Fixed):
        fit = ms.fit(endpoints_spec(transitions=transitions), data)
    assert fit[MOVES[1]].details["events"] + fit[MOVES[2]].details["events"] == data["died"].sum()
    x, shapes = pd.DataFrame({"x": [-2, 0, 3]}), np.exp([-0.6, 0, 0.9])
    assert_allclose(fit.survival([2], x)[:, 0, 1], np.exp(-0.4 * 2**shapes), atol=1e-8)
    assert_allclose(fit.hazard([2], x)[:, 0, 1], 0.4 * shapes * 2 ** (shapes - 1), rtol=1e-7)
    direct = [quad(lambda t, k=k: np.exp(-0.4 * 2**k - 0.5 * t) * 0.5, 0, 2)[0] for k in shapes]
    assert_allclose(fit.occupation([2], x)[:, 0, 1], direct, atol=1e-8)


def test_the_inverse_is_derived():
    levels, x = np.array([[1e-9, 0.3, 40]]), np.array([[-1.0], [2]])
    assert_allclose(
        Crossing().cumulative(Crossing().inverse(levels, x), x), np.tile(levels, (2, 1))
    )
    bounded = PiecewiseConstant([1, 0], [2])
    assert_allclose(Hazard.inverse(bounded, levels, NOBODY), bounded.inverse(levels, NOBODY))


SPLIT = stays((1, 0, 1, "a", ""), (1, 1, 3, "a", "b"), (2, 0, 1, "a", "b")).assign(
    x=[0, 1, 1], w=2, z=1
)


@pytest.mark.parametrize(
    ("spec", "data", "capability"),
    [
        (endpoints_spec("bare"), illness_death(20, 1), "delayed entry"),
        (
            intervals_spec({"a -> b": {"estimator": "bare", "formula": "x"}}),
            SPLIT,
            "time varying covariates",
        ),
        (intervals_spec({"a -> b": "bare"}, {"weights": "w"}), SPLIT, "weights"),
        (intervals_spec({"a -> b, a -> c": "bare"}), SPLIT, "several transitions"),
    ],
)
def test_an_undeclared_capability_is_refused_before_any_fitting(spec, data, capability):
    class Unreachable(Bare):
        def fit(self, data, options, rng):
            pytest.fail("fit was called")

    with (
        registered(Unreachable),
        pytest.raises(ms.SpecError, match=f"not handle {capability}.*cox"),
    ):
        ms.fit(spec, data)


def test_split_stays_are_joined_for_an_estimator_without_delayed_entry():
    with registered(Bare):
        fit = ms.fit(intervals_spec({"a -> b": {"estimator": "bare", "formula": "z"}}), SPLIT)
    assert fit.hazard([1]).item() == 0.5


def test_two_plugins_with_one_name_is_an_error():
    class Impostor(Bare):
        name = "cox"

    with (
        pytest.raises(ms.PluginError, match="both offer the estimator 'cox'"),
        registered(Impostor),
    ):
        pass


class Falling(Hazard):
    def cumulative(self, t, x):
        return np.sin(t)


@pytest.mark.parametrize(
    "fit", [lambda: 1 / 0, lambda: None, lambda: Estimate(0.5), lambda: Estimate(Falling())]
)
def test_a_broken_estimator_is_named(fit):
    broken = type("Broken", (Bare,), {"fit": lambda *_: fit()})
    with registered(broken), pytest.raises(ms.PluginError, match="alive -> dead"):
        ms.fit(survival_spec("bare"), pd.DataFrame({"time": [1, 9], "event": 1})).survival([3])


def test_an_estimators_own_limits_and_line_reach_the_summary_and_the_file(tmp_path):
    class Choosy(Estimator):
        name = "choosy"

        def fit(self, data, options, rng):
            own = {"lower": np.array([-3.0]), "upper": np.array([2.0]), "p_value": np.array([0.4])}
            table = Coefficients(["x"], np.array([1.0]), np.array([0.1]), **own)
            return Estimate(PiecewiseConstant([data.crude_rate]), {"found": 2.0}, [table])

        def describe(self, details):
            return f"found {format_interval(details.found, 1, 3)}, {format_p(0.4)}"

    spec = {"data": {"layout": "survival", "time": "t", "event": "e"}, "states": ["a", "b"]}
    data = pd.DataFrame({"t": range(1, 9), "e": 1})
    with registered(Choosy):
        ms.fit(spec | {"transitions": {"a -> b": "choosy"}}, data).save(tmp_path / "model")
        fit = ms.load(tmp_path / "model")
        assert transition_table(fit).rows[0][-1] == "found 2 (1 to 3), p = 0.4"
    assert fit.coefficients()[["lower", "upper", "p_value"]].iloc[0].tolist() == [-3, 2, 0.4]
    assert fit.coefficients(0.6729).lower.item() == pytest.approx(-1, abs=1e-3)
