"""Set up `.venv` in the checkout, using nothing but Python itself."""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
VENV = ROOT / ".venv"
PYTHON = VENV / ("Scripts/python.exe" if os.name == "nt" else "bin/python")


def run(extras: str, *arguments: str) -> int:
    """Run the environment's Python, first installing pybridge and `extras` if need be."""
    if sys.version_info < (3, 11):  # noqa: UP036 (this file runs before any installer can object)
        sys.exit(f"pybridge needs Python 3.11 or later, and this is {sys.version.split()[0]}.")
    recipe = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + bytes(ROOT)).hexdigest()
    stamp = VENV / f"installed-{extras or 'core'}"
    if not (stamp.exists() and stamp.read_text() == recipe):
        print("Installing into .venv; this takes a minute or two, once.", file=sys.stderr)
        if not PYTHON.exists():
            venv.create(VENV, with_pip=True)
        target = f"{ROOT}[{extras}]" if extras else str(ROOT)
        pip = [PYTHON, "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
        if subprocess.call([*pip, "--editable", target]):
            sys.exit("The installation failed; pip's message is above.")
        stamp.write_text(recipe)
    try:
        return subprocess.call([PYTHON, *arguments], cwd=ROOT)
    except KeyboardInterrupt:
        return 130
