"""Turn the nodes that depend on the image into steps. All else is a constant from a trace."""

from typing import Any

import numpy as np
from onnx import GraphProto, NodeProto

from onnx_si.graph import walk
from onnx_si.graph.program import Builder
from onnx_si.ops.registry import RULES, Context, NoRule

# These read only the shape or the type of the input at this position.
BLIND = {"Shape": 0, "Size": 0, "EyeLike": 0, "CastLike": 1}

# These ops' output shape can follow a float or boolean input, at this position or later. Any op's
# can follow an integer input.
SHAPE_FROM = {
    **dict.fromkeys(["NonZero", "Unique", "NonMaxSuppression", "Range"], 0),
    **dict.fromkeys(["Resize", "Upsample", "OneHot", "Compress"], 1),
}


def tensor(name: str) -> str:
    """A graph's name inside a program, where it cannot clash with the program's own."""
    return f"tensor {name}"


def reached(graph: GraphProto) -> set[str]:
    """The names that are computed from the image's values, and not just from its shape."""
    found = {value.name for value in graph.input}
    for node in graph.node:
        if node.op_type not in ("Shape", "Size") and found.intersection(walk.reads(node)):
            found.update(name for name in node.output if name)
    return found


def dependence(graph: GraphProto, values: dict[str, Any]) -> tuple[set[str], set[str]]:
    """The names whose values depend on the image, and the products that would but for a zero."""
    varying = {graph.input[0].name}
    unsteady = set[str]()
    zero = set[str]()
    for node in graph.node:
        names = walk.reads(node)
        outputs = {name for name in node.output if name}
        blind = BLIND.get(node.op_type)
        if node.op_type != "CastLike" and unsteady.intersection(names):
            blind = None
        seen = [name for i, name in enumerate(names) if name in varying and i != blind]
        if not seen:
            continue
        has_subgraph = any(True for _ in walk.subgraphs(node))
        shape_inputs = node.input[SHAPE_FROM.get(node.op_type, len(node.input)) :]
        integral = any(
            getattr(values[n], "dtype", None) not in (np.float32, np.bool_) for n in seen
        )
        opaque = has_subgraph or node.domain not in walk.STANDARD
        if unsteady.intersection(seen) or opaque or varying.intersection(shape_inputs) or integral:
            unsteady |= outputs
        elif node.op_type == "Mul" and any(
            name in zero or (name not in varying and not values[name].any()) for name in names
        ):
            zero |= outputs
            continue
        varying |= {name for name in outputs if name in unsteady or np.size(values[name])}
    return varying, zero


def live_nodes(graph: GraphProto, varying: set[str]) -> tuple[list[NodeProto], set[str]]:
    """The nodes that carry the image to the output, and the names that they need."""
    needed = {graph.output[0].name}
    nodes = []
    for node in reversed(graph.node):
        if needed.intersection(node.output) & varying:
            nodes.append(node)
            needed.update(node.input[:1] if node.op_type == "CastLike" else walk.reads(node))
    return nodes[::-1], needed


def lower(
    builder: Builder, graph: GraphProto, opset: int, values: dict[str, Any], varying: set[str]
) -> None:
    """Add a step for each live node. Raises `NoRule`, naming the first node that has none."""
    nodes, needed = live_nodes(graph, varying)
    for node in nodes:
        try:
            _lower(builder, node, opset, values, varying & needed)
        except NoRule as reason:
            raise NoRule(
                f"{walk.describe(node)} has no rule{f': {reason}' if reason.args else ''}"
            ) from None


def _lower(
    builder: Builder, node: NodeProto, opset: int, values: dict[str, Any], wanted: set[str]
) -> None:
    if node.domain not in walk.STANDARD or node.op_type not in RULES:
        raise NoRule
    varies = [name in wanted and i != BLIND.get(node.op_type) for i, name in enumerate(node.input)]
    names = [tensor(name) for name, flag in zip(node.input, varies) if flag]
    operands = [
        builder.shapes[tensor(name)] if flag else values.get(name)
        for name, flag in zip(node.input, varies)
    ]
    context = Context(builder.device, opset, len(node.output))
    ops = RULES[node.op_type].build(context, operands, walk.attributes(node))
    for position, name in enumerate(node.output):
        if name not in wanted:
            continue
        if position >= len(ops):
            raise NoRule(f"its output {position} is used")
        builder.append(walk.describe(node), ops[position], names, tensor(name))
        ours = builder.shapes[tensor(name)].shape
        theirs = values[name].shape
        if ours != theirs:
            raise NoRule(f"onnxruntime gives it the shape {theirs}, and the standard {ours}")
