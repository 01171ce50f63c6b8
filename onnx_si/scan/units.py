"""A table's columns and a log's sensors each have their own unit. The scan takes that out."""

from dataclasses import dataclass

import numpy as np

from onnx_si.base.arrays import AnyArray

# A channel that varies by less than this share of its size is constant, but for rounding.
CONSTANT = 1e-6


@dataclass(frozen=True)
class Units:
    """The scan sees `(values - level) * gain`. Both have one value for each channel.

    A channel that is only context has the gain 0.
    """

    level: np.ndarray
    gain: np.ndarray

    @classmethod
    def of(cls, images: np.ndarray) -> "Units":
        """From teaching images of (count, channels, length)."""
        level = images.mean(axis=(0, 2))[:, None]
        spread = images.std(axis=(0, 2))[:, None]
        unit = np.where(spread > CONSTANT * np.abs(level), spread, np.abs(level))
        return cls(level.astype(np.float32), (1 / np.where(unit > 0, unit, 1)).astype(np.float32))

    @classmethod
    def unchanged(cls, grid: tuple[int, ...]) -> "Units":
        shape = grid[0], *[1] * (len(grid) - 1)
        return cls(np.zeros(shape, np.float32), np.ones(shape, np.float32))

    def only(self, channels: np.ndarray) -> "Units":
        """With all but the marked `channels` as context."""
        return Units(self.level, self.gain * channels.reshape(self.gain.shape))

    def __call__(self, values: AnyArray) -> AnyArray:
        return (values - self.level) * self.gain
