"""The GPU path without a GPU: three checks, each shown to catch a planted fault.

The op suite and the main job also run on the stand-in, through the `device` fixture.
"""

import dataclasses
import json
import sys
import warnings

import numpy as np
import onnxruntime
import pytest

import onnx_si
from onnx_si.graph import runtime
from onnx_si.graph.devices import choose_device
from onnx_si.ops.device import Device
from onnx_si.ops.kernels import cuda
from onnx_si.ops.registry import RULES, Op
from tests.conftest import real_gpu
from tests.graphs import autoencoder

pytestmark = pytest.mark.skipif(
    sys.platform != "linux", reason="the tests install CuPy only on Linux"
)


def compile_for_sm80(source):
    from cupy.cuda import nvrtc

    program = nvrtc.createProgram(source, "kernel.cu", [], [])
    try:
        nvrtc.compileProgram(program, ["--gpu-architecture=sm_80"])
        return nvrtc.getCUBIN(program)
    finally:
        nvrtc.destroyProgram(program)


@pytest.mark.parametrize("name", cuda.SOURCES)
def test_each_kernel_compiles_with_nvrtc(name):
    assert name.encode() in compile_for_sm80(cuda.SOURCES[name])


@pytest.mark.parametrize("name", cuda.SOURCES)
def test_nvrtc_catches_a_planted_fault(name):
    with pytest.raises(RuntimeError, match="NVRTC_ERROR_COMPILATION"):
        compile_for_sm80(cuda.SOURCES[name].replace("threadIdx.x", "threadIdx.w"))


def assert_as_numpy(device, name):
    rng = np.random.default_rng(0)
    z, values = (
        np.sort(rng.random(5)),
        rng.standard_normal((5, 40_001)),
    )  # More crossings than room.
    arguments = {
        "crossings": (z, values, 0.1),
        "interpolate": (z, values, np.linspace(z[0], z[-1], 7), 0.3),
        "patches": (values[:, ::2], rng.integers(-1, 9, (3, 50))),
    }[name]
    uploaded = [device.upload(a, a.dtype) if isinstance(a, np.ndarray) else a for a in arguments]
    ours, expected = (
        device.download(getattr(device, name)(*uploaded)),
        getattr(Device(), name)(*arguments),
    )
    if name == "crossings":
        ours, expected = np.sort(ours), np.sort(expected)
    np.testing.assert_allclose(ours, expected, atol=1e-13)


@pytest.mark.parametrize("name", cuda.SOURCES)
@pytest.mark.parametrize(
    "device", ["compiled", "stand-in", pytest.param("gpu", marks=pytest.mark.gpu)], indirect=True
)
def test_each_kernel_gives_numpys_result(name, device):
    assert_as_numpy(device, name)


@pytest.mark.parametrize(
    ("name", "right", "wrong"),
    [
        ("crossings", "left - right", "left + right"),
        ("interpolate", "value < 0", "value > 0"),
        ("patches", "source < 0", "source <= 0"),
    ],
)
def test_the_host_run_catches_a_planted_fault(name, right, wrong, stand_in, monkeypatch):
    monkeypatch.setitem(cuda.SOURCES, name, cuda.SOURCES[name].replace(right, wrong))
    with pytest.raises(AssertionError, match="Not equal"):
        assert_as_numpy(choose_device("cuda", 1), name)


@pytest.mark.parametrize(
    ("forward", "complaint"),
    [
        (lambda xp, v: v * np.ones(1), "host array was mixed"),
        (lambda xp, v: np.maximum(v, 0), "does not support ufuncs"),
        (lambda xp, v: xp.asarray(np.asarray(v)), "implicit conversion"),
        (lambda xp, v: xp.errstate(all="ignore"), "no attribute 'errstate'"),
        (lambda xp, v: xp.stack(list(v)), "Python loop"),
    ],
)
def test_the_stand_in_catches_a_planted_fault(forward, complaint, stand_in, monkeypatch):
    faulty = dataclasses.replace(
        RULES["Relu"], function=lambda on, x: Op(lambda v: forward(on.xp, v))
    )
    monkeypatch.setitem(RULES, "Relu", faulty)
    with pytest.raises(onnx_si.ModelError, match=complaint):
        onnx_si.SelectiveTest(autoencoder(), device="cuda").run(np.ones((8, 8)))


@pytest.mark.parametrize(
    "options",
    [
        [],
        ["--search=exhaustive"],
        ["--method=sampled"],
        ["--per-component", "--randomize=0.2", "--seed=0"],
    ],
)
def test_the_command_on_the_stand_in(options, stand_in, cli, vae):
    gpu, cpu = (
        cli.rows("test", vae, onnx_si.example("anomalous.npy"), f"--device={d}", *options)[0]
        for d in ("cuda", "cpu")
    )
    assert (gpu["device"], cpu["device"]) == ("cuda", "cpu")
    assert gpu["log10_pvalue"] == pytest.approx(cpu["log10_pvalue"], abs=1e-7)


def test_pieces_stay_on_the_device_within_a_budget_from_its_free_memory(stand_in, vae, anomalous):
    from onnx_si.ops.pieces import Pieces

    test = onnx_si.SelectiveTest(vae, device="cuda")
    plan = test._pipeline.setup(test._pipeline.typical_layout()).region_test.plan
    line = Pieces(
        plan.network.device.upload([0.0, 1.0]),
        plan.network.device.upload([anomalous.ravel(), anomalous.T.ravel()]),
    )
    before = dict(stand_in.transfers)
    assert sum(map(len, plan.model(image=line))) > 100
    assert stand_in.transfers == before
    assert plan.budget == 2**30 // 2


