"""Ways to read and trim an ONNX graph."""

import graphlib
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import onnx
from onnx import GraphProto, ModelProto, NodeProto, helper, numpy_helper

STANDARD = ("", "ai.onnx")


def describe(node: NodeProto) -> str:
    return f"node {node.name!r} ({node.op_type})"


def opset_of(model: ModelProto) -> int:
    return max(
        (entry.version for entry in model.opset_import if entry.domain in STANDARD), default=0
    )


def subgraphs(node: NodeProto) -> Iterator[GraphProto]:
    for attribute in node.attribute:
        if attribute.HasField("g"):
            yield attribute.g
        yield from attribute.graphs


def all_graphs(graph: Any) -> Iterator[GraphProto]:
    """A graph or a function, and all the graphs inside it."""
    yield graph
    for node in graph.node:
        for inner in subgraphs(node):
            yield from all_graphs(inner)


def all_nodes(nodes: Iterable[NodeProto]) -> Iterator[NodeProto]:
    for node in nodes:
        yield node
        for inner in subgraphs(node):
            yield from all_nodes(inner.node)


def all_tensors(model: ModelProto) -> Iterator[onnx.TensorProto]:
    yield from model.graph.initializer
    for sparse in model.graph.sparse_initializer:
        yield from (sparse.values, sparse.indices)
    for node in all_nodes([*model.graph.node, *(n for f in model.functions for n in f.node)]):
        for inner in subgraphs(node):
            yield from inner.initializer
        for attribute in node.attribute:
            if attribute.HasField("t"):
                yield attribute.t
            if attribute.HasField("sparse_tensor"):
                yield from (attribute.sparse_tensor.values, attribute.sparse_tensor.indices)
            yield from attribute.tensors


def reads(node: NodeProto) -> list[str]:
    """The names that a node reads, those inside its subgraphs too."""
    names = [name for name in node.input if name]
    for inner in subgraphs(node):
        own = {v.name for v in (*inner.input, *inner.initializer)}
        own.update(name for n in inner.node for name in n.output)
        used = [*(name for n in inner.node for name in reads(n)), *(v.name for v in inner.output)]
        names += [name for name in used if name not in own]
    return names


def attributes(node: NodeProto) -> dict[str, Any]:
    values = {a.name: helper.get_attribute_value(a) for a in node.attribute}
    return {name: v.decode() if isinstance(v, bytes) else v for name, v in values.items()}


def literal(graph: GraphProto, name: str) -> np.ndarray | None:
    """The value of an initializer or of a Constant node. Weights that are kept apart are NaN."""
    for tensor in graph.initializer:
        if tensor.name == name:
            if tensor.data_location == onnx.TensorProto.EXTERNAL:
                return np.broadcast_to(np.nan, tuple(tensor.dims))
            return numpy_helper.to_array(tensor)
    for node in graph.node:
        if node.op_type == "Constant" and node.output[0] == name:
            value = helper.get_attribute_value(node.attribute[0])
            is_tensor = isinstance(value, onnx.TensorProto)
            return numpy_helper.to_array(value) if is_tensor else np.asarray(value)
    return None


def dense(sparse: onnx.SparseTensorProto) -> onnx.TensorProto:
    values, index = map(numpy_helper.to_array, (sparse.values, sparse.indices))
    whole = np.zeros(sparse.dims, values.dtype)
    whole.flat[index if index.ndim == 1 else np.ravel_multi_index(tuple(index.T), whole.shape)] = (
        values
    )
    return numpy_helper.from_array(whole, sparse.values.name)


def declared_shape(value: onnx.ValueInfoProto) -> tuple[int | None, ...] | None:
    """A value's axes, with None for a dynamic one, or None if even the rank is unknown."""
    if not value.type.tensor_type.HasField("shape"):
        return None
    return tuple(d.dim_value if d.dim_value > 0 else None for d in value.type.tensor_type.shape.dim)


def fix_input(graph: GraphProto, shape: tuple[int, ...]) -> None:
    for axis, length in zip(graph.input[0].type.tensor_type.shape.dim, shape):
        axis.dim_value = length


def ancestors(graph: GraphProto, names: Iterable[str]) -> list[NodeProto]:
    """The nodes that `names` are computed from, in order."""
    needed = set(names)
    kept = []
    for node in reversed(graph.node):
        if needed.intersection(node.output):
            needed.update(reads(node))
            kept.append(node)
    return kept[::-1]


def refill(field: Any, items: Iterable[Any]) -> None:
    """Replace the items of a repeated field, with ones that may come from it."""
    items = list(items)
    del field[:]
    field.extend(items)


def prune(graph: GraphProto, outputs: list[str]) -> None:
    """Keep only `outputs`, and what they are computed from."""
    refill(graph.output, {v.name: v for v in graph.output if v.name in outputs}.values())
    refill(graph.node, ancestors(graph, outputs))
    used = {*outputs, *(name for node in graph.node for name in reads(node))}
    for field in graph.initializer, graph.input:
        for position in reversed(range(len(field))):
            if field[position].name not in used:
                del field[position]


def put_in_order(graph: GraphProto) -> None:
    """Sort the nodes so that each follows those it reads, and give each a name of its own."""
    maker = {name: i for i, node in enumerate(graph.node) for name in node.output}
    needs = {i: {maker[n] for n in reads(node) if n in maker} for i, node in enumerate(graph.node)}
    if any(j >= i for i, before in needs.items() for j in before):
        refill(
            graph.node, [graph.node[i] for i in graphlib.TopologicalSorter(needs).static_order()]
        )
    taken = {""}
    for i, node in enumerate(all_nodes(graph.node)):
        while node.name in taken:
            node.name = f"{node.name or node.op_type}_{i}"
        taken.add(node.name)


def copied(model: ModelProto) -> ModelProto:
    copy = ModelProto()
    copy.CopyFrom(model)
    return copy
