"""The onnxruntime sessions."""

import contextlib
import functools
import re
import sys
import threading
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import onnxruntime
from onnx import ModelProto, TensorProto, ValueInfoProto, helper

from onnx_si.base import limits
from onnx_si.base.messages import ModelError, Notice, one_line, warn
from onnx_si.graph import walk
from onnx_si.graph.weights import Weights, by_name, without_unread

# What onnxruntime puts around the cause: its status code, source file and C++ signature.
NOISE = re.compile(
    r"\[ONNXRuntimeError\] : \d+ : \w+ : |/\S+\.(?:cc|h|cpp):\d+ .*?\)( const)? (\[with .*?\] )?"
)


# float32 rounds each step to 1.2e-7 of the values' size; this allows for a deep network's sum.
TOLERANCE = 256 * float(np.finfo(np.float32).eps)

CONFIGURATION = {
    # Threads that spin while they wait would take the cores from the rules.
    "session.force_spinning_stop": "1",
    # These two would turn float products of dequantised values into integer ones, which round.
    "session.qdq_matmulnbits_accuracy_level": "1",
    "session.disable_quant_qdq": "1",
}

CPU = "CPUExecutionProvider"
CUDA = "CUDAExecutionProvider"


def largest(*batches: np.ndarray) -> np.ndarray:
    """The size of the values in each row of the batches."""
    return functools.reduce(np.maximum, [np.abs(rows).max(axis=1) for rows in batches])


def _cuda(memory: int) -> tuple[str, dict[str, object]]:
    """The provider with its options, and with the libraries that pip put beside it loaded."""
    if hasattr(onnxruntime, "preload_dlls"):
        with contextlib.redirect_stdout(sys.stderr):  # It prints what it misses.
            onnxruntime.preload_dlls()
    return CUDA, {
        "use_tf32": 0,  # TF32 keeps only 10 bits of a factor.
        "gpu_mem_limit": memory,
        "arena_extend_strategy": "kSameAsRequested",
        # A search brings many batch sizes, and by default each would time every algorithm.
        "cudnn_conv_algo_search": "HEURISTIC",
        "cudnn_conv_use_max_workspace": 0,
    }


class Session:
    """A graph in onnxruntime. With `gpu` bytes, it is on CUDA if that provider is installed.

    Without `optimise` every node runs as it stands, and no memory is kept between runs. `weights`
    are those that the graph holds only by their keys.
    """

    def __init__(
        self,
        model: ModelProto,
        optimise: bool = True,
        gpu: int = 0,
        threads: int = 1,
        weights: Weights | None = None,
    ) -> None:
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = threads
        options.log_severity_level = 4
        options.enable_mem_pattern = False  # It would hold a second copy of a pass's memory.
        for key, value in CONFIGURATION.items():
            options.add_session_config_entry(key, value)
        if not optimise:
            options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
            options.enable_cpu_mem_arena = False
            # This order runs a Shape node at once, so that its input can be freed.
            options.execution_order = onnxruntime.ExecutionOrder.PRIORITY_BASED
        self.input = next((value.name for value in model.graph.input), "")
        self.outputs = [value.name for value in model.graph.output]
        providers: list[Any] = [CPU]
        if asked := bool(gpu) and CUDA in onnxruntime.get_available_providers():
            providers.insert(0, _cuda(gpu))
        if weights:
            model = without_unread(model)
            named = by_name(model, weights)
            self.values = list(map(onnxruntime.OrtValue.ortvalue_from_numpy, named.values()))
            options.add_external_initializers(list(named), self.values)
            for name, value in zip(named, self.values):  # Otherwise it keeps a copy of each.
                options.add_initializer(name, value)
            if not optimise:
                options.add_session_config_entry("session.disable_prepacking", "1")
        content = model.SerializeToString()
        cause = "its CUDA or cuDNN libraries are missing"
        while True:
            try:
                self.session = onnxruntime.InferenceSession(
                    content, options, providers, enable_fallback=0
                )
                break
            except Exception as error:
                if providers.pop(0) == CPU:
                    raise _failure("load it", error) from error
                cause = one_line(NOISE.sub("", str(error)), 200)
        self.on_gpu = CUDA in self.session.get_providers()
        if asked and not self.on_gpu:
            warn([Notice("cuda_provider_unused", f"onnxruntime's passes stay on the CPU: {cause}")])

    def run(self, batch: np.ndarray, options: Any = None) -> list[Any]:
        try:
            return self.session.run(self.outputs, {self.input: batch}, options)
        except Exception as error:
            raise _failure(f"run it on an input of shape {batch.shape}", error) from error

    def fetch(self, outputs: list[str], feed: dict[str, Any]) -> list[Any]:
        try:
            return self.session.run(outputs, feed)
        except Exception as error:
            raise _failure("run it", error) from error


