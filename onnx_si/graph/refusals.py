"""Graphs that have no valid p-value, or that would stop onnxruntime dead."""

import math
from collections.abc import Callable, Iterable

import numpy as np
import onnx
from onnx import ModelProto, NodeProto
from onnxruntime.capi.onnxruntime_pybind11_state import get_all_operator_schema

from onnx_si.base import limits
from onnx_si.base.messages import ModelError
from onnx_si.graph import walk

RANDOM = ("RandomUniform", "RandomUniformLike", "Bernoulli", "Multinomial")
POSITIVE = ("strides", "dilations", "kernel_shape", "group", "blocksize", "num_outputs")
EVALUATE = "call model.eval() in PyTorch, or pass training=False in Keras, and export again"

Lookup = Callable[[str], np.ndarray | None]


def check_nodes(nodes: Iterable[NodeProto], value_of: Lookup) -> None:
    """Raise for the first node that cannot be tested. `value_of` gives the known constants."""
    for node in walk.all_nodes(nodes):
        if problem := _problem(node, value_of):
            raise ModelError(f"{walk.describe(node)} {problem}")


def _is_known(node: NodeProto) -> bool:
    domain = "" if node.domain in walk.STANDARD else node.domain
    if onnx.defs.has(node.op_type, domain):
        return True
    return any((s.domain, s.name) == (domain, node.op_type) for s in get_all_operator_schema())


def _problem(node: NodeProto, value_of: Lookup) -> str | None:
    if node.op_type in RANDOM or node.op_type.startswith("StatelessRandom"):
        return (
            "is random, so the image alone does not fix the region; export the model with that "
            "sampling replaced by its mean"
        )
    if not _is_known(node):
        return (
            f"is a custom op of the domain {node.domain or 'ai.onnx'!r}, which onnxruntime "
            "cannot run; "
            "export that layer as standard ONNX ops"
        )
    given = {attribute.name: attribute for attribute in node.attribute}
    if node.op_type == "BatchNormalization":
        flagged = "training_mode" in given and given["training_mode"].i
        # A layer without running statistics is exported so too, with the image's own as inputs.
        if (flagged or any(node.output[1:])) and value_of(node.input[3]) is not None:
            return f"is in training mode; {EVALUATE}"
    if node.op_type == "Dropout" and len(node.input) > 2:
        ratio = value_of(node.input[1])
        training = value_of(node.input[2])
        if training is not None and training.any() and (ratio is None or ratio.any()):
            return f"is in training mode; {EVALUATE}"
    for name in given.keys() & POSITIVE:
        values = np.ravel(onnx.helper.get_attribute_value(given[name]))
        if (values < 1).any() or (values > limits.TENSOR_ELEMENTS.most).any():
            return f"has {name}={values.tolist()}; the file is damaged, so export it again"
    return None


def check_sizes(model: ModelProto, shape: tuple[int, ...]) -> None:
    """Refuse a model whose tensors, for an input of `shape`, would be past the limits."""
    fixed = walk.copied(model)
    walk.fix_input(fixed.graph, shape)
    graph = onnx.shape_inference.infer_shapes(fixed, data_prop=True).graph
    makers = {name: node for node in walk.all_nodes(graph.node) for name in node.output}
    total = 0
    for inner in walk.all_graphs(graph):
        for value in (*inner.input, *inner.value_info, *inner.output):
            size = math.prod(n or 1 for n in walk.declared_shape(value) or ())
            maker = makers.get(value.name)
            subject = f"the output of {walk.describe(maker)}" if maker else "the input"
            limits.TENSOR_ELEMENTS.check(size, subject)
            total += size
    limits.PASS_ELEMENTS.check(total, "the model")
