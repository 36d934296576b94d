"""One pass through what the dependencies do for us. CI repeats it on their oldest releases."""

import distributed
import pandas as pd
import pytest
import yaml
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import msengine as ms
from msengine.cli import app
from support import endpoints_spec, illness_death, survival_spec


def run(*arguments):
    return CliRunner().invoke(app, [*map(str, arguments)], catch_exceptions=False)


@pytest.mark.parametrize("arguments", [["fit"], ["predict"], ["scenarios", "trial.yaml"]])
def test_a_missing_argument_is_a_usage_error(arguments):
    result = run(*arguments)
    assert (result.exit_code, "Missing" in result.output) == (2, True)


def test_from_a_file_to_a_report_and_a_trial(tmp_path):
    data = illness_death(200, seed=1)
    data.to_csv(tmp_path / "data.csv", index=False)
    trial = {
        "arms": {
            "old": {"model": "fit/model.msengine"},
            "new": {"like": "old", "hazard_ratio": 0.2},
        },
        "patients": 200,
        "analyses": {"PFS": {"events": 120}},
        "replicates": 20,
    }
    model = endpoints_spec("exponential", {"path": "data.csv"})
    for name, command, spec in (("fit", "fit", model), ("trial", "simulate", trial)):
        (path := tmp_path / f"{name}.yaml").write_text(yaml.safe_dump(spec, sort_keys=False))
        result = run(command, path, "--out", tmp_path / name)
        assert result.exit_code == 0, result.output
        assert "image/svg+xml" in (tmp_path / name / "report.html").read_text("utf-8")
    rates = ms.load(tmp_path / "fit" / "model.msengine").hazard([1]).values.ravel()
    assert rates[:2].sum() == pytest.approx(data["pfs_event"].sum() / data["pfs"].sum())
    assert pd.read_csv(tmp_path / "trial" / "power.csv")["estimate"].item() == 1


def test_a_bootstrap_on_dask():
    data = illness_death(50, seed=1).rename(columns={"os": "time", "died": "event"})
    spec = survival_spec("exponential")
    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=1, processes=False, **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        there = ms.fit(spec, data).bootstrap(8, executor=client.get_executor(pure=False))
    here = ms.fit(spec, data).bootstrap(8)
    assert_allclose(*(fit.interval("survival", [1]).to_array() for fit in (there, here)))
