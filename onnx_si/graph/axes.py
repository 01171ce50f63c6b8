"""Which axes of a model's input and output hold the batch and the channels."""

import math
from dataclasses import dataclass

import numpy as np
from onnx import GraphProto, NodeProto, TensorProto, ValueInfoProto

from onnx_si.base.layout import ImageSpec, Shape, short_ends, squeezed
from onnx_si.base.messages import ModelError, describe_shape
from onnx_si.graph import walk

# These take (batch, channels, *spatial).
SPATIAL = ("Conv", "ConvTranspose", "MaxPool", "AveragePool", "ConvInteger", "QLinearConv")

# Each value of their output comes from the inputs' values at the same place.
ELEMENTWISE = frozenset(
    (
        *("Identity", "Cast", "CastLike", "Dropout", "Add", "Sub", "Mul", "Div", "Pow", "Neg"),
        *("Abs", "Max", "Min", "Sum", "Mean", "Clip", "Relu", "LeakyRelu", "PRelu", "Elu", "Selu"),
        *("Celu", "Gelu", "Mish", "Swish", "Sigmoid", "HardSigmoid", "HardSwish", "Tanh", "Erf"),
        *("Softplus", "Softsign", "Exp", "Log", "Sqrt", "QuantizeLinear", "DequantizeLinear"),
        *("Reciprocal", "Sin", "Cos", "Floor", "Ceil", "Round", "Sign", "Where", "Greater", "Less"),
        *("GreaterOrEqual", "LessOrEqual", "Equal", "Not", "And", "Or"),
    )
)

# These leave each axis of their first input where it is.
IN_PLACE = ELEMENTWISE | {
    *("Pad", "Slice", "Resize", "Upsample", "Concat", "DepthToSpace", "SpaceToDepth"),
    *("BatchNormalization", "InstanceNormalization", "GroupNormalization"),
}
RESHAPING = {"Reshape", "Flatten", "Squeeze", "Unsqueeze"}


@dataclass(frozen=True)
class Input:
    """A model's image input. `dims` are its declared axes after the batch axis, if it has one."""

    name: str
    batched: bool
    batch: int | None
    dims: tuple[int | None, ...]
    spec: ImageSpec

    def shape(self, grid: Shape, channel_axis: int | None, batch: int) -> Shape:
        """The input's shape for `batch` images of `grid`."""
        lengths = list(grid[1:])
        if channel_axis is not None:
            lengths.insert(channel_axis % len(grid), grid[0])
        given = iter(squeezed(tuple(lengths)))
        dims = [n or 1 if self.spec.flat or n == 1 else next(given) for n in self.dims]
        return (batch, *dims) if self.batched else tuple(dims)


def read_input(graph: GraphProto, value: ValueInfoProto) -> Input:
    declared = walk.declared_shape(value)
    if value.type.tensor_type.elem_type != TensorProto.FLOAT:
        raise ModelError(
            f"its input {value.name!r} is not a float tensor, so it cannot carry Gaussian noise; "
            "export the model with a float input"
        )
    if not declared:
        raise ModelError(f"its input {value.name!r} declares no shape; export it with one")
    seen, channels = _at_first_window(graph, value.name, len(declared))
    batched = len(declared) > 1 and (seen is None or seen[0] == 0)
    dims = list(declared[batched:])
    axis = None if seen is None or seen[1] is None else seen[1] - batched
    if axis is not None and dims[axis] is None:
        dims[axis] = channels
    kept = tuple(n for n in dims if n != 1)
    flat = seen is None and len(kept) == 1 and kept[0] is not None
    known = not flat and (seen is not None or 1 in (dims[0], dims[-1]) or len(kept) == 1)
    place = None if axis is None or dims[axis] == 1 else sum(n != 1 for n in dims[:axis])
    if not known and len(kept) > 1 and len(ends := short_ends(kept)) == 1:
        place = ends[0] % len(kept)
    spec = ImageSpec(kept, place if len(kept) > 1 else None, known, flat)
    return Input(value.name, batched, declared[0] if batched else 1, tuple(dims), spec)


