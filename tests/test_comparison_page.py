"""The page and tables that `msengine compare` writes."""

import numpy as np
import pandas as pd
import pytest
import yaml
from typer.testing import CliRunner

from msengine.cli import app
from support import endpoints_spec

RATE = np.log(1.035) / 12


def compare(folder, *flags):
    rng = np.random.default_rng(4)
    pfs = rng.exponential(6, 80)
    os = pfs + rng.exponential(9, 80) * (rng.random(80) < 0.8)
    outcomes = {
        "pfs": pfs.clip(0, 20),
        "pfs_event": pfs < 20,
        "os": os.clip(0, 20),
        "died": os < 20,
    }
    (data := pd.DataFrame(outcomes | {"arm": "<b>$x$"})).to_csv(folder / "data.csv")
    spec = endpoints_spec(data={"path": "data.csv", "unit": "months"}, by="arm")
    (folder / "spec.yaml").write_text(yaml.safe_dump(spec))
    words = ["compare", folder / "spec.yaml", "--estimator", "exponential", "--out", folder, *flags]
    return CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False), data


def test_both_approaches_have_their_closed_forms(tmp_path):
    result, data = compare(tmp_path, "--horizon", 100, "--discount", 0.035)
    assert result.exit_code == 0, result.output
    means = pd.read_csv(tmp_path / "means.csv").set_index(["endpoint", "approach", "candidate"])
    events, exposure = data["died"].sum(), data["os"].sum()
    rate, alone = events / exposure + RATE, means.loc["OS", "partitioned", "exponential"]
    assert alone["mean"] == pytest.approx(-np.expm1(-100 * rate) / rate, rel=1e-5)
    assert alone["bic"] == pytest.approx(
        np.log(events) - 2 * events * np.log(events / exposure / np.e)
    )
    ill, stable = data[data["os"] > data["pfs"]], data["pfs"].sum()
    first = 1 / (data["pfs_event"].sum() / stable + RATE)
    then = len(ill) / stable / (ill["died"].sum() / (ill["os"] - ill["pfs"]).sum() + RATE)
    whole = means.loc["OS", "multistate", "exponential"]
    assert whole["unrestricted_mean"] == pytest.approx(first * (1 + then), rel=1e-5)
    assert whole["aic"] == pytest.approx(pd.read_csv(tmp_path / "candidates.csv")["aic"].sum())
    assert np.isnan(means.loc["OS", "multistate", "as in the spec"]["mean"])  # steps, and no tail
    page = (tmp_path / "comparison.html").read_text("utf-8")
    assert page.count("<img") == 3
    assert "discounted by 3.5% a year" in page
    assert "<b>" not in page


@pytest.mark.parametrize("flags", [("--horizon", 0), ("--horizon", "inf"), ("--discount", 3.5)])
def test_a_bad_flag_is_named(tmp_path, flags):
    result, _ = compare(tmp_path, *flags)
    assert result.exit_code == 1
    assert flags[0][2:] in result.output
