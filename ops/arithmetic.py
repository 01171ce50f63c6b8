"""Element-wise arithmetic, with broadcasting."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from onnx_si.ops.device import Array
from onnx_si.ops.pieces import of_maximum, of_product
from onnx_si.ops.registry import Context, NoRule, Op, Operand, Varying, rule


def aligned(on: Context, operands: Sequence[Operand]) -> Callable[..., list[Array]]:
    """A function from the varying operands' batches to all operands, ready to broadcast."""
    rank = max(operand.ndim for operand in operands)
    shapes = [(1,) * (rank - operand.ndim) + operand.shape for operand in operands]
    fixed = [
        None if isinstance(operand, Varying) else on.device.upload(operand.reshape(1, *shape))
        for operand, shape in zip(operands, shapes)
    ]

    def align(*values: Array) -> list[Array]:
        batches = iter(values)
        return [
            next(batches).reshape(-1, *shape) if constant is None else constant
            for constant, shape in zip(fixed, shapes)
        ]

    return align


def scale_shift(on: Context, x: Varying, scale: Any, shift: Any) -> Op:
    """`x * scale + shift` for constants `scale` and `shift`."""
    scale = np.asarray(scale, np.float64)
    shift = np.asarray(shift, np.float64)
    align = aligned(on, [x, scale, shift])

    def forward(values: Array) -> Array:
        values, factor, term = align(values)
        return values * factor + term

    return Op(forward, scale_shift=(scale, shift))


def _folded(on: Context, operands: Sequence[Operand], join: Callable[..., Array]) -> Op:
    align = aligned(on, operands)
    return Op(lambda *values: functools.reduce(join, align(*values)))


def _apart(a: Operand, b: Operand) -> tuple[Varying, np.ndarray] | None:
    """The varying operand and the constant one, if there is one of each."""
    for x, constant in (a, b), (b, a):
        if isinstance(x, Varying) and isinstance(constant, np.ndarray):
            return x, constant.astype(np.float64)
    return None


@rule("Add", "affine", varying=None)
def add(on: Context, a: Operand, b: Operand) -> Op:
    if pair := _apart(a, b):
        return scale_shift(on, pair[0], 1.0, pair[1])
    return _folded(on, [a, b], operator.add)


@rule("Sub", "affine", varying=None)
def sub(on: Context, a: Operand, b: Operand) -> Op:
    if pair := _apart(a, b):
        sign = 1.0 if pair[0] is a else -1.0
        return scale_shift(on, pair[0], sign, -sign * pair[1])
    return _folded(on, [a, b], operator.sub)


@rule("Mul", "affine", varying=None, limits="smooth when both inputs vary")
def mul(on: Context, a: Operand, b: Operand) -> Op:
    if pair := _apart(a, b):
        return scale_shift(on, *pair, 0.0)
    align = aligned(on, [a, b])

    def cuts(z: Array, *values: Array) -> Array:
        return of_product(on.device, z, operator.mul, *align(*values))

    return Op(_folded(on, [a, b], operator.mul).forward, cuts, approximate=True)


@rule("Pow", "smooth", limits="the exponent is 2")
def power(on: Context, x: Varying, exponent: np.ndarray) -> Op:
    if exponent.size != 1 or exponent.ndim > x.ndim or exponent.item() != 2:
        raise NoRule("its exponent is not 2")
    breakpoints = functools.partial(of_product, on.device)
    return Op(lambda v: v * v, lambda z, v: breakpoints(z, operator.mul, v, v), approximate=True)


@rule("Div", "affine", limits="the divisor is constant")
def div(on: Context, a: Varying, b: np.ndarray) -> Op:
    if not b.all():
        raise NoRule("it divides by zero")
    return scale_shift(on, a, 1.0 / b.astype(np.float64), 0.0)


@rule("Neg", "affine")
def neg(on: Context, x: Varying) -> Op:
    return scale_shift(on, x, -1.0, 0.0)


@rule("Sum", "affine", varying=None)
def total(on: Context, *operands: Operand) -> Op:
    return _folded(on, operands, operator.add)


@rule("Mean", "affine", varying=None)
def mean(on: Context, *operands: Operand) -> Op:
    summed = total(on, *operands).forward
    return Op(lambda *values: summed(*values) / len(operands))


def _extreme(on: Context, operands: Sequence[Operand], sign: float) -> Op:
    align = aligned(on, operands)

    def cuts(z: Array, *values: Array) -> Array:
        rivals = on.xp.stack(on.xp.broadcast_arrays(*align(*values)), axis=1)
        return of_maximum(on.device, z, sign * rivals.reshape(len(z), 1, len(operands), -1))

    return Op(_folded(on, operands, on.xp.maximum if sign > 0 else on.xp.minimum).forward, cuts)


@rule("Max", "piecewise linear", varying=None)
def maximum(on: Context, *operands: Operand) -> Op:
    return _extreme(on, _finite(operands, -np.inf), 1.0)


@rule("Min", "piecewise linear", varying=None)
def minimum(on: Context, *operands: Operand) -> Op:
    return _extreme(on, _finite(operands, np.inf), -1.0)


def _finite(operands: Sequence[Operand], neutral: float) -> Sequence[Operand]:
    """The operands, less the scalars that exporters write for "no bound"."""
    huge = float(np.finfo(np.float32).max)
    kept = []
    for operand in operands:
        if isinstance(operand, Varying) or (np.abs(operand.astype(np.float64)) < huge).all():
            kept.append(operand)
        elif operand.ndim or np.sign(operand) != np.sign(neutral):
            raise NoRule("one of its constants is not finite")
    return kept


@rule("Where", "affine", varying=(1, 2), limits="the condition is constant")
def where(on: Context, condition: np.ndarray, a: Operand, b: Operand) -> Op:
    align = aligned(on, [condition, a, b])

    def forward(*values: Array) -> Array:
        chosen, first, second = align(*values)
        return on.xp.where(chosen != 0, first, second)

    return Op(forward)


@rule("BatchNormalization", "affine", limits="inference mode")
def batch_normalization(
    on: Context,
    x: Varying,
    scale: np.ndarray,
    bias: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
    *,
    epsilon: float = float(np.float32(1e-5)),
    momentum: float = 0.9,  # Acts only in training.
    spatial: int = 1,
    training_mode: int = 0,
) -> Op:
    if training_mode or on.outputs > 1:
        raise NoRule("it is in training mode")
    shape = (-1, *(1,) * (x.ndim - 2)) if spatial else x.shape[1:]
    factor = scale / np.sqrt(variance.astype(np.float64) + epsilon)
    return scale_shift(on, x, factor.reshape(shape), (bias - mean * factor).reshape(shape))
