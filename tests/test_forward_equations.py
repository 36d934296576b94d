import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import quad, solve_ivp
from scipy.linalg import expm

import msengine as ms
from support import MOVES, endpoints_spec, illness_death, oak_spec, shared, typed

REVERSIBLE = ["a -> b", "b -> a", "a -> c", "b -> c"]


def reversible(*hazards):
    transitions = {name: {"hazard": h} for name, h in zip(REVERSIBLE, hazards, strict=True)}
    return ms.fit(
        {"states": list("abc"), "transitions": transitions, "endpoints": {"left a": ["b", "c"]}}
    )


def generator(ab, ba, ac, bc):
    return np.array([[-ab - ac, ab, ac], [ba, -ba - bc, bc], [0, 0, 0]])


@pytest.mark.parametrize("scale", [1e-9, 1, 30, 1e4])
def test_constant_hazards_give_the_matrix_exponential(scale):
    rates = [1.0 * scale, 2.0 * scale, 0.1, 0.7]
    fit, times = reversible(*rates), [0, 0.3, 5]
    assert_allclose(
        fit.occupation(times), [expm(generator(*rates) * t)[0] for t in times], atol=1e-11
    )
    from_b = fit.occupation([3], from_state="b", start=1)
    assert_allclose(from_b[0], expm(generator(*rates) * 2)[1], atol=1e-11)


def test_a_slow_move_survives_beside_an_absurdly_fast_one():
    assert ms.fit(typed(1e40, 0, 0.5)).survival([2]).sel(endpoint="OS").item() == pytest.approx(
        np.exp(-1)
    )


def test_an_endpoint_is_a_first_passage():
    assert reversible(1, 5, 0.2, 0.1).survival([2]).item() == pytest.approx(np.exp(-2.4))


def test_smooth_and_piecewise_hazards_against_an_ode_solver():
    piecewise = {"rates": [0.2, 1.5], "change_points": [1.3]}
    fit = reversible({"rate": 0.5, "shape": 2.5}, piecewise, 0.1, {"rate": 0.3, "shape": 1.4})

    def slope(t, p):
        return p @ generator(1.25 * t**1.5, 0.2 if t <= 1.3 else 1.5, 0.1, 0.42 * t**0.4)

    p = [0, 1.0, 0]
    for span in ((0.4, 1.3), (1.3 + 1e-15, 3)):
        p = solve_ivp(slope, span, p, method="DOP853", rtol=1e-12, atol=1e-13).y[:, -1]
    assert_allclose(fit.occupation([3], from_state="b", start=0.4)[0], p, atol=1e-8)


@pytest.mark.parametrize("shapes", [(0.1, 0.3, 0.2), (0.5, 2, 0.7), (8, 0.4, 3)])
def test_hazards_that_are_infinite_at_zero_against_quadrature(shapes):
    (a, b, c), t = shapes, 1.2
    fit = ms.fit(typed(*({"rate": 0.7, "shape": shape} for shape in shapes)))

    def density(v):  # of progressing at u = v^(1/a) and living on
        u = v ** (1 / a)
        return 0.7 * np.exp(-0.7 * (v + u**b + t**c - u**c))

    expected = quad(density, 0, t**a, epsabs=1e-12, limit=500)[0]
    assert fit.occupation([t])[0, 1] == pytest.approx(expected, abs=1e-8)


def test_steps_mixed_with_smooth_hazards_on_paper():
    data = pd.DataFrame({"pfs": [1, 2, 4], "pfs_event": [1, 1, 0], "os": [4, 4, 4], "died": 0})
    spec = endpoints_spec(["nelson_aalen", {"hazard": 0.1}, {"hazard": {"rate": 0.2, "shape": 2}}])
    progressed = sum(np.exp(-0.1 * u - 0.2 * (9 - u**2)) / 3 for u in (1, 2))
    assert_allclose(ms.fit(spec, data).occupation([3])[0, :2], [np.exp(-0.3) / 3, progressed])


