"""Resize as Pillow does, and so as torchvision does for its pictures; or as OpenCV does."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from onnx_si.base import limits
from onnx_si.base.arrays import AnyArray, moved, namespace, taken
from onnx_si.base.messages import OptionError

# Pillow's name for each filter. All but the last average over what they shrink.
FILTERS = {"area": "BOX", "bilinear": "BILINEAR", "bicubic": "BICUBIC", "nearest": "NEAREST"}

# What `cv2.resize` does by default: it interpolates between two neighbours, and averages no more.
OPENCV = "opencv"
# Pillow resizes bytes with weights that are whole multiples of one over this.
FIXED_POINT = 2.0**22


@dataclass(frozen=True)
class Resize:
    """A parsed `--resize`. `size` is empty, the shorter side, or each axis's length."""

    filter: str
    size: tuple[int, ...]

    @classmethod
    def parse(cls, text: str) -> "Resize":
        name, colon, size = text.lower().partition(":")
        lengths = size.split("x") if colon else []
        if name not in (*FILTERS, OPENCV) or not all(n.isdecimal() and int(n) > 1 for n in lengths):
            raise OptionError(
                f"--resize {text}: expected one of {', '.join(FILTERS)} or {OPENCV}, "
                "perhaps with :SIZE or :HxW"
            )
        return cls(name, tuple(map(int, lengths)))

    def __call__(self, values: AnyArray, lengths: Sequence[int]) -> AnyArray:
        """(channels, *spatial) at other `lengths`, the last axis first. Bytes stay bytes."""
        size = values.shape[0] * np.prod(lengths, dtype=float)
        limits.IMAGE_ELEMENTS.check(size, "the resized image")
        xp = namespace(values)
        values = values if values.dtype == xp.uint8 else xp.astype(values, xp.float32)
        if self.filter == OPENCV:
            return _interpolated(values, lengths)
        for axis, length in reversed(list(enumerate(lengths, 1))):
            if length != values.shape[axis]:
                values = moved(self._lines(moved(values, axis, -1), length), -1, axis)
        return values

    def _lines(self, lines: AnyArray, length: int) -> AnyArray:
        """Along the last axis. Traced arrays get the matrix that Pillow turns out to apply."""
        from PIL import Image

        if (xp := namespace(lines)) is np:
            rows = Image.fromarray(np.ascontiguousarray(lines).reshape(-1, lines.shape[-1]))
            rows = rows.resize((length, rows.height), Image.Resampling[FILTERS[self.filter]])
            return np.asarray(rows).reshape(*lines.shape[:-1], length)
        matrix = self._lines(np.eye(lines.shape[-1], dtype=np.float32), length).astype(np.float64)
        if lines.dtype == xp.uint8:
            matrix = np.round(matrix * FIXED_POINT) / FIXED_POINT
        return rounded_like(xp.astype(lines, xp.float64) @ xp.asarray(matrix), lines)


def _interpolated(values: AnyArray, lengths: Sequence[int]) -> AnyArray:
    """OpenCV rounds eight bits on the way, so it may differ from this by one level."""
    xp = namespace(values)
    made = xp.astype(values, xp.float64)
    for axis, length in enumerate(lengths, 1):
        before = made.shape[axis]
        places = ((np.arange(length) + 0.5) * before / length - 0.5).clip(0, before - 1)
        left = places.astype(int)
        shares = (places - left).reshape(-1, *[1] * (made.ndim - 1 - axis))
        right = np.minimum(left + 1, before - 1)
        made = taken(made, left, axis) * (1 - shares) + taken(made, right, axis) * shares
    return xp.astype(rounded_like(made, values), values.dtype)


def rounded_like(values: AnyArray, source: AnyArray) -> AnyArray:
    """`values` rounded to bytes, if the `source` that they were made from is bytes."""
    xp = namespace(values)
    if source.dtype != xp.uint8:
        return values
    return xp.astype(xp.minimum(xp.maximum(values + 0.5, 0.0), 255.0), xp.uint8)
