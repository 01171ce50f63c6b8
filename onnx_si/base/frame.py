"""Where the pixels that a model gets lie in the array that the user gave."""

import functools
import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from onnx_si.base.arrays import AnyArray, moved, namespace, taken
from onnx_si.base.layout import Layout, Shape


@dataclass(frozen=True)
class Names:
    """What a sheet calls the `columns` of an array and, in a recording, its `rows`."""

    columns: tuple[str, ...] | None
    rows: tuple[str, ...] | None


@dataclass(frozen=True)
class AxisMap:
    """Its pixel i reaches from `start + step * i` to the next, along the array's spatial axis
    `source`. A pixel k of the array reaches from k to k + 1."""

    source: int
    start: float
    step: float
    length: int

    def at(self, edge: float) -> float:
        return self.start + self.step * edge

    def covers(self, first: int, last: int) -> list[int]:
        """The first and the last pixel of the array under these."""
        low, high = sorted((self.at(first), self.at(last + 1)))
        return [math.floor(low + 1e-6), math.ceil(high - 1e-6) - 1]


@dataclass(frozen=True)
class Frame:
    """`layout` is the array's. `channels` has those of its channels that make each of the model's.

    A `patch` stands for its own part of the array alone.
    """

    layout: Layout
    channels: tuple[Shape, ...]
    axes: tuple[AxisMap, ...]
    patch: bool = False

    @classmethod
    def of(cls, layout: Layout) -> "Frame":
        axes = tuple(AxisMap(i, 0.0, 1.0, length) for i, length in enumerate(layout.grid[1:]))
        return cls(layout, tuple((channel,) for channel in range(layout.grid[0])), axes)

    @cached_property
    def plain(self) -> bool:
        """Whether the model gets the array's own pixels."""
        return self == Frame.of(self.layout)

    @property
    def grid(self) -> Shape:
        return len(self.channels), *(axis.length for axis in self.axes)

    @property
    def enlarged(self) -> bool:
        return any(abs(axis.step) < 1 for axis in self.axes)

    def resized(self, lengths: Sequence[int]) -> "Frame":
        axes = (
            AxisMap(a.source, a.start, a.step * a.length / n, n) for a, n in zip(self.axes, lengths)
        )
        return replace(self, axes=tuple(axes))

    def cropped(self, starts: Sequence[int], lengths: Sequence[int]) -> "Frame":
        axes = (
            AxisMap(a.source, a.at(s), a.step, n) for a, s, n in zip(self.axes, starts, lengths)
        )
        return replace(self, axes=tuple(axes))

    def turned(self, order: Sequence[int], flips: Sequence[bool]) -> "Frame":
        backward = [AxisMap(a.source, a.at(a.length), -a.step, a.length) for a in self.axes]
        turned = (backward[i] if flip else self.axes[i] for i, flip in zip(order, flips))
        return replace(self, axes=tuple(turned))

    def index(self, place: Sequence[int]) -> list[int]:
        """The array's index of a `place` in the model's (channels, *spatial)."""
        along = sorted((a.source, math.floor(a.at(i + 0.5))) for a, i in zip(self.axes, place[1:]))
        return self.layout.index([self.channels[place[0]][0], *(at for _, at in along)])

    def box(self, box: Sequence[Sequence[int]]) -> list[list[int]]:
        """The same for a first and a last index on each axis."""
        (first, last), *spatial = box
        channels = [channel for own in self.channels[first : last + 1] for channel in own]
        along = sorted((axis.source, axis.covers(*ends)) for axis, ends in zip(self.axes, spatial))
        corners = zip([min(channels), max(channels)], *(ends for _, ends in along))
        return [list(ends) for ends in zip(*map(self.layout.index, corners))]

    @property
    def place(self) -> list[list[int]] | None:
        """A patch's box in the array."""
        return self.box([(0, length - 1) for length in self.grid]) if self.patch else None

    def pixels(self, count: int) -> int:
        """How many of the array's pixels so many of the model's stand for."""
        return max(round(count * math.prod(abs(axis.step) for axis in self.axes)), 1)

    def restore(self, values: AnyArray) -> AnyArray:
        """(channels or 1, *spatial) in the array's own shape, or in that of the patch's part of it.

        What was cropped away is False or NaN.
        """
        if self.plain:
            return self.layout.restore(values)
        xp = namespace(values)
        count, *lengths = self.layout.grid
        if values.shape[0] > 1:
            merge = xp.any if values.dtype == xp.bool else xp.mean
            made_of = [np.flatnonzero([k in each for each in self.channels]) for k in range(count)]
            values = xp.stack([merge(taken(values, planes, 0), axis=0) for planes in made_of])
        for number, axis in enumerate(self.axes, 1):
            whole = [0, lengths[axis.source] - 1]
            first, last = axis.covers(0, axis.length - 1) if self.patch else whole
            values = _sampled(values, number, axis, np.arange(first, last + 1))
        order = 1 + np.argsort([axis.source for axis in self.axes])
        values = xp.permute_dims(values, (0, *order.tolist()))
        corner = self.layout.index([count - 1, *(length - 1 for length in values.shape[1:])])
        values = xp.broadcast_to(values, (count, *values.shape[1:]))
        shape = tuple(index + 1 for index in corner)
        return xp.reshape(moved(values, 0, self.layout.channel_axis or 0), shape).copy()


def _sampled(values: AnyArray, number: int, axis: AxisMap, pixels: np.ndarray) -> AnyArray:
    """The nearest of `values` to each of the array's `pixels`, along the axis of that `number`."""
    places = np.floor((pixels + 0.5 - axis.start) / axis.step).astype(int)
    inside = ((places >= 0) & (places < axis.length)).reshape(-1, *[1] * (values.ndim - 1 - number))
    if values.dtype != namespace(values).bool:
        nearest = taken(values, places.clip(0, axis.length - 1), number)
        return nearest if inside.all() else nearest * np.where(inside, 1, np.float32("nan"))
    span = math.ceil(1 / abs(axis.step))  # No mark may fall between two pixels of the array.
    near = ((places + shift - span // 2).clip(0, axis.length - 1) for shift in range(span))
    return functools.reduce(operator.or_, (taken(values, at, number) for at in near)) & inside
