"""How much brighter or darker than normal a finding is, with an interval."""

import math
from dataclasses import dataclass

import numpy as np

from onnx_si.base.layout import Shape
from onnx_si.scan.baseline import cell_sizes
from onnx_si.scan.feature_maps import TINY
from onnx_si.scan.neighbours import window_means
from onnx_si.stats.conformal import Ranking

# A slice of each spatial axis.
Block = tuple[slice, ...]


@dataclass(frozen=True)
class Size:
    """The image's mean in `box` less the normal mean, and the half width of its interval.

    The box has a first and a last index on each axis of (channels, *spatial).
    """

    box: list[list[int]]
    excess: float
    margin: float


def widened(block: Block, reach: int, lengths: Shape) -> Block:
    pairs = zip(block, lengths)
    return tuple(slice(max(at.start - reach, 0), min(at.stop + reach, n)) for at, n in pairs)


def within(inner: Block, outer: Block) -> Block:
    """`inner`, counted from the corner of `outer`."""
    return tuple(slice(a.start - b.start, a.stop - b.start) for a, b in zip(inner, outer))


@dataclass(frozen=True)
class Excess:
    """An image less the normal mean, and what bounds the means of its windows in a normal image.

    `weights` gives, for each size, one over those means' standard deviation in each cell. `ranking`
    is of the logarithm of the calibration images' largest such mean, or None if there was no
    training split. With `gains`, each channel has been multiplied by its own, and a size is given
    without that.
    """

    values: np.ndarray
    visible: np.ndarray | None
    weights: dict[int, np.ndarray]
    ranking: Ranking | None
    gains: np.ndarray | None = None

    def sizes(self, places: list[tuple[Block, np.ndarray]], alpha: float) -> list[Size]:
        """For each place, that of the window centred in it where the image deviates most.

        A place is a block, and the marks of its pixels in that, in any channel.
        """
        ends = np.array([[(along.start, along.stop) for along in block] for block, _ in places])
        around = tuple(map(slice, ends[..., 0].min(axis=0), ends[..., 1].max(axis=0)))
        deviations, windows = self._clearest(around)
        most = math.exp(self.ranking.critical(alpha)) if self.ranking else math.inf
        sizes = []
        for block, inside in places:
            here = slice(None), *within(block, around)
            if inside.ndim > 2 or len(inside) == 1:  # A sensor's finding stays with that sensor.
                inside = np.asarray(inside.any(axis=0))
            candidates = np.where(inside, deviations[here], -np.inf)
            channel, *offsets = np.unravel_index(candidates.argmax(), candidates.shape)
            centre = tuple(slice(b.start + i, b.start + i + 1) for b, i in zip(block, offsets))
            size = int(windows[here][channel, *offsets])
            sizes.append(self._size(int(channel), centre, size, most))
        return sizes

    def _size(self, channel: int, centre: Block, size: int, most: float) -> Size:
        """`most` is how many standard deviations any window of a normal image stays within."""
        window = widened(centre, size // 2, self.values.shape[1:])
        pixels = self.values[channel][window]
        weight = float(self._weights(size, centre)[channel].item())
        # A window's mean counts what lies beyond the image's edge as zero.
        margin = most / max(weight, TINY) * size**pixels.ndim / pixels.size
        box = [[channel, channel], *([int(a.start), int(a.stop) - 1] for a in window)]
        gain = 1.0 if self.gains is None else float(self.gains[channel]) or math.inf
        return Size(box, float(pixels.mean()) / gain, margin / gain)

    def _weights(self, size: int, block: Block) -> np.ndarray:
        """At each pixel of `block`, for each channel."""
        weights = self.weights[size]
        steps = cell_sizes(self.values.shape[1:], weights.shape[1:])
        for axis, (along, step) in enumerate(zip(block, steps), 1):
            weights = weights.take(np.arange(along.start, along.stop) // step, axis)
        return weights if len(weights) == len(self.values) else weights.repeat(len(self.values), 0)

    def _clearest(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """For each pixel of `block`, the window around it that deviates most and has no hidden
        pixel: by how many standard deviations, and its size."""
        shape = self.values[:, *block].shape
        clearest = np.full(shape, -1, np.float32)
        windows = np.full(shape, min(self.weights), np.uint8)
        for size in self.weights:
            deviations = np.abs(self._means(self.values, size, block)) * self._weights(size, block)
            better = deviations > clearest
            if self.visible is not None:
                half_a_pixel = 0.5 / size ** len(block)
                better &= self._means(~self.visible, size, block) < half_a_pixel
            np.copyto(clearest, deviations, where=better)
            windows[better] = size
        return clearest, windows

    def _means(self, values: np.ndarray, size: int, block: Block) -> np.ndarray:
        """Of the windows that are centred in `block`."""
        reached = widened(block, size // 2, values.shape[1:])
        means = window_means(values[None, :, *reached].astype(np.float32), size)
        return means[0, :, *within(block, reached)]
