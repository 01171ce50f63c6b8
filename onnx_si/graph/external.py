"""A model's external data: the tensors that it keeps in files beside its own."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from onnx import ModelProto, TensorProto

from onnx_si.base import limits
from onnx_si.base.errors import ModelError
from onnx_si.graph import walk, weights
from onnx_si.graph.weights import Weights

# We hold a large model's weights once, and onnxruntime holds them once more.
COPIES = 2


@dataclass(frozen=True)
class Stored:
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
    large = weights.large_tensors(model)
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
            weights.keep(tensor, content.view("<f4").reshape(tensor.dims), apart)
    return [place.path for place in places]


def _located(tensor: TensorProto, name: str, file: Path | None) -> Stored:
    entries = {entry.key: entry.value for entry in tensor.external_data}
    location = entries.get("location", "")
    subject = f"{name}: tensor {tensor.name!r} is stored in {location!r}"
    if file is None:
        raise ModelError(f"{subject}; give the model's path, or load it with its external data")
    folder = file.parent.resolve()
    path = (folder / location).resolve()
    if not path.is_relative_to(folder):
        raise ModelError(f"{subject}, outside the model's folder; put the data beside the model")
    if not path.is_file():
        raise ModelError(f"{subject}, which is missing; copy that file to the model's folder")
    offset = int(entries.get("offset", 0))
    size = path.stat().st_size
    length = int(entries.get("length", size - offset))
    needed = 4 * math.prod(tensor.dims) if tensor.data_type == TensorProto.FLOAT else 0
    if offset < 0 or length < needed or offset + length > size:
        raise ModelError(f"{subject}, which is cut short; copy or export that file again")
    return Stored(tensor, path, offset, needed or length)
