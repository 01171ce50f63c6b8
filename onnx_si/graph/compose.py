"""Join an encoder to its decoder, and bind further inputs to constants."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import onnx.compose
from onnx import GraphProto, ModelProto, ValueInfoProto, helper, numpy_helper

from onnx_si.base.messages import InputError, ModelError, describe_shape
from onnx_si.graph import convert, walk
from onnx_si.graph.convert import NORMAL

MEAN_WORDS = {"mu", "mean", "means", "loc", "zmean", "zmu"}
SPREAD = re.compile(r"var|std|sigma|scale|log", re.IGNORECASE)
ENCODER = "encoder/"
DECODER = "decoder/"
HALVES = ("first", "second")


@dataclass(frozen=True)
class Latent:
    """The encoder's output with the mean. If it packs the variance too, one `half` along `axis`."""

    name: str
    axis: int | None = None
    half: int = 0

    def __str__(self) -> str:
        return self.name if self.axis is None else f"{self.name}:{HALVES[self.half]}"


def bind_inputs(graph: GraphProto, constants: Mapping[str, np.ndarray]) -> set[str]:
    """Turn the inputs named in `constants` into initializers, and return their names."""
    bound = [value for value in graph.input if value.name in constants]
    for value in bound:
        graph.initializer.append(numpy_helper.from_array(fitted(value, constants), value.name))
    walk.refill(graph.input, [value for value in graph.input if value.name not in constants])
    return {value.name for value in bound}


def rebind_inputs(graph: GraphProto, values: Mapping[str, np.ndarray]) -> set[str]:
    """Give bound inputs other `values`, and return their tensors' names."""
    replaced = set()
    for tensor in graph.initializer:
        if (given := values.get(name := tensor.name.removeprefix(ENCODER))) is not None:
            declared = helper.make_tensor_value_info(name, tensor.data_type, tensor.dims)
            tensor.CopyFrom(numpy_helper.from_array(fitted(declared, {name: given}), tensor.name))
            replaced.add(tensor.name)
    return replaced


