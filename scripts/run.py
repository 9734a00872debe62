"""Run a module in the project's own virtual environment, which is set up on first use.

    python3 scripts/run.py aoi_fast solve 0.6 0.2
    python3 scripts/run.py pytest

It needs only Python. Extras that the module needs are installed with it.
"""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
ENVIRONMENT = ROOT / ".venv"
PYTHON = ENVIRONMENT / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
EXTRAS = {
    "pytest": "[test]",
    "ruff": "[lint]",
    "mypy": "[lint]",
    "benchmarks": "[bench]",
    "sphinx": "[docs]",
}


def install(extras):
    """Install the project, unless that was done for this pyproject.toml already."""
    digest = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + extras.encode()).hexdigest()
    stamp = ENVIRONMENT / f"installed-{digest[:16]}"
    if stamp.exists():
        return
    print(f"Installing aoi_fast{extras} into .venv ...", file=sys.stderr)
    if not PYTHON.exists():
        venv.create(ENVIRONMENT, with_pip=True)
    pip = [PYTHON, "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
    if subprocess.call([*pip, "--editable", f".{extras}"], cwd=ROOT, stdout=sys.stderr):
        sys.exit("The installation failed; pip's reason is above.")
    stamp.touch()


def main():
    if sys.version_info < (3, 11):  # noqa: UP036 (this script starts on any Python)
        sys.exit("aoi_fast needs Python 3.11 or later.")
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    install(EXTRAS.get(sys.argv[1], ""))
    command = [str(PYTHON), "-m", *sys.argv[1:]]
    if os.name == "nt":
        sys.exit(subprocess.call(command))
    os.execv(PYTHON, command)


if __name__ == "__main__":
    main()
