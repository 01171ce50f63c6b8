"""Check a GPU against the CPU, on the same images."""

import math
import time
from dataclasses import dataclass
from typing import Any

from onnx_si.api.result import Result
from onnx_si.api.selective import SelectiveTest
from onnx_si.base.errors import InputError
from onnx_si.files.listing import Sources
from onnx_si.graph.load import ModelSource

# The logarithms of two p-values may differ by this share, since the two devices' float32 does.
SAME = {"exact": 1e-6, "approximated": 1e-3, "sampled": 1e-3}


@dataclass(frozen=True)
class Comparison:
    """`differing` names the images whose region or selective p-value is not the CPU's."""

    tested: int
    differing: list[str]
    cpu_seconds: float
    gpu_seconds: float
    ratio: float
    onnxruntime_on_gpu: bool


def compare_devices(model: ModelSource, images: Sources, **options: Any) -> Comparison:
    """The devices take turns on each image, after one run each to warm up."""
    gpu = SelectiveTest(model, **options, device="cuda")
    options["seed"] = gpu.options.seed
    cpu = SelectiveTest(model, **options, device="cpu")
    seconds = [0.0, 0.0]
    differing = []
    tested = 0
    on_gpu = False
    for image in cpu.reader.many(cpu.reader.listing(images)):
        results = []
        for i, test in enumerate((cpu, gpu)):
            if not tested:
                test.attempt(image)
            start = time.perf_counter()
            results.append(test.attempt(image))
            seconds[i] += time.perf_counter() - start
        if results[0].status == "error":
            raise InputError(f"{results[0].image}: {results[0].message}")
        tested += results[0].status == "tested"
        differing += [] if _agree(*results) else [str(results[0].image)]
        on_gpu = gpu.setup(image.layout).network.on_gpu  # type: ignore[union-attr]
    if not tested:
        raise InputError("no image has a region, so no search was compared; lower --threshold")
    return Comparison(tested, differing, seconds[0], seconds[1], seconds[0] / seconds[1], on_gpu)


def _agree(cpu: Result, gpu: Result) -> bool:
    if (cpu.status, cpu.region_size) != (gpu.status, gpu.region_size):
        return False
    tolerance = SAME[cpu.method or "exact"]
    logs = cpu.log10_pvalue or 0.0, gpu.log10_pvalue or 0.0
    return math.isclose(*logs, rel_tol=tolerance, abs_tol=tolerance)
