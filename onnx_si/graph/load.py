"""Read an ONNX file, with its external data, and make one flat graph of it."""

import hashlib
import math
import os
from collections.abc import Iterable
from pathlib import Path

import onnx
import onnx.inliner
from onnx import ModelProto, NodeProto

from onnx_si.base import limits
from onnx_si.base.messages import ModelError, reported_as
from onnx_si.graph import walk
from onnx_si.graph.weights import Weights, large_tensors, read_external, set_apart

ModelSource = str | os.PathLike[str] | ModelProto | bytes


def name_of(source: ModelSource) -> str:
    if not isinstance(source, str | os.PathLike | ModelProto | bytes):
        raise ModelError(
            f"the model is a {type(source).__name__}; export it to ONNX, and give that file's "
            "path, its bytes or an onnx.ModelProto"
        )
    return "<model in memory>" if isinstance(source, ModelProto | bytes) else os.fspath(source)


def load(source: ModelSource, weights: Weights) -> tuple[ModelProto, str, list[Path]]:
    """The model, the SHA-256 of its file followed by its external data, and the files read.

    A large model's tensors go to `weights`.
    """
    name = name_of(source)
    files = [] if isinstance(source, ModelProto | bytes) else [Path(source)]
    with reported_as(ModelError, f"{name} cannot be read"):
        if isinstance(source, ModelProto):
            content = source.SerializeToString()
        elif isinstance(source, bytes):
            content = source
        else:
            limits.MODEL_BYTES.check(files[0].stat().st_size, name)
            limits.check_memory(2 * files[0].stat().st_size, name)
            content = files[0].read_bytes()
    digest = hashlib.sha256(content)
    if content[4:8] == b"ORTM":
        raise ModelError(
            f"{name} is in onnxruntime's own .ort format, which is not ONNX; give the .onnx file "
            "that it was converted from"
        )
    with reported_as(ModelError, f"{name} is not an ONNX model, or is damaged"):
        model = ModelProto.FromString(content)
        if not model.graph.output or not walk.opset_of(model):
            raise ValueError("it holds no complete graph")
        del content
        backed = {
            t.name for t in large_tensors(model) if t.data_location == onnx.TensorProto.EXTERNAL
        }
        for tensor in walk.all_tensors(model):
            if tensor.name not in backed:  # A file of that size bears the others out.
                subject = f"{name}: tensor {tensor.name!r}"
                limits.TENSOR_ELEMENTS.check(math.prod(tensor.dims), subject)
        _check_nesting(model, name)
        files += read_external(model, name, files[0] if files else None, weights, digest.update)
        model = set_apart(model, weights)
    return model, digest.hexdigest(), list(dict.fromkeys(files))


def flattened(model: ModelProto) -> ModelProto:
    """With its functions inlined, its nodes in order, and its constants dense and no inputs."""
    if model.functions:
        model = onnx.inliner.inline_local_functions(model, convert_version=True)
    for graph in walk.all_graphs(model.graph):
        stored = [a for n in graph.node if n.op_type == "Constant" for a in n.attribute]
        stored = [attribute for attribute in stored if attribute.name == "sparse_value"]
        for sparse in *graph.sparse_initializer, *(a.sparse_tensor for a in stored):
            limits.TENSOR_ELEMENTS.check(math.prod(sparse.dims), f"tensor {sparse.values.name!r}")
        for attribute in stored:
            attribute.CopyFrom(
                onnx.helper.make_attribute("value", walk.dense(attribute.sparse_tensor))
            )
        graph.initializer.extend(map(walk.dense, graph.sparse_initializer))
        del graph.sparse_initializer[:]
    walk.put_in_order(model.graph)
    constants = {tensor.name for tensor in model.graph.initializer}
    walk.refill(model.graph.input, [v for v in model.graph.input if v.name not in constants])
    model.ir_version = max(model.ir_version, 4)  # Until 4, initializers had to be inputs too.
    return model


def _check_nesting(model: ModelProto, name: str) -> None:
    """Count the nodes that inlining would make, before it makes them."""
    functions = {(f.domain, f.name, f.overload): f for f in model.functions}
    count = 0

    def visit(nodes: Iterable[NodeProto], depth: int) -> None:
        nonlocal count
        limits.GRAPH_NESTING.check(depth, name)
        for node in nodes:
            count += 1
            limits.GRAPH_NODES.check(count, name)
            if function := functions.get((node.domain, node.op_type, node.overload)):
                visit(function.node, depth + 1)
            for inner in walk.subgraphs(node):
                visit(inner.node, depth + 1)

    visit(model.graph.node, 0)
