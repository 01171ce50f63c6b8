"""Whether a graph keeps the images of a batch apart, for every input and not just for probes.

Each image must stay a block of whole rows along the first axis of every tensor. An op that is not
known to keep that is taken to mix.
"""

from typing import Any

import numpy as np
from onnx import GraphProto, NodeProto

from onnx_si.graph import lowering, walk
from onnx_si.graph.axes import ELEMENTWISE, SPATIAL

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
