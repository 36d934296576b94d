"""Cross-validation against R's survival, scikit-survival and a simulated truth."""

import warnings

import numpy as np
import pandas as pd
import pytest
import yaml
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import msengine as ms
from msengine.cli import app
from msengine.history._outcomes import Outcomes, follow
from msengine.model._fitted import results_of
from msengine.numerics._concordance import count_pairs
from support import ROOT, STATES, each, endpoints_spec, example_data, from_r, survival_spec

pytestmark = pytest.mark.filterwarnings("ignore::msengine.MsengineWarning")

PBC = example_data("pbc").dropna().assign(fold=lambda pbc: pbc["id"] % 5)
COLUMNS = {"id": "id", "time": "years", "event": "died"}


def on_pbc(formula, data=None, **keys):
    return survival_spec({"estimator": "cox", "formula": formula} | keys, COLUMNS | (data or {}))


def measure(found, name, outcome="survival", column="estimate"):
    table = found.scores
    return table.loc[(table["name"] == outcome) & (table["measure"] == name), column].to_numpy()


def progression(size, seed, censoring=(0.1, 0.1)):
    """Illness and death, with a rate of censoring in each living state. Returns the truth too."""
    rng = np.random.default_rng(seed)
    x = rng.integers(3, size=size)
    ill, dead = rng.exponential(1 / (0.2 * 2.0**x)), rng.exponential(10, size)
    pfs = np.minimum(ill, dead)
    os = np.where(ill < dead, ill + 2 * rng.weibull(2, size), dead)
    lost = rng.exponential(1 / censoring[0], size)
    lost = np.where(lost < pfs, lost, pfs + rng.exponential(1 / censoring[1], size))
    seen = {"pfs": np.minimum(pfs, lost), "pfs_event": pfs < lost, "os": np.minimum(os, lost)}
    return pd.DataFrame(seen | {"died": os < lost, "x": x, "true_pfs": pfs, "true_os": os})


def test_predictions_and_concordance_are_rs_with_knots_learnt_in_the_fold():
    # With as many clusters as folds, the folds are the clusters.
    found = ms.validate(on_pbc("age + edema + ns(bili, 3)", {"cluster": "fold"}), PBC, times=[2, 5])
    reference = from_r("validation")
    assert found.predictions["id"].values.tolist() == PBC["id"].tolist()
    assert_allclose(1 - found.predictions["survival"][:10, :, 0], reference["first_risks"], 1e-6)
    for name in ("survival", "alive", "dead"):
        assert_allclose(measure(found, "concordance", name), reference["concordance"], 1e-8)
    assert any("only 5 clusters" in note.text for note in found.notes)


def test_the_error_of_concordance_is_rs():
    event = (PBC["died"] == 1) & (PBC["years"] <= 5)
    order = 2 * np.unique(PBC["years"], return_inverse=True)[1] + ~event
    columns = PBC["bili"].round(), order, PBC["fold"], 1.0 * event, np.ones(len(PBC))
    share, influence = count_pairs(*map(np.asarray, columns)).concordance()
    assert_allclose([share, np.linalg.norm(influence)], from_r("validation")["tied"], 1e-8)


def test_the_brier_score_is_scikit_survivals():
    data = PBC.assign(years=PBC["years"] + 1e-4 * (1 - PBC["died"]))
    spec = on_pbc("age + edema + log(bili)", {"cluster": "fold"}, options={"ties": "breslow"})
    found, reference = ms.validate(spec, data, times=[2, 5]), from_r("brier")
    assert_allclose(measure(found, "brier"), reference["brier"], 1e-7)
    # The other folds' share has the whole sample's censoring weights, and their own curve has not.
    assert_allclose(measure(found, "null_brier"), reference["null_brier"], 2e-3)


def test_competing_risks_are_rs():
    colon, reference = example_data("colon"), from_r("validation")
    died = 2 * colon["died"] * (colon["recurrence_days"] == colon["last_seen_days"])
    colon["event"] = np.where(colon["recurred"], 1, died)
    colon["time"] = colon["recurrence_days"] + 0.5 * (colon["event"] == 0)
    moves = {"well -> ill": {"estimator": "cox", "formula": "node4"}, "well -> dead": "cox"}
    spec = survival_spec(states=["well", "ill", "dead"], transitions=moves)
    found = ms.validate(spec, colon, times=[2700])
    observed = [measure(found, "observed", "ill", c)[0] for c in ("estimate", "standard_error")]
    assert_allclose(observed, reference["incidence"], 1e-6)
    spec["data"]["cluster"] = "fold"
    found = ms.validate(spec, colon.assign(fold=colon["id"] % 5), times=[2700])
    assert_allclose(measure(found, "concordance", "ill"), reference["competing"], 1e-8)


