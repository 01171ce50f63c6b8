"""SAME-padded pools with a dilation or a stride above the kernel, which onnxruntime mispads."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from onnx import GraphProto, ModelProto, NodeProto, ValueInfoProto, helper, numpy_helper

from onnx_si.base.messages import ModelError
from onnx_si.graph import runtime, walk
from onnx_si.graph.weights import Weights
from onnx_si.ops.windows import Axis, sliding

POOLS = ("MaxPool", "AveragePool")


def odd_pools(graph: GraphProto) -> list[NodeProto]:
    def is_odd(node: NodeProto) -> bool:
        given = walk.attributes(node)
        sparse = any(np.greater(given.get("strides", 1), given.get("kernel_shape", [1])))
        odd = sparse or max(given.get("dilations", [1])) > 1
        return odd and given.get("auto_pad", "").startswith("SAME")

    return [node for node in graph.node if node.op_type in POOLS and is_odd(node)]


def standard_windows(
    model: ModelProto, batch: np.ndarray, weights: Weights
) -> dict[str, list[Axis]]:
    """By each such pool's output, its windows as the standard has them. No pad is negative."""
    windows: dict[str, list[Axis]] = {}
    for node in odd_pools(model.graph):
        before = walk.copied(model)
        source = node.input[0]
        given = walk.attributes(node)
        spell_out(before.graph, windows)
        before.graph.output.append(ValueInfoProto(name=source))
        walk.prune(before.graph, [source])
        lengths = runtime.trace(before, batch, set(), weights)[source].shape[2:]
        window = given["kernel_shape"], given.get("strides"), given.get("dilations")
        windows[node.output[0]] = sliding(lengths, *window, None, given["auto_pad"])
    return windows


def spell_out(graph: GraphProto, windows: Mapping[str, list[Axis]]) -> None:
    """Replace these pools by gathers, since onnxruntime takes no pad as wide as a kernel."""
    if windows:
        spelled = (
            _gathers(n, windows[n.output[0]]) if n.output[0] in windows else [n] for n in graph.node
        )
        walk.refill(graph.node, [node for nodes in spelled for node in nodes])


def _gathers(pool: NodeProto, axes: list[Axis]) -> list[NodeProto]:
    """Both pools can be taken one axis at a time, as a maximum or a weighted sum over taps."""
    nodes: list[NodeProto] = []

    def add(op: str, *inputs: str, **attributes: Any) -> str:
        name = f"{pool.output[0]}/{len(nodes)}"
        nodes.append(
            helper.make_node(op, inputs, [name], f"{pool.name}/{len(nodes)}", **attributes)
        )
        return name

    def constant(values: np.ndarray) -> str:
        return add("Constant", value=numpy_helper.from_array(values))

    name = pool.input[0]
    counts_pads = walk.attributes(pool).get("count_include_pad", 0)
    for place, axis in enumerate(axes, 2):
        inside = ((at := axis.positions()) >= 0) & (at < axis.length)
        if not inside.any(axis=0).all():
            raise ModelError(f"{walk.describe(pool)} has a window that holds only padding")
        at = np.where(inside, at, np.where(inside, at, -1).max(axis=0))
        taps = [add("Gather", name, constant(index), axis=place) for index in at]
        if pool.op_type == "AveragePool":
            shares = (inside / (axis.kernel if counts_pads else inside.sum(axis=0))).astype(
                np.float32
            )
            shares = shares.reshape(*at.shape, *[1] * (len(axes) + 1 - place))
            taps = [add("Mul", tap, constant(share)) for tap, share in zip(taps, shares)]
        name = add("Max" if pool.op_type == "MaxPool" else "Sum", *taps)
    nodes[-1].output[0] = pool.output[0]
    return nodes
