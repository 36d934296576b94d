import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.special import erf

import msengine as ms
from support import (
    REFERENCE,
    endpoints_spec,
    from_r,
    illness_death,
    intervals_spec,
    outcomes,
    stays,
    survival_spec,
    typed,
)


def test_closed_forms_under_constant_hazards():
    fit = ms.fit(typed(0.5, 0.3, 0.6))
    generator = np.array([[-0.8, 0.5, 0.3], [0, -0.6, 0.6], [0, 0, 0]])
    matrix = fit.transition_matrix([3], start=1)
    assert matrix.dims == ("time", "from_state", "state")
    assert_allclose(matrix[0], expm(2 * generator), atol=1e-13)
    assert_allclose(fit.restricted_mean([500])[0], [1 / 0.8, 1 / 0.8 + 0.5 / 0.8 / 0.6])
    assert_allclose(fit.time_in_state([2, 500]).sum("state"), [2, 500])
    assert_allclose(fit.cumulative_incidence([2])[0, :2], [1, 0.5 / 0.8 * (1 - np.exp(-1.6))])
    assert_allclose(
        fit.quantile([0.01, 0.5, 0.999])[:, 0], -np.log([0.99, 0.5, 0.001]) / 0.8, rtol=1e-8
    )


def test_the_restricted_mean_of_a_smooth_hazard():
    fit = ms.fit(typed({"rate": 1, "shape": 2}, 0, 1))
    assert fit.restricted_mean([1.5])[0, 0] == pytest.approx(
        np.sqrt(np.pi) / 2 * erf(1.5), abs=1e-8
    )


def test_a_quantile_of_steps_is_an_event_time_or_between_two_or_not_reached():
    fit = ms.fit(survival_spec(), pd.DataFrame({"time": [1.1, 2.3, 3.7, 9], "event": [1, 1, 1, 0]}))
    assert fit.quantile([0.1, 0.5, 0.6, 0.9]).values.ravel().tolist() == [1.1, 3.0, 3.7, np.inf]


def test_quantiles_for_many_profiles():
    fit = ms.fit(
        endpoints_spec({"estimator": "weibull", "formula": "x"}), illness_death(200, 1, effect=1)
    )
    profiles = pd.DataFrame({"x": np.linspace(-4, 4, 11)})
    medians = fit.quantile(0.5, profiles).sel(endpoint="OS").values.ravel()
    assert_allclose(np.diag(fit.survival(medians, profiles).sel(endpoint="OS")), 0.5, atol=1e-7)


def test_each_initial_state_is_averaged_over_its_own_subjects():
    rows = [
        (1, 0, 1, "a", "c"),
        (2, 0, 2, "a", "c"),
        (3, 0, 3, "a", "c"),
        (4, 0, 2, "b", "c"),
        (5, 0, 1, "b", "c"),
    ]
    data = stays(*rows).assign(x=[1, 0, 2, 5, 6])
    fit = ms.fit(
        intervals_spec(
            {"a -> c": {"estimator": "exponential", "formula": "x"}, "b -> c": "exponential"}
        ),
        data,
    )
    own = [
        fit.occupation([1], {"x": row["x"]}, from_state=row["from"]) for _, row in data.iterrows()
    ]
    assert_allclose(fit.occupation([1]), np.mean(own, axis=0))


def test_contrasts_between_groups_and_between_treatments():
    data = illness_death(300, 2, effect=0.5)
    grouped = ms.fit(endpoints_spec("exponential", by="arm"), data)
    means = grouped.restricted_mean([3])
    assert_allclose(grouped.contrast("restricted_mean", [3])["estimate"][0], means[1] - means[0])
    reversed_ratio = grouped.contrast("restricted_mean", [3], between=["B", "A"], ratio=True)
    assert_allclose(reversed_ratio["estimate"].sel(group="A"), means[0] / means[1])

    adjusted = ms.fit(endpoints_spec({"estimator": "cox", "formula": "arm + x"}), data)
    a, b = (adjusted.survival([2], data.assign(arm=arm)).mean("profile") for arm in "AB")
    assert_allclose(
        adjusted.contrast("survival", [2], between={"arm": ["A", "B"]})["estimate"][0], b - a
    )


def test_the_markov_test_against_r():
    cox = {"estimator": "cox", "formula": "x"}
    fit = ms.fit(
        intervals_spec(dict.fromkeys(["a -> b", "b -> a", "a -> c", "b -> c"], cox)),
        REFERENCE / "paths.csv",
    )
    table = fit.markov_test().set_index("transition")
    assert table.loc["b -> c", "p_value"] == pytest.approx(
        from_r("multistate")["markov_p_value"], rel=1e-6
    )
    assert table.loc["all", "df"] == 4


