"""Keep a large model's weights apart from its graph, so that copies of the graph cost nothing."""

import math

import numpy as np
from onnx import ModelProto, TensorProto, numpy_helper

from onnx_si.graph import walk

Weights = dict[str, np.ndarray]

# A model is large from so many weights on. Its tensors of so many are then kept apart.
LARGE, APART = 2**22, 2**12


def set_apart(model: ModelProto, weights: Weights) -> ModelProto:
    """`model` with its large tensors moved to `weights`. It holds their keys in their place."""
    plain = [t for t in model.graph.initializer if t.data_type == TensorProto.FLOAT]
    if sum(math.prod(tensor.dims) for tensor in plain) < LARGE:
        return model
    for tensor in (t for t in plain if math.prod(t.dims) >= APART):
        key = f"weights {len(weights)}"
        weights[key] = numpy_helper.to_array(tensor)
        tensor.ClearField("raw_data")
        tensor.ClearField("float_data")
        tensor.data_location = TensorProto.EXTERNAL
        tensor.external_data.add(key="location", value=key)
    return ModelProto.FromString(model.SerializeToString())  # Protobuf frees only whole messages.


def by_name(model: ModelProto, weights: Weights) -> Weights:
    """Those that `model` reads, under their tensors' names."""
    apart = (t for t in model.graph.initializer if t.data_location == TensorProto.EXTERNAL)
    return {tensor.name: weights[tensor.external_data[0].value] for tensor in apart}


def whole(model: ModelProto, weights: Weights) -> ModelProto:
    """A copy with its weights in place."""
    copy, own = walk.copied(model), by_name(model, weights)
    for tensor in (t for t in copy.graph.initializer if t.name in own):
        tensor.CopyFrom(numpy_helper.from_array(own[tensor.name], tensor.name))
    return copy
