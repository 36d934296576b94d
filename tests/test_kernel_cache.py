"""The cache of compiled kernels, in new processes on two throwaway packages."""

import json
import os
import shutil
import subprocess
import sys

import pytest

FILES = {
    "base/constants.py": "import numpy as np\nSCALE = 10\nTABLE = np.array([100])\nUNUSED = 0\n",
    "base/inner.py": """
from base.constants import SCALE
from msengine.numerics import compiled

@compiled
def step(x):
    return x + 1

@compiled
def scaled(x):
    return SCALE * x
""",
    "addon/kernels.py": """
import base.constants
from base import inner
from base.inner import step
from msengine.numerics import compiled

@compiled
def calls(x):
    return step(x)

@compiled
def calls_for_a_constant(x):
    return inner.scaled(x)

@compiled
def reads(x):
    return base.constants.TABLE[0] + x

@compiled
def alone(x):
    return x if x < 1 else 1 + alone(x - 1)
""",
    "run.py": """
import json
from addon import kernels
names = "calls", "calls_for_a_constant", "reads", "alone"
values = [int(getattr(kernels, name)(1)) for name in names]
print(json.dumps([values, [name for name in names if not getattr(kernels, name).stats.cache_hits]]))
""",
}
VALUES, EVERY_KERNEL = [2, 10, 101, 1], ["calls", "calls_for_a_constant", "reads", "alone"]


def run(folder, before="", **variables):
    """The kernels' values, and which of them had to be compiled."""
    variables |= {"NUMBA_CACHE_DIR": "", "PYTHONDONTWRITEBYTECODE": "1"}
    variables |= {"NUMBA_CACHE_LOCATOR_CLASSES": ""}
    command = [sys.executable, "-W", "error", "-c", f"{before}\nimport run"]
    done = subprocess.run(
        command, cwd=folder, env=os.environ | variables, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return tuple(json.loads(done.stdout))


def edit(path, old, new):
    path.write_text(path.read_text().replace(old, new))


@pytest.fixture(scope="module")
def first_use(tmp_path_factory):
    folder = tmp_path_factory.mktemp("packages")
    for name, text in FILES.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(text)
    assert run(folder) == (VALUES, EVERY_KERNEL)
    return folder


@pytest.fixture
def folder(first_use, tmp_path):
    return shutil.copytree(first_use, tmp_path / "packages")


def test_a_kernel_is_compiled_again_only_if_something_in_it_changed(folder):
    edit(folder / "base/constants.py", "UNUSED = 0", "UNUSED = 1")
    edit(folder / "base/inner.py", "x + 1", "x + 2")
    assert run(folder) == ([3, 10, 101, 1], ["calls"])
    edit(folder / "base/constants.py", "10", "20")
    assert run(folder) == ([3, 20, 201, 1], ["calls_for_a_constant", "reads"])


def test_a_damaged_cache_is_made_again(folder):
    def cached(pattern):
        (path,) = folder.glob(f"addon/__pycache__/kernels.{pattern}")
        return path

    cached("calls-*.nbi").write_bytes(b"")
    cached("calls_for_a_constant-*.nbi").write_bytes(b"not a pickle")
    cached("reads-*.nbc").write_bytes(cached("reads-*.nbc").read_bytes()[:500])
    code = bytearray(cached("alone-*.nbc").read_bytes())
    code[len(code) // 2] ^= 1
    cached("alone-*.nbc").write_bytes(code)
    assert run(folder) == (VALUES, EVERY_KERNEL)
    assert run(folder) == (VALUES, [])


def test_a_cache_that_cannot_be_written_is_done_without(folder):
    # Files in place of folders stop root too. `base` has no place from the start; `addon` loses its.
    shutil.rmtree(folder / "base/__pycache__")
    (folder / "base/__pycache__").touch()
    lose = "import addon.kernels, pathlib, shutil\n"
    lose += "shutil.rmtree('addon/__pycache__'); pathlib.Path('addon/__pycache__').touch()"
    no_home = dict.fromkeys(["HOME", "XDG_CACHE_HOME"], str(folder / "run.py"))
    assert run(folder, lose, **no_home) == (VALUES, EVERY_KERNEL)
