"""Ops that only move values.

Each rule moves an array of positions as the op would move the data. What comes out is a table
for one gather, and a chain of such tables composes into one.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from onnx import TensorProto, helper

from onnx_si.ops.arithmetic import aligned
from onnx_si.ops.device import Array, Device
from onnx_si.ops.registry import (
    Constant,
    Context,
    NoRule,
    Op,
    Operand,
    Varying,
    choose,
    integers,
    rule,
)

FLOATS = (TensorProto.FLOAT, TensorProto.DOUBLE, TensorProto.FLOAT16, TensorProto.BFLOAT16)

# A tensor is moved plane by plane only if a plane has this many values.
SMALL_PLANE = 4096


def positions(x: Varying) -> np.ndarray:
    return np.arange(x.size).reshape(x.shape)


def gathered(device: Device, size: int, source: np.ndarray) -> Op:
    """The op whose output holds, of `size` inputs, those at the flat indices `source`."""
    shape = np.shape(source)
    (planes, table) = _by_planes(size, np.asarray(source))
    width = size // planes
    still = len(table) == width and (table == np.arange(width)).all()
    if still:
        planes = size
        width = 1
        table = np.zeros(1, np.int64)
    index = device.upload(table, np.int64)

    def forward(values: Array) -> Array:
        moved = values if still else device.patches(values.reshape(-1, width), index)
        return moved.reshape(len(values), *shape)

    return Op(forward, source=lambda: (np.arange(planes)[:, None] * width + table).reshape(shape))


def _by_planes(size: int, source: np.ndarray) -> tuple[int, np.ndarray]:
    """Into how many planes that move alike the input falls, and the table for one of them.

    The table of a whole tensor would take as much memory as the tensor.
    """
    for planes in sorted(set(np.cumprod(source.shape[:-1]).tolist()) - {0, 1}, reverse=True):
        rows = source.reshape(planes, -1)
        (width, rest) = divmod(size, planes)
        if rest or rows.shape[1] < SMALL_PLANE or rows[0].max() >= width:
            continue
        if all((row == rows[0] + i * width).all() for i, row in enumerate(rows)):
            return planes, rows[0].copy()
    return 1, source.ravel()


def _moved(on: Context, x: Varying, source: np.ndarray) -> Op:
    return gathered(on.device, x.size, source)


def _filled(on: Context, x: Varying, source: np.ndarray, value: float) -> Op:
    """Like `_moved`, with `value` wherever `source` is -1."""
    index = on.device.upload(source, np.int64)
    fill = on.device.upload(np.where(source < 0, value, 0.0))
    return Op(lambda values: on.device.patches(values.reshape(len(values), -1), index) + fill)


@rule("Identity", "affine")
def identity(on: Context, x: Varying) -> Op:
    return _moved(on, x, positions(x))


@rule("Cast", "affine", limits="to a float type of 16 bits or more, without its rounding")
def cast(on: Context, x: Varying, *, to: int, saturate: int = 1, round_mode: str = "up") -> Op:
    if to not in FLOATS:  # The other two attributes act only on 8-bit floats.
        raise NoRule("it rounds to a coarse type")
    return identity(on, x)


@rule("CastLike", "affine", limits="as Cast")
def cast_like(
    on: Context, x: Varying, target: np.ndarray, *, saturate: int = 1, round_mode: str = "up"
) -> Op:
    return cast(on, x, to=helper.np_dtype_to_tensor_dtype(target.dtype))


@rule("Dropout", "affine", limits="inference mode; the mask output is unused")
def dropout(
    on: Context,
    x: Varying,
    share: Constant = None,
    training: Constant = None,
    *,
    ratio: float = 0.5,  # These two act only in training.
    seed: int = 0,
) -> Op:
    if training is not None and training.any() and (share is None or share.any()):
        raise NoRule("it is in training mode")
    return identity(on, x)


@rule("Reshape", "affine")
def reshape(on: Context, x: Varying, shape: np.ndarray, *, allowzero: int = 0) -> Op:
    sizes = [n if n or allowzero else x.shape[i] for i, n in enumerate(integers(shape))]
    return _moved(on, x, positions(x).reshape(sizes))


@rule("Flatten", "affine")
def flatten(on: Context, x: Varying, *, axis: int = 1) -> Op:
    return _moved(on, x, positions(x).reshape(math.prod(x.shape[:axis]), -1))


@rule("Squeeze", "affine")
def squeeze(on: Context, x: Varying, along: Constant = None, *, axes: Any = ()) -> Op:
    chosen = tuple(integers(axes if along is None else along))
    return _moved(on, x, positions(x).squeeze(chosen or None))


@rule("Unsqueeze", "affine")
def unsqueeze(on: Context, x: Varying, along: Constant = None, *, axes: Any = ()) -> Op:
    return _moved(on, x, np.expand_dims(positions(x), integers(axes if along is None else along)))


@rule("Transpose", "affine")
def transpose(on: Context, x: Varying, *, perm: Sequence[int] | None = None) -> Op:
    return _moved(on, x, positions(x).transpose(perm))


@rule("Tile", "affine")
def tile(on: Context, x: Varying, repeats: np.ndarray) -> Op:
    return _moved(on, x, np.tile(positions(x), integers(repeats)))


@rule("Expand", "affine")
def expand(on: Context, x: Varying, shape: np.ndarray) -> Op:
    whole = np.broadcast_shapes(x.shape, tuple(integers(shape)))
    return _moved(on, x, np.broadcast_to(positions(x), whole))


@rule("Slice", "affine")
def sliced(
    on: Context,
    x: Varying,
    first: Constant = None,
    last: Constant = None,
    along: Constant = None,
    steps: Constant = None,
    *,
    starts: Any = (),
    ends: Any = (),
    axes: Any = (),
) -> Op:
    starts = integers(starts if first is None else first)
    ends = integers(ends if last is None else last)
    axes = integers(axes if along is None else along) or range(len(starts))
    strides = [1] * len(starts) if steps is None else integers(steps)
    slices = [slice(None)] * x.ndim
    for axis, start, end, step in zip(axes, starts, ends, strides):
        slices[axis] = slice(max(start, -x.shape[axis]), end, step)
    return _moved(on, x, positions(x)[tuple(slices)])


@rule("Split", "affine")
def split(
    on: Context,
    x: Varying,
    lengths: Constant = None,
    *,
    axis: int = 0,
    num_outputs: int = 0,
    split: Any = (),
) -> list[Op]:
    count = num_outputs or on.outputs
    sizes = integers(split if lengths is None else lengths) or [-(-x.shape[axis] // count)] * count
    return [_moved(on, x, part) for part in np.split(positions(x), np.cumsum(sizes)[:-1], axis)]


@rule("Gather", "affine", limits="the indices are constant")
def gather(on: Context, x: Varying, indices: np.ndarray, *, axis: int = 0) -> Op:
    return _moved(on, x, np.take(positions(x), indices, axis))


@rule("GatherElements", "affine", limits="the indices are constant")
def gather_elements(on: Context, x: Varying, indices: np.ndarray, *, axis: int = 0) -> Op:
    where: list[Any] = list(np.indices(indices.shape))
    where[axis] = indices
    return _moved(on, x, positions(x)[tuple(where)])


@rule("GatherND", "affine", limits="the indices are constant")
def gather_nd(on: Context, x: Varying, indices: np.ndarray, *, batch_dims: int = 0) -> Op:
    batch = np.indices(indices.shape[:-1])[:batch_dims]
    return _moved(on, x, positions(x)[(*batch, *np.moveaxis(indices, -1, 0))])


@rule("DepthToSpace", "affine")
def depth_to_space(on: Context, x: Varying, *, blocksize: int, mode: str = "DCR") -> Op:
    n, _, height, width = x.shape
    by_depth = (blocksize, blocksize, -1), (0, 3, 4, 1, 5, 2)
    by_column = (-1, blocksize, blocksize), (0, 1, 4, 2, 5, 3)
    blocks, order = choose("mode", mode, {"DCR": by_depth, "CRD": by_column})
    source = positions(x).reshape(n, *blocks, height, width).transpose(order)
    return _moved(on, x, source.reshape(n, -1, height * blocksize, width * blocksize))


@rule("SpaceToDepth", "affine")
def space_to_depth(on: Context, x: Varying, *, blocksize: int, mode: str = "DCR") -> Op:
    n, channels, height, width = x.shape
    height = height // blocksize
    width = width // blocksize
    order = choose("mode", mode, {"DCR": (0, 3, 5, 1, 2, 4), "CRD": (0, 1, 3, 5, 2, 4)})
    source = positions(x).reshape(n, channels, height, blocksize, width, blocksize)
    return _moved(on, x, source.transpose(order).reshape(n, -1, height, width))


@rule("Pad", "affine")
def pad(
    on: Context,
    x: Varying,
    amounts: Constant = None,
    constant: Constant = None,
    axes: Constant = None,
    *,
    mode: str = "constant",
    pads: Any = (),
    value: float = 0.0,
) -> Op:
    style = choose("mode", mode, {name: name for name in ("constant", "reflect", "edge", "wrap")})
    widths = np.zeros((x.ndim, 2), np.int64)
    along = slice(None) if axes is None else integers(axes)
    widths[along] = np.reshape(integers(pads if amounts is None else amounts), (2, -1)).T
    crop = [slice(max(-a, 0), n - max(-b, 0)) for n, (a, b) in zip(x.shape, widths)]
    source = np.pad(positions(x)[tuple(crop)] + 1, np.maximum(widths, 0), style) - 1
    if mode != "constant":
        return _moved(on, x, source)
    return _filled(on, x, source, value if constant is None else float(constant.item()))


@rule("Trilu", "affine")
def trilu(on: Context, x: Varying, k: Constant = None, *, upper: int = 1) -> Op:
    diagonal = 0 if k is None else int(k.item())
    return _filled(on, x, (np.triu if upper else np.tril)(positions(x) + 1, diagonal) - 1, 0.0)


@rule("Concat", "affine", varying=None)
def concat(on: Context, *operands: Operand, axis: int) -> Op:
    align = aligned(on, operands)

    def forward(*values: Array) -> Array:
        parts = [on.xp.broadcast_to(p, (len(values[0]), *p.shape[1:])) for p in align(*values)]
        return on.xp.concatenate(parts, axis=axis % operands[0].ndim + 1)

    return Op(forward)
