"""Resize and Upsample: along each axis, an output is a weighted sum of a few inputs.

Coordinates are float32, as in onnxruntime, because their rounding picks the nearest pixel.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from onnx_si.ops.device import Array
from onnx_si.ops.movement import gathered, positions
from onnx_si.ops.registry import Constant, Context, Op, Varying, choose, rule
from onnx_si.ops.tolerances import HALFWAY

F = np.float32


def _coordinates(mode: str, length: int, output: int, scale: F, roi: np.ndarray) -> np.ndarray:
    """Where in the input each output lies."""
    i = np.arange(output, dtype=F)
    last = F(length - 1)
    steps = F(max(output - 1, 1))
    centred = (i + F(0.5)) / scale - F(0.5)
    shortfall = F(1) - F(output) / (scale * F(length))
    cropped = roi[0] * last + i * (roi[1] - roi[0]) * last / steps
    modes = {
        "half_pixel": centred,
        "half_pixel_symmetric": (
            F(length / 2) * shortfall + (np.arange(output) + 0.5) / scale - 0.5
        ).astype(F),
        "pytorch_half_pixel": centred if output > 1 else i,
        "align_corners": i * last / steps,
        "asymmetric": i / scale,
        "tf_half_pixel_for_nn": (i + F(0.5)) / scale,
        "tf_crop_and_resize": cropped if output > 1 else i + F(0.5) * (roi[0] + roi[1]) * last,
    }
    return choose("coordinate_transformation_mode", mode, modes).astype(np.float64)


def _nearest(mode: str, at: np.ndarray, scale: F) -> np.ndarray:
    modes = {
        "round_prefer_floor": np.ceil(at - 0.5 - HALFWAY),
        "round_prefer_ceil": np.floor(at + 0.5 + HALFWAY),
        "floor": np.floor(at),
        "ceil": np.ceil(at),
        "before opset 11": np.ceil(at) if scale < 1 else np.floor(at),
    }
    return choose("nearest_mode", mode, modes).astype(np.int64)


def _cubic(distance: np.ndarray, a: float) -> np.ndarray:
    near = ((a + 2) * distance - (a + 3)) * distance**2 + 1
    far = a * (((distance - 5) * distance + 8) * distance - 4)
    return np.where(distance <= 1, near, np.where(distance < 2, far, 0.0))


def _sizes(
    lengths: np.ndarray, scales: Constant, sizes: Constant, policy: str
) -> tuple[np.ndarray, np.ndarray]:
    """The output's lengths and the scales, from whichever of the two the node gives."""
    if sizes is None or not sizes.size:
        factors: np.ndarray = np.asarray(scales, F)
        return (factors * lengths.astype(F)).astype(np.int64), factors
    factors = sizes.astype(F) / lengths.astype(F)
    if policy == "stretch":
        return sizes, factors
    policies = {"not_larger": factors.min(), "not_smaller": factors.max()}
    factors[:] = choose("keep_aspect_ratio_policy", policy, policies)
    return np.floor(factors * lengths.astype(F) + 0.5).astype(np.int64), factors


def _blend(on: Context, axis: int, rank: int, taps: np.ndarray, weights: np.ndarray) -> Any:
    """A function that sums the (tap, output) inputs along `axis`, with their weights."""
    shape = (-1, *(1,) * (rank - axis - 1))
    terms = [
        (on.device.upload(index, np.int64), on.device.upload(weight.reshape(shape)))
        for index, weight in zip(taps, weights)
    ]
    return lambda v: sum(on.xp.take(v, index, axis=axis + 1) * weight for index, weight in terms)


@rule("Resize", "affine")
def resize(
    on: Context,
    x: Varying,
    roi: Constant = None,
    scales: Constant = None,
    sizes: Constant = None,
    *,
    antialias: int = 0,
    axes: Sequence[int] = (),
    coordinate_transformation_mode: str = "half_pixel",
    cubic_coeff_a: float = -0.75,
    exclude_outside: int = 0,
    extrapolation_value: float = 0.0,
    keep_aspect_ratio_policy: str = "stretch",
    mode: str = "nearest",
    nearest_mode: str = "round_prefer_floor",
) -> Op:
    transformation = coordinate_transformation_mode
    if on.opset < 11:
        roi, scales, transformation, nearest_mode = None, roi, "asymmetric", "before opset 11"
    radius = choose("mode", mode, {"nearest": 0, "linear": 1, "cubic": 2})
    along = [axis % x.ndim for axis in axes or range(x.ndim)]
    outputs, factors = _sizes(np.take(x.shape, along), scales, sizes, keep_aspect_ratio_policy)
    crops = transformation == "tf_crop_and_resize"
    windows = roi.reshape(2, -1).T if crops and roi is not None else [(0, 1)] * len(along)

    unchanged = (outputs == np.take(x.shape, along)).all()
    source = positions(x)
    outside = np.zeros((1,) * x.ndim, bool)
    blends: list[Callable[[Array], Array]] = []
    for axis, output, scale, window in zip(along, outputs, factors, np.asarray(windows, F)):
        length = x.shape[axis]
        if scale == 1 or unchanged:
            continue  # onnxruntime copies these, whatever the coordinate rule.
        at = _coordinates(transformation, length, output, scale, window)
        beyond = crops & ((at < 0) | (at > length - 1))
        outside = outside | beyond.reshape(-1, *(1,) * (x.ndim - axis - 1))
        if mode == "nearest":
            source = np.take(source, _nearest(nearest_mode, at, scale), axis, mode="clip")
            continue
        if antialias and output == length:
            continue  # And these.
        squeeze = min(float(scale), 1.0) if antialias else 1.0
        reach = math.ceil(radius / squeeze)
        taps = np.floor(at).astype(np.int64) + np.arange(1 - reach, reach + 1)[:, None]
        distance = np.abs(taps - at) * squeeze
        weights = _cubic(distance, cubic_coeff_a) if radius == 2 else np.maximum(1 - distance, 0)
        if exclude_outside:
            weights *= beyond | ((taps >= 0) & (taps < length))
        weights /= weights.sum(axis=0)
        blends.append(_blend(on, axis, x.ndim, np.clip(taps, 0, length - 1), weights))

    picked = gathered(on.device, x.size, source)
    if outside.any():
        mask = on.device.upload(outside, bool)
        blends.append(lambda values: on.xp.where(mask, extrapolation_value, values))

    def forward(values: Array) -> Array:
        values = picked.forward(values)
        for blend in blends:
            values = blend(values)
        return values

    return Op(forward) if blends else picked


@rule("Upsample", "affine")
def upsample(
    on: Context, x: Varying, factors: Constant = None, *, mode: str = "nearest", scales: Any = ()
) -> Op:
    factors = np.asarray(scales) if factors is None else factors
    return resize(Context(on.device, opset=10), x, factors, mode=mode)
