"""Which batches a model really takes, and whether it keeps their images apart."""

import math
from typing import Any

import numpy as np
from onnx import GraphProto, ModelProto, NodeProto, numpy_helper

from onnx_si.base.messages import ModelError
from onnx_si.graph import lowering, walk
from onnx_si.graph.axes import ELEMENTWISE, SPATIAL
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


RESHAPES = ("Reshape", "Flatten", "Squeeze", "Unsqueeze")

# With their first axis at its length, these work within each row of their first input.
WITHIN_ROWS = (
    *(*SPATIAL, "GlobalAveragePool", "GlobalMaxPool", "LpPool", "LRN", "InstanceNormalization"),
    *("GroupNormalization", "DepthToSpace", "SpaceToDepth", "Resize", "Upsample", "Tile", "Split"),
)

# These work along an `axis`, of this default.
ALONG_AN_AXIS = {
    **dict.fromkeys(["Softmax", "LogSoftmax", "Hardmax", "LpNormalization"], -1),
    **dict.fromkeys(["LayerNormalization", "RMSNormalization"], -1),
    **dict.fromkeys(["ArgMin", "ArgMax", "Gather"], 0),
}


def keeps_apart(graph: GraphProto, values: dict[str, Any], batch: int) -> bool:
    """`values` is a trace of `batch` images."""
    varying, _ = lowering.dependence(graph, values)
    nodes, needed = lowering.live_nodes(graph, varying)
    shapes = {name: getattr(values[name], "shape", ()) for name in varying & needed}
    if any(not shape or shape[0] % batch for shape in shapes.values()):
        return False
    return all(_by_rows(node, shapes, values) for node in nodes)


def _by_rows(node: NodeProto, shapes: dict[str, tuple[int, ...]], values: dict[str, Any]) -> bool:
    kind = node.op_type
    given = walk.attributes(node)
    places = [
        i for i, name in enumerate(node.input) if name in shapes and (kind, i) != ("CastLike", 1)
    ]
    if node.domain not in walk.STANDARD or not places:
        return False
    if kind in RESHAPES:
        return places == [0]
    inputs = [shapes[node.input[i]] for i in places]
    outputs = [shapes[name] for name in node.output if name in shapes]
    if len({shape[0] for shape in (*inputs, *outputs)}) > 1:
        return False
    rank = len(inputs[0])
    same_rank = all(len(shape) == len(outputs[0]) for shape in inputs)

    def constant(position: int, attribute: str, default: Any) -> np.ndarray:
        name = node.input[position] if position < len(node.input) else ""
        return np.ravel(values[name] if name else given.get(attribute, default))

    if kind in ELEMENTWISE or kind in ("Concat", "Expand"):
        return same_rank
    if kind == "MatMul":
        return same_rank and places[0] == 0 and rank > len(places)
    if kind == "Gather" and places == [1]:
        return given.get("axis", 0) == 0
    if places != [0]:
        return False
    if kind.startswith("Reduce"):
        axes = constant(1, "axes", [])
        return len(axes) > 0 and bool((axes % rank).all())
    if kind in ALONG_AN_AXIS:
        return given.get("axis", ALONG_AN_AXIS[kind]) % rank != 0
    checks = {
        "Transpose": lambda: given.get("perm", [rank - 1])[0] == 0,
        "Gemm": lambda: not given.get("transA"),
        "BatchNormalization": lambda: not given.get("training_mode") and not any(node.output[1:]),
        "Slice": lambda: (constant(4, "steps", 1) > 0).all(),
        "Pad": lambda: (constant(1, "pads", 0) >= 0).all(),
    }
    return bool(checks[kind]()) if kind in checks else kind in WITHIN_ROWS
