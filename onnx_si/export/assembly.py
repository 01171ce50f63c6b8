"""Put three graphs together: what goes before the user's, that one, and what comes after.

They are for one image and one tile. ONNX's op `Scan` runs them for each.
"""

from collections.abc import Iterator

import onnx.compose
from onnx import GraphProto, ModelProto, NodeProto, TensorProto, ValueInfoProto, helper

from onnx_si.base import __version__
from onnx_si.graph import convert, walk

# The oldest versions that ndonnx writes.
OPSET = 21
IR_VERSION = 10


def assembled(before: ModelProto, core: ModelProto, after: ModelProto) -> ModelProto:
    """`before` maps `image` to the core's inputs `feeds`, and to more. `after` takes those, and the
    core's `outputs`. The whole has the input of the first and the outputs of the last, in a batch.
    """
    opset = max(OPSET, *map(walk.opset_of, (before, core, after)))
    first, inner, last = (
        onnx.compose.add_prefix_graph(convert.to_opset(model, opset).graph, f"{name}/")
        for name, model in (("before", before), ("model", core), ("after", after))
    )
    for value in *inner.input, *inner.output:
        value.type.tensor_type.ClearField("shape")
    passed_on = [
        helper.make_node("Identity", [value.name.replace("after/", "before/")], [value.name])
        for value in last.input
        if value.name != "after/outputs"
    ]
    each_tile = _scan(inner, "before/feeds", ["after/outputs"])
    one_image = helper.make_graph(
        [*first.node, *passed_on, each_tile, *last.node],
        "one image",
        first.input,
        last.output,
        [*first.initializer, *last.initializer],
    )
    outputs = [_batched(value) for value in last.output]
    each_image = _scan(one_image, "image", [value.name for value in outputs])
    graph = helper.make_graph([each_image], "detector", [_batched(first.input[0])], outputs)
    model = helper.make_model(
        graph,
        opset_imports=[helper.make_opsetid("", opset)],
        ir_version=max(IR_VERSION, core.ir_version),
        producer_name="onnx-si",
        producer_version=__version__,
    )
    _forget_notes(model.graph)
    return model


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


def tidied(model: ModelProto) -> ModelProto:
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
