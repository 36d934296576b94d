"""Run a command in this checkout's own environment, setting that up first where needed.

python3 run.py msengine fit specs/colon.yaml --out results
python3 run.py pytest
python3 run.py --lowest pytest    # on the oldest dependencies that pyproject.toml allows
"""

import hashlib
import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = ROOT / ".venv"
LOWEST = ROOT / ".venv-lowest"
BIN = "Scripts" if os.name == "nt" else "bin"
PROGRAMS = ENVIRONMENT / BIN
TEST_TOOLS = ["hypothesis", "jsonschema", "polars", "pytest", "pytest-xdist"]
OLDEST_PYTHON = (3, 11)


def set_up(with_tools: bool, lowest: bool) -> None:
    """Install the project, unless this very pyproject.toml is installed already."""
    wanted = hashlib.sha256((ROOT / "pyproject.toml").read_bytes()).hexdigest()
    environment = LOWEST if lowest else ENVIRONMENT
    stamp = environment / ("installed-dev" if with_tools else "installed")
    if stamp.exists() and stamp.read_text() == wanted:
        return
    print(f"Setting up {environment} ...", file=sys.stderr)
    if not list(PROGRAMS.glob("uv*")):
        call(sys.executable, "-m", "venv", ENVIRONMENT)
        call(PROGRAMS / "python", "-m", "pip", "install", "--quiet", "uv")
    uv = [PROGRAMS / "uv", "--quiet"]
    install = [*uv, "pip", "install", "--python", environment / BIN / "python"]
    if lowest:
        # Afresh, since uv keeps what is installed; and wheels only, since a new Python cannot
        # build every old release.
        call(*uv, "venv", "--clear", "--python", PROGRAMS / "python", LOWEST)
        oldest = ["--resolution", "lowest-direct", "--only-binary=:all:", "--no-binary=msengine"]
        call(*install, *oldest, "--editable", ".[dask,files]")
        call(*install, *TEST_TOOLS)
    else:
        what = [".[dask,files]", "--group", "dev"] if with_tools else ["."]
        # Most of the tools' files are never imported, so compile on use where Python keeps the result.
        ahead = ["--compile-bytecode"] if sys.dont_write_bytecode or not with_tools else []
        call(*install, *ahead, "--editable", *what)
    stamp.write_text(wanted)


def call(*command: "str | Path") -> None:
    subprocess.run([str(part) for part in command], check=True, cwd=ROOT)


def main(command: "list[str]") -> "int | str":
    if sys.version_info < OLDEST_PYTHON:
        return "msengine needs Python 3.11 or later."
    lowest = command[:1] == ["--lowest"]
    command = command[1:] if lowest else command
    if not command:
        return str(__doc__)
    try:
        set_up(with_tools=lowest or command[0] != "msengine", lowest=lowest)
    except subprocess.CalledProcessError:
        return "Set-up failed; the cause is above. It needs Python's venv module and the network."
    programs = LOWEST / BIN if lowest else PROGRAMS
    if lowest:  # two releases of numba would overwrite each other's compiled code
        os.environ["NUMBA_CACHE_DIR"] = str(LOWEST / "numba")
    try:
        return subprocess.run([str(programs / command[0]), *command[1:]]).returncode
    except FileNotFoundError:
        return f"There is no program '{command[0]}' in {programs}. Try msengine, pytest or python."
    except KeyboardInterrupt:
        return 130


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
