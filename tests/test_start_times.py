"""Kaplan-Meier and Aalen-Johansen from a later time, against R's survival."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import msengine as ms
from support import STATES, endpoints_spec, example_data, from_r, illness_death, survival_spec

R = from_r("checking")["start"]
AGED = example_data("pbc").dropna().eval("time = age + years").eval("event = died * (1 + id % 2)")


def test_on_the_age_scale():
    moves = dict.fromkeys(["alive -> a", "alive -> b"], "nelson_aalen")
    spec = survival_spec(data={"entry": "age"}, states=["alive", "a", "b"], transitions=moves)
    fit = ms.fit(spec, AGED)
    curves = {
        "km": fit.kaplan_meier([60, 70], start=50),
        "aj": fit.history.aalen_johansen([60, 70], start=50),
    }
    for name, curve in curves.items():
        assert_allclose(curve["estimate"].squeeze(), R[name], 1e-7)
        assert_allclose(curve["standard_error"].squeeze(), R[f"{name}_error"], 1e-6)
    assert fit.history.aalen_johansen(start=50)["time"].min() > 50
    for call in (fit.kaplan_meier, fit.history.aalen_johansen):
        with pytest.raises(ms.MsengineError, match="none may be before 50"):
            call([40], start=50)
        with pytest.raises(ms.DataError, match="nobody is at risk after 99"):
            call([100], start=99)


def test_from_a_state_with_groups_weights_and_a_move_at_the_start():
    data = illness_death(200, seed=1).assign(arm=np.arange(200) % 2, w=0.5 + np.arange(200) % 3)
    fit = ms.fit(endpoints_spec(data={"weights": "w"}, by="arm"), data)
    start = data.query("pfs_event == 1")["pfs"].quantile(0.3, interpolation="lower")
    times = start * np.array([1, 2, 3])
    for state in STATES[:2]:
        observed = fit.history.aalen_johansen(times, start=start, from_state=state)["estimate"]
        assert_allclose(observed, fit.occupation(times, start=start, from_state=state), atol=1e-9)
    whole = fit.kaplan_meier(times)["estimate"]
    assert_allclose(fit.kaplan_meier(times, start=start)["estimate"], whole / whole[:, 0])
    seen = fit.history.aalen_johansen(times, start=start, fixed_initial=True)["estimate"]
    alive = data.query("arm == 0 and os > @start")
    share = np.average(alive["pfs"] > start, weights=alive["w"])
    assert seen[0, 0, 0] == pytest.approx(share, abs=0.02)  # a few are lost before the next move
