"""Named cuts, analyses within strata and arms, and alpha passed along a graph."""

from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import CensoredData, logrank, norm

import msengine as ms
from support import MOVES, ROOT, assert_share, trial_spec

STRATA = {"positive": 0.4, "negative": {"share": 0.6, "hazard_ratio": 1.5}}


def protocol(**keys):
    cuts = {
        "final": {"events": {"OS positive": 100}, "after": {"interim": 0.9}, "max_time": 3.6},
        "interim": {"events": {"PFS": 290, "OS": 192}, "min_follow_up": 0.75},
    }
    analyses = {
        "PFS": {"cuts": "interim", "alpha": 0.005, "passes_to": {"OS positive": 1}},
        "OS positive": {
            "endpoint": "OS",
            "strata": "positive",
            "cuts": ["interim", "final"],
            "alpha": 0.02,
            "passes_to": {"OS": 1},
        },
        "OS": {"cuts": ["interim", "final"], "alpha": 0},
    }
    return trial_spec(strata=STRATA, cuts=cuts, analyses=analyses, multiplicity="graph") | keys


def scipy_z(patients, endpoint, treated="treated"):
    control, other = (
        CensoredData.right_censored(own[endpoint], own[f"{endpoint}_event"] == 0)
        for own in (patients[patients["arm"] == arm] for arm in ("control", treated))
    )
    return logrank(control, other).statistic


def test_a_cut_waits_for_its_latest_condition():
    result, binding = ms.simulate(protocol(), 40), set()
    for replicate in range(40):
        patients = result.trial(replicate, time=3.6)

        def date(count, name, own=patients):
            dates = np.sort((own["entry"] + own[name])[own[f"{name}_event"] == 1])
            return dates[count - 1] if count <= dates.size else np.inf

        first = [date(290, "PFS"), date(192, "OS"), patients["entry"].max() + 0.75]
        second = [date(100, "OS", patients[patients["stratum"] == "positive"]), max(first) + 0.9]
        times = result.replicates["time"].sel(endpoint="OS")[replicate]
        assert_allclose(times, [max(first), min(max(second), 3.6)])
        binding |= {np.argmax(first), 3 + np.argmax(second), 5 * (max(second) > 3.6)}
    assert binding == set(range(6))


@pytest.mark.parametrize("scans", [None, {"every": 0.25, "window": 0.1, "missed": 0.1}])
def test_an_analysis_sees_only_its_strata_and_arms(scans):
    own = {"endpoint": "PFS", "strata": "negative", "arms": "high", "events": [60, 150]}
    spec = trial_spec(strata=STRATA, scans=scans, endpoint_dropout={"PFS": {"rate": 0.2}})
    spec["arms"]["high"] = {"like": "control", "hazard_ratio": 0.5}
    result = ms.simulate(spec | {"analyses": {"some": own}}, 5)
    found = result.replicates.isel(replicate=4, endpoint=0)
    for look, count in enumerate(own["events"]):
        patients = result.trial(4, time=found["time"][look].item())
        patients = patients.query("stratum == 'negative' and arm != 'treated'")
        assert (patients["PFS_event"].sum(), len(patients)) == (count, found["patients"][look])
        assert found["z"].sel(arm="high")[look] == pytest.approx(scipy_z(patients, "PFS", "high"))
    assert np.isnan(result.power.sel(arm="treated")).all()
    assert result.power_all == result.power.sel(arm="high")
    assert_allclose(result.average_hazard_ratio[:, 0], [np.nan, 0.5], atol=1e-3)
    assert not [note for note in result.notes if note.warning]


def test_dropout_for_one_endpoint_leaves_the_other():
    analyses = {"PFS": {"times": 60}, "OS": {"times": 60}}
    spec = trial_spec(1, analyses=analyses, endpoint_dropout={"PFS": {"rate": 0.2}})
    events = ms.simulate(spec, 50).looks["events"][:, 0]
    assert_share(events / 400, [0.8, 1], 50 * 400)


def closed_test(p, alphas, weights):
    """By every intersection. Alpha reaches its members as a Markov chain is absorbed in them."""
    count, rejected = len(alphas), np.ones(p.shape, dtype=bool)
    for size in range(1, count + 1):
        for kept in map(list, combinations(range(count), size)):
            gone = [at for at in range(count) if at not in kept]
            through = np.linalg.solve(
                np.eye(len(gone)) - weights[np.ix_(gone, gone)], weights[np.ix_(gone, kept)]
            )
            levels = alphas[kept] + alphas[gone] @ through
            rejected[:, kept] &= (p[:, kept] <= levels).any(axis=1, keepdims=True)
    return rejected


