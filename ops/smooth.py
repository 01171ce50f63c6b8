"""Smooth element-wise ops, followed by chords.

Each rule gives its function and a bound on |f''| over an interval. A chord across a change
`d` of the input is off by at most `bound * d**2 / 8`.
"""

import math
from collections.abc import Callable, Sequence

from onnx_si.ops.device import Array
from onnx_si.ops.pieces import at_levels, for_chords
from onnx_si.ops.registry import Context, NoRule, Op, Varying, choose, rule

Function = Callable[[Array], Array]
Bound = Callable[[Array, Array], Array]


def _curved(on: Context, forward: Function, bound: Bound, kinks: Sequence[float] = ()) -> Op:
    def cuts(z: Array, values: Array) -> Array:
        flat = values.reshape(len(z), -1)
        low = on.xp.minimum(flat[:-1], flat[1:])
        high = on.xp.maximum(flat[:-1], flat[1:])
        error = (bound(low, high) * (high - low) ** 2).max(axis=1) / 8
        even = for_chords(on.device, z, error)
        return on.xp.concatenate([even, at_levels(on.device, z, values, kinks)])

    return Op(forward, cuts, approximate=True)


def _fading(on: Context, peak: float, height: float, rate: float, power: int = 1) -> Bound:
    """The bound `min(peak, height * exp(-rate * |x|**power))`."""

    def bound(low: Array, high: Array) -> Array:
        return on.xp.minimum(peak, height * on.xp.exp(-rate * _nearest(on, low, high) ** power))

    return bound


def _nearest(on: Context, low: Array, high: Array) -> Array:
    """The least |x| between `low` and `high`."""
    return on.xp.maximum(on.xp.maximum(low, -high), 0.0)


@rule("Sigmoid", "smooth")
def sigmoid(on: Context, x: Varying) -> Op:
    return _curved(on, on.device.special.expit, _fading(on, 0.0963, 1.0, 1.0))


@rule("Tanh", "smooth")
def tanh(on: Context, x: Varying) -> Op:
    return _curved(on, on.xp.tanh, _fading(on, 0.77, 8.0, 2.0))


@rule("Softplus", "smooth")
def softplus(on: Context, x: Varying) -> Op:
    return _curved(on, lambda v: on.xp.logaddexp(v, 0.0), _fading(on, 0.25, 1.0, 1.0))


@rule("Softsign", "smooth")
def softsign(on: Context, x: Varying) -> Op:
    return _curved(
        on, lambda v: v / (1 + abs(v)), lambda low, high: 2 / (1 + _nearest(on, low, high)) ** 3
    )


@rule("Erf", "smooth")
def erf(on: Context, x: Varying) -> Op:
    return _curved(on, on.device.special.erf, _fading(on, 0.97, 1.4, 0.5, power=2))


@rule("Exp", "smooth")
def exp(on: Context, x: Varying) -> Op:
    # Above 1 the tolerance is relative, and there f''/f is 1.
    return _curved(on, on.xp.exp, lambda low, high: on.xp.exp(on.xp.minimum(high, 0.0)))


@rule("Sin", "smooth")
def sin(on: Context, x: Varying) -> Op:
    return _curved(on, on.xp.sin, lambda low, high: 1.0)


@rule("Cos", "smooth")
def cos(on: Context, x: Varying) -> Op:
    return _curved(on, on.xp.cos, lambda low, high: 1.0)


def _exponential_unit(on: Context, slope: float, depth: float, rate: float = 1.0) -> Op:
    """`slope * x` above zero, and `depth * (exp(rate * x) - 1)` below."""
    xp = on.xp
    return _curved(
        on,
        lambda v: slope * xp.maximum(v, 0.0) + depth * xp.expm1(rate * xp.minimum(v, 0.0)),
        lambda low, high: (low < 0) * abs(depth) * rate**2 * xp.exp(rate * xp.minimum(high, 0.0)),
        kinks=[0.0],
    )


@rule("Elu", "smooth")
def elu(on: Context, x: Varying, *, alpha: float = 1.0) -> Op:
    return _exponential_unit(on, 1.0, alpha)


@rule("Selu", "smooth")
def selu(
    on: Context, x: Varying, *, alpha: float = 1.6732631921768188, gamma: float = 1.0507010221481323
) -> Op:
    return _exponential_unit(on, gamma, gamma * alpha)


@rule("Celu", "smooth", limits="alpha is positive")
def celu(on: Context, x: Varying, *, alpha: float = 1.0) -> Op:
    if not alpha > 0:
        raise NoRule("its alpha is not positive")
    return _exponential_unit(on, 1.0, alpha, 1 / alpha)


@rule("Gelu", "smooth")
def gelu(on: Context, x: Varying, *, approximate: str = "none") -> Op:
    gates: dict[str, Function] = {
        "none": lambda v: on.device.special.erf(v / math.sqrt(2)),
        "tanh": lambda v: on.xp.tanh(math.sqrt(2 / math.pi) * v * (1 + 0.044715 * v * v)),
    }
    gate = choose("approximate", approximate, gates)
    return _curved(on, lambda v: v * (1 + gate(v)) / 2, _fading(on, 0.8, 0.8, 0.25, power=2))


@rule("HardSwish", "smooth")
def hard_swish(on: Context, x: Varying) -> Op:
    return _curved(
        on,
        lambda v: v * on.xp.clip(v / 6 + 0.5, 0.0, 1.0),
        lambda low, high: (_nearest(on, low, high) < 3) / 3,
        kinks=[-3.0, 3.0],
    )


@rule("Mish", "smooth")
def mish(on: Context, x: Varying) -> Op:
    return _curved(
        on, lambda v: v * on.xp.tanh(on.xp.logaddexp(v, 0.0)), _fading(on, 0.65, 2.0, 0.5)
    )


@rule("Swish", "smooth")
def swish(on: Context, x: Varying, *, alpha: float = 1.0) -> Op:
    size = abs(alpha)
    bound = _fading(on, size / 2, 2 * size, size / 2)
    return _curved(on, lambda v: v * on.device.special.expit(alpha * v), bound)
