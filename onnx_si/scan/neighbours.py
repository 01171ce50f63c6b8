"""Filters over the spatial axes of arrays of (images, channels, *spatial).

They keep to the array API, so that an export can trace them.
"""

import functools
import itertools
import math
from collections.abc import Iterator

import numpy as np

from onnx_si.base.arrays import AnyArray, extended, namespace, sliced, taken
from onnx_si.base.layout import Shape

# The longest line reaches less than this far from its middle, along each axis.
LINE_MARGIN = 12

# A stair of pairs has 10 or 22 pixels, where a straight line has 9 or 21.
STAIR_WEIGHT = 0.95


def spatial_axes(values: AnyArray) -> tuple[int, ...]:
    return tuple(range(2, values.ndim))


def _three(values: AnyArray, axis: int, step: int) -> AnyArray:
    """The sums of three values that lie `step` apart. It is `2 * step` shorter."""
    before = (slice(None),) * axis
    total = values[*before, : -2 * step, ...] + values[*before, 2 * step :, ...]
    total += values[*before, step:-step, ...]
    return total


def _running_sums(values: AnyArray, axis: int, size: int) -> AnyArray:
    """The sum of each `size` values in a row. Sums of sums take few additions."""
    if size == 1:
        return values
    if size % 3 == 0:
        return _three(_running_sums(values, axis, size // 3), axis, size // 3)
    all_but_last = sliced(_running_sums(values, axis, size - 1), axis, 0, -1)
    return all_but_last + sliced(values, axis, size - 1)


def window_means(values: AnyArray, size: int, mode: str = "constant") -> AnyArray:
    """The mean of the window around each pixel. Beyond the edges are zeros, or as `mode` says."""
    if size == 1:
        return values
    for axis in spatial_axes(values):
        longer = extended(values, axis, size // 2, size // 2, mode)
        values = _running_sums(longer, axis, size)
    values /= size ** (values.ndim - 2)
    return values


def halved(values: AnyArray) -> AnyArray:
    """The means of blocks of 2. An odd pixel at the end is a block of its own."""
    for axis in spatial_axes(values):
        if values.shape[axis] % 2:
            values = extended(values, axis, 0, 1, "edge")
        values = (sliced(values, axis, 0, step=2) + sliced(values, axis, 1, step=2)) * 0.5
    return values


def enlarged(values: AnyArray, factors: Shape, lengths: Shape) -> AnyArray:
    """Each value repeated `factors` times along the last axes, which then have these `lengths`."""
    for back in range(1, len(factors) + 1):
        if factors[-back] > 1:
            places = np.arange(lengths[-back]) // factors[-back]
            values = taken(values, places, values.ndim - back)
    return values


def patches(values: AnyArray) -> AnyArray:
    """Each pixel's neighbourhood, as (images, channels, neighbours, *spatial).

    It is 3 pixels wide, or 5 in a signal.
    """
    lengths = values.shape[2:]
    side = 5 if len(lengths) == 1 else 3
    for axis in spatial_axes(values):
        values = extended(values, axis, side // 2, side // 2, "edge")
    blocks = [[slice(start, start + length) for start in range(side)] for length in lengths]
    values = values[:, :, None, ...]
    shifted = [values[..., *block] for block in itertools.product(*blocks)]
    return namespace(values).concat(shifted, axis=2)


class Padded:
    """An array with its edges repeated `margin` times, and its spatial axes laid end to end.

    A shift in any direction is then one slice of `flat`, which is several times faster than a
    slice of each axis. `strides` has the shift by one pixel along each axis.
    """

    def __init__(self, values: AnyArray, margin: int) -> None:
        self.xp = namespace(values)
        self.shape = values.shape
        for axis in spatial_axes(values):
            # With one more row, a shifted slice is whole rows long.
            after = margin + 1 if axis == 2 else margin
            values = extended(values, axis, margin, after, "edge")
        self.row_shape = values.shape[3:]
        self.strides = [math.prod(values.shape[axis + 1 :]) for axis in spatial_axes(values)]
        self.first_pixel = margin * sum(self.strides)
        self.flat = self.xp.reshape(values, (*self.shape[:2], -1))

    def shifted(self, values: AnyArray, offset: int = 0) -> AnyArray:
        """For each pixel, the value `offset` places on.

        `values` is `flat`, or is made from that and shorter by as much at both ends.
        """
        lost = (self.flat.shape[2] - values.shape[2]) // 2
        start = self.first_pixel + offset - lost
        return values[:, :, start : start + self.shape[2] * self.strides[0]]

    def restored(self, values: AnyArray) -> AnyArray:
        """Values in the order of `shifted`, in the shape of the array that was padded."""
        rows = self.xp.reshape(values, (*self.shape[:3], *self.row_shape))
        return rows[..., *(slice(length) for length in self.shape[3:])]

    def directions(self) -> list[int]:
        """The shift along each axis, and along both diagonals of each pair of axes."""
        pairs = itertools.combinations(self.strides, 2)
        return [*self.strides, *(a + sign * b for a, b in pairs for sign in (1, -1))]


def blobs(values: AnyArray) -> AnyArray:
    """A grey erosion toward zero by one pixel. Blobs survive it; edges and specks do not."""
    xp = namespace(values)
    padded = Padded(values, 1)

    def of_neighbours(extreme: AnyArray) -> AnyArray:
        found = padded.flat
        for step in padded.strides:
            outer = extreme(found[:, :, : -2 * step], found[:, :, 2 * step :])
            found = extreme(outer, found[:, :, step:-step])
        return padded.shifted(found)

    bright = xp.maximum(of_neighbours(xp.minimum), 0.0)
    bright += xp.minimum(of_neighbours(xp.maximum), 0.0)
    return padded.restored(bright)


def specks(values: AnyArray) -> AnyArray:
    """How far a pixel stands out from its two neighbours in every direction. Edges do not."""
    xp = namespace(values)
    padded = Padded(values, 1)
    flat = padded.flat
    sums = [
        padded.shifted(flat, step) + padded.shifted(flat, -step) for step in padded.directions()
    ]
    lowest = functools.reduce(xp.minimum, sums) * 0.5
    highest = functools.reduce(xp.maximum, sums) * 0.5
    pixels = padded.shifted(flat)
    return padded.restored(pixels - xp.minimum(xp.maximum(pixels, lowest), highest))


def lines(values: AnyArray) -> list[AnyArray]:
    """The strongest sum along a line through each pixel, for lines of about 9 and 21 pixels.

    There are eight directions in each plane.
    """
    xp = namespace(values)
    padded = Padded(values, LINE_MARGIN)
    directions = _line_sums(padded)
    highest = list(next(directions))
    lowest = list(highest)
    for short_and_long in directions:
        for which, sums in enumerate(short_and_long):
            highest[which] = xp.maximum(highest[which], sums)
            lowest[which] = xp.minimum(lowest[which], sums)
    return [padded.restored(xp.where(high > -low, high, low)) for high, low in zip(highest, lowest)]


def _line_sums(padded: Padded) -> Iterator[tuple[AnyArray, AnyArray]]:
    """The short and the long sums in each direction. A long one is two short ones and a middle."""

    def short_and_long(short: AnyArray, middle: AnyArray, apart: int) -> tuple[AnyArray, AnyArray]:
        long = padded.shifted(short, apart) + padded.shifted(short, -apart)
        long += padded.shifted(middle)
        return padded.shifted(short), long

    for step in padded.directions():
        threes = _three(padded.flat, 2, step)
        yield short_and_long(_three(threes, 2, 3 * step), threes, 6 * step)
    # Between an axis and a diagonal, a line is a stair of pairs of pixels.
    for along, across in itertools.permutations(padded.strides, 2):
        pairs = (padded.flat[:, :, along:-along] + padded.flat[:, :, 2 * along :]) * STAIR_WEIGHT
        for step in abs(2 * along + across), abs(2 * along - across):
            five_pairs = _three(pairs, 2, step)[:, :, step:-step] + pairs[:, :, : -4 * step]
            five_pairs += pairs[:, :, 4 * step :]
            yield short_and_long(five_pairs, pairs, 3 * step)
