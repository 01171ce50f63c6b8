"""Matrix products."""

import math
from collections.abc import Callable

import numpy as np

from onnx_si.ops.arithmetic import aligned
from onnx_si.ops.device import Array
from onnx_si.ops.pieces import of_product
from onnx_si.ops.registry import Context, NoRule, Op, Operand, Varying, rule

# A matrix of so many weights gets no copy in float64. Its blocks have at least so many rows.
LARGE_MATRIX = 2**22
FEWEST_ROWS = 16


def _by_weights(on: Context, x: Varying, weights: np.ndarray, bias: np.ndarray) -> Op:
    """`x @ weights + bias`, as one product for the whole batch."""
    matrix = on.device.upload(weights)
    shift = on.device.upload(bias)
    shape = (*x.shape[:-1], weights.shape[1])

    def forward(values: Array) -> Array:
        result = on.xp.matmul(values.reshape(-1, len(weights)), matrix).reshape(-1, *shape)
        result += shift
        return result

    def absorb(scale: np.ndarray, term: np.ndarray) -> Op | None:
        if math.prod(scale.shape[:-1]) != 1:
            return None
        return _by_weights(on, x, weights * scale.reshape(-1), bias * scale + term)

    return Op(forward, absorb=absorb)


def _by_large_weights(
    on: Context, x: Varying, weights: np.ndarray, gain: float, bias: np.ndarray
) -> Op:
    """`gain * x @ weights + bias`. The weights stay in float32, and are widened in blocks."""
    transposed = weights.flags.f_contiguous
    matrix = on.device.upload(weights.T if transposed else weights, np.float32)
    shift = on.device.upload(bias)
    shape = (*x.shape[:-1], weights.shape[1])
    step = max(on.device.batch_bytes // (16 * matrix.shape[1]), FEWEST_ROWS)

    def forward(values: Array) -> Array:
        rows = values.reshape(-1, len(weights))
        result = on.xp.zeros((len(rows), weights.shape[1]), on.device.real)
        for start in range(0, len(matrix), step):
            part = slice(start, start + step)
            block = matrix[part].astype(on.device.real)
            if transposed:
                result[:, part] = on.xp.matmul(rows, block.T)
            else:
                result += on.xp.matmul(rows[:, part], block)
        return gain * result.reshape(-1, *shape) + shift

    return Op(forward)


def _by_matrix(on: Context, x: Varying, weights: np.ndarray, gain: float, bias: np.ndarray) -> Op:
    if weights.size >= LARGE_MATRIX and weights.dtype == np.float32:
        return _by_large_weights(on, x, weights, gain, bias)
    return _by_weights(on, x, gain * weights.astype(np.float64), bias)


def _product(on: Context, a: Operand, b: Operand, multiply: Callable[..., Array]) -> Op:
    """A bilinear function of two operands. If both vary it is quadratic along the line."""
    align = aligned(on, [a, b])

    def forward(*values: Array) -> Array:
        return multiply(*align(*values))

    def cuts(z: Array, *values: Array) -> Array:
        return of_product(on.device, z, multiply, *align(*values))

    if isinstance(a, Varying) and isinstance(b, Varying):
        return Op(forward, cuts, approximate=True)
    return Op(forward)


def _reshaped(operand: Operand, shape: tuple[int, ...]) -> Operand:
    return Varying(shape) if isinstance(operand, Varying) else operand.reshape(shape)


@rule("MatMul", "affine", varying=None, limits="smooth when both inputs vary")
def matmul(on: Context, a: Operand, b: Operand) -> Op:
    if isinstance(a, Varying) and isinstance(b, np.ndarray) and b.ndim == 2:
        return _by_matrix(on, a, b, 1.0, np.zeros(()))
    stack = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    shape = (*stack, *a.shape[-2:-1], *(b.shape[-1:] if b.ndim > 1 else ()))
    a = _reshaped(a, (1, *a.shape)) if a.ndim == 1 else a
    b = _reshaped(b, (*b.shape, 1)) if b.ndim == 1 else b
    return _product(on, a, b, lambda u, v: on.xp.matmul(u, v).reshape(-1, *shape))


@rule("Gemm", "affine", varying=None, limits="A or B is constant, and both are matrices")
def gemm(
    on: Context,
    a: Operand,
    b: Operand,
    c: Operand | None = None,
    *,
    alpha: float = 1.0,
    beta: float = 1.0,
    transA: int = 0,
    transB: int = 0,
) -> Op:
    c = np.zeros(()) if c is None else c
    if a.ndim != 2 or b.ndim != 2:
        raise NoRule("its factors are not matrices")
    if isinstance(a, Varying) and isinstance(b, Varying):
        raise NoRule("both of its factors depend on the image")
    plain = not (transA or isinstance(c, Varying))
    if plain and isinstance(a, Varying) and isinstance(b, np.ndarray):
        return _by_matrix(on, a, b.T if transB else b, alpha, beta * np.asarray(c, np.float64))
    align = aligned(on, [a, b, c])

    def forward(*values: Array) -> Array:
        u, v, w = align(*values)
        u = u.swapaxes(1, 2) if transA else u
        v = v.swapaxes(1, 2) if transB else v
        return alpha * on.xp.matmul(u, v) + beta * w

    return Op(forward)
