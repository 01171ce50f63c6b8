"""The geometry of sliding windows, for any number of spatial axes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

Ints = Sequence[int] | None


@dataclass(frozen=True)
class Axis:
    """How a window slides along one axis."""

    length: int
    kernel: int
    stride: int
    dilation: int
    before: int
    after: int
    output: int

    @property
    def span(self) -> int:
        return (self.kernel - 1) * self.dilation + 1

    def positions(self) -> np.ndarray:
        """The input position of each (tap, output). The padding lies outside 0..length."""
        taps = np.arange(self.kernel)[:, None] * self.dilation
        return taps + np.arange(self.output) * self.stride - self.before


def sliding(
    lengths: Sequence[int],
    kernel: Sequence[int],
    strides: Ints,
    dilations: Ints,
    pads: Ints,
    auto_pad: str,
    ceil_mode: int = 0,
) -> list[Axis]:
    """The axes of a Conv or a pool, from its ONNX attributes."""
    rank = len(lengths)
    axes = []
    for i, length in enumerate(lengths):
        stride = strides[i] if strides else 1
        dilation = dilations[i] if dilations else 1
        span = (kernel[i] - 1) * dilation + 1
        before, after = (pads[i], pads[i + rank]) if pads and auto_pad == "NOTSET" else (0, 0)
        if auto_pad.startswith("SAME"):
            total = max((-(-length // stride) - 1) * stride + span - length, 0)
            before = total // 2 if auto_pad == "SAME_UPPER" else total - total // 2
            after = total - before
        room = length + before + after - span
        output = (-(-room // stride) if ceil_mode else room // stride) + 1
        if ceil_mode and (output - 1) * stride >= length + before:
            output -= 1  # A window may not start in the far padding.
        axes.append(Axis(length, kernel[i], stride, dilation, before, after, output))
    return axes


def flat_index(positions: Sequence[np.ndarray], lengths: Sequence[int]) -> np.ndarray:
    """Join each axis's (tap, output) positions into one such table of flat indices.

    An entry that is outside on any axis is -1.
    """
    index = np.zeros((1, 1), np.int64)
    for along, length in zip(positions, lengths):
        old = index[:, None, :, None]
        new = along[None, :, None, :]
        index = np.where((old < 0) | (new < 0) | (new >= length), -1, old * length + new)
        index = index.reshape(math.prod(index.shape[:2]), -1)
    return index


def patch_index(axes: Sequence[Axis]) -> np.ndarray:
    """The flat input index of each (tap, output), with -1 in the padding."""
    return flat_index([axis.positions() for axis in axes], [axis.length for axis in axes])
