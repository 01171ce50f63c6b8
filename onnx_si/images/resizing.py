"""Resize as Pillow does, and so as torchvision does for its pictures; or as OpenCV does."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from onnx_si.base import limits
from onnx_si.base.messages import OptionError

# Pillow's name for each filter. All but the last average over what they shrink.
FILTERS = {"area": "BOX", "bilinear": "BILINEAR", "bicubic": "BICUBIC", "nearest": "NEAREST"}

# What `cv2.resize` does by default: it interpolates between two neighbours, and averages no more.
OPENCV = "opencv"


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

    def __call__(self, values: np.ndarray, lengths: Sequence[int]) -> np.ndarray:
        """(channels, *spatial) at other `lengths`, the last axis first. Eight bits stay eight
        bits."""
        from PIL import Image

        limits.IMAGE_ELEMENTS.check(
            len(values) * np.prod(lengths, dtype=float), "the resized image"
        )
        values = values if values.dtype == np.uint8 else values.astype(np.float32)
        if self.filter == OPENCV:
            return _interpolated(values, lengths)
        for axis, length in reversed(list(enumerate(lengths, 1))):
            if length != values.shape[axis]:
                lines = np.moveaxis(values, axis, -1)
                rows = Image.fromarray(np.ascontiguousarray(lines).reshape(-1, lines.shape[-1]))
                rows = rows.resize((length, rows.height), Image.Resampling[FILTERS[self.filter]])
                values = np.moveaxis(np.asarray(rows).reshape(*lines.shape[:-1], length), -1, axis)
        return values


def _interpolated(values: np.ndarray, lengths: Sequence[int]) -> np.ndarray:
    """OpenCV rounds eight bits on the way, so it may differ from this by one level."""
    made = values.astype(np.float64)
    for axis, length in enumerate(lengths, 1):
        before = made.shape[axis]
        places = ((np.arange(length) + 0.5) * before / length - 0.5).clip(0, before - 1)
        left = places.astype(int)
        shares = (places - left).reshape(-1, *[1] * (made.ndim - 1 - axis))
        right = np.minimum(left + 1, before - 1)
        made = made.take(left, axis) * (1 - shares) + made.take(right, axis) * shares
    return (made + 0.5 if values.dtype == np.uint8 else made).astype(values.dtype)
