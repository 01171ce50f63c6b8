"""Keep a large model's weights apart from its graph, so that copies of the graph cost nothing."""

import math

import numpy as np
from onnx import ModelProto, TensorProto, numpy_helper

from onnx_si.graph import walk

Weights = dict[str, np.ndarray]

# A model is large from so many weights on. Its tensors of so many are then kept apart.
LARGE = 2**22
APART = 2**12


def large_tensors(model: ModelProto) -> list[TensorProto]:
    """Those to keep apart, of which a small model has none."""
    plain = [t for t in model.graph.initializer if t.data_type == TensorProto.FLOAT]
    if sum(math.prod(tensor.dims) for tensor in plain) < LARGE:
        return []
    return [tensor for tensor in plain if math.prod(tensor.dims) >= APART]


def keep(tensor: TensorProto, values: np.ndarray, weights: Weights) -> None:
    """Put its `values` in `weights`, and their key in their place."""
    key = f"weights {len(weights)}"
    weights[key] = values
    tensor.ClearField("raw_data")
    tensor.ClearField("float_data")
    tensor.data_location = TensorProto.EXTERNAL
    tensor.external_data.add(key="location", value=key)


def set_apart(model: ModelProto, weights: Weights) -> ModelProto:
    """`model`, with the large tensors that it still holds moved to `weights`."""
    inside = [t for t in large_tensors(model) if t.data_location != TensorProto.EXTERNAL]
    if not inside:
        return model
    for tensor in inside:
        keep(tensor, numpy_helper.to_array(tensor), weights)
    return ModelProto.FromString(model.SerializeToString())  # Protobuf frees only whole messages.


def by_name(model: ModelProto, weights: Weights) -> Weights:
    """Those that `model` reads, under their tensors' names."""
    apart = (t for t in model.graph.initializer if t.data_location == TensorProto.EXTERNAL)
    return {tensor.name: weights[tensor.external_data[0].value] for tensor in apart}


def without_unread(model: ModelProto) -> ModelProto:
    """A copy without the tensors that no node reads. onnxruntime takes no values for those."""
    copy = walk.copied(model)
    read = {name for node in copy.graph.node for name in walk.reads(node)}
    read.update(value.name for value in copy.graph.output)
    unread = {tensor.name for tensor in copy.graph.initializer} - read
    walk.refill(copy.graph.initializer, [t for t in copy.graph.initializer if t.name not in unread])
    walk.refill(copy.graph.input, [value for value in copy.graph.input if value.name not in unread])
    return copy


def stored(model: ModelProto, weights: Weights) -> dict[str, np.ndarray]:
    """The value of each of its dense tensors."""
    apart = by_name(model, weights)
    inside = (tensor for tensor in model.graph.initializer if tensor.name not in apart)
    return apart | {tensor.name: numpy_helper.to_array(tensor) for tensor in inside}
