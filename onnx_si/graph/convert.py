"""Rewrite a graph so that it can be run and followed: its versions, precision and draws."""

import functools
from collections.abc import Collection

import numpy as np
import onnx
import onnx.version_converter
from onnx import FunctionProto, GraphProto, ModelProto, NodeProto, TensorProto, helper, numpy_helper

from onnx_si.base.messages import ModelError, reported_as
from onnx_si.graph import runtime, walk

OLDEST_OPSET = 7  # onnxruntime has no kernels for older ones.
SURE_OPSET, SURE_IR = 21, 10  # Every onnxruntime that we accept runs these.
OTHER_FLOATS = (TensorProto.DOUBLE, TensorProto.FLOAT16, TensorProto.BFLOAT16)
OTHER_DTYPES = [helper.tensor_dtype_to_np_dtype(kind) for kind in OTHER_FLOATS]


@functools.cache
def runs(opset: int, ir_version: int) -> bool:
    """Whether the installed onnxruntime takes a model of these versions."""
    x, y = (helper.make_tensor_value_info(name, TensorProto.FLOAT, [1]) for name in "xy")
    graph = helper.make_graph([helper.make_node("Relu", ["x"], ["y"])], "probe", [x], [y])
    imports = [helper.make_opsetid("", opset)]
    try:
        runtime.Session(helper.make_model(graph, opset_imports=imports, ir_version=ir_version))
    except ModelError:
        return False
    return True


@functools.cache
def newest_opset() -> int:
    return next(n for n in range(onnx.defs.onnx_opset_version(), 0, -1) if runs(n, SURE_IR))


def _runnable_opset(model: ModelProto) -> int:
    opset = walk.opset_of(model)
    if opset > SURE_OPSET and not runs(opset, SURE_IR):
        return newest_opset()
    return max(opset, OLDEST_OPSET)


def _changed(model: ModelProto, target: int) -> list[NodeProto]:
    """The nodes whose op is another version at the opset `target`."""

    def version(op_type: str, at: int) -> int | None:
        known = onnx.defs.has(op_type, at)
        return onnx.defs.get_schema(op_type, at).since_version if known else None

    opset = walk.opset_of(model)
    nodes = walk.all_nodes(model.graph.node)
    standard = [node for node in nodes if node.domain in walk.STANDARD]
    return [n for n in standard if version(n.op_type, opset) != version(n.op_type, target)]


def relabelled(model: ModelProto) -> ModelProto:
    """At an opset that onnxruntime runs, if that changes none of its ops."""
    target = _runnable_opset(model)
    return model if _changed(model, target) else to_opset(model, target)


def to_runnable_versions(model: ModelProto) -> ModelProto:
    if (target := _runnable_opset(model)) != walk.opset_of(model):
        model = to_opset(model, target)
    used = {"", *(node.domain for node in walk.all_nodes(model.graph.node))}
    imports = [e for e in model.opset_import if e.domain in used or e.domain in walk.STANDARD]
    walk.refill(model.opset_import, imports)
    if model.ir_version > SURE_IR and not runs(SURE_OPSET, model.ir_version):
        model.ir_version = SURE_IR  # Later ones add only types, which onnxruntime checks itself.
    return model


def to_opset(model: ModelProto, target: int) -> ModelProto:
    """The model at another opset. If none of its ops changed in between, only its label does."""
    opset = walk.opset_of(model)
    problem = f"its opset {opset} cannot be converted to {target}; export it with opset {target}"
    if opset > onnx.defs.onnx_opset_version():
        raise ModelError(f"{problem}, or upgrade onnx and onnxruntime")
    if changed := _changed(model, target):
        with reported_as(ModelError, f"{problem}; {walk.describe(changed[0])} differs there"):
            model.ir_version = min(model.ir_version, onnx.IR_VERSION)
            model = onnx.version_converter.convert_version(model, target)
            walk.put_in_order(model.graph)
    for entry in model.opset_import:
        if entry.domain in walk.STANDARD:
            entry.version = target
    return model


