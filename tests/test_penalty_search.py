"""Penalty paths and cross-validation go far enough, and one odd term does not spoil the rest."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import msengine as ms
from msengine.numerics import PenaltyPath, RiskSets, lasso_cox_path, total_variation_prox
from msengine_fused_lasso import _covariates
from support import survival_spec

MOVE = "alive -> dead"


def fit(data, estimator, formula, keys=None, **options):
    transition = {"estimator": estimator, "formula": formula, "options": options}
    return ms.fit(survival_spec(transition, keys), data)


def cohort(size, seed, **effects):
    """Binary covariates with these log hazard ratios."""
    rng = np.random.default_rng(seed)
    x = pd.DataFrame(rng.integers(0, 2, (size, len(effects))), columns=list(effects))
    time = rng.exponential(size=size) / np.exp((x - 0.5) @ np.array(list(effects.values())))
    end = rng.uniform(0, 2, size)
    return x.assign(time=np.minimum(time, end), event=time <= end)


def with_rare(data, carriers):
    """A level that only some of the censored have."""
    return data.assign(rare=1 * data.index.isin(data.index[~data["event"]][:carriers]))


def warnings_of(model):
    return [note.text for note in model.notes if note.warning]


@dataclass
class Distance:
    """Half the squared distance from a point, and infinite for first coefficients in `void`."""

    point: np.ndarray
    size: float = 1.0
    void: tuple = (0, 0)

    def evaluate(self, beta, derivative=True):
        value = ((beta - self.point) ** 2).sum() / 2
        return np.inf if self.void[0] < beta[0, 0] < self.void[1] else value, beta - self.point

    def hessian(self, beta, terms):
        return np.tile(np.eye(terms.size), (beta.shape[1], 1, 1))


@pytest.mark.parametrize(
    ("first", "refit", "void"),
    [(20, True, (0, 0)), (2000, True, (0, 0)), (2000, False, (0, 0)), (20, False, (1, 18))],
    ids=["plateau", "beyond the usual end", "still falling", "infinite scores"],
)
def test_a_small_effect_is_reached_after_a_huge_one(first, refit, void):
    point, path = np.array([[first], [1.0]]), PenaltyPath(np.ones((2, 1)), refit)
    strengths, scores = path.cross_validate(
        Distance(point, 2, void), lambda _: Distance(point), np.arange(3)
    )
    found = path.fit(Distance(point), strengths[np.argmin(scores)])[1]
    assert_allclose(found.beta, point, atol=1e-6 if refit else 0.2)


@pytest.mark.parametrize("estimator", ["tv_cox", "tv_aalen"])
def test_an_effect_is_found_after_the_baselines_own_change(estimator):
    data = cohort(3000, 1, x=0.5)
    data["time"] = np.where(data["time"] < 0.4, data["time"], 0.4 + 30 * (data["time"] - 0.4))
    details = fit(data, estimator, "x", intervals=[0.4], method="paper")[MOVE].details
    assert details["coefficient"][0, 0] > 0.35


def test_the_first_score_is_that_of_the_simplest_fit():
    """Each fold has the term in at the strength at which the whole data have not."""
    whole, part = Distance(np.array([[1.0]]), 2), Distance(np.array([[1.1]]))
    _, scores = PenaltyPath(np.ones((1, 1)), True).cross_validate(
        whole, lambda _: part, np.arange(2)
    )
    assert scores[0] == pytest.approx(2 * (1 / 2 - 1.1**2 / 4))
    assert np.argmin(scores) > 0


@pytest.mark.parametrize("carriers", [1, 8])
@pytest.mark.parametrize("estimator", ["tv_cox", "tv_aalen", "fused_lasso"])
def test_a_rare_level_without_events_leaves_the_other_effects(estimator, carriers):
    data = with_rare(cohort(1500, 2, a=1.0, b=-0.5), carriers)
    options = (
        {"covariate_penalty": "cv", "folds": 3}
        if estimator == "fused_lasso"
        else {"intervals": 4, "penalty": "cv"}
    )
    found, plain = (fit(data, estimator, f, **options) for f in ("a + b + rare", "a + b"))
    people = pd.DataFrame({"a": [0, 1, 0], "b": [0, 0, 1], "rare": 0})
    assert_allclose(found.survival([0.7], people), plain.survival([0.7], people), atol=0.025)
    assert not warnings_of(found)


def test_a_level_without_events_keeps_its_penalty_in_the_refit():
    data = with_rare(cohort(600, 3, a=1.0), 60)
    model = fit(data, "tv_cox", "a + rare", intervals=1, penalty=0.5)
    details = model[MOVE].details
    # At the optimum, the events expected of the carriers balance the penalty.
    carriers = data.query("rare == 1")
    expected = np.diag(model.cumulative_hazard(carriers["time"], carriers).squeeze()).sum()
    weight = 0.5 * details["penalty_weights"][2, 0].item() * 600 * data["rare"].std(ddof=0)
    assert expected == pytest.approx(weight, rel=1e-5)
    assert "a level of 'rare' has no events" in str(model.notes)


@pytest.mark.parametrize(
    ("estimator", "options"),
    [("event_specific_cox", {}), ("tv_cox", {"unpenalised": "rare", "method": "paper"})],
)
def test_a_rare_levels_unpenalised_effect_is_called_infinite(estimator, options):
    model = fit(with_rare(cohort(1500, 4, a=1.0), 3), estimator, "a + rare", **options)
    assert any("'rare' is all but infinite" in text for text in warnings_of(model))


def test_a_level_with_one_event_does_not_hide_effects_that_change():
    rng = np.random.default_rng(5)
    x = rng.integers(0, 2, 600)
    first, second = rng.exponential(size=(2, 600)) / np.exp(np.outer([0.2, 0.8], x))
    rows = {"id": np.tile(np.arange(600), 2), "x": np.tile(x, 2), "start": np.r_[0 * x, first]}
    data = pd.DataFrame(rows).assign(stop=np.r_[first, first + second], event=1, rare=0)
    data.loc[:1, "rare"] = 1
    data.loc[1, "event"] = 0
    keys = {"layout": "recurrent", "max_events": 2} | {
        k: k for k in ("id", "start", "stop", "event")
    }

    def change(formula):
        transition = {"estimator": "event_specific_cox", "formula": formula}
        model = ms.fit({"data": keys, "transitions": {"recurrences": transition}}, data.drop(601))
        return np.diff(model["0 -> 1"].details["coefficient"][0]).item()

    assert change("x") > 0.4
    assert change("x + rare") == pytest.approx(change("x"), abs=0.05)


@pytest.mark.parametrize(
    ("estimator", "options"),
    [
        ("tv_cox", {"penalty": 1}),
        ("tv_aalen", {"penalty": 1}),
        ("event_specific_cox", {}),
        ("event_specific_aalen", {}),
        ("fused_lasso", {"covariate_penalty": "cv"}),
    ],
)
def test_a_constant_column_has_no_effect(estimator, options):
    table = fit(cohort(300, 6, a=1.0).assign(c=3.3), estimator, "a + c", **options).coefficients()
    assert table["estimate"].iloc[0] > 0.4
    assert not table.query("term == 'c'")["estimate"].any()


def test_one_cluster_with_events_cannot_be_cross_validated():
    data = cohort(100, 7, a=1.0)
    model = fit(
        data.assign(site=1 * data["event"]), "tv_cox", "a", {"cluster": "site"}, method="paper"
    )
    assert any("clusters with events" in text for text in warnings_of(model))


def test_one_folds_outlier_does_not_end_the_covariate_lasso(monkeypatch):
    data = cohort(2000, 8, a=1.0, b=0.6, c=0.6, d=0.6)
    data.loc[data.query("not event")["time"].idxmax(), "a"] = 9

    def penalty():
        model = fit(data, "fused_lasso", "a + b + c + d", covariate_penalty="cv", draws=10, folds=4)
        return model[MOVE].details["covariate_penalty"].item()

    found = penalty()
    monkeypatch.setattr(_covariates, "_HOPELESS", np.inf)
    assert found == penalty()


ROWS = RiskSets(np.zeros(4), np.arange(1.0, 5), np.ones(4, dtype=bool))


class SmallHessian(Distance):
    def hessian(self, beta, terms):
        return np.ones((1, 1, 1))


class ShortGradient(Distance):
    def evaluate(self, beta, derivative=True):
        return 0.0, np.ones((1, 1))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: total_variation_prox(np.ones(5), np.ones(3)), "one number or 4"),
        (lambda: total_variation_prox(np.ones((2, 2)), 1.0), "one dimension"),
        (lambda: lasso_cox_path(ROWS, np.ones((3, 2)), np.ones(4), [0.1]), "4 rows"),
        (lambda: lasso_cox_path(ROWS, np.ones((4, 2)), np.ones(9), [0.1]), "4 rows"),
        (lambda: PenaltyPath(np.ones(3)).fit(Distance(np.ones(3)), 0.1), "terms, steps"),
        (lambda: PenaltyPath(np.ones((2, 3))).fit(SmallHessian(np.ones((2, 3))), 0.1), "hessian"),
        (lambda: PenaltyPath(np.ones((2, 3))).fit(ShortGradient(np.ones((2, 3))), 0.1), "gradient"),
    ],
)
def test_kernels_check_lengths(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_rare_level_is_left_out_rather_than_all_effects_shrunk():
    data = with_rare(cohort(40, 9, a=1.0, b=0.5), 1)
    found = fit(data, "fused_lasso", "a + b + rare").coefficients().set_index("term")
    cox = fit(data, "cox", "a + b").coefficients()
    assert_allclose(found["estimate"][["a", "b"]], cox["estimate"], atol=1e-8)
