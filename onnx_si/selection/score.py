"""The anomaly score of each pixel: the residual or the model's map, smoothed by filters."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from onnx_si.base import limits
from onnx_si.base.arrays import AnyArray, filtered, namespace
from onnx_si.base.layout import Shape
from onnx_si.base.messages import OptionError
from onnx_si.graph.program import Builder, Program
from onnx_si.ops.device import Device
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
        return builder.finish(builder.smoothed("image", self.taps(self.size)[None], grid))

    def taps(self, size: int) -> np.ndarray:
        """Its weights along one axis, padded to `size`."""
        offsets = np.arange(self.size) - self.size // 2
        weights = np.exp(-((offsets / self.sd) ** 2) / 2)
        return np.pad(weights / weights.sum(), (size - self.size) // 2)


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


def add_score(
    builder: "Builder | OnArrays",
    image: Any,
    output: Any,
    grid: Shape,
    options: Options,
    filters: Sequence[tuple[Filter, float]],
) -> Any:
    """The flat scores of each filter, times its gain, from a flat image and the model's output."""
    values = output
    if options.score != "output":
        pair = (image, output) if options.direction != "darker" else (output, image)
        values = builder.node("Sub", *pair)
    elif options.direction == "darker":
        values = builder.node("Neg", values)
    size = max(smoothing.size for smoothing, _ in filters)
    taps = np.array([each.taps(size) * gain ** (1 / (len(grid) - 1)) for each, gain in filters])
    if taps.tolist() != [[1]]:
        values = builder.smoothed(values, taps, grid)
    if options.direction == "both" and not is_absolute(options):
        values = builder.node("Abs", values)
    if options.score == "channel-sum":
        values = builder.node("Reshape", values, [len(filters), grid[0], -1])
        values = builder.node("Reshape", builder.node("ReduceSum", values, [1]), [-1])
    if options.normalize:
        # (s - min) / (max - min) >= t is s - (1 - t) min - t max >= 0: piecewise linear.
        low = builder.node("Mul", builder.node("ReduceMin", values), 1 - options.threshold)
        high = builder.node("Mul", builder.node("ReduceMax", values), options.threshold)
        values = builder.node("Sub", values, builder.node("Add", low, high))
    return values


class OnArrays:
    """Does at once, on the arrays that an export traces, what a `Builder` makes a step of."""

    def node(self, op_type: str, values: AnyArray, *others: Any) -> AnyArray:
        xp = namespace(values)
        if op_type == "ReduceSum":
            return xp.sum(values, axis=tuple(others[0]))
        functions = {"Sub": xp.subtract, "Neg": xp.negative, "Abs": xp.abs, "Reshape": xp.reshape}
        return functions[op_type](values, *others)

    def smoothed(self, values: AnyArray, taps: np.ndarray, grid: Shape) -> AnyArray:
        xp = namespace(values)
        planes = xp.reshape(values, grid)
        return xp.concat([xp.reshape(filtered(planes, row), (-1,)) for row in taps])


def signs_of(options: Options) -> tuple[int, ...]:
    """The ways in which the image may depart from normal. A map's direction is not the image's."""
    direction = "both" if options.score == "output" else options.direction
    return {"both": (1, -1), "brighter": (1,), "darker": (-1,)}[direction]