def replace_erfc(graph: GraphProto | FunctionProto) -> None:
    """Keras's exact GELU leaves TensorFlow's Erfc in an export. It is `1 - Erf`."""
    nodes = []
    for node in graph.node:
        nodes.append(node)
        if node.op_type == "Erfc" and node.domain in walk.STANDARD:
            output, erf, one = (f"{node.output[0]}{suffix}" for suffix in ("", "/erf", "/one"))
            node.op_type = "Erf"
            node.output[0] = erf
            value = numpy_helper.from_array(np.ones((), np.float32))
            nodes.append(helper.make_node("Constant", [], [one], f"{node.name}/one", value=value))
            nodes.append(helper.make_node("Sub", [one, erf], [output], f"{node.name}/complement"))
    walk.refill(graph.node, nodes)


def to_float32(model: ModelProto) -> dict[str, np.ndarray]:
    """Make every float a float32, in place. Returns the float64 constants as they were."""
    graph = model.graph
    named = [(tensor.name, tensor) for tensor in graph.initializer]
    named += [(n.output[0], n.attribute[0].t) for n in graph.node if n.op_type == "Constant"]
    precise = {n: numpy_helper.to_array(t) for n, t in named if t.data_type == TensorProto.DOUBLE}
    for tensor in walk.all_tensors(model):
        if tensor.data_type in OTHER_FLOATS:
            with np.errstate(over="ignore"):
                values = numpy_helper.to_array(tensor).astype(np.float32)
            tensor.CopyFrom(numpy_helper.from_array(values, tensor.name))
    for inner in walk.all_graphs(graph):
        for value in (*inner.input, *inner.output, *inner.value_info):
            if value.type.tensor_type.elem_type in OTHER_FLOATS:
                value.type.tensor_type.elem_type = TensorProto.FLOAT
        for attribute in (a for node in inner.node for a in node.attribute):
            if attribute.name in ("to", "dtype", "output_dtype") and attribute.i in OTHER_FLOATS:
                attribute.i = TensorProto.FLOAT
    return precise


# `keras.random.normal` leaves this TensorFlow op in an export. Its first input is the shape.
FROM_KERAS = "StatelessRandomNormalV2"
NORMAL = ("RandomNormal", "RandomNormalLike", FROM_KERAS)


def _filled_like(node: NodeProto, like: str, value: float) -> list[NodeProto]:
    """Nodes that give `node`'s output the shape of `like`, filled with `value`."""
    shape = f"{node.output[0]}/shape"
    fill = numpy_helper.from_array(np.full(1, value, np.float32))
    return [
        helper.make_node("Shape", [like], [shape], f"{node.name}/shape"),
        helper.make_node("ConstantOfShape", [shape], node.output, f"{node.name}/fill", value=fill),
    ]


def replace_normals(graph: GraphProto | FunctionProto) -> list[str]:
    """Replace each normal draw by its mean, and describe the nodes replaced.

    Setting the node's `scale` to zero instead would abort onnxruntime.
    """
    replaced = []
    for inner in reversed(list(walk.all_graphs(graph))):
        nodes = []
        for node in inner.node:
            if node.op_type not in NORMAL:
                nodes.append(node)
                continue
            replaced.append(walk.describe(node))
            given = walk.attributes(node)
            if node.op_type == "RandomNormalLike":
                nodes += _filled_like(node, node.input[0], given.get("mean", 0.0))
            elif node.op_type == FROM_KERAS:
                shape = f"{node.output[0]}/shape"
                nodes += [
                    helper.make_node("Cast", node.input[:1], [shape], shape, to=TensorProto.INT64),
                    helper.make_node("ConstantOfShape", [shape], node.output, node.name),
                ]
            else:
                mean = np.broadcast_to(np.float32(given.get("mean", 0.0)), given["shape"])
                value = numpy_helper.from_array(mean)
                nodes.append(helper.make_node("Constant", [], node.output, node.name, value=value))
        walk.refill(inner.node, nodes)
    return replaced


def fold_products(graph: GraphProto, zero: Collection[str]) -> None:
    """Replace the Mul nodes with the outputs `zero` by zeros, keeping only their shape.

    Left in, `0 * exp(log variance)` would be NaN wherever the exponential overflows.
    """
    nodes = []
    for node in graph.node:
        nodes.append(node)
        if node.output[0] in zero:
            product = f"{node.output[0]}/product"
            nodes += _filled_like(node, product, 0.0)
            node.output[0] = product
    walk.refill(graph.node, nodes)
