"""However a batch is run or cut short, its rows are those of a plain run."""

import contextlib
import functools
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import cloudpickle
import numpy as np
import psutil
import pytest

import onnx_si
from onnx_si.batches import batch, pools
from onnx_si.cli import common, testing
from tests.conftest import read_rows
from tests.graphs import autoencoder, saved

pytestmark = pytest.mark.slow

COUNT = 120
RANDOMIZED = ["test", "m.onnx", "s.npy", "--threshold=0.7", "--randomize=0.25", "--device=cpu"]
SEEDED = [*RANDOMIZED, "--seed=7"]

# The command, made to start its workers at once, and to keep them close behind the output.
COMMAND = [
    sys.executable,
    "-c",
    "from onnx_si.batches import batch; batch.WORKER_START = 0; batch.LONGEST_TASK = 2; "
    "import onnx_si.cli.main as m; m.main()",
]


def timeless(rows):
    return [{key: value for key, value in row.items() if key != "seconds"} for row in rows]


@pytest.fixture
def plain(cli):
    saved(autoencoder(), "m.onnx")
    np.save("s.npy", np.random.default_rng(0).standard_normal((COUNT, 8, 8)))
    return timeless(cli.rows(*SEEDED, "--jobs=1"))


@contextlib.contextmanager
def running(command, **keywords):
    """A shell starts background jobs deaf to Ctrl-C, and the command would inherit that."""
    keywords["preexec_fn"] = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | keywords
    with subprocess.Popen(command, start_new_session=True, **pipes) as process:
        try:
            yield process
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def test_workers_give_the_rows_of_one_process(plain, cli, monkeypatch):
    monkeypatch.setattr(batch, "WORKER_START", 0)
    assert timeless(cli.rows(*SEEDED, "--jobs=2")) == plain
    simulate = ["calibrate", "m.onnx", "--count=30", "--seed=1", "--threshold=0.7"]
    assert cli.rows(*simulate, "--jobs=2") == cli.rows(*simulate, "--jobs=1")


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_run_keeps_its_rows_and_resumes(how, plain, cli):
    with running([*COMMAND, *SEEDED, "--jobs=2", "--json", "--csv=t.csv"]) as process:
        printed = [json.loads(process.stdout.readline()) for _ in range(10)]
        os.killpg(process.pid, how)
        rest, errors = process.stdout.read(), process.stderr.read()
        if how == signal.SIGINT:
            printed += map(json.loads, rest.splitlines())
            assert (process.wait(), "--resume" in errors, "Traceback" in errors) == (
                130,
                True,
                False,
            )
    kept = list(read_rows(Path("t.csv")))
    assert kept[: len(printed)] == printed
    assert len(kept) < COUNT
    resumed = cli.rows(
        *RANDOMIZED, "--jobs=1", "--csv=t.csv", "--resume"
    )  # It finds the seed itself.
    assert all(row in resumed for row in kept)  # With their timings, so not done again.
    assert timeless(resumed) == timeless(read_rows(Path("t.csv"))) == plain


@pytest.mark.skipif(sys.platform != "linux", reason="it watches the workers through /proc")
def test_ctrl_c_while_the_workers_start_prints_no_traceback(plain):
    def loading(child):
        with contextlib.suppress(OSError):
            return b"popen_loky" in Path(f"/proc/{child}/cmdline").read_bytes() and "numpy" in (
                Path(f"/proc/{child}/maps").read_text()
            )

    with running([*COMMAND, *SEEDED, "--jobs=2", "--csv=t.csv"]) as process:
        while not any(
            map(loading, (child.pid for child in psutil.Process(process.pid).children()))
        ):
            assert process.poll() is None
            time.sleep(0.005)
        os.killpg(process.pid, signal.SIGINT)
        errors = process.communicate(timeout=120)[1]
    assert (process.returncode, "Traceback" in errors) == (130, False), errors


def test_resuming_redoes_a_torn_row_and_a_changed_image_and_drops_those_gone(plain, cli):
    first = cli.rows(*SEEDED, "--jobs=1", "--csv=t.csv")
    Path("t.csv").write_bytes(Path("t.csv").read_bytes()[:-40])
    np.save("s.npy", np.load("s.npy")[[1, 1, 2]])
    rows = cli.rows(*SEEDED, "--csv=t.csv", "--resume", "--report=r.html")
    assert rows[0]["image_sha256"] == first[1]["image_sha256"]
    assert list(read_rows(Path("t.csv"))) == [rows[0], *first[1:3]]
    assert Path("r.html").read_text().count('<script type="text/plain"') == 3
    before = Path("t.csv").read_bytes()
    assert "was made with sigma 1.0, not 2.0" in cli.error(
        *SEEDED, "--csv=t.csv", "--resume", "--sigma=2", status=2
    )
    assert Path("t.csv").read_bytes() == before