def stacks(graph: GraphProto, given: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Those `given` arrays that hold a value of their input for each of several images."""
    stored = {tensor.name for tensor in graph.initializer}
    images = [v for v in graph.input if v.name not in given and v.name not in stored]
    fixed_batch = all((walk.declared_shape(value) or (None,))[0] for value in images)
    found = {}
    for value in graph.input:
        array = given.get(value.name)
        dims = walk.declared_shape(value)
        if array is None or dims is None or not array.ndim or len(array) < 2 or None in dims[1:]:
            continue
        if dims and (dims[0] == len(array) or (dims[0] is None and images and fixed_batch)):
            continue  # The input takes them all at once.
        if array[0].size in (math.prod(n or 1 for n in dims), math.prod(n or 1 for n in dims[1:])):
            found[value.name] = array
    return found


def fitted(value: ValueInfoProto, constants: Mapping[str, np.ndarray]) -> np.ndarray:
    given = constants[value.name]
    array = given.astype(helper.tensor_dtype_to_np_dtype(value.type.tensor_type.elem_type))
    if array.dtype.kind in "biu" and (array != given).any():
        raise InputError(
            f"input {value.name!r} is of the type {array.dtype}, and its values are not"
        )
    dims = walk.declared_shape(value)
    if dims is None:
        return array
    lengths = [n or 1 for n in dims]
    if array.size == math.prod(lengths) and np.squeeze(array).shape == tuple(
        n for n in lengths if n > 1
    ):
        return array.reshape(lengths)
    if dims and array.size == math.prod(lengths[1:]) and None not in dims[1:]:
        return np.broadcast_to(array.reshape(lengths[1:]), lengths)
    for shape in array.shape, (lengths[0] if dims else 1, *array.shape):
        if len(shape) == len(dims) and all(d in (None, n) for d, n in zip(dims, shape)):
            return np.broadcast_to(array, shape)
    raise InputError(
        f"input {value.name!r}: expected {describe_shape(dims)}, "
        f"received {describe_shape(array.shape)}"
    )


def sole_input(graph: GraphProto) -> ValueInfoProto:
    if not graph.input:
        raise ModelError("its output does not depend on any input")
    if len(graph.input) > 1:
        names = ", ".join(repr(value.name) for value in graph.input)
        raise ModelError(
            f"it has the inputs {names}; give all but the image with --input NAME=FILE, which "
            "holds a constant, or a value for each image"
        )
    return graph.input[0]


def join(encoder: ModelProto, decoder: ModelProto, asked: str | None) -> tuple[ModelProto, Latent]:
    """One model, and what of the encoder's outputs feeds the decoder."""
    opset = max(walk.opset_of(encoder), walk.opset_of(decoder))
    encoder = convert.to_opset(encoder, opset)
    decoder = convert.to_opset(decoder, opset)
    given = sole_input(decoder.graph)
    latent = _packed(encoder.graph, given, asked) or Latent(
        _mean_output(encoder.graph, given, asked)
    )
    walk.prune(encoder.graph, [latent.name])
    encoder = onnx.compose.add_prefix(encoder, ENCODER, rename_functions=False)
    first = encoder.graph
    second = decoder.graph
    for node in second.node:
        node.name = DECODER + node.name
    shape = walk.declared_shape(second.input[0])
    source = first.output[0].name
    target = second.input[0].name
    links = []
    if latent.axis is not None:
        halves = [f"{ENCODER}{half} half" for half in HALVES]
        count: dict[str, Any] = {"num_outputs": 2} if opset >= 18 else {}
        links.append(
            helper.make_node("Split", [source], halves, "halves", axis=latent.axis, **count)
        )
        source = halves[latent.half]
    link = helper.make_node("Identity", [source], [target], "latent")
    if shape and None not in shape[1:] and len(shape) > 1:
        lengths = np.array([-1, *shape[1:]], np.int64)
        first.initializer.append(numpy_helper.from_array(lengths, f"{ENCODER}latent shape"))
        link = helper.make_node("Reshape", [source, f"{ENCODER}latent shape"], [target], "latent")
    walk.refill(second.node, [*first.node, *links, link, *second.node])
    walk.refill(second.input, first.input)
    second.initializer.extend(first.initializer)
    domains = {entry.domain for entry in decoder.opset_import}
    decoder.opset_import.extend(e for e in encoder.opset_import if e.domain not in domains)
    decoder.ir_version = max(decoder.ir_version, encoder.ir_version)
    walk.put_in_order(second)
    return decoder, latent


def per_image(value: ValueInfoProto) -> int | None:
    """How many values one image has in a batch of `value`, if its declared shape says."""
    shape = walk.declared_shape(value)
    axes = None if shape is None else shape[len(shape) > 1 :]
    return None if axes is None or None in axes else math.prod(n or 1 for n in axes)


def _packed(graph: GraphProto, target: ValueInfoProto, asked: str | None) -> Latent | None:
    """The output that holds twice what the decoder takes, if no other holds just that."""
    name, _, half = (asked or "").rpartition(":")
    name, half = (name, half) if half in HALVES else (asked or "", HALVES[0])
    wanted = walk.declared_shape(target) or ()
    size = per_image(target)
    found = []
    for value in graph.output:
        if name not in ("", value.name):
            continue
        shape = walk.declared_shape(value) or ()
        pairs = list(zip(shape, wanted))[1:] if len(shape) == len(wanted) else []
        axes = [i for i, (own, other) in enumerate(pairs, 1) if other and own == 2 * other]
        if not axes and size and per_image(value) == 2 * size:
            axes = [i for i, own in enumerate(shape) if i and own != 1][:1]
        if len(axes) == 1:
            found.append(Latent(value.name, axes[0], HALVES.index(half)))
        elif size is None or per_image(value) in (None, size):
            return None
    return found[0] if len(found) == 1 else None


def _mean_output(graph: GraphProto, target: ValueInfoProto, asked: str | None) -> str:
    """The latent mean, by its size, then its name, then its part in the sampling."""
    listed = ", ".join(repr(value.name) for value in graph.output)
    if asked is not None and asked not in {value.name for value in graph.output}:
        raise ModelError(f"the encoder has no output {asked!r}; it has {listed}")
    size = per_image(target)
    sized = [v.name for v in graph.output if size is None or per_image(v) in (None, size)]
    names = [name for name in sized if asked in (None, name)]
    if not names:
        raise ModelError(
            f"the decoder takes {size} values an image, and the encoder's {asked or listed} does "
            "not give as many; export an encoder with the latent mean as an output of its own"
        )
    made_by = {name: {node.op_type for node in walk.ancestors(graph, [name])} for name in names}
    drawn = [name for name in names if not made_by[name].isdisjoint(NORMAL)]
    means = [name for name in names if MEAN_WORDS & set(re.split("[^a-z]+", name.lower()))]
    for found in names, means, drawn, [name for name in names if not SPREAD.search(name)]:
        if len(found) == 1:
            return found[0]
    raise ModelError(
        f"any of the encoder's outputs {listed} could be the latent mean; name it with --latent"
    )
