"""The built wheel and the example plugin, installed outside the checkout."""

import os
import shutil
import subprocess
import sys
import sysconfig
import zipfile
from contextlib import suppress

import pandas as pd
import pytest
import yaml

from support import ROOT

CURE = ROOT / "examples" / "msengine-cure"


def share_compiled_code(site):
    """Give each installed folder the checkout's cache, since compiling again takes over a minute.

    numba may know a source by its date, so only a file with the checkout's very bytes gets that date.
    """
    for installed in list(site.glob("msengine*/**/*.py")):
        name = installed.relative_to(site)
        for source in (ROOT / name, ROOT / "plugins" / name):
            if source.is_file() and source.read_bytes() == installed.read_bytes():
                shutil.copystat(source, installed)
                cache = source.parent / "__pycache__"
                with suppress(OSError):  # linked already, or no links on this system
                    cache.mkdir(exist_ok=True)
                    (installed.parent / "__pycache__").symlink_to(cache, target_is_directory=True)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Runs Python with the wheels unpacked, the dependencies, and nothing of the checkout."""
    folder = tmp_path_factory.mktemp("installed")
    for project in (ROOT, CURE):
        build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder]
        subprocess.run(build, cwd=project, check=True, capture_output=True)
    for wheel in folder.glob("*.whl"):
        zipfile.ZipFile(wheel).extractall(folder / "site")
    share_compiled_code(folder / "site")
    (broken := folder / "site" / "broken-1.dist-info").mkdir()
    (broken / "METADATA").write_text("Metadata-Version: 2.1\nName: broken\nVersion: 1\n")
    (broken / "entry_points.txt").write_text("[msengine]\nbroken = no_such_module\n")
    path = os.pathsep.join([str(folder / "site"), sysconfig.get_path("purelib")])

    def python(*arguments):
        command = [sys.executable, "-S", *map(str, arguments)]
        environment = os.environ | {"PYTHONPATH": path, "COLUMNS": "200"}
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout + done.stderr

    return python


def test_an_outside_plugin_from_a_spec_to_a_trial_beside_a_broken_one(run, tmp_path):
    def msengine(*arguments):
        return run("-c", "from msengine.cli import main; main()", *arguments)

    assert str(ROOT) not in run("-c", "import msengine; print(msengine.__file__)")
    listed = msengine("plugins")
    assert "the plugin 'broken' failed to load" in listed
    assert "A cured share" in listed
    msengine("example", "colon_successor", tmp_path)
    spec = yaml.safe_load((tmp_path / "colon.yaml").read_text())
    spec["transitions"]["disease-free -> recurred"] = "cure"
    (tmp_path / "colon.yaml").write_text(yaml.safe_dump(spec, sort_keys=False))
    # The trial takes one arm, and the intervals of each take 200 refits.
    data = tmp_path / spec["data"]["path"]
    pd.read_csv(data).query("rx == 'Lev+5FU'").to_csv(data, index=False)
    msengine("fit", tmp_path / "colon.yaml", "--out", tmp_path / "fit")
    trial = (
        (tmp_path / "colon_successor.yaml").read_text().replace("colon.yaml", "fit/model.msengine")
    )
    (tmp_path / "trial.yaml").write_text(trial + "replicates: 100\n")
    msengine("simulate", tmp_path / "trial.yaml", "--out", tmp_path / "trial")
    power = pd.read_csv(tmp_path / "trial" / "power.csv").set_index("endpoint")
    assert power.loc["PFS", "estimate"] > 0.5
    assert "passed" in run(
        "-m", "pytest", "-c", os.devnull, "-p", "no:cacheprovider", CURE / "test_cure.py"
    )
    assert len((CURE / "msengine_cure.py").read_text().splitlines()) < 80
