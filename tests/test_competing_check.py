"""The fit's own check where events compete, subjects are clustered, or ties are many."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtr

import msengine as ms
from msengine.history._event_free import EventFree
from msengine.model._fitted import results_of
from msengine.report import plots
from support import survival_spec


def gaps(fit):
    return [note.text for note in fit.notes if note.rule == "gap"]


def competing(estimator, data=None, **keys):
    moves = {"alive -> relapsed": estimator, "alive -> dead": estimator}
    states = ["alive", "relapsed", "dead"]
    return survival_spec(data=data) | {"states": states, "transitions": moves} | keys


def two_causes(size, seed=1):
    rng = np.random.default_rng(seed)
    return pd.DataFrame({"time": rng.exponential(5, size), "event": rng.integers(1, 3, size)})


@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize("estimator", ["exponential", "nelson_aalen"])
def test_a_right_model_with_a_competing_event_has_no_gap(estimator, late):
    data = two_causes(2000).assign(entry=late * np.linspace(0.001, 2, 2000)).query("time > entry")
    fit = ms.fit(competing(estimator, {"entry": "entry"}, endpoints={"R": ["relapsed"]}), data)
    assert not gaps(fit)
    assert fit.distances().distance[0] < (1e-12 if estimator == "nelson_aalen" else 0.05)
    assert fit.kaplan_meier([10]).estimate.item() == pytest.approx(np.exp(-1), abs=0.06)


def test_the_figure_draws_the_counted_share():
    data = two_causes(300)
    figure = plots.endpoints(ms.fit(competing("exponential", endpoints={"R": ["relapsed"]}), data))
    times, drawn = figure.axes[0].lines[1].get_data()
    assert_allclose(drawn, [1 - ((data.time <= t) & (data.event == 1)).mean() for t in times])
    assert figure.legends[0].texts[-1].get_text().strip() == "Aalen-Johansen (thin)"


@pytest.mark.parametrize("keys", [{}, {"cluster": "own"}])
def test_without_censoring_the_variance_is_binomial(keys):
    data = two_causes(200).assign(time=lambda d: d.time.astype(int), own=range(200))
    cohort = results_of(ms.fit(competing("nelson_aalen", keys), data)).first.cohort
    times = np.array([0.0, 1, 4, 9])
    share = np.array([((data.time <= t) & (data.event == 1)).mean() for t in times])
    curve = EventFree(cohort, (1,))
    assert_allclose(curve.variance(times), share * (1 - share) / 200)
    assert_allclose(curve.effective_size(times[1:]), 200)


def test_the_jackknife_is_that_of_the_states():
    data = two_causes(300).assign(centre=np.arange(300) % 17, w=np.linspace(0.5, 2, 300))
    data.loc[::4, "event"] = 0
    fit = ms.fit(competing("nelson_aalen", {"cluster": "centre", "weights": "w"}), data)
    times = np.array([1.0, 4, 9])
    expected = fit.history.aalen_johansen(times).standard_error.sel(state="relapsed")
    assert_allclose(EventFree(results_of(fit).first.cohort, (1,)).variance(times), expected**2)


def test_each_absorbing_state_is_checked_though_their_sum_is_right():
    data = two_causes(2000)
    data["event"] = np.where((data.time < 3) == (data.index % 10 > 0), 1, 2)
    relapsed, dead = gaps(ms.fit(competing("exponential"), data))
    # By time 3, 45% have had an event. Of those, 90% relapsed, and in the model 46%.
    size = relapsed.removeprefix("the model's probability of 'relapsed' is ").split()[0]
    assert float(size) == pytest.approx(0.45 * (0.9 - 0.46), abs=0.03)
    assert "below Aalen-Johansen" in relapsed
    assert "above Aalen-Johansen" in dead


def clustered(seed, shape):
    rng, centre = np.random.default_rng(seed), np.arange(2000) % 20
    uniform = ndtr(0.7 * rng.normal(size=20)[centre] + 0.51**0.5 * rng.normal(size=2000))
    data = pd.DataFrame({"time": (-np.log(uniform)) ** (1 / shape), "event": 1, "centre": centre})
    return ms.fit(survival_spec("exponential", {"cluster": "centre"}), data)


def test_chance_is_that_of_the_clusters():
    assert sum(bool(gaps(clustered(seed, 1))) for seed in range(20)) <= 1
    assert gaps(clustered(0, 4))


def test_breslows_ties_are_named_as_the_cause():
    rng = np.random.default_rng(0)
    time = np.ceil(rng.exponential(2, 3000))
    data = pd.DataFrame({"time": time.clip(0, 10), "event": time <= 10, "x": rng.normal(size=3000)})
    cox = {"estimator": "cox", "formula": "x"}
    (warning,) = gaps(ms.fit(survival_spec(cox | {"options": {"ties": "breslow"}}), data))
    assert "`ties: breslow`" in warning
    assert not gaps(ms.fit(survival_spec(cox), data))
