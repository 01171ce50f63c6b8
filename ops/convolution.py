"""Conv and ConvTranspose, for any number of spatial axes."""

import math
from collections.abc import Sequence

import numpy as np

from onnx_si.ops.device import Array
from onnx_si.ops.registry import Context, NoRule, Op, Varying, rule
from onnx_si.ops.windows import Axis, Ints, sliding


def _filtered(
    on: Context,
    shape: tuple[int, ...],
    weights: np.ndarray,
    bias: np.ndarray,
    axes: Sequence[Axis],
    pick: np.ndarray | None = None,
) -> Op:
    """The op of `Device.convolution`, with an output of `shape`."""
    convolve = on.device.convolution(weights, bias, axes, pick)

    def absorb(scale: np.ndarray, shift: np.ndarray) -> Op | None:
        channels = (1, shape[1], *(1,) * len(axes))
        if np.broadcast_shapes(scale.shape, shift.shape, channels) != channels:
            return None
        scale, shift = (np.broadcast_to(c, channels).reshape(bias.shape) for c in (scale, shift))
        scaled = weights * scale[:, :, None, None, None]
        return _filtered(on, shape, scaled, bias * scale + shift, axes, pick)

    def rectified(values: Array, slope: float = 1.0) -> Array:
        return convolve(values.reshape(len(values) * shape[0], -1), slope).reshape(-1, *shape)

    return Op(rectified, shape=shape, filters=weights.shape[1], absorb=absorb, rectified=rectified)


def _bias(bias: np.ndarray | None, group: int, filters: int) -> np.ndarray:
    return (np.zeros(filters) if bias is None else bias.astype(np.float64)).reshape(group, -1)


def _check(weights: np.ndarray, kernel_shape: Ints) -> None:
    if kernel_shape and tuple(kernel_shape) != weights.shape[2:]:
        raise NoRule(f"its kernel_shape is {kernel_shape} but its weights are {weights.shape}")


@rule("Conv", "affine", limits="the weights are constant")
def conv(
    on: Context,
    x: Varying,
    weights: np.ndarray,
    bias: np.ndarray | None = None,
    *,
    auto_pad: str = "NOTSET",
    dilations: Ints = None,
    group: int = 1,
    kernel_shape: Ints = None,
    pads: Ints = None,
    strides: Ints = None,
) -> Op:
    _check(weights, kernel_shape)
    filters, channels, *kernel = weights.shape
    axes = sliding(x.shape[2:], kernel, strides, dilations, pads, auto_pad)
    shape = (x.shape[0], filters, *(axis.output for axis in axes))
    grouped = weights.astype(np.float64).reshape(group, filters // group, 1, channels, -1)
    return _filtered(on, shape, grouped, _bias(bias, group, filters), axes)


@rule("ConvTranspose", "affine", limits="the weights are constant")
def conv_transpose(
    on: Context,
    x: Varying,
    weights: np.ndarray,
    bias: np.ndarray | None = None,
    *,
    auto_pad: str = "NOTSET",
    dilations: Ints = None,
    group: int = 1,
    kernel_shape: Ints = None,
    output_padding: Ints = None,
    output_shape: Ints = None,
    pads: Ints = None,
    strides: Ints = None,
) -> Op:
    """Outputs a stride apart use the same taps, so each such phase is a plain convolution."""
    _check(weights, kernel_shape)
    rank = x.ndim - 2
    kernel = weights.astype(np.float64)
    axes = []
    outputs = []
    phase = position = np.zeros(1, np.int64)
    for i, length in enumerate(x.shape[2:]):
        stride = strides[i] if strides else 1
        dilation = dilations[i] if dilations else 1
        span = (weights.shape[2 + i] - 1) * dilation + 1
        full = (length - 1) * stride + span + (output_padding[i] if output_padding else 0)
        if output_shape or auto_pad.startswith("SAME"):
            output = output_shape[i - rank] if output_shape else min(length * stride, full)
            total = max(full - output, 0)
            before = total // 2 if auto_pad == "SAME_UPPER" else total - total // 2
        else:
            before, after = (pads[i], pads[i + rank]) if pads and auto_pad == "NOTSET" else (0, 0)
            output = full - before - after
        # Split the next kernel axis into (tap, phase), at the end of the array.
        taps = -(-span // stride)
        along = np.moveaxis(kernel, 2, -1)
        dense = np.zeros((*along.shape[:-1], taps * stride))
        dense[..., :span:dilation] = along
        kernel = dense.reshape(*along.shape[:-1], taps, stride)[..., ::-1, :]
        place, remainder = np.divmod(np.arange(output) + before, stride)
        count = int(place[-1] - place[0]) + 1
        axes.append(Axis(length, taps, 1, 1, taps - 1 - int(place[0]), 0, count))
        phase = (phase[:, None] * stride + remainder).ravel()
        position = (position[:, None] * count + place - place[0]).ravel()
        outputs.append(output)
    channels = weights.shape[0] // group
    filters = weights.shape[1]
    kernel = kernel.reshape(group, channels, *kernel.shape[1:])
    kernel = kernel.transpose(0, 2, *range(4, kernel.ndim, 2), 1, *range(3, kernel.ndim, 2))
    kernel = kernel.reshape(group, filters, -1, channels, math.prod(a.kernel for a in axes))
    pick = phase * math.prod(axis.output for axis in axes) + position
    shape = (x.shape[0], group * filters, *outputs)
    return _filtered(on, shape, kernel, _bias(bias, group, group * filters), axes, pick)