def _at_first_window(
    graph: GraphProto, name: str, rank: int
) -> tuple[list[int | None] | None, int | None]:
    """The input's axes in the order that the first Conv or pool sees, and its channel count."""
    orders: dict[str, list[int | None]] = {name: list(range(rank))}
    for node in graph.node:
        order = next((orders[n] for n in node.input if n in orders), None)
        if order is None:
            continue
        if node.op_type in SPATIAL:
            weights = walk.literal(graph, node.input[1]) if node.op_type == "Conv" else None
            group = walk.attributes(node).get("group", 1)
            return order, None if weights is None else weights.shape[1] * group
        if node.op_type == "Transpose":
            orders[node.output[0]] = [order[axis] for axis in _permutation(node, len(order))]
        elif node.op_type == "Unsqueeze":
            added = walk.attributes(node).get("axes") or walk.literal(graph, node.input[1])
            if added is not None:
                wider = list(order)
                for axis in sorted(np.ravel(added) % (len(order) + np.size(added))):
                    wider.insert(axis, None)
                orders[node.output[0]] = wider
        elif node.op_type in IN_PLACE:
            orders[node.output[0]] = order
    return None, None


def _permutation(node: NodeProto, rank: int) -> list[int]:
    return list(walk.attributes(node).get("perm", reversed(range(rank))))


def in_model_order(grid: Shape, channel_axis: int | None) -> np.ndarray:
    """The flat index in a (channels, *spatial) image of each value of the model's input."""
    return np.moveaxis(np.arange(np.prod(grid)).reshape(grid), 0, channel_axis or 0).ravel()


def with_channels_at(grid: Shape, end: int) -> Shape:
    """The squeezed shape of an image with its channels first (0) or last (-1)."""
    return squeezed((*grid[1:], grid[0]) if end else grid)


def planes_in(shape: Shape, grid: Shape) -> int:
    """How many planes of an image of `grid` an output of `shape` holds, or 0 if it is no such."""
    count, rest = divmod(math.prod(shape), math.prod(grid[1:]))
    fits = any(squeezed(shape) == with_channels_at((count, *grid[1:]), end) for end in (0, -1))
    is_vector = len(squeezed(shape)) == 1 and count % grid[0] == 0
    return count if not rest and (fits or is_vector) else 0


def output_grid(shape: Shape, grid: Shape, any_planes: bool = False) -> Shape:
    """Of one image's output: the image's own, one plane of it or any, or a map of another size."""
    for planes in grid[0], 1, planes_in(shape, grid) if any_planes else 0:
        if math.prod(shape) == planes * math.prod(grid[1:]):
            return planes, *grid[1:]
    return 1, *(squeezed(shape) or [1] * (len(grid) - 1))


def in_blocks(grid: Shape, channel_axis: int | None, count: int) -> np.ndarray:
    """The order of a vector that holds `count` images one after the other."""
    return (
        math.prod(grid) * np.arange(count)[:, None] + in_model_order(grid, channel_axis)
    ).ravel()


def output_order(
    graph: GraphProto,
    shapes: dict[str, Shape],
    grid: Shape,
    channel_axis: int | None,
    has_channels: bool = True,
) -> np.ndarray:
    """The flat index in the image of each value of one image's output.

    The output may be laid out differently from the input. Its shape mostly tells how; where it
    does not, the last Conv does; and a vector from a dense layer is in the input's order. A
    model without `has_channels` takes the image's channels as one more axis.
    """
    name = graph.output[0].name
    axes = squeezed(shapes[name])
    (channels, *spatial) = grid
    fitting = [end for end in (0, -1) if with_channels_at(grid, end) == axes]
    if len(axes) > 1 and len(spatial) > 1 and not fitting:
        raise ModelError(
            f"its output {name!r} is {describe_shape(axes)}, which does not line up with an image "
            f"of {describe_shape(squeezed(grid))}; export it with the output shaped as the input"
        )
    if len(fitting) == 1:
        return in_model_order(grid, fitting[0])
    order = _from_last_window(graph, shapes, grid) if channels > 1 and has_channels else None
    if order is not None:
        return order
    return in_model_order(grid, channel_axis)


def _from_last_window(
    graph: GraphProto, shapes: dict[str, Shape], grid: Shape
) -> np.ndarray | None:
    orders: dict[str, np.ndarray] = {}
    size = int(np.prod(grid))
    for node in graph.node:
        shape = shapes.get(node.output[0], ())
        order = next((orders[name] for name in node.input if name in orders), None)
        if np.prod(shape) != size:
            continue
        if node.op_type in (*SPATIAL, "DepthToSpace", "Resize") and squeezed(shape) == grid:
            orders[node.output[0]] = np.arange(size).reshape(shape) if order is None else order
        elif order is not None and node.op_type == "Transpose":
            orders[node.output[0]] = order.transpose(_permutation(node, order.ndim))
        elif order is not None and node.op_type in IN_PLACE | RESHAPING:
            orders[node.output[0]] = order.reshape(shape)
    found = orders.get(graph.output[0].name)
    return None if found is None else found.ravel()
