"""Put the user's graph in its place within the traced one, and run the whole for each image."""

from collections.abc import Iterator

import numpy as np
from onnx import (
    GraphProto,
    ModelProto,
    NodeProto,
    TensorProto,
    ValueInfoProto,
    helper,
    numpy_helper,
)
from onnx.compose import add_prefix_graph

from onnx_si.base import __version__
from onnx_si.graph import convert, walk

# The oldest versions that ndonnx writes.
OPSET = 21
IR_VERSION = 10


def assembled(around: ModelProto, user: ModelProto, tiled: bool) -> ModelProto:
    """`around` is for one image. The `user`'s graph is to take its output "feed N" to its input
    "output N", for each of a stack if `tiled`. The whole takes a batch."""
    opset = max(OPSET, walk.opset_of(around), walk.opset_of(user))
    body = add_prefix_graph(convert.to_opset(_tidied(around), opset).graph, "image/")
    user_graph = convert.to_opset(user, opset).graph
    calls = len(body.input) - 1
    for call in range(calls):
        inner = add_prefix_graph(user_graph, f"model {call}/")
        feed = f"image/feed {call}"
        output = f"image/output {call}"
        if tiled:
            for value in *inner.input, *inner.output:
                value.type.tensor_type.ClearField("shape")
            body.node.append(_scan(inner, feed, [output]))
        else:
            first = helper.make_node("Identity", [feed], [inner.input[0].name])
            last = helper.make_node("Identity", [inner.output[0].name], [output])
            body.node.extend([first, *inner.node, last])
            body.initializer.extend(inner.initializer)
    del body.input[1:], body.output[-calls:]
    walk.put_in_order(body)
    opsets = [helper.make_opsetid("", opset)]
    made = {"producer_name": "onnx-si", "producer_version": __version__}
    model = helper.make_model(_for_each_image(body), opset_imports=opsets, **made)
    model.ir_version = max(IR_VERSION, user.ir_version)
    _forget_notes(model.graph)
    return model


def _for_each_image(body: GraphProto) -> GraphProto:
    """`Scan` fails on an empty batch, so that gets one blank image, whose results are cut off."""
    outputs = [_batched(value) for value in body.output]
    kind = helper.tensor_dtype_to_np_dtype(body.input[0].type.tensor_type.elem_type)
    zero = numpy_helper.from_array(np.zeros(1, kind))
    constants = {"zero": [0], "one": [1], "shape": [1, *(walk.declared_shape(body.input[0]) or ())]}
    nodes = [
        helper.make_node("Shape", ["image"], ["count"], end=1),
        helper.make_node("ConstantOfShape", ["shape"], ["blank"], value=zero),
        helper.make_node("Slice", ["blank", "count", "one"], ["filler"]),
        helper.make_node("Concat", ["image", "filler"], ["images"], axis=0),
        _scan(body, "images", [f"each {value.name}" for value in outputs]),
        *(
            helper.make_node("Slice", [f"each {v.name}", "zero", "count"], [v.name])
            for v in outputs
        ),
    ]
    tensors = [
        numpy_helper.from_array(np.array(v, np.int64), name) for name, v in constants.items()
    ]
    return helper.make_graph(nodes, "detector", [_batched(body.input[0])], outputs, tensors)


def _scan(body: GraphProto, source: str, targets: list[str]) -> NodeProto:
    return helper.make_node("Scan", [source], targets, body=body, num_scan_inputs=1)


def _batched(value: ValueInfoProto) -> ValueInfoProto:
    kind: TensorProto.DataType = value.type.tensor_type.elem_type  # type: ignore[assignment]
    shape = ["batch", *(walk.declared_shape(value) or ())]
    return helper.make_tensor_value_info(value.name.partition("/")[2], kind, shape)


def _forget_notes(graph: GraphProto) -> None:
    """Exporters leave the paths of their machine in these."""
    for inner in walk.all_graphs(graph):
        for item in inner, *inner.node, *inner.initializer, *inner.input, *inner.output:
            item.ClearField("doc_string")
            item.ClearField("metadata_props")


def _tidied(model: ModelProto) -> ModelProto:
    """No traced array is empty, so each reduction's test for that is replaced by its outcome."""
    graph = model.graph
    makers = {name: node for node in graph.node for name in node.output}

    def tests_for_empty(node: NodeProto) -> bool:
        test = makers.get(node.input[0]) if node.op_type == "If" else None
        if test is None or test.op_type != "Equal" or test.input[0] not in makers:
            return False
        return makers[test.input[0]].op_type == "Size" and walk.literal(graph, test.input[1]) == 0

    nodes: list[NodeProto] = []
    for node in graph.node:
        nodes += _else_branch(node) if tests_for_empty(node) else [node]
    walk.refill(graph.node, nodes)
    walk.refill(graph.node, walk.ancestors(graph, [value.name for value in graph.output]))
    return model


def _else_branch(node: NodeProto) -> Iterator[NodeProto]:
    branch: GraphProto = next(each.g for each in node.attribute if each.name == "else_branch")
    yield from branch.node
    for made, name in zip(branch.output, node.output):
        yield helper.make_node("Identity", [made.name], [name])
