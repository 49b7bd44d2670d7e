"""Run the scripts as a user does, and let tests import their modules."""

import importlib
import os
import subprocess
import sys
from pathlib import Path

SCRIPTS = Path(__file__).resolve().parents[2] / "scripts"
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")


def script_module(name):
    if str(SCRIPTS) not in sys.path:
        sys.path.append(str(SCRIPTS))
    return importlib.import_module(name)


def run_script(name, *arguments, cwd):
    command = [sys.executable, SCRIPTS / name, *arguments]
    done = subprocess.run(
        command, cwd=cwd, env=os.environ | _ONE_THREAD, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout
