"""Reductions along axes, and the global pools."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from onnx_si.ops.device import Array
from onnx_si.ops.pieces import at_levels, of_maximum
from onnx_si.ops.registry import Context, Kind, Op, Varying, integers, rule

# A reducer gets a function that lays a batch out as (knots, 1, reduced, kept).
Reducer = Callable[[Context, Callable[[Array], Array]], Op]


def _sum(on: Context, rivals: Callable[[Array], Array]) -> Op:
    return Op(lambda v: rivals(v).sum(axis=2))


def _mean(on: Context, rivals: Callable[[Array], Array]) -> Op:
    return Op(lambda v: rivals(v).mean(axis=2))


def _max(on: Context, rivals: Callable[[Array], Array]) -> Op:
    return Op(lambda v: rivals(v).max(axis=2), lambda z, v: of_maximum(on.device, z, rivals(v)))


def _min(on: Context, rivals: Callable[[Array], Array]) -> Op:
    return Op(lambda v: rivals(v).min(axis=2), lambda z, v: of_maximum(on.device, z, -rivals(v)))


def _l1(on: Context, rivals: Callable[[Array], Array]) -> Op:
    return Op(lambda v: abs(rivals(v)).sum(axis=2), lambda z, v: at_levels(on.device, z, v, [0.0]))


def _reduce(on: Context, x: Varying, reducer: Reducer, axes: Sequence[int], keepdims: int) -> Op:
    gone = sorted({axis % x.ndim for axis in axes})
    kept = [axis for axis in range(x.ndim) if axis not in gone]
    shape = [1 if i in gone else n for i, n in enumerate(x.shape) if keepdims or i in kept]
    order = (0, *(axis + 1 for axis in gone + kept))
    count = math.prod(x.shape[axis] for axis in gone)
    op = reducer(on, lambda v: v.transpose(order).reshape(len(v), 1, count, -1))
    return Op(lambda values: op.forward(values).reshape(-1, *shape), op.breakpoints)


def _register(name: str, kind: Kind, reducer: Reducer) -> None:
    @rule(name, kind)
    def reduce(
        on: Context,
        x: Varying,
        along: np.ndarray | None = None,
        *,
        axes: Any = (),
        keepdims: int = 1,
        noop_with_empty_axes: int = 0,
    ) -> Op:
        chosen = integers(axes if along is None else along)
        every = range(0 if noop_with_empty_axes else x.ndim)
        return _reduce(on, x, reducer, chosen or every, keepdims)


_register("ReduceSum", "affine", _sum)
_register("ReduceMean", "affine", _mean)
_register("ReduceMax", "piecewise linear", _max)
_register("ReduceMin", "piecewise linear", _min)
_register("ReduceL1", "piecewise linear", _l1)


@rule("GlobalAveragePool", "affine")
def global_average_pool(on: Context, x: Varying) -> Op:
    return _reduce(on, x, _mean, range(2, x.ndim), keepdims=1)


@rule("GlobalMaxPool", "piecewise linear")
def global_max_pool(on: Context, x: Varying) -> Op:
    return _reduce(on, x, _max, range(2, x.ndim), keepdims=1)


@rule("CumSum", "affine")
def cumulative_sum(
    on: Context, x: Varying, axis: np.ndarray, *, exclusive: int = 0, reverse: int = 0
) -> Op:
    along = int(axis.item()) % x.ndim + 1
    order = (*(slice(None),) * along, slice(None, None, -1 if reverse else 1))

    def forward(values: Array) -> Array:
        sums = on.xp.cumsum(values[order], axis=along)[order]
        return sums - values if exclusive else sums

    return Op(forward)
