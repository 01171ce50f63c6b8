"""A model's weights: read from external data, and held apart from a large model's graph."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from onnx import ModelProto, TensorProto, numpy_helper

from onnx_si.base import limits
from onnx_si.base.messages import ModelError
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


# We hold a large model's weights once, and onnxruntime holds them once more.
COPIES = 2


@dataclass(frozen=True)
class ExternalTensor:
    """The `length` bytes of `tensor` lie in `path`, from `offset` on."""

    tensor: TensorProto
    path: Path
    offset: int
    length: int

    def read(self) -> np.ndarray:
        return np.fromfile(self.path, np.uint8, self.length, offset=self.offset)


def read_external(
    model: ModelProto, name: str, file: Path | None, apart: Weights, take: Callable[[bytes], None]
) -> list[Path]:
    """Read each tensor into `model`, or a large one into `apart`, and return the files.

    `take` is given all their bytes. Whatever is refused is refused before any is read.
    """
    external = [t for t in walk.all_tensors(model) if t.data_location == TensorProto.EXTERNAL]
    places = [_located(tensor, name, file) for tensor in external]
    large = large_tensors(model)
    names = {tensor.name for tensor in large}
    in_graph = [
        place for place in places if not (place.tensor.name in names and place.tensor in large)
    ]
    limits.MODEL_BYTES.check(sum(place.length for place in in_graph), name)
    limits.check_memory(COPIES * sum(place.length for place in places), name)
    read_in = {id(place) for place in in_graph}
    for place in places:
        content = place.read()
        take(content.data)  # type: ignore[arg-type]
        tensor = place.tensor
        del tensor.external_data[:]
        if id(place) in read_in:
            tensor.raw_data = content.tobytes()
            tensor.data_location = TensorProto.DEFAULT
        else:
            keep(tensor, content.view("<f4").reshape(tensor.dims), apart)
    return [place.path for place in places]


def _located(tensor: TensorProto, name: str, file: Path | None) -> ExternalTensor:
    entries = {entry.key: entry.value for entry in tensor.external_data}
    location = entries.get("location", "")
    subject = f"{name}: tensor {tensor.name!r} is stored in {location!r}"
    if file is None:
        raise ModelError(f"{subject}; give the model's path, or load it with its external data")
    # A cache keeps links to the model and to its data in one folder, and both files in another.
    folders = file.parent.resolve(), file.resolve().parent
    paths = [(folder / location).resolve() for folder in folders]
    path = next(filter(Path.exists, paths), paths[0])
    if not any(map(path.is_relative_to, folders)):
        raise ModelError(
            f"{subject}, which is or links to a file outside the model's folder; copy the data "
            "beside the model"
        )
    if not path.is_file():
        raise ModelError(f"{subject}, which is missing; copy that file to the model's folder")
    offset = int(entries.get("offset", 0))
    size = path.stat().st_size
    length = int(entries.get("length", size - offset))
    needed = 4 * math.prod(tensor.dims) if tensor.data_type == TensorProto.FLOAT else 0
    if offset < 0 or length < needed or offset + length > size:
        raise ModelError(f"{subject}, which is cut short; copy or export that file again")
    return ExternalTensor(tensor, path, offset, needed or length)
