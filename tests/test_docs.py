"""The manual's examples run, its links hold, and what was public stays so."""

import re
import shlex
import shutil
from pathlib import Path

import pytest
import yaml
from typer.testing import CliRunner

import msengine as ms
import write_api
import write_reference
from msengine._examples import list_examples, write_example
from msengine.cli import app
from support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"```(python|console|yaml)\n(.*?)```", re.DOTALL)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text("utf-8"))], ids=lambda p: p.stem
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if page.stem == "README":
        for folder in (".", "specs"):
            shutil.copytree(ROOT / "specs", folder, dirs_exist_ok=True)
    elif page.stem != "tutorial":
        for name in list_examples():
            write_example(name, tmp_path)
    for language, text in BLOCK.findall(page.read_text("utf-8")):
        if language == "python":
            exec(text, {"__name__": "example"})
        elif language == "console":
            for line in text.splitlines():
                result = CliRunner().invoke(app, shlex.split(line)[1:], catch_exceptions=False)
                assert result.exit_code == 0, result.output
        elif named := re.match(r"# (\S+\.yaml)", text):
            Path(named[1]).write_text(text)
        else:
            assert ms.fit(yaml.safe_load(text)).survival([0]).min() == pytest.approx(1)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#:]+)#?([^):]*)\)", page.read_text("utf-8")):
        target = page.parent / path
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_reference_is_current():
    assert write_reference.PAGE.read_text("utf-8") == write_reference.reference()


def test_the_api_page_is_current():
    assert write_api.PAGE.read_text("utf-8") == write_api.api()


def test_everything_public_has_a_docstring():
    assert not [entry.name for entry in write_api.entries() if not entry.doc]


def test_what_a_docstring_lacks_is_found():
    def scale(times, factor):
        """Scale.

        Parameters
        ----------
        times
            Not the factor.
        """

    assert write_api.gaps(write_api.Entry("", scale)) == ["parameters (factor)", "an example"]
    assert write_api.gaps(write_api.Entry("", lambda: None)) == ["a docstring"]
    assert write_api.gaps(write_api.Entry("", ms.Fit.survival, ms.Fit)) == []


def test_the_public_names_are_those_listed():
    assert set(write_reference.PUBLIC.read_text().splitlines()) == write_reference.public_names()
