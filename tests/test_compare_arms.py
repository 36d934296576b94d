"""The trial tests on real data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm
from typer.testing import CliRunner

import msengine as ms
from msengine.cli import app
from msengine.plugin import TrialTest, hookimpl, registered
from support import ROOT, STATES, each, from_r, shared, trial_spec

SPECS = ROOT / "specs"
EXPORTED = {
    "data": {
        "layout": "endpoints",
        "pfs": {"time": "PFS", "event": "PFS_event"},
        "os": {"time": "OS", "event": "OS_event"},
    },
    "states": STATES,
    "transitions": each("exponential"),
    "by": "arm",
}


def survival_spec(**data):
    return {
        "data": {"layout": "survival", "time": "time", "event": "event"} | data,
        "states": ["alive", "dead"],
        "transitions": {"alive -> dead": "exponential"},
        "by": "arm",
    }


def two_arms(size=80, seed=1):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "arm": np.arange(size) % 2,
            "time": rng.exponential(10, size).round(),
            "event": rng.random(size) < 0.8,
            "site": rng.integers(3, size=size),
        }
    )


def test_oak_equals_r():
    known = shared("reference/protocols/observed_data_tests.json")["expected"]
    outcomes = {
        key: {"time": key.upper(), "censored": f"{key.upper()}.CNSR"} for key in ("pfs", "os")
    }
    spec = EXPORTED | {"data": {"layout": "endpoints"} | outcomes, "by": "TRT01P"}

    def compare(**keys):
        return ms.compare_arms(spec, shared("data/oak.csv"), control="Docetaxel", **keys).set_index(
            "endpoint"
        )

    found, combined = compare(horizon=24, milestone=12), compare(test="maxcombo")
    for name in ("OS", "PFS"):
        row, own = found.loc[name], known[name]
        columns = ["events", "z", "hazard_ratio", "lower", "upper", "control_median", "median"]
        expected = [
            own["events"],
            own["logrank_z_survdiff"],
            own["hr_efron"],
            *own["hr_ci"],
            *own["medians"],
        ]
        assert_allclose(row[columns].astype(float), expected, atol=1e-6)
        for column, key in (("rmst_difference", "rmst"), ("milestone_difference", "milestone12")):
            limits = row[[column, f"{column}_upper"]].astype(float)
            assert_allclose(
                limits,
                own[f"{key}_diff"] + own[f"{key}_se"] * np.array([0, norm.isf(0.025)]),
                atol=1e-6,
            )
        assert combined.loc[name, "p_value"] == pytest.approx(own["maxcombo_p"], abs=1e-4)
    # That reference has the noise of mvtnorm's default accuracy. This is its value at 1e-10.
    assert combined.loc["OS", "p_value"] == pytest.approx(8.051627e-05, rel=1e-3)
    for at, (rho, gamma) in enumerate([(0, 0), (0, 1), (1, 0), (1, 1)]):
        z = compare(test={"name": "fleming_harrington", "rho": rho, "gamma": gamma})["z"]
        assert_allclose(z, [known[name]["fh_z_00_01_10_11"][at] for name in z.index], atol=1e-6)
    within = compare(strata="HIST").loc["OS", ["z", "hazard_ratio"]].astype(float)
    assert_allclose(within, list(known["OS_stratified_by_HIST"].values()), atol=1e-6)


def test_colon_equals_r():
    known = from_r("arms")
    found = ms.compare_arms(SPECS / "colon.yaml", control="Obs", strata=["sex", "node4"])
    row = found.set_index(["group", "endpoint"]).loc["Lev+5FU", "OS"]
    assert_allclose(
        row[["z", "hazard_ratio", "lower", "upper"]].astype(float), known["stratified"], atol=1e-6
    )
    assert_allclose(row.filter(like="control_median").astype(float), known["control_median"])
    assert row["median"] == np.inf


def test_delayed_entry_equals_r():
    data = pd.read_csv(SPECS / "data" / "colon.csv").query("rx != 'Lev'")
    data = data.assign(arm=data["rx"], entry=data["age"] * 365, event=data["died"])
    data["time"] = data["entry"] + data["last_seen_days"]
    row = ms.compare_arms(survival_spec(entry="entry"), data, control="Obs").iloc[0]
    assert_allclose(
        row[["hazard_ratio", "lower", "upper"]].astype(float), from_r("arms")["by_age"], atol=1e-6
    )


class Gehan(TrialTest):
    name = "gehan"

    def statistic(self, tables, options):
        (gain, variance), weight = tables.logrank_terms(), tables.at_risk.sum(axis=0)
        return tables.trial_sums(weight * gain) / tables.trial_sums(
            weight**2 * variance
        ) ** 0.5, None

    @hookimpl
    def msengine_trial_tests(self):
        return [self]


@pytest.mark.parametrize(
    "test",
    [
        {"name": "logrank", "stratified": True},
        {"name": "fleming_harrington"},
        {"name": "maxcombo", "stratified": True},
        {"name": "rmst", "time": 1, "stratified": True},
        {"name": "milestone", "time": 1},
        {"name": "proportion", "stratified": True},
        {"name": "gehan"},
    ],
    ids=lambda test: test["name"],
)
def test_an_exported_trial_has_its_simulated_statistics(test):
    analyses = {name: {"times": 2.5, "test": test, "alpha": 0.01} for name in ("PFS", "OS")}
    keys = {"scans": {"every": 0.25}, "dropout": {"rate": 0.2}, "strata": {"a": 0.3, "b": 0.7}}
    spec = trial_spec(analyses=analyses, initial={"stable": 0.9, "progressed": 0.1}, **keys)
    with registered(Gehan()):
        result = ms.simulate(spec, 1)
        strata = ["stratum"] * test.get("stratified", False)
        found = ms.compare_arms(
            EXPORTED, result.trial(), control="control", test=test, strata=strata
        )
    assert_allclose(found["z"], result.replicates["z"].values.ravel(), rtol=1e-9)


def test_a_stratified_difference_is_the_weighted_mean_of_the_strata():
    data = two_arms(300)
    whole = ms.compare_arms(survival_spec(), data, control=0, strata="site", horizon=8).iloc[0]
    parts = pd.concat(
        ms.compare_arms(survival_spec(), own, control=0, horizon=8)
        for _, own in data.groupby("site")
    )
    sizes = pd.crosstab(data["site"], data["arm"]).to_numpy()
    weights = sizes.prod(axis=1) / sizes.sum(axis=1)
    for column in ("rmst_difference", "milestone_difference"):
        assert whole[column] == pytest.approx(np.average(parts[column], weights=weights))
        reach = np.linalg.norm(weights * (parts[f"{column}_upper"] - parts[column])) / weights.sum()
        assert whole[f"{column}_upper"] - whole[column] == pytest.approx(reach)


def test_whole_weights_are_copies():
    data = two_arms().assign(n=lambda own: 1 + own["site"])
    copies = data.loc[data.index.repeat(data["n"])]
    pd.testing.assert_frame_equal(
        ms.compare_arms(survival_spec(weights="n"), data, control=0),
        ms.compare_arms(survival_spec(), copies, control=0),
    )


def test_where_states_compete_the_ratio_is_cause_specific():
    data = two_arms().assign(cause=lambda own: own["event"] * (1 + (own["site"] == 0)))
    spec = survival_spec(event="cause") | {
        "states": ["alive", "dead", "other"],
        "endpoints": {"OS": "dead"},
    }
    spec["transitions"]["alive -> other"] = "exponential"
    with pytest.warns(ms.MsengineWarning, match="cause-specific"):
        found = ms.compare_arms(spec, data, control=0)
    expected = ms.compare_arms(survival_spec(), data.assign(event=data["cause"] == 1), control=0)
    assert_allclose(found[["z", "hazard_ratio"]], expected[["z", "hazard_ratio"]])
    assert found["median"].isna().all()


@pytest.mark.parametrize(
    ("spec", "keys", "message"),
    [
        (survival_spec() | {"by": None}, {}, "'by': is required"),
        (
            survival_spec() | {"transitions": {"alive -> dead, dead -> alive": "exponential"}},
            {},
            "'endpoints': is required",
        ),
        (survival_spec(cluster="site"), {}, "'data.cluster': the trial tests need independent"),
        (survival_spec(weights="w"), {}, "'data.weights': the trial tests take only counts"),
        (survival_spec(), {"control": "zero"}, "no group 'zero'"),
        (survival_spec(), {"strata": "sight"}, "the strata: .*sight.*site"),
        (survival_spec(), {"test": "logrnk"}, "logrank"),
        (survival_spec(), {"test": "rmst"}, "test.time"),
        (survival_spec(), {"test": {"name": "logrank", "stratified": True}}, "Name the columns"),
        (survival_spec(), {"horizon": -1}, "horizon must be a time above 0"),
    ],
)
def test_errors(spec, keys, message):
    with pytest.raises(ms.MsengineError, match=message):
        ms.compare_arms(spec, two_arms().assign(w=0.5), **{"control": 0} | keys)


def test_a_fit_with_groups_shows_the_comparison(tmp_path):
    two_arms().assign(arm=lambda own: own["arm"].map({0: "Placebo", 1: "A"})).to_csv(
        tmp_path / "d.csv"
    )
    spec = survival_spec(path="d.csv")
    (tmp_path / "spec.yaml").write_text(str(spec))
    result = CliRunner().invoke(
        app, ["fit", str(tmp_path / "spec.yaml"), "--out", str(tmp_path / "out")]
    )
    expected = ms.compare_arms(tmp_path / "spec.yaml", control="Placebo")
    assert_allclose(pd.read_csv(tmp_path / "out" / "arms.csv")["lower"], expected["lower"])
    for text in (result.output, (tmp_path / "out" / "report.html").read_text()):
        assert "Against Placebo" in text
        assert f"{expected['hazard_ratio'].item():.3g} (" in text
    with pytest.raises(ms.SpecError, match="'control': no subject is in this group"):
        ms.fit(spec | {"control": "B"}, tmp_path / "d.csv")


@pytest.mark.parametrize(
    "keys", [{"unknown_state": "carry_forward"}, {"rounded": {"to": 1, "direction": "down"}}]
)
def test_how_a_fit_reads_the_record_changes_no_test(keys):
    data = two_arms().rename(columns={"time": "PFS", "event": "PFS_event"})
    data = data.assign(OS=data["PFS"] + 5, OS_event=1)
    spec = EXPORTED | {"data": EXPORTED["data"] | keys}
    expected = ms.compare_arms(survival_spec(), two_arms(), control=0)
    found = ms.compare_arms(spec, data, control=0)
    assert_allclose(
        found.loc[0, "patients":].astype(float), expected.loc[0, "patients":].astype(float)
    )


def test_the_default_horizon_suits_every_stratum():
    data = two_arms()
    data.loc[data["site"] == 2, "event"] &= data["time"] < 4
    data.loc[data["site"] == 2, "time"] = data["time"].clip(upper=4)
    found = ms.compare_arms(survival_spec(), data, control=0, strata="site").iloc[0]
    assert found["horizon"] == 4
    assert found[["rmst_difference", "milestone_difference"]].notna().all()


def test_a_censoring_at_the_cutoff_ties_with_the_other_arms_event():
    rng = np.random.default_rng(1)
    data = two_arms(300).assign(time=rng.integers(1, 400, 300), entry=rng.integers(200, size=300))
    expected = ms.compare_arms(survival_spec(enrolled="entry", cutoff=250), data, control=0)
    data[["time", "entry"]] /= 30.4375
    spec = survival_spec(enrolled="entry", cutoff=250 / 30.4375)
    assert ms.compare_arms(spec, data, control=0)["z"][0] == pytest.approx(expected["z"][0], 1e-10)


def test_an_endpoint_cut_short_by_another_states_censoring_warns():
    data = two_arms().assign(scan=1, never=0, last=99)
    columns = {
        "responded": {"time": "scan", "event": "never"},
        "progressed": {"time": "time", "event": "never"},
        "dead": {"time": "last", "event": "never"},
    }
    spec = {
        "data": {"layout": "wide", "columns": columns},
        "states": ["stable", *columns],
        "transitions": {"stable -> responded, stable -> progressed, progressed -> dead": "cox"},
        "endpoints": {"PFS": ["progressed", "dead"]},
        "by": "arm",
    }
    spec["transitions"]["responded -> progressed"] = "cox"
    with pytest.warns(ms.MsengineWarning) as caught:
        ms.compare_arms(spec, data, control=0, strata=None)
    assert any("unused" in str(each.message) for each in caught)
