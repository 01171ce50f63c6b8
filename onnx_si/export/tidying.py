"""Take out of a traced graph what only arrays of unknown shape need."""

from collections.abc import Iterator

from onnx import GraphProto, ModelProto, NodeProto, helper

from onnx_si.graph import walk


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
