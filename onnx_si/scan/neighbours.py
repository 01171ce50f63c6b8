"""Filters over the spatial axes of arrays of (images, channels, *spatial), in float32."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from onnx_si.base.layout import Shape, block_sums


def spatial_axes(values: np.ndarray) -> tuple[int, ...]:
    return tuple(range(2, values.ndim))


def _block(corner: Sequence[int], lengths: Shape) -> Any:
    """The index of a block of the last axes."""
    return ..., *[slice(start, start + length) for start, length in zip(corner, lengths)]


def window_means(values: np.ndarray, size: int, mode: str = "constant") -> np.ndarray:
    """The mean of the window around each pixel. Beyond the edges are zeros, or as `mode` says."""
    if mode == "constant" and size in (3, 9, 27):
        return _means_by_threes(values, size)
    from scipy.ndimage import uniform_filter1d

    for axis in spatial_axes(values) if size > 1 else ():
        values = uniform_filter1d(values, size, axis, np.empty_like(values), mode)
    return values


def _three(flat: np.ndarray, step: int) -> np.ndarray:
    """The sums of three values that lie `step` apart."""
    total = flat[: -2 * step] + flat[2 * step :]
    total += flat[step:-step]
    return total


def _means_by_threes(values: np.ndarray, size: int) -> np.ndarray:
    """For a small power of three, sums of sums are several times faster than a running sum."""
    lengths = values.shape[2:]
    padded = np.zeros((*values.shape[:2], *[n + size - 1 for n in lengths]), values.dtype)
    padded[_block([size // 2] * len(lengths), lengths)] = values
    sums = padded.ravel()
    for stride in padded.strides[2:]:
        for step in (1, 3, 9)[: round(math.log(size, 3))]:
            sums = _three(sums, step * stride // padded.itemsize)
    return np.ndarray(values.shape, sums.dtype, sums, 0, padded.strides) / size ** len(lengths)


def core(values: np.ndarray) -> np.ndarray:
    """What each pixel shares with all its neighbours. Blobs keep it; edges and specks do not."""
    both = np.array([values, -values])
    for axis in range(3, both.ndim):
        before = both.swapaxes(0, axis)
        after = before.copy("K")
        np.minimum(after[1:], before[:-1], out=after[1:])
        np.minimum(after[:-1], before[1:], out=after[:-1])
        both = after.swapaxes(0, axis)
    return np.subtract(*np.maximum(both, 0))


def halved(values: np.ndarray) -> np.ndarray:
    """The means of blocks of 2. An odd pixel at the end is a block of its own."""
    for axis in spatial_axes(values):
        pairs, values = values.shape[axis] // 2, block_sums(values, axis, 2)
        values.swapaxes(0, axis)[:pairs] *= 0.5
    return values


def enlarged(values: np.ndarray, factors: Shape, lengths: Shape) -> np.ndarray:
    """Each value repeated `factors` times along the last axes, which are then cut to `lengths`."""
    for axis in range(-1, -len(factors) - 1, -1):
        values = values.repeat(factors[axis], axis) if factors[axis] > 1 else values
    return values[_block([0] * len(lengths), lengths)]


class Padded:
    """An array with its edges repeated `margin` times, flat, so that any shift is a slice."""

    def __init__(self, values: np.ndarray, margin: int) -> None:
        self.inner = _block([margin] * (values.ndim - 2), values.shape[2:])
        self.shape = (*values.shape[:2], *(n + 2 * margin for n in values.shape[2:]))
        self.strides = [math.prod(self.shape[axis + 1 :]) for axis in spatial_axes(values)]
        whole = np.empty(self.shape, values.dtype)
        whole[self.inner] = values
        for axis in spatial_axes(values):
            lines = whole.swapaxes(0, axis)
            lines[:margin], lines[-margin:] = lines[margin], lines[-margin - 1]
        self.flat, self.reach = whole.ravel(), margin * sum(self.strides)

    def shifted(self, offset: int, values: np.ndarray | None = None) -> np.ndarray:
        """The values `offset` places on, from the first real pixel to the last.

        Other `values` must be centred on the same middle.
        """
        values = self.flat if values is None else values
        start = self.reach + offset - (len(self.flat) - len(values)) // 2
        return values[start : start + len(self.flat) - 2 * self.reach]

    def restored(self, values: np.ndarray) -> np.ndarray:
        """Values in the order of `shifted`, in the array's own shape."""
        whole = np.empty(len(self.flat), values.dtype)
        whole[self.reach : self.reach + len(values)] = values
        return whole.reshape(self.shape)[self.inner].copy()

    def directions(self) -> list[int]:
        """The step along each axis, and along both diagonals of each pair of axes."""
        pairs = itertools.combinations(self.strides, 2)
        return [*self.strides, *(a + sign * b for a, b in pairs for sign in (1, -1))]


def specks(values: np.ndarray) -> np.ndarray:
    """How far a pixel stands out from its two neighbours in every direction. Edges do not."""
    padded = Padded(values, 1)
    sums = [padded.shifted(step) + padded.shifted(-step) for step in padded.directions()]
    high, low = sums[0].copy(), sums[0]
    for other in sums[1:]:
        np.maximum(high, other, out=high)
        np.minimum(low, other, out=low)
    own = padded.shifted(0)
    return padded.restored(own - np.minimum(np.maximum(own, low / 2), high / 2))


def lines(values: np.ndarray) -> list[np.ndarray]:
    """The strongest sum along a line through each pixel, for lines of about 9 and 21 pixels.

    There are eight directions in each plane.
    """
    padded = Padded(values, 12)
    ends: list[list[np.ndarray]] = []
    for sums in _line_sums(padded):
        ends = ends or [[along.copy(), along.copy()] for along in sums]
        for (high, low), along in zip(ends, sums):
            np.maximum(high, along, out=high)
            np.minimum(low, along, out=low)
    return [padded.restored(np.where(high > -low, high, low)) for high, low in ends]


def _line_sums(padded: Padded) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The short and the long sums in each direction. Long ones are put together from short ones."""

    def both(short: np.ndarray, middle: np.ndarray, apart: int) -> tuple[np.ndarray, np.ndarray]:
        long = padded.shifted(apart, short) + padded.shifted(-apart, short)
        long += padded.shifted(0, middle)
        return padded.shifted(0, short), long

    for step in padded.directions():
        middle = _three(padded.flat, step)
        yield both(_three(middle, 3 * step), middle, 6 * step)
    for along, across in itertools.permutations(padded.strides, 2):
        # Between an axis and a diagonal, a line is a stair of pairs of pixels.
        pairs = (padded.flat[along:-along] + padded.flat[2 * along :]) * np.float32(0.95)
        for step in abs(2 * along + across), abs(2 * along - across):
            short = _three(pairs, step)[step:-step] + pairs[: -4 * step] + pairs[4 * step :]
            yield both(short, pairs, 3 * step)


def patches(values: np.ndarray) -> np.ndarray:
    """Each pixel's neighbourhood, as (images, channels, neighbours, *spatial).

    It is 3 pixels wide, or 5 in a signal.
    """
    lengths = values.shape[2:]
    side = 5 if len(lengths) == 1 else 3
    padded = Padded(values, side // 2)
    whole = padded.flat.reshape(padded.shape)
    steps = whole.strides[2:]
    shape = (*values.shape[:2], *[side] * len(lengths), *lengths)
    shifted = np.ndarray(shape, whole.dtype, whole, 0, (*whole.strides, *steps))
    return shifted.reshape(*values.shape[:2], -1, *lengths)
