"""Inside other programs: threads, forks and containers."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import threadpoolctl

import onnx_si
from onnx_si.graph import devices
from tests.graphs import autoencoder

FORKING = """
import gc, os, signal, sys
import numpy as np, onnx_si
from onnx_si.graph import network
from onnx_si.ops.kernels import cpu

network.WORTH_THREADS, cpu.WORTH_A_THREAD = 0, 1
used, dropped = (onnx_si.SelectiveTest(onnx_si.example("vae_torch.onnx"), jobs=3) for _ in "ab")
image = np.load(onnx_si.example("anomalous.npy"))
expected, _ = used.run(image).pvalue, dropped.run(image)
if not (child := os.fork()):
    signal.alarm(60)
    del dropped
    gc.collect()
    sys.exit(used.run(image).pvalue != expected)
sys.exit(os.waitpid(child, 0)[1] != 0 or used.run(image).pvalue != expected)
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system has no fork")
def test_the_child_of_a_fork_after_threads_gives_the_same_result():
    variables = {name: value for name, value in os.environ.items() if "TELEMETRY" not in name}
    assert (
        subprocess.run([sys.executable, "-c", FORKING], timeout=120, env=variables).returncode == 0
    )


def test_four_threads_share_one_test_and_leave_blas_as_it_was(monkeypatch):
    model, rng = autoencoder((1, 1, "h", "w")), np.random.default_rng(0)
    images = [2 * rng.standard_normal((8, 8 + i % 4)) for i in range(48)]
    alone = onnx_si.SelectiveTest(model)
    expected, prepared, graph_for = (
        [alone.run(x).pvalue for x in images],
        [],
        onnx_si.pipeline.pipeline.graph_for,
    )
    monkeypatch.setattr(
        onnx_si.pipeline.pipeline, "graph_for", lambda *a: prepared.append(1) or graph_for(*a)
    )
    with threadpoolctl.threadpool_limits(2, "blas"), ThreadPoolExecutor(4) as pool:
        results = list(pool.map(onnx_si.SelectiveTest(model).run, images))
        libraries = threadpoolctl.threadpool_info()
    assert [result.pvalue for result in results] == expected and sum(map(bool, expected)) > 40
    assert len(prepared) == 4
    assert {each["num_threads"] for each in libraries if each["user_api"] == "blas"} == {2}


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({"cpu.max": "250000 100000\n"}, 3),
        ({"cpu.max": "max 100000\n"}, 64),
        ({"cpu/cpu.cfs_quota_us": "50000\n", "cpu/cpu.cfs_period_us": "100000\n"}, 1),
        ({"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, 64),
    ],
)
def test_the_cores_are_those_of_a_containers_quota(files, expected, tmp_path, monkeypatch):
    (tmp_path / "cpu").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(devices, "CGROUP", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)), raising=False)
    assert devices.cores() == expected
