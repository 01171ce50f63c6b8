import json
import os
import subprocess
import sys

import pytest

from tests.conftest import ROOT

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(("kind", "count"), [("models", 240), ("images", 400), ("profiles", 100)])
def test_damaged_files_give_no_traceback_hang_or_abort(kind, count, tmp_path):
    command = [sys.executable, "-m", "tests.files.fuzzing", kind, str(count)]
    done = subprocess.run(
        command,
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stderr) == (0, ""), (tmp_path / "trial").read_text()
    assert json.loads(done.stdout)["refused"] > count / 4