HAZARDS = st.one_of(
    st.floats(0, 1e3),
    st.fixed_dictionaries({"rate": st.floats(1e-3, 50), "shape": st.floats(0.2, 6)}),
    st.fixed_dictionaries(
        {
            "rates": st.lists(st.floats(0, 9), min_size=3, max_size=3),
            "change_points": st.just([0.5, 2]),
        }
    ),
)


@given(st.tuples(HAZARDS, HAZARDS, HAZARDS, HAZARDS))
def test_probabilities_sum_to_one_and_ignore_the_grid(hazards):
    fit = reversible(*hazards)
    fine = fit.occupation(np.linspace(0, 3, 61))
    assert (fine >= 0).all()
    assert (np.diff(fine.sel(state="c")) >= -1e-15).all()
    assert_allclose(fine.sum("state"), 1, atol=1e-11)
    assert_allclose(fit.occupation([3, 1]), fine[[60, 20]], atol=1e-7)


@pytest.mark.parametrize("name", ["weibull_os", "piecewise_os"])
def test_overall_survival_of_simidm(name):
    known = shared("reference/trials.json")[name]
    keys = ("rate", "shape") if name == "weibull_os" else ("rates", "change_points")
    fit = ms.fit(typed(*({key: known[key][k] for key in keys} for k in range(3))))
    assert_allclose(
        fit.survival(known["times"]).sel(endpoint="OS"), known["survival"], atol=1e-6, rtol=0
    )


def test_aalen_johansen_on_oak():
    fit = ms.fit(oak_spec("nelson_aalen"))
    for group, known in shared("reference/oak_aalen_johansen.json")["groups"].items():
        found = fit.occupation(known["times"]).sel(group=group)
        assert_allclose(found, known["probability"], atol=1e-8, rtol=0)


def test_the_default_curve_is_the_mean_of_the_subjects_curves():
    data = illness_death(80, 3, effect=0.8)
    fit = ms.fit(endpoints_spec({"estimator": "cox", "formula": "x"}), data)
    each = fit.occupation([1, 2], data)
    assert each.dims == ("profile", "time", "state")
    assert_allclose(fit.occupation([1, 2]), each.mean("profile"))
    assert_allclose(fit.occupation([1, 2], {"x": data.x[5]}), each.sel(profile=5))
    assert (
        np.abs(fit.occupation([1, 2], {"x": data.x.mean()}) - fit.occupation([1, 2])).max() > 0.01
    )


@pytest.mark.parametrize("estimator", ["cox", "fused_lasso"])
def test_an_extreme_profile_gives_probabilities(estimator):
    fit = ms.fit(
        endpoints_spec({"estimator": estimator, "formula": "x"}), illness_death(200, 4, effect=0.8)
    )
    found = fit.occupation(np.linspace(0, 3, 7), pd.DataFrame({"x": [-1e6, -20, 8, 40, 1e6]}))
    assert ((found >= 0) & (found <= 1)).all()
    assert_allclose(found.sum("state"), 1)


def test_steps_warn_beyond_follow_up():
    fit = ms.fit(endpoints_spec(), illness_death(100, 5))
    with pytest.warns(ms.MsengineWarning, match="follow-up ends at"):
        fit.survival([50])


def test_a_step_estimate_is_smoothed_into_a_rate():
    fit = ms.fit(endpoints_spec(), illness_death(20_000, 6))
    assert_allclose(fit.hazard([0, 1]).sel(transition=MOVES[0]), 0.5, rtol=0.1)


@pytest.mark.parametrize(
    ("times", "conditions"),
    [
        ([-1], {}),
        ([np.nan], {}),
        ([], {}),
        ("soon", {}),
        ([1], {"start": 2}),
        ([1], {"from_state": "ill"}),
        ([3], {"start": 1, "time_in_state": 2}),
    ],
)
def test_impossible_questions_are_errors(times, conditions):
    with pytest.raises(ms.MsengineError):
        ms.fit(typed(1, 1, 1)).occupation(times, **conditions)
