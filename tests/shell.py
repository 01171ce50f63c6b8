"""Run a script of the manual as a user would."""

import os
import shutil
import subprocess
import sys
from pathlib import Path


def shell(script, folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    command = ["bash", "-euc", script]
    if shutil.which("taskset"):  # Workers would cost more than they gain beside other tests.
        command = ["taskset", "-c", str(min(os.sched_getaffinity(0))), *command]
    done = subprocess.run(
        command, cwd=folder, env=os.environ | {"PATH": path}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done
