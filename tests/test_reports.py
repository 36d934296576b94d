import json
import os
import re
import shutil
import subprocess

import jsonschema
import numpy as np
import pytest
import yaml
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import msengine as ms
from msengine.cli import app
from support import ROOT, endpoints_spec, illness_death, survival_spec, trial_spec

MARKUP = "<img src=x onerror=alert(1)> $\\bad{$"
BROWSER = (
    shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
)
PROBE = """<script>onload = () => { document.title = JSON.stringify({
  images: document.images.length,
  broken: [...document.images].filter(i => !i.naturalWidth).length,
  overflow: document.documentElement.scrollWidth > innerWidth,
  requests: performance.getEntriesByType('resource').length}) }</script>"""


def three_states():
    data = illness_death(150, 1).replace({"arm": {"A": MARKUP}}).round({"x": 0})
    moves = ["fused_lasso", {"estimator": "weibull", "formula": "x"}, "nelson_aalen"]
    return ms.fit(endpoints_spec(moves, by="arm", bootstrap=4), data)


def ten_states():
    moves = {f"{at} -> {to}": {"hazard": 0.3} for at in range(9) for to in {at + 1, 9}}
    return ms.fit({"states": list(range(10)), "transitions": moves})


def trial():
    spec = trial_spec(analyses={"PFS": {"events": [100, 200], "futility": {"z": [0]}}})
    spec["arms"][MARKUP] = spec["arms"].pop("treated")
    return ms.simulate(spec, 100)


@pytest.fixture(scope="module", params=[three_states, ten_states, trial])
def page(request, tmp_path_factory):
    ms.write_report(request.param(), path := tmp_path_factory.mktemp("report") / "report.html")
    return path


def test_a_page_stands_alone_and_labels_stay_text(page):
    text = page.read_text("utf-8")
    assert "<img src=x" not in text
    assert all(source.startswith("data:") for source in re.findall(r'(?:src|href)="([^"]*)', text))
    assert ms.__version__ in text


@pytest.mark.skipif(BROWSER is None, reason="Chromium is not installed")
def test_a_page_in_a_browser(page, tmp_path):
    text = re.sub(r'<meta http-equiv="Content-Security-Policy"[^>]*>', "", page.read_text("utf-8"))
    (probed := tmp_path / "probed.html").write_text(text + PROBE, "utf-8")
    flags = [
        "--headless",
        "--disable-gpu",
        "--disable-background-networking",
        "--window-size=1100,900",
    ]
    flags += ["--no-sandbox"] * (
        getattr(os, "geteuid", lambda: 1)() == 0
    )  # it refuses root otherwise
    command = [BROWSER, *flags, f"--user-data-dir={tmp_path}", "--dump-dom", probed.as_uri()]
    shown = subprocess.run(command, capture_output=True, text=True, timeout=120).stdout
    found = json.loads(re.search("<title>(.*?)</title>", shown)[1])
    assert found.pop("images") >= 5
    assert found == {"broken": 0, "overflow": False, "requests": 0}


def test_a_figure_draws_the_curves_on_given_axes():
    fit, axes = (
        ms.fit(endpoints_spec("exponential"), illness_death(100, 1)),
        Figure().subplots(1, 2),
    )
    assert ms.plots.endpoints(fit, axes) is axes[0].figure
    times, drawn = axes[1].lines[0].get_data()
    assert_allclose(drawn, fit.survival(np.asarray(times)).sel(endpoint="OS"))


def named_endpoint():
    spec = trial_spec(endpoints={MARKUP: ["dead"]}, analyses={MARKUP: {"events": 99}})
    return ms.simulate(spec, 9)


@pytest.mark.parametrize("make", [three_states, named_endpoint])
def test_notebooks_show_labels_as_text(make):
    shown = make()._repr_html_()
    assert "<table" in shown
    assert "&lt;img src=x" in shown
    assert "<img src=x" not in shown


def schema(kind):
    return json.loads(CliRunner().invoke(app, ["schema", kind]).stdout)


@pytest.mark.parametrize(
    "path", sorted((ROOT / "specs").glob("*.yaml")), ids=lambda path: path.stem
)
def test_the_schema_accepts_the_examples(path):
    spec = yaml.safe_load(path.read_text())
    validator = jsonschema.Draft202012Validator(schema("trial" if "arms" in spec else "model"))
    assert [error.message for error in validator.iter_errors(spec)] == []


def test_the_schema_accepts_a_protocols_shorthands():
    own = {"events": [50, 100], "alpha": 0.005}
    control = {"curves": {"pfs": 5, "os": 12}, "switch": {"probability": 0.3, "hazard_ratio": 0.8}}
    treated = {"like": "a", "endpoint_hazard_ratio": 0.7, "strata": {"x": {"hazard_ratio": 0.9}}}
    spec = {
        "arms": {"a": control, "b": treated},
        "analyses": {
            "PFS": own | {"spending": [0.1, 1], "test": ["logrank", {"name": "rmst", "time": 3}]},
            "OS": own | {"spending": "haybittle_peto"},
        },
    }
    ms.TrialSpec.load(spec)
    jsonschema.Draft202012Validator(schema("trial")).validate(spec)


@pytest.mark.parametrize(
    "spec",
    [
        survival_spec({"estimator": "cox", "options": {"ties": "neither"}}),
        survival_spec({"estimator": "fused_lasso", "options": {"ties": "efron"}}),
        survival_spec(data={"pfs": "x"}),
        survival_spec("coxph"),
    ],
)
def test_the_schema_covers_the_keys_of_plugins(spec):
    assert not jsonschema.Draft202012Validator(schema("model")).is_valid(spec)
