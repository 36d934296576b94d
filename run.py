"""Run a command in this checkout's own environment, setting that up first where needed.

python3 run.py msengine fit specs/colon.yaml --out results
python3 run.py pytest
"""

import hashlib
import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = ROOT / ".venv"
PROGRAMS = ENVIRONMENT / ("Scripts" if os.name == "nt" else "bin")
OLDEST_PYTHON = (3, 11)


def set_up(with_tools: bool) -> None:
    """Install the project, unless this very pyproject.toml is installed already."""
    wanted = hashlib.sha256((ROOT / "pyproject.toml").read_bytes()).hexdigest()
    stamp = ENVIRONMENT / ("installed-dev" if with_tools else "installed")
    if stamp.exists() and stamp.read_text() == wanted:
        return
    print(f"Setting up {ENVIRONMENT} ...", file=sys.stderr)
    python = str(PROGRAMS / "python")
    if not list(PROGRAMS.glob("uv*")):
        subprocess.run([sys.executable, "-m", "venv", str(ENVIRONMENT)], check=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", "uv"], check=True)
    install = [str(PROGRAMS / "uv"), "pip", "install", "--quiet", "--compile-bytecode"]
    what = [".[dask,files]", "--group", "dev"] if with_tools else ["."]
    subprocess.run([*install, "--python", python, "--editable", *what], check=True, cwd=ROOT)
    stamp.write_text(wanted)


def main(command: "list[str]") -> "int | str":
    if sys.version_info < OLDEST_PYTHON:
        return "msengine needs Python 3.11 or later."
    if not command:
        return str(__doc__)
    try:
        set_up(with_tools=command[0] != "msengine")
    except subprocess.CalledProcessError:
        return "Set-up failed; the cause is above. It needs Python's venv module and the network."
    try:
        return subprocess.run([str(PROGRAMS / command[0]), *command[1:]]).returncode
    except FileNotFoundError:
        return f"There is no program '{command[0]}' in {PROGRAMS}. Try msengine, pytest or python."
    except KeyboardInterrupt:
        return 130


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