@pytest.mark.parametrize("seed", range(4))
def test_a_graph_across_arms_equals_its_closed_test(seed):
    rng = np.random.default_rng(seed)
    names = [(endpoint, arm) for endpoint in ("PFS", "OS") for arm in ("treated", "high")]
    alphas, weights = 0.025 * rng.dirichlet(np.ones(4)), rng.dirichlet(np.ones(4), 4)
    np.fill_diagonal(weights, 0)
    analyses = {
        f"{endpoint} {arm}": {
            "endpoint": endpoint,
            "arms": arm,
            "times": rng.uniform(2, 4),
            "alpha": alphas[i],
            "passes_to": {" ".join(to): weights[i, j] for j, to in enumerate(names) if j != i},
        }
        for i, (endpoint, arm) in enumerate(names)
    }
    spec = trial_spec(0.75, 150, analyses=analyses, multiplicity="graph")
    spec["arms"]["high"] = {"like": "control", "hazard_ratio": 0.7}
    found = ms.simulate(spec, 500).replicates
    expected = closed_test(norm.sf(found["z"].max("arm")[..., 0]), alphas, weights)
    assert 0.2 < expected.mean() < 0.8
    assert_allclose(found["rejected_at"].max("arm"), expected)


def test_a_hierarchy_runs_across_arms():
    analyses = {arm: {"endpoint": "PFS", "arms": arm, "times": 2} for arm in ("high", "treated")}
    spec = trial_spec(analyses=analyses, multiplicity="hierarchy")
    spec["arms"]["high"] = {"like": "control", "hazard_ratio": 0.75}
    found = ms.simulate(spec, 200).replicates.max("arm")
    assert_allclose(
        found["rejected_at"], np.cumprod(found["z"][..., 0].values >= norm.isf(0.025), axis=1)
    )


def fewer_arms_later(**keys):
    look = {"times": 2, "alpha": 0.1}
    spec = trial_spec(1, analyses={"PFS": look, "OS": look | {"arms": "high"}}, **keys)
    spec["arms"]["high"] = {"like": "control", "hazard_ratio": {"stable -> progressed": 0.3}}
    return spec


def test_a_hierarchy_with_bonferroni_waits_for_the_arms_that_are_left_out():
    spec = fewer_arms_later(multiplicity="hierarchy", comparisons="bonferroni")
    found = ms.simulate(spec, 400).replicates
    pfs, os = (found["z"].sel(endpoint=name, look=1) for name in ("PFS", "OS"))
    expected = (pfs >= norm.isf(0.05)).all("arm") & (os.sel(arm="high") >= norm.isf(0.1))
    assert expected.any()
    assert_allclose(found["rejected_at"].sel(endpoint="OS", arm="high"), expected)


def test_no_arm_gathers_the_unadjusted_alpha_of_another():
    spec = fewer_arms_later(multiplicity="pass_on", comparisons="unadjusted")
    with pytest.raises(ms.SpecError, match=r"PFS.alpha': .*'treated' can be passed on to 'high'"):
        ms.simulate(spec, 1)
    assert ms.analytic(spec | {"comparisons": "bonferroni"}).boundaries["alpha"].max() == 0.2


def test_passed_alpha_raises_the_bounds_of_every_look():
    cuts = {"interim": {"events": {"OS": 120}}, "final": {"events": {"OS": 240}}}
    analyses = {
        "PFS": {"cuts": "final", "alpha": 0.02, "passes_to": {"OS": 1}},
        "OS": {"cuts": ["interim", "final"], "alpha": 0.005, "spending": "pocock"},
    }
    ratios = {MOVES[0]: 0.7, MOVES[2]: 0.7}
    result = ms.simulate(
        trial_spec(ratios, cuts=cuts, analyses=analyses, multiplicity="graph"), 1000
    )
    table, z = result.boundaries.sel(endpoint="OS"), result.replicates["z"].values
    assert table["alpha"].values.tolist() == [0.005, 0.025]
    low, high = ((z[:, 1] >= bounds).any(axis=1) for bounds in table["critical_z"].values)
    assert_allclose(table["cumulative_power"][:, -1], [low.mean(), high.mean()])
    expected = np.where(z[:, 0, 0] >= norm.isf(0.02), high, low)
    assert_allclose(result.replicates["rejected_at"][:, 1] > 0, expected)
    assert (z[:, 1, 1] < table["critical_z"].values[1, 1])[expected & ~low].any()


def test_the_plan_does_not_depend_on_the_seed():
    one, other = (ms.simulate(protocol(), 30, seed=seed).looks for seed in (1, 2))
    planned = [(own["events"].round() / own["spending_time"]).sel(look=1) for own in (one, other)]
    assert_allclose(planned[0][1:], planned[1][1:])
    assert planned[0].sel(endpoint="OS positive") == pytest.approx(100)