@pytest.mark.parametrize("select", ["region", "peak"])
def test_a_search_waits_for_the_device_at_most_80_times(select, stand_in, vae, anomalous):
    test = onnx_si.SelectiveTest(vae, device="cuda", select=select)
    stand_in.synchronisations.clear()
    assert test.run(anomalous).status == "tested"
    assert 10 < len(stand_in.synchronisations) <= 80


def test_auto_takes_the_gpu_only_for_a_large_search_and_says_so(stand_in, cli, vae, monkeypatch):
    def taken(*options):
        done = cli("test", vae, onnx_si.example("anomalous.npy"), "--json", *options)
        return json.loads(done.stdout)["device"], done.stderr.partition(",")[0].strip()

    monkeypatch.setattr(onnx_si.graph.devices, "has_driver", lambda: True)
    assert taken() == ("cpu", "--device auto took the CPU")
    monkeypatch.setattr(onnx_si.graph.network, "LARGE_IMAGE", 256)
    assert taken() == ("cuda", "--device auto took the GPU.")
    assert taken("--search=none") == ("cpu", "")


def test_with_a_gpu_that_fails_auto_says_why_it_took_the_cpu(stand_in, monkeypatch):
    def headless(*_, **__):
        raise RuntimeError('cannot open source file "cuda_fp16.h"')

    monkeypatch.setattr(onnx_si.graph.devices, "has_driver", lambda: True)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert choose_device("auto", 1).name == "cuda"
    for step in "__add__", "sum":
        with monkeypatch.context() as patch:
            patch.setattr(
                type(choose_device("auto", 1).upload([0.0])), step, headless, raising=False
            )
            with pytest.warns(onnx_si.OnnxSiWarning, match="the CPU is used: cannot open source"):
                assert choose_device("auto", 1).name == "cpu"


@pytest.mark.parametrize("works", [True, False])
def test_onnxruntimes_cuda_provider_is_set_up_as_its_makers_say(
    works, stand_in, vae, anomalous, monkeypatch
):
    """The provider is a mock that runs on the CPU. The user's own files never go to it."""
    asked, real = [], onnxruntime.InferenceSession

    def session(content, options, providers, **keywords):
        asked.append((options.graph_optimization_level.name, list(providers)))
        on_gpu = providers[0] != runtime.CPU
        if on_gpu and not works:
            raise RuntimeError("libcudnn is missing")
        made = real(content, options, [runtime.CPU], **keywords)
        made.get_providers = lambda: [runtime.CUDA] * on_gpu + [runtime.CPU]
        return made

    expected = onnx_si.SelectiveTest(vae, device="cpu").run(anomalous)
    monkeypatch.setattr(onnxruntime, "get_available_providers", lambda: [runtime.CUDA, runtime.CPU])
    monkeypatch.setattr(onnxruntime, "InferenceSession", session)
    monkeypatch.setattr(onnxruntime, "preload_dlls", lambda: loaded.append(1), raising=False)
    test, loaded = onnx_si.SelectiveTest(vae, device="cuda"), []
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", onnx_si.OnnxSiWarning)
        assert test.run(anomalous).pvalue == pytest.approx(expected.pvalue)
    assert loaded and any("libcudnn is missing" in str(w.message) for w in said) != works
    assert test._pipeline.setup(test._pipeline.typical_layout()).network.on_gpu == works
    ((level, ((_, options), _)),) = [pair for pair in asked if len(pair[1]) > 1]
    assert (level, options["use_tf32"], options["gpu_mem_limit"]) == ("ORT_ENABLE_ALL", 0, 2**28)
    assert options["cudnn_conv_algo_search"] == "HEURISTIC"


def test_onnxruntime_keeps_its_threads_beside_a_gpu(stand_in, vae, monkeypatch):
    monkeypatch.setattr(onnx_si.graph.network, "WORTH_THREADS", 0)
    test = onnx_si.SelectiveTest(vae, device="cuda", jobs=3)
    assert test._pipeline.setup(test._pipeline.typical_layout()).network.threads.each == 3


def test_check_gpu_compares_the_devices_and_fails_if_they_differ(stand_in, cli, vae, monkeypatch):
    words = ["check-gpu", vae, onnx_si.example("anomalous.npy")]
    (found,) = cli.rows(*words)
    assert (found["tested"], found["differing"], found["ratio"] > 0) == (1, [], True)
    assert "gives the CPU's results" in cli(*words).stdout
    kind = type(choose_device("cuda", 1))
    holding = kind.holding
    monkeypatch.setattr(
        kind, "holding", lambda self, z, values, *rest: holding(self, z, values * 1.001, *rest)
    )
    assert "Do not use the GPU" in cli(*words, status=1).stdout


def test_without_a_gpu_auto_takes_the_cpu_and_cuda_says_what_is_missing(cli, vae, monkeypatch):
    if not isinstance(real_gpu(), str):
        pytest.skip("this machine has a GPU")
    image = onnx_si.example("anomalous.npy")
    assert cli.rows("test", vae, image)[0]["device"] == "cpu"
    assert "needs an NVIDIA GPU with its driver" in cli.error("test", vae, image, "--device=cuda")
    monkeypatch.setitem(sys.modules, "cupy", None)
    assert "the extra cuda12 or cuda13" in cli.error("test", vae, image, "--device=cuda")