def _failure(verb: str, error: Exception) -> ModelError:
    return ModelError(f"onnxruntime cannot {verb}: {one_line(NOISE.sub('', str(error)), 400)}")


def _with_outputs(
    model: ModelProto, names: list[str], measured: list[str], weights: Weights | None
) -> Session:
    """A session that gives the values of `names`, and then the shapes of the `measured`."""
    opened = walk.copied(model)
    shapes = [f"{name} (its shape)" for name in measured]
    opened.graph.node.extend(helper.make_node("Shape", [a], [b]) for a, b in zip(measured, shapes))
    walk.refill(opened.graph.output, [ValueInfoProto(name=name) for name in (*names, *shapes)])
    return Session(opened, optimise=False, weights=weights)


def trace(
    model: ModelProto,
    batch: np.ndarray,
    wanted: set[str] | None = None,
    weights: Weights | None = None,
) -> dict[str, Any]:
    """The value of every name in the graph, for one input.

    With `wanted`, any other tensor is given as ones of its shape and type, which take no memory.
    """
    names = [name for node in model.graph.node for name in node.output if name]
    if not names:
        return {model.graph.input[0].name: batch}
    session = _with_outputs(model, names, [], weights)
    kinds = {}
    if wanted is not None:
        for output in session.session.get_outputs():
            if output.name not in wanted and (
                kind := re.fullmatch(r"tensor\((\w+)\)", output.type)
            ):
                kinds[output.name] = TensorProto.DataType.Value(kind[1].upper())
        names = [name for name in names if name not in kinds]
        session = _with_outputs(model, names, list(kinds), weights)
    options = onnxruntime.RunOptions()
    timer = threading.Timer(limits.PASS_SECONDS.most, setattr, (options, "terminate", True))
    if any(node.op_type == "Loop" for node in walk.all_nodes(model.graph.node)):
        timer.start()
    try:
        values = session.run(batch, options)
    except ModelError:
        limits.PASS_SECONDS.check(limits.PASS_SECONDS.most + options.terminate, "the model")
        raise
    finally:
        timer.cancel()
    blanks = {
        name: np.broadcast_to(np.ones((), helper.tensor_dtype_to_np_dtype(kind)), shape.tolist())
        for (name, kind), shape in zip(kinds.items(), values[len(names) :])
    }
    return {session.input: batch, **dict(zip(names, values)), **blanks}


class Runs(Protocol):
    def run(self, batch: np.ndarray) -> list[Any]: ...


@dataclass(frozen=True)
class Runner:
    """Runs any number of images through a session that may take only one size of batch."""

    session: Runs
    shape: tuple[int, ...]  # Of a batch; it starts with -1 if a batch may be short.
    batch: int
    outputs: int  # Values an image.
    alone: bool = False  # Whether a batch must hold only copies of one image.

    def __call__(self, images: np.ndarray) -> np.ndarray:
        """Flat float32 outputs for flat images."""
        with np.errstate(over="ignore"):
            images = images.astype(np.float32)
            step = 1 if self.alone else self.batch
        parts = [self._batch(images[start : start + step]) for start in range(0, len(images), step)]
        if len(parts) == 1:
            return parts[0]
        return np.concatenate([np.empty((0, self.outputs), np.float32), *parts])

    def _batch(self, images: np.ndarray) -> np.ndarray:
        count = len(images)
        if self.shape[0] > 0 and count < self.batch:
            images = np.resize(images, (self.batch, images.shape[1]))
        output = self.session.run(images.reshape(self.shape))[0]
        if output.size != len(images) * self.outputs:
            raise ModelError("the size of its output changes with the values of the image")
        return output.reshape(len(images), -1)[:count].astype(np.float32)