def test_scores_are_those_without_censoring_where_it_depends_on_the_state():
    data = progression(6000, 1, censoring=(0.3, 0.02))
    moves = [{"estimator": "exponential", "formula": "x"}, "exponential"]
    spec = endpoints_spec([*moves, {"estimator": "weibull", "clock": "reset"}])
    found = ms.validate(spec, data, times=[2], folds=2)
    chance = found.predictions["occupation"].sel(state="progressed").values[:, 0]
    ill = ((data["true_pfs"] <= 2) & (data["true_os"] > 2)).to_numpy()
    fold = found.predictions["fold"].values
    signs = [
        np.sign(chance[ill & (fold == k), None] - chance[~ill & (fold == k)]).mean() for k in (1, 2)
    ]
    truths = {"brier": np.mean((ill - chance) ** 2), "observed": ill.mean(), "calibration_slope": 1}
    for name, truth in (truths | {"auc": (1 + np.mean(signs)) / 2}).items():
        estimate, error = (
            measure(found, name, "progressed", c)[0] for c in ("estimate", "standard_error")
        )
        assert abs(estimate - truth) < 3 * error < 0.4 * truth
    bins = found.calibration.query("name == 'progressed'")
    assert len(bins) == 3
    assert (abs(bins["observed"] - bins["predicted"]) < 3 * bins["standard_error"]).all()


def test_influence_is_the_derivative_in_a_subjects_weight():
    data = progression(60, 2).round(1).query("pfs > 0")
    cohort = results_of(ms.fit(endpoints_spec(), data)).first.cohort
    followed = follow([cohort], 0.0, cohort.graph.absorbing)
    rng = np.random.default_rng(0)
    weights, values = rng.uniform(1, 2, (2, followed.members.size))

    def mean(weights):
        seen = Outcomes(followed, 3.0, weights, np.arange(weights.size) % 2)
        return seen.mean(values * (seen.state == 1))

    nudged = [mean(weights * (1 + 1e-7 * unit))[0] for unit in np.eye(weights.size)]
    assert_allclose(mean(weights)[1], (np.array(nudged) - mean(weights)[0]) / 1e-7, atol=1e-7)


def test_noise_and_no_covariates_score_as_chance():
    noise = pd.DataFrame(np.random.default_rng(1).normal(size=(len(PBC), 40)), PBC.index)
    noise = noise.add_prefix("z")
    found = ms.validate(on_pbc(list(noise)), PBC.join(noise), times=[5])
    assert measure(found, "scaled_brier", column="upper") < 0
    assert measure(found, "calibration_slope", column="upper") < 0.6
    plain = ms.validate(on_pbc(None), PBC, times=[5])
    assert measure(plain, "concordance") == measure(plain, "auc") == 0.5
    assert np.isnan(measure(plain, "calibration_slope"))
    curve = ms.fit(on_pbc(None), PBC).kaplan_meier([5])
    bins = plain.calibration.query("name == 'alive'")[["observed", "standard_error"]]
    assert_allclose(bins, [[curve["estimate"].item(), curve["standard_error"].item()]])


def test_row_order_workers_and_copies_change_nothing():
    data = PBC.assign(count=1 + PBC["id"] % 2, arm=PBC["id"] % 3 == 0)
    copies = data.loc[data.index.repeat(data["count"])].sample(frac=1, random_state=1)
    spec = on_pbc("age", {"id": None}) | {"by": "arm"}
    written = ms.validate(spec, copies, times=[4], workers=2)
    spec["data"]["weights"] = "count"
    pd.testing.assert_frame_equal(
        ms.validate(spec, data, times=[4], workers=1).scores, written.scores
    )
    assert not ms.validate(spec, data, times=[4], seed=2).scores.equals(written.scores)


def test_sampling_weights_and_clusters():
    data = PBC.assign(weight=0.5 + PBC["edema"], centre=PBC["id"] % 40)
    spec = on_pbc("age", {"weights": "weight", "cluster": "centre"})
    found, curve = ms.validate(spec, data, times=[4]), ms.fit(spec, data).kaplan_meier([4])
    for column in ("estimate", "standard_error"):
        assert_allclose(measure(found, "observed", "alive", column), curve[column].item())
    assert (data.groupby("centre")["id"].size() > 1).all()
    folds = pd.Series(found.predictions["fold"].values)
    assert (folds.groupby(data["centre"].to_numpy()).nunique() == 1).all()
    shuffled = ms.validate(spec, data.sample(frac=1, random_state=1), times=[4])
    pd.testing.assert_frame_equal(shuffled.scores, found.scores)


