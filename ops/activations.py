"""Element-wise ops that are linear between a few levels."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from onnx_si.ops.arithmetic import aligned
from onnx_si.ops.device import Array
from onnx_si.ops.pieces import at_levels
from onnx_si.ops.registry import Context, Op, Varying, rule


def _kinked(on: Context, forward: Callable[[Array], Array], *levels: float) -> Op:
    return Op(forward, lambda z, values: at_levels(on.device, z, values, levels))


@rule("LeakyRelu", "piecewise linear")
def leaky_relu(on: Context, x: Varying, *, alpha: float = float(np.float32(0.01))) -> Op:
    op = _kinked(on, lambda values: on.device.rectify(values, alpha), 0.0)
    return replace(op, slope=alpha)


@rule("Relu", "piecewise linear")
def relu(on: Context, x: Varying) -> Op:
    return leaky_relu(on, x, alpha=0.0)


@rule("Abs", "piecewise linear")
def absolute(on: Context, x: Varying) -> Op:
    return leaky_relu(on, x, alpha=-1.0)


@rule("PRelu", "piecewise linear", limits="the slope is constant")
def prelu(on: Context, x: Varying, slope: np.ndarray) -> Op:
    align = aligned(on, [x, slope])

    def forward(values: Array) -> Array:
        values, factor = align(values)
        return on.xp.where(values < 0, values * factor, values)

    return _kinked(on, forward, 0.0)


@rule("Clip", "piecewise linear", limits="the bounds are constant")
def clip(
    on: Context,
    x: Varying,
    lowest: np.ndarray | None = None,
    highest: np.ndarray | None = None,
    *,
    min: float = -np.inf,
    max: float = np.inf,
) -> Op:
    low = min if lowest is None else float(lowest.item())
    high = max if highest is None else float(highest.item())
    levels = [level for level in (low, high) if np.isfinite(level)]
    return _kinked(on, lambda values: on.xp.minimum(on.xp.maximum(values, low), high), *levels)


@rule("HardSigmoid", "piecewise linear")
def hard_sigmoid(
    on: Context, x: Varying, *, alpha: float = float(np.float32(0.2)), beta: float = 0.5
) -> Op:
    levels = [-beta / alpha, (1 - beta) / alpha] if alpha else []
    return _kinked(on, lambda values: on.xp.clip(alpha * values + beta, 0.0, 1.0), *levels)
