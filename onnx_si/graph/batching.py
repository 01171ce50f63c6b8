"""Find out by trial which batches a model really takes, whatever it declares."""

import math
from typing import Any

import numpy as np
from onnx import GraphProto, ModelProto, numpy_helper

from onnx_si.base.errors import ModelError
from onnx_si.graph import walk
from onnx_si.graph.runtime import Runner

# Two runs of one graph differ only in the order of float32 sums.
SAME_RUN = 1e-4


def probes(count: int, size: int) -> np.ndarray:
    """Flat images in (0, 1), of unlike brightness so that any mixing among them shows."""
    values = np.random.default_rng(0).uniform(0.1, 1.0, (count, size))
    return (values / (1 + np.arange(count) % 3)[:, None]).astype(np.float32)


def agree(first: np.ndarray, second: np.ndarray) -> bool:
    size = np.abs(first[np.isfinite(first)]).max(initial=0)
    return bool(np.allclose(first, second, rtol=0, atol=SAME_RUN * size, equal_nan=True))


def reshape_batches(graph: GraphProto) -> list[int]:
    """The batch sizes that a Reshape may have fixed, though the input declares none."""
    targets = [walk.literal(graph, n.input[1]) for n in graph.node if n.op_type == "Reshape"]
    firsts = [int(target[0]) for target in targets if target is not None and target.size > 1]
    return [first for first in dict.fromkeys(firsts) if 1 < first <= 4096][:3]


def check_independent(runner: Runner) -> None:
    """Refuse a model whose output for an image is not a function of that image alone."""
    images = probes(3, math.prod(runner.shape) // runner.batch)
    if not agree(np.concatenate([runner(image[None]) for image in images]), runner(images)):
        raise ModelError(
            "its output for one image changes from run to run, or with the other images of the "
            "batch; export it in inference mode, with a batch size of 1"
        )


def for_one_image(
    model: ModelProto, values: dict[str, Any], varying: set[str], batch: int
) -> ModelProto:
    """A guess at the same graph for a batch of one. The caller checks it against the original."""
    single = walk.copied(model)
    for node in single.graph.node:
        if not varying.intersection(node.output):
            continue
        for position, name in enumerate(node.input):
            value = values.get(name)
            if name in varying or not isinstance(value, np.ndarray) or not value.ndim:
                continue
            is_shape = (node.op_type, position) in (("Reshape", 1), ("Expand", 1), ("Resize", 3))
            if is_shape and value.size and value[0] > 0 and value[0] % batch == 0:
                value = np.append(value[0] // batch, value[1:])
            elif node.op_type in ("Add", "Sub", "Mul", "Div", "Concat") and (
                value.shape[0] == batch and value.ndim == values[node.output[0]].ndim
            ):
                value = value[:1]
            else:
                continue
            node.input[position] = f"{node.name}/{position} for one"
            single.graph.initializer.append(numpy_helper.from_array(value, node.input[position]))
    walk.prune(single.graph, [single.graph.output[0].name])
    return single