def test_a_later_start_uses_the_state_and_the_time_in_it():
    data = progression(150, 3)
    moves = each([{"hazard": 0.3}, {"hazard": 0.1}, {"hazard": {"rate": 0.25, "shape": 2}}])
    moves["progressed -> dead"]["clock"] = "reset"
    found = ms.validate(endpoints_spec(transitions=moves), data, times=[2], start=1)
    ill = data.query("pfs <= 1 and os > 1")
    alive = found.predictions["survival"].sel(endpoint="OS").values[:, 0]
    assert_allclose(
        alive[ill.index], np.exp(0.25 * ((1 - ill["pfs"]) ** 2 - (2 - ill["pfs"]) ** 2)), 1e-4
    )
    assert np.isnan(alive[data["os"] <= 1]).all()
    assert measure(found, "brier", "PFS", "subjects") == (data["pfs"] > 1).sum()
    assert measure(found, "brier", "OS", "subjects") == (data["os"] > 1).sum()
    assert found.repeats == (STATES[0], STATES[2])


def test_delayed_entry_needs_a_start():
    data = PBC.assign(years=PBC["age"] + PBC["years"])
    spec = on_pbc("log(bili)", {"entry": "age"})
    with pytest.raises(ms.MsengineError, match="give `start`"):
        ms.validate(spec, data)
    found = ms.validate(spec, data, start=52, times=[55])
    present = data.query("age <= 52 < years")
    curve = ms.fit(on_pbc(None), present).kaplan_meier([55])
    assert_allclose(measure(found, "observed", "alive"), curve["estimate"].item())
    assert measure(found, "brier", column="subjects") == len(present)


def test_later_covariates_are_not_used():
    spec = yaml.safe_load((ROOT / "specs" / "pbcseq_time_varying.yaml").read_text())
    spec["transitions"] = {"alive -> dead": {"estimator": "cox", "formula": "log(bili)"}}
    data = example_data("pbcseq")
    with pytest.warns(ms.MsengineWarning, match="'bili' can change"):
        found = ms.validate(spec, data, start=2, times=[6])
    then = data.query("start <= 2 < stop").set_index("id")["bili"]
    own = found.predictions.sel(time=6, endpoint="survival").dropna("subject")
    own = own.isel(subject=own["fold"] == 1)
    risks = np.log(-np.log(own["survival"].values))
    assert np.corrcoef(risks, np.log(then[own["id"].values]))[0, 1] == pytest.approx(1)


def test_a_level_that_the_fit_never_saw_is_reported():
    data = PBC.assign(site=np.where(PBC["id"] == 1, "rare", np.where(PBC["id"] % 2, "a", "b")))
    with pytest.warns(ms.MsengineWarning, match="in 1 of 5 folds, left out 'site' at the level 'r"):
        ms.validate(on_pbc("site"), data, times=[4])
    with pytest.raises(ms.DataError, match=r"with fold \d held out: .*'rare' was not seen"):
        ms.validate(on_pbc("age", options={"strata": "site"}), data, times=[4])


@pytest.mark.parametrize(
    ("keys", "given", "message"),
    [
        ({}, {"times": [30]}, "nobody is left to stand for them"),
        ({}, {"times": [0]}, "all after the start"),
        ({}, {"start": 99}, "nobody is at risk"),
        ({}, {"folds": 1}, "from 2 to 20"),
        ({"cluster": "died"}, {}, "Lower `folds`"),
        ({"rounded": {"to": 1, "direction": "down"}}, {}, "rounded times do not give"),
    ],
)
def test_refusals(keys, given, message):
    data = PBC.assign(years=np.floor(PBC["years"]) + 1)
    with pytest.raises(ms.MsengineError, match=message):
        ms.validate(on_pbc("age", keys), data, **given)


def test_the_command(tmp_path):
    PBC.to_csv(tmp_path / "pbc.csv", index=False)
    spec = on_pbc("age + log(bili)", {"path": "pbc.csv"})
    (path := tmp_path / "spec.yaml").write_text(yaml.safe_dump(spec))
    result = CliRunner().invoke(app, ["validate", str(path), "--out", str(tmp_path)])
    with warnings.catch_warnings(action="error"):
        found = ms.validate(path)
    assert f"{measure(found, 'brier')[0]:.3f}" in result.output
    assert_allclose(pd.read_csv(tmp_path / "scores.csv")["estimate"], found.scores["estimate"])
    assert found.predictions["row"][0] == 2  # the line of the file
    drawn = ms.plots.calibration(found).axes[0].lines[0].get_ydata()
    assert_allclose(drawn, found.calibration["observed"][: len(drawn)])
