"""Look at a model and the machine: what `inspect`, `ops` and `check-gpu` report."""

import math
import time
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from onnx_si.base.messages import InputError, warn
from onnx_si.graph.batching import probes
from onnx_si.graph.load import ModelSource
from onnx_si.images.listing import Sources
from onnx_si.ops.registry import RULES
from onnx_si.pipeline.pipeline import Pipeline
from onnx_si.pipeline.result import Result
from onnx_si.records.summaries import Inspection, OpRule

# Dynamic axes are tried at this length, which most encoders can halve often enough.
# A graph that gives a map may resize to a usual size, or take only that.
TRIAL_LENGTHS = {False: 64, True: 256}


def inspect(model: ModelSource, shape: tuple[int, ...] | None = None, **options: Any) -> Inspection:
    """How a model is read, what is removed from it, and which method would test it.

    Parameters
    ----------
    model : path or onnx.ModelProto
    shape : tuple of int, optional
        An image's shape, where the model does not fix it.
    **options
        As for `Pipeline`.

    Returns
    -------
    dict
        What `onnx-si inspect --json` prints.

    Examples
    --------
    >>> import onnx_si
    >>> onnx_si.inspect(onnx_si.example("vae_torch.onnx"))["method"]
    'exact'
    """
    pipeline = Pipeline.of(model, options)
    read = pipeline.model
    image = pipeline.model.input
    trial = TRIAL_LENGTHS[pipeline.model.planar]
    layout = pipeline.typical_layout(shape or tuple(n or trial for n in image.spec.dims))
    setup = pipeline.setup(layout)
    network = setup.network
    (method, reason) = setup.method
    shaped = network.graph.shaped
    probe = probes(1, network.size)
    if not np.isfinite(network.reconstruct(probe)).all():
        raise network.not_finite(probe[0], "for a trial image in [0, 1]")
    warn([*pipeline.warnings, *network.graph.warnings])
    used = Counter(node.op_type for node in shaped.nodes)
    order = {None: "no-channels", 0: "channels-first"}.get(
        layout.model_channel_axis, "channels-last"
    )
    outputs: dict[str, Any] = {n: d if d is None else list(d) for n, d in read.outputs.items()}
    return {
        "model": read.name,
        "model_sha256": read.sha256,
        "opset": read.opset,
        "precision": read.precision,
        "inputs": {image.name: [image.batch, *image.dims] if image.batched else list(image.dims)},
        "constant_inputs": list(pipeline.inputs.arrays),
        "outputs": outputs,
        "reconstruction": shaped.given.output,
        "latent": read.latent,
        "layout": "flat" if image.spec.flat else order,
        "image_shape": list(layout.shape),
        "batch_size": shaped.given.batch,
        "ops": dict(sorted(used.items())),
        "removed": {"sampling": read.sampling, "ops": dict(Counter(read.ops) - used)},
        "method": method or network.method[0],
        "reason": reason or "every op on the way to the output is affine or piecewise linear",
    }


def op_table() -> list[OpRule]:
    """Each op that has a rule."""
    return [{"op": name, "kind": r.kind, "limits": r.limits} for name, r in sorted(RULES.items())]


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
    gpu = Pipeline.of(model, options | {"device": "cuda"})
    options["seed"] = gpu.options.seed
    cpu = Pipeline.of(model, options | {"device": "cpu"})
    seconds = [0.0, 0.0]
    differing = []
    tested = 0
    on_gpu = False
    for image in cpu.reader.many(cpu.reader.listing(images)):
        results = []
        for i, pipeline in enumerate((cpu, gpu)):
            if not tested:
                pipeline.attempt(image)
            start = time.perf_counter()
            results.append(pipeline.attempt(image))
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
