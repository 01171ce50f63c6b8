"""Pools over sliding windows. The global pools are in `reduction`."""

import math
from collections.abc import Sequence

import numpy as np

from onnx_si.ops.device import Array
from onnx_si.ops.pieces import of_maximum
from onnx_si.ops.registry import Context, NoRule, Op, Varying, rule
from onnx_si.ops.windows import Axis, Ints, patch_index, sliding


def _windows(
    x: Varying,
    kernel: Sequence[int],
    strides: Ints,
    dilations: Ints,
    pads: Ints,
    auto_pad: str,
    ceil_mode: int,
) -> list[Axis]:
    axes = sliding(x.shape[2:], kernel, strides, dilations, pads, auto_pad, ceil_mode)
    for axis in axes if auto_pad.startswith("SAME") else []:
        unread = axis.length - (axis.output - 1) * axis.stride - axis.span
        if axis.dilation > 1 or unread > 1 + (auto_pad == "SAME_LOWER"):
            raise NoRule("onnxruntime pads it otherwise than the standard")
    return axes


@rule("MaxPool", "piecewise linear", limits="the indices output is unused")
def max_pool(
    on: Context,
    x: Varying,
    *,
    kernel_shape: Sequence[int],
    auto_pad: str = "NOTSET",
    ceil_mode: int = 0,
    dilations: Ints = None,
    pads: Ints = None,
    storage_order: int = 0,  # Orders only the indices output.
    strides: Ints = None,
) -> Op:
    axes = _windows(x, kernel_shape, strides, dilations, pads, auto_pad, ceil_mode)
    table = patch_index(axes)
    if (table.max(axis=0) < 0).any():
        raise NoRule("one of its windows holds only padding")
    # Padding never wins, and neither does a second copy of one of the window's own pixels.
    index = on.device.upload(np.where(table < 0, table.max(axis=0), table), np.int64)
    shape = (*x.shape[:2], *(axis.output for axis in axes))
    pixels = math.prod(x.shape[2:])

    def cuts(z: Array, values: Array) -> Array:
        rivals = on.device.patches(values.reshape(-1, pixels), index)
        return of_maximum(on.device, z, rivals.reshape(len(z), -1, *index.shape))

    return Op(lambda v: on.device.maxima(v.reshape(-1, pixels), index).reshape(-1, *shape), cuts)


@rule("AveragePool", "affine")
def average_pool(
    on: Context,
    x: Varying,
    *,
    kernel_shape: Sequence[int],
    auto_pad: str = "NOTSET",
    ceil_mode: int = 0,
    count_include_pad: int = 0,
    dilations: Ints = None,
    pads: Ints = None,
    strides: Ints = None,
) -> Op:
    axes = _windows(x, kernel_shape, strides, dilations, pads, auto_pad, ceil_mode)
    counts = np.ones(1)
    for axis in axes:
        low, high = (-axis.before, axis.after) if count_include_pad else (0, 0)
        counted = (axis.positions() >= low) & (axis.positions() < axis.length + high)
        counts = np.outer(counts, counted.sum(axis=0)).ravel()
    if not counts.all():
        raise NoRule("one of its windows holds only padding")
    ones = np.ones((1, 1, 1, 1, math.prod(kernel_shape)))
    total = on.device.convolution(ones, np.zeros((1, 1)), axes, None)
    divisor = on.device.upload(counts)
    shape = (*x.shape[:2], *(axis.output for axis in axes))
    pixels = math.prod(x.shape[2:])
    return Op(lambda values: (total(values.reshape(-1, pixels), 1.0) / divisor).reshape(-1, *shape))