def test_an_interim_look_that_spends_everything_is_a_warning():
    spec = trial_spec(analyses={"PFS": {"times": [3, 4], "planned_events": 300}})
    assert "alpha_spent_early" in [
        note.rule for note in ms.simulate(spec, 50).notes if note.warning
    ]


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        ("analyses.PFS.passes_to", {"OS": 0.6, "OS positive": 0.6}, r"PFS.passes_to: .*sum to 1.2"),
        ("analyses.PFS.passes_to", {"PFS": 1}, r"passes_to.PFS: must be another analysis"),
        ("analyses.PFS.cuts", "intrim", r"PFS.cuts: there is no cut 'intrim'.*interim"),
        ("analyses.OS.cuts", ["final", "interim"], r"OS.cuts: 'final' waits for 'interim'"),
        ("analyses.OS.events", 100, r"analyses.OS: say when, in one way"),
        ("analyses.OS.max_time", 3, r"OS.max_time: .*Move it to the cut"),
        ("analyses.OS.strata", "postive", r"OS.strata: 'postive' is no stratum.*positive"),
        ("analyses.OS.arms", "control", r"OS.arms: 'control' is no arm to compare"),
        ("analyses.OS positive.planned_events", 161, r"planned_events: is more than .* 160"),
        ("analyses.OS.futility", False, r"OS.futility.z: .*not true or false"),
        ("analyses.OS.futility_only", True, r"OS.futility_only: .*not true or false"),
        ("analyses.OS.margin", 0.8, r"OS.margin: .*above 1"),
        ("analyses.OS.test", ["logrank"], r"OS.tests: give one for each of the 2 looks"),
        ("analyses.OS.test", ["logrank", "proportion"], r"OS.tests: `proportion` takes an event"),
        ("analyses.OS.futility_only", 2, r"OS.futility_only: must be among the 1 interim look"),
        ("analyses.OS.futility_only", 1, r"OS.futility_only: needs `futility`"),
        ("analyses.PFS.futility", {"beta": 0.1}, r"PFS.futility: needs an interim look"),
        ("analyses.OS positive.spending", [0.01, 0.025], r"cumulative: must end with .* 0.02"),
        ("analyses.OS positive.passes_to", {}, r"OS.alpha: is 0.*`passes_to`"),
        ("cuts.interim.after", {"final": 1}, r"after: '(final|interim).* wait for each other"),
        ("cuts.interim.after", {"first": 1}, r"interim.after.first: there is no cut"),
        (
            "cuts.final.events",
            {"OS positive": 161},
            r"final.events.OS positive: 161 .* 160 patients",
        ),
        ("cuts.final.events", {"OS+": 100}, r"final.events.OS\+: there is no analysis"),
        ("cuts.spare", {"time": 1}, r"cuts.spare: no analysis looks at this cut"),
        ("multiplicity", "split", r"PFS.passes_to: needs `multiplicity: graph`"),
        ("endpoint_dropout", {"PSF": {"rate": 1}}, r"endpoint_dropout.PSF: there is no endpoint"),
    ],
)
def test_errors_name_the_key(path, value, message):
    spec = section = protocol()
    *above, key = path.split(".")
    for name in above:
        section = section[name]
    section[key] = value
    with pytest.raises(ms.SpecError, match=message.replace(": ", "': ", 1)):
        ms.simulate(spec, 1)


def test_the_six_hypotheses_have_their_published_bounds_and_power():
    # From gMCPLite's article, whose counts of events were not whole numbers.
    z = [[3.0981, 2.6404, 2.3825], [3.0699, 2.6231, 2.3857], [2.8734, 2.7062], [2.8924, 2.7032]]
    result = ms.simulate(ROOT / "specs" / "six_hypotheses.yaml", 4000)
    least = result.boundaries.isel(level=0)
    assert_allclose(least["alpha"], [0.01, 0.01, 0.004, 0.004, 0.0005, 0.0005])
    for found, published in zip(least["critical_z"], z, strict=False):
        assert_allclose(found.dropna("look"), published, atol=0.005)
    assert_allclose(result.looks["futility_z"].sel(endpoint="OS")[:2], [0.9611, 1.7013], atol=0.005)
    power = least["cumulative_power"].max("look")
    assert_share(power, [0.9, 0.86, 0.851, 0.85, 0.8912, 0.953], 4000)
    assert not [note for note in result.notes if note.warning]


def test_a_graph_without_arrows_is_a_warning():
    analyses = {name: {"times": 2, "alpha": 0.01} for name in ("PFS", "OS")}
    with pytest.warns(ms.MsengineWarning, match="passes no alpha on"):
        ms.simulate(trial_spec(analyses=analyses, multiplicity="graph"), 1)
