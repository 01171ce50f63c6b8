"""Smoothing filters over the spatial axes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from onnx_si.base import limits
from onnx_si.base.errors import OptionError
from onnx_si.base.layout import Shape
from onnx_si.graph.program import Builder, Program
from onnx_si.ops import Device, Op


@dataclass(frozen=True)
class Filter:
    """A zero-padded, separable filter whose weights sum to 1. An infinite `sd` is the mean."""

    size: int = 1
    sd: float = math.inf

    def __post_init__(self) -> None:
        if not (0 < self.size <= limits.KERNEL_SIZE.most and self.size % 2):
            raise ValueError(f"SIZE must be odd, from 1 to {limits.KERNEL_SIZE.most}")
        if not self.sd > 0:
            raise ValueError("SD must be positive")

    @classmethod
    def parse(cls, text: str) -> "Filter":
        try:
            match text.split(":"):
                case ["none"]:
                    return cls()
                case ["mean", size]:
                    return cls(int(size))
                case ["gaussian", size, sd]:
                    return cls(int(size), float(sd))
            raise ValueError("expected mean:SIZE, gaussian:SIZE:SD or none")
        except ValueError as error:
            raise OptionError(f"--filter {text}: {error}") from None

    def program(self, grid: Shape) -> Program:
        """The filter alone, on the CPU. It is its own transpose."""
        builder = Builder(Device(), image=(math.prod(grid),))
        return builder.finish(add_filters(builder, "image", grid, [(self, 1.0)]))

    def taps(self, size: int) -> np.ndarray:
        """Its weights along one axis, padded to `size`."""
        offsets = np.arange(self.size) - self.size // 2
        weights = np.exp(-((offsets / self.sd) ** 2) / 2)
        return np.pad(weights / weights.sum(), (size - self.size) // 2)


def add_filters(
    builder: Builder, name: str, grid: Shape, filters: Sequence[tuple[Filter, float]]
) -> str:
    """Add the step that takes the flat tensor `name` through each filter, times its gain.

    Its output is a flat (filters, channels, *spatial).
    """
    rank = len(grid) - 1
    size = max(smoothing.size for smoothing, _ in filters)
    if size == 1 and [gain for _, gain in filters] == [1]:
        return name
    taps = np.array([smoothing.taps(size) * gain ** (1 / rank) for smoothing, gain in filters])
    return builder.append("a smoothing filter", Op(builder.device.smoothing(taps, grid)), [name])


def window_sizes(given: str | Sequence[int], what: str) -> tuple[int, ...]:
    """Distinct sizes of mean filters, from "3,5,7" or from numbers."""
    try:
        words = given.split(",") if isinstance(given, str) else map(str, np.ravel(given))
        sizes = tuple(dict.fromkeys(Filter(int(word)).size for word in words))
    except ValueError:
        sizes = ()
    if not sizes:
        most = limits.KERNEL_SIZE.most
        raise OptionError(f"{what}: expected odd sizes from 1 to {most}, such as 3,5,7")
    return sizes
