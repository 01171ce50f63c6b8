"""The anomaly score of each pixel: the residual or the model's map, smoothed by filters."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from onnx_si.base import limits
from onnx_si.base.layout import Shape
from onnx_si.base.messages import OptionError
from onnx_si.graph.network import Network
from onnx_si.graph.program import Builder, Program
from onnx_si.ops.device import Device
from onnx_si.ops.registry import Op
from onnx_si.records.options import Options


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


def is_absolute(options: Options) -> bool:
    """Whether the score is the size of what its program gives, rather than that itself."""
    return options.direction == "both" and options.score != "channel-sum" and not options.normalize


def score_program(
    network: Network, options: Options, filters: Sequence[tuple[Filter, float]]
) -> Program:
    """Maps a flat image and reconstruction to the flat scores of each filter, times its gain."""
    builder = Builder(
        network.device, image=(network.size,), reconstruction=(math.prod(network.grid),)
    )
    source = "reconstruction"
    if options.score != "output":
        pair = ("image", source) if options.direction != "darker" else (source, "image")
        source = builder.node("Sub", *pair)
    elif options.direction == "darker":
        source = builder.node("Neg", source)
    name = add_filters(builder, source, network.grid, filters)
    if options.direction == "both" and not is_absolute(options):
        name = builder.node("Abs", name)
    if options.score == "channel-sum":
        name = builder.node("Reshape", name, [len(filters), network.grid[0], -1])
        name = builder.node("Reshape", builder.node("ReduceSum", name, [1]), [-1])
    if options.normalize:
        # (s - min) / (max - min) >= t is s - (1 - t) min - t max >= 0: piecewise linear.
        low = builder.node("Mul", builder.node("ReduceMin", name), 1 - options.threshold)
        high = builder.node("Mul", builder.node("ReduceMax", name), options.threshold)
        name = builder.node("Sub", name, builder.node("Add", low, high))
    return builder.finish(name).fused()