def test_a_foreign_table_is_not_resumed(cli, vae):
    Path("t.csv").write_text("my,own\n1,2\n")
    assert "cannot be resumed" in cli.error(
        "test", vae, onnx_si.example("normal.npy"), "--csv=t.csv", "--resume"
    )
    assert Path("t.csv").read_text() == "my,own\n1,2\n"


def test_a_killed_worker_loses_no_row_and_a_deadly_image_becomes_an_error(tmp_path, monkeypatch):
    monkeypatch.setattr(batch, "WORKER_START", 0)
    images, parent = np.random.default_rng(0).standard_normal((30, 8, 8)), os.getpid()
    images[20], once = 9 * np.eye(8), tmp_path / "killed"
    expected = list(onnx_si.SelectiveTest(autoencoder(), threshold=0.5, jobs=1).run_many(images))
    deadly = expected[20].region

    def background(region):
        if os.getpid() != parent and ((region == deadly).all() or not once.exists()):
            once.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return region / region.sum() - ~region / (~region).sum()

    test = onnx_si.SelectiveTest(
        autoencoder(), threshold=0.5, jobs=2, device="cpu", contrast=background
    )
    results = list(test.run_many(images))
    assert "worker died twice" in results.pop(20).message
    assert [r.pvalue for r in results] == [r.pvalue for r in expected[:20] + expected[21:]]


def test_a_dask_cluster_of_threads_gives_the_same_rows_though_a_worker_is_killed(
    plain, cli, tmp_path_factory
):
    from distributed import Client

    elsewhere = tmp_path_factory.mktemp("workers")  # Without the model or the images.
    dask, quiet = (
        [sys.executable, "-m", "dask"],
        {"cwd": elsewhere, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL},
    )
    local = [
        "--host=127.0.0.1",
        "--no-dashboard",
        "--dashboard-address=127.0.0.1:0",
        "--scheduler-file=address.json",
    ]
    with contextlib.ExitStack() as stack:
        scheduler = stack.enter_context(running([*dask, "scheduler", "--port=0", *local], **quiet))
        workers = [
            stack.enter_context(
                running([*dask, "worker", "--nthreads=3", "--no-nanny", *local], **quiet)
            )
            for _ in range(2)
        ]
        with Client(scheduler_file=elsewhere / "address.json", timeout=120) as client:
            client.wait_for_workers(2, timeout=120)
            cluster = f"--scheduler={client.scheduler.address}"
        process = stack.enter_context(running([*COMMAND, *SEEDED, cluster, "--json"]))
        lines = [process.stdout.readline() for _ in range(10)]
        workers[0].kill()
        assert process.poll() is None
        lines += process.stdout.readlines()
        assert process.wait() == 0, process.stderr.read()
        assert timeless(map(json.loads, lines)) == plain
        simulate = ["calibrate", "m.onnx", "--count=30", "--seed=1", "--threshold=0.7"]
        assert cli.rows(*simulate, cluster) == cli.rows(*simulate, "--jobs=1")

        # Losing the scheduler itself ends the run with one line, and it resumes without one.
        process = stack.enter_context(
            running([*COMMAND, *SEEDED, cluster, "--json", "--csv=t.csv"])
        )
        process.stdout.readline()
        scheduler.kill()
        (line,) = process.communicate(timeout=120)[1].splitlines()
        assert (process.returncode, "was lost" in line, "--resume" in line) == (1, True, True)
        assert timeless(cli.rows(*SEEDED, "--jobs=1", "--csv=t.csv", "--resume")) == plain


def test_a_scheduler_that_is_not_there_gives_one_line(cli, vae, monkeypatch):
    import socket

    from onnx_si.batches import pools

    monkeypatch.setattr(pools, "CONNECT_SECONDS", 0.5)
    with socket.socket() as ours:  # Bound but not listening, so the port is ours and refuses.
        ours.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        assert "cannot be reached" in cli.error(
            "test", vae, onnx_si.example("anomalous.npy"), "--scheduler", address
        )


def test_two_clients_keep_their_models_on_one_worker():
    packed, first = cloudpickle.dumps(functools.partial(abs)), {}
    for key in "abab":
        function = pools._adopt(key, packed)
        assert first.setdefault(key, function) is function
    pools._forget("a")
    assert pools._adopt("a", packed) is not first["a"]


def test_long_work_shows_itself_without_a_terminal(cli, vae, monkeypatch):
    words = ["test", vae, onnx_si.example("anomalous.npy")]
    assert cli(*words).stderr == ""
    monkeypatch.setattr(common, "FIRST_LINE", 0.001)
    monkeypatch.setattr(testing, "LONG_SEARCH", 0.0)
    said = cli(*words).stderr
    assert "A search will take about" in said and "--search none" in said and "Searching: " in said
    assert "A search will" not in cli(*words, "--search=none").stderr
