import subprocess
import sys
import textwrap

import pybridge as pb


def ode(equations, initial, **params):
    return pb.load({"kind": "ode", "states": initial, "params": params, "equations": equations})


def run_script(folder, source, **options):
    """Run Python source as a user's script would be, and return what it printed."""
    path = folder / "script.py"
    path.write_text(textwrap.dedent(source))
    done = subprocess.run(
        [sys.executable, path], capture_output=True, text=True, timeout=240, cwd=folder, **options
    )
    assert done.returncode == 0, done.stderr
    return done.stdout
