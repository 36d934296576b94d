"""`exponential` on a key of several transitions, with exact times."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import msengine as ms

MOVES = ["well -> a", "well -> b", "well -> c"]


def competing():
    rng = np.random.default_rng(2)
    x, z = rng.integers(2, size=300), rng.normal(3, 1, 300)
    waits = rng.exponential(size=(4, 300)) / np.exp(np.outer([0.5, 0.5, -0.3, 0], x))
    cause = np.array(["a", "b", "c", "none"])[waits.argmin(axis=0)]
    return pd.DataFrame({"time": waits.min(axis=0), "cause": cause, "x": x, "z": z})


def spec(together=True, data=None, **options):
    transition = {"estimator": "exponential", "formula": "x + z", "options": options}
    causes = {"event": "cause", "causes": {"a": "a", "b": "b", "c": "c"}}
    return {
        "data": {"layout": "survival", "time": "time", **causes, **(data or {})},
        "states": ["well", "a", "b", "c"],
        "transitions": dict.fromkeys([", ".join(MOVES)] if together else MOVES, transition),
    }


@pytest.mark.parametrize("robust", [False, True])
def test_by_default_nothing_is_shared(robust):
    one, three = (ms.fit(spec(together, robust=robust), competing()) for together in (True, False))
    pd.testing.assert_frame_equal(one.coefficients(), three.coefficients())
    for move in MOVES:
        for name in ("rate", "rate_standard_error", "aic"):
            assert float(one[move].details[name]) == pytest.approx(float(three[move].details[name]))


@pytest.mark.parametrize(
    ("options", "positions"),
    [
        ({"specific": []}, [[0, 3, 4], [1, 3, 4], [2, 3, 4]]),
        ({"specific": "z"}, [[0, 3, 4], [1, 3, 5], [2, 3, 6]]),
        ({"specific": {"x": "well->c"}, "baseline": "shared"}, [[0, 1, 3], [0, 1, 3], [0, 2, 3]]),
    ],
)
def test_against_a_poisson_likelihood(options, positions):
    table, positions = competing(), np.array(positions)
    x, events = np.c_[np.ones(300), table[["x", "z"]]], table[["cause"]].to_numpy() == [*"abc"]

    def loss(theta):
        eta = x @ theta[positions].T
        return (table[["time"]].to_numpy() * np.exp(eta) - events * eta).sum()

    best, fit = minimize(loss, np.zeros(positions.max() + 1)), ms.fit(spec(**options), table)
    wanted = best.x[positions]
    assert fit.coefficients()["estimate"].to_numpy() == pytest.approx(
        wanted[:, 1:].ravel(), abs=1e-4
    )
    for move, row in zip(MOVES, wanted, strict=True):
        assert fit[move].details["rate"] == pytest.approx(np.exp(row[0]), rel=1e-4)
        assert fit[move].details["aic"] == pytest.approx(2 * best.fun + 2 * best.x.size)
    assert fit.covariance().shape == (best.x.size,) * 2


@pytest.mark.filterwarnings("ignore::msengine.MsengineWarning")
def test_a_term_or_a_move_without_events_goes_alone():
    table = competing().query("cause != 'c' and not (cause == 'b' and x == 1)")
    one, three = (ms.fit(spec(together), table) for together in (True, False))
    pd.testing.assert_frame_equal(one.coefficients(), three.coefficients())
    assert [note.transition for note in one.notes if note.rule == "left_out"] == [MOVES[1]]


def test_specific_must_name_a_transition_of_the_key():
    with pytest.raises(ms.FitError, match="not among this key's transitions"):
        ms.fit(spec(specific={"x": ["a -> b"]}), competing())