def test_the_markov_test_tells_the_clocks_apart():
    data = illness_death(1500, 3)
    waits = np.random.default_rng(4).weibull(3, 1500)
    data["os"] = np.where(data["os"] > data["pfs"], data["pfs"] + waits, data["os"])
    data["died"] |= data["os"] > data["pfs"]
    forward, reset = (
        ms.fit(endpoints_spec({"estimator": "weibull", "clock": c}), data)
        for c in ("forward", "reset")
    )
    assert forward.markov_test()["p_value"].item() < 1e-10
    assert reset.markov_test()["p_value"].item() > 0.001


def test_distances_are_zero_for_the_nonparametric_fit_and_large_for_a_wrong_one():
    data = illness_death(2000, 5)
    exact = ms.fit(endpoints_spec(), data).distances().set_index(["kind", "name"])["distance"]
    assert exact.drop(("endpoint", "OS")).max() < 1e-12
    wrong = ms.fit(
        endpoints_spec([{"hazard": 1.3}, {"hazard": 0.3}, "exponential"]), data
    ).distances()
    row = wrong.set_index("name").loc["PFS"]
    assert (row["distance"], row["model_is"]) == (pytest.approx(0.25, abs=0.04), "below")
    adjusted = ms.fit(
        endpoints_spec({"estimator": "cox", "formula": "x"}), illness_death(500, 6, effect=1)
    )
    assert adjusted.distances()["distance"].max() < 0.1


def test_kaplan_meier_uses_deaths_that_the_model_cannot():
    fit = ms.fit(endpoints_spec(), outcomes((1, 0, 2, 1), (3, 1, 4, 1), (5, 0, 5, 0), (5, 0, 5, 0)))
    found = fit.kaplan_meier([0, 2, 4]).sel(endpoint="OS")
    assert_allclose(found["estimate"], [1, 0.75, 0.5])
    assert_allclose(found["standard_error"], [0, np.sqrt(0.75 * 0.25 / 4), 0.25])
    assert found["at_risk"].values.tolist() == [4, 4, 3]


def test_a_median_beyond_follow_up_is_extrapolated_with_a_warning():
    data = illness_death(300, 1)
    data = data.assign(
        pfs_event=data["pfs_event"] & (data["pfs"] < 1), died=data["died"] & (data["os"] < 1)
    )
    data[["pfs", "os"]] = data[["pfs", "os"]].clip(upper=1)
    fit = ms.fit(endpoints_spec(["weibull", "nelson_aalen", "weibull"]), data)
    with pytest.warns(ms.MsengineWarning, match="follow-up ends at 1"):
        median = fit.quantile().sel(endpoint="OS").item()
    assert fit.survival([median]).sel(endpoint="OS").item() == pytest.approx(0.5, abs=1e-5)


def test_a_median_from_sampled_paths():
    hazards = {"a -> b": 0.2, "b -> a": 0.3, "a -> c": 0.1, "b -> c": 0.1}
    moves = {name: {"hazard": rate, "clock": "reset"} for name, rate in hazards.items()}
    fit = ms.fit({"states": ["a", "b", "c"], "transitions": moves})
    assert fit.quantile().item() == pytest.approx(10 * np.log(2), abs=0.09)  # four standard errors


def test_start_is_one_time():
    with pytest.raises(ms.MsengineError, match="start takes one time"):
        ms.fit(typed(1, 1, 1)).survival([3], start=[1, 2])


def test_a_contrast_sets_the_treatment_itself():
    data = illness_death(200, 1, effect=0.5)
    fit = ms.fit(
        endpoints_spec({"estimator": "weibull", "formula": "x + arm"}, intervals=False), data
    )
    arms = {"between": {"arm": ["A", "B"]}}
    a, b = (fit.survival([2], {"x": 1, "arm": arm}) for arm in "AB")
    assert_allclose(fit.contrast("survival", [2], {"x": 1}, **arms)["estimate"][0], b - a)
    own = fit.contrast(lambda fit, **given: fit.survival([2], **given), **arms)
    given = fit.contrast("survival", [2], population=data[["x"]], **arms)
    assert_allclose(own["estimate"], given["estimate"])
    with pytest.raises(ms.MsengineError, match="pass on the keyword `changes`"):
        fit.contrast(lambda fit: fit.survival([2]), **arms)
