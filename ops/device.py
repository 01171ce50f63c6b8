"""The array module, and the few hot steps that a faster device may replace."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from onnx_si.ops.conditions import (
    CellScores,
    Conditions,
    Slack,
    Stretches,
    chord_errors,
    holding,
    near_level,
)
from onnx_si.ops.tolerances import ROUNDING, SAME_KNOT
from onnx_si.ops.windows import Axis, patch_index, sliding

Array = Any  # A NumPy or a CuPy array.
Convolve = Callable[[Array, float], Array]


class Chords(NamedTuple):
    """A cell's `chord_errors`, on a `device`, for the columns that the `conditions` speak of."""

    values: Array
    errors: Array
    largest_error: float
    conditions: Conditions
    device: "Device"


class Device:
    """NumPy on the CPU. Subclasses compute the same values with compiled kernels."""

    name = "cpu"
    xp: Any = np
    real: type = np.float64
    batch_bytes = 2**22  # A batch of this size stays in the processor's cache.

    @property
    def special(self) -> Any:
        """scipy.special or its like, which is slow to import, and which only smooth ops need."""
        import scipy.special

        return scipy.special

    def memory_budget(self) -> int:
        """The bytes that the pieces of one search may take, unless the user says otherwise."""
        return 2**30

    def surveyor(self, filters: int, pixels: int) -> "Device | None":
        """This device or a float32 copy, if that beats onnxruntime with so many filters at most."""
        return None

    def upload(self, array: Any, dtype: type | None = None) -> Array:
        return self.xp.asarray(np.asarray(array, dtype=dtype or self.real, order="C"))

    def download(self, array: Array) -> np.ndarray:
        return array

    def download_all(self, *arrays: Array) -> list[np.ndarray]:
        """A GPU gives them as float64, and is waited for only once."""
        return list(arrays)

    def rounding(self, values: Array) -> Array:
        """The size below which a difference among `values` is rounding."""
        return ROUNDING * self.xp.abs(values[:: max(len(values) - 1, 1)]).max()

    def crossings(self, z: Array, values: Array, level: float) -> Array:
        """Where a column of `values` passes `level` between two knots, in any order."""
        above = values > level
        changed = self.xp.flatnonzero(above[:-1] != above[1:])
        flat = values.reshape(-1)
        width = values.shape[1]
        left = flat[changed] - level
        right = flat[changed + width] - level
        real = self.xp.minimum(abs(left), abs(right)) > self.rounding(values)
        piece = changed[real] // width
        return z[piece] + (left / (left - right))[real] * (z[piece + 1] - z[piece])

    def merged(self, z: Array, knots: Array) -> Array:
        """The knots `z`, and those of the sorted `knots` that are new and lie among them."""
        xp = self.xp
        gap = SAME_KNOT * xp.maximum(-z[0], z[-1])
        after = xp.searchsorted(z[1:-1], knots) + 1
        new = xp.minimum(knots - z[after - 1], z[after] - knots) > gap
        new[1:] &= knots[1:] - knots[:-1] > gap
        return xp.sort(xp.concatenate([z, knots[new]]))

    def contested(self, rivals: Array) -> tuple[Array, Array]:
        """Whether none of a group's `rivals` leads throughout a piece, and the size of a tie.

        `rivals` is (knots, groups, rivals, groups).
        """
        tie = self.rounding(rivals)
        leads = rivals >= rivals.max(axis=2, keepdims=True) - tie
        return ~(leads[:-1] & leads[1:]).any(axis=2), tie

    def chord_errors(
        self, rows: Sequence[Array], weights: np.ndarray, slope_changes: np.ndarray, absolute: bool
    ) -> tuple[Array, Array, float]:
        """`conditions.chord_errors`, and the largest of them."""
        values, heights = chord_errors(self.xp, rows, weights, slope_changes, absolute)
        return values, heights, float(heights.max())

    def chords(self, cells: Sequence[CellScores], conditions: Conditions) -> Iterator[Chords]:
        """For all the `cells` of one round of a survey, in their order."""
        for cell in cells:
            given = cell.rows, cell.weights, cell.slope_changes, conditions.absolute
            yield Chords(*self.chord_errors(*given), conditions, self)

    def holding(
        self, z: np.ndarray, values: Array, level: np.ndarray, conditions: Conditions, slack: Slack
    ) -> tuple[Stretches, Stretches]:
        """`conditions.holding`, for `values` on the device. Only those near the level leave it."""
        reach = abs(slack.least)
        if slack.chord_errors is not None:
            reach += max(float(slack.chord_errors.max()), slack.lowest, slack.of_level)
        columns = self.xp.flatnonzero(near_level(self.xp, values, level, conditions, reach))
        values, sides = self.download_all(values[:, columns], conditions.sides[columns])
        if slack.chord_errors is not None:
            slack = replace(slack, chord_errors=self.download(slack.chord_errors[columns]))
        return holding(z, values, level, replace(conditions, sides=sides), slack)

    def interpolate(self, z: Array, values: Array, at: Array, slope: float = 1.0) -> Array:
        """The rows of `values`, given at the knots `z`, at the places `at`; then `rectify`."""
        piece = self.xp.searchsorted(z[1:-1], at, side="right")
        share = (at - z[piece]) / (z[piece + 1] - z[piece])
        result = (values[1:] - values[:-1])[piece]
        result *= share[:, None]
        result += values[piece]
        return result if slope == 1 else self.rectify(result, slope)

    def rectify(self, values: Array, slope: float) -> Array:
        """`values`, with the negative ones times `slope`."""
        if slope == 0:
            return self.xp.maximum(values, 0.0)
        return (self.xp.maximum if slope <= 1 else self.xp.minimum)(values, slope * values)

    def patches(self, planes: Array, index: Array) -> Array:
        """`planes[:, index]`, with zero where `index` is -1."""
        padded = self.xp.concatenate([planes, self.xp.zeros((len(planes), 1))], axis=1)
        return self.xp.take(padded, index, axis=1)

    def maxima(self, planes: Array, index: Array) -> Array:
        """The largest of each window, for an `index` of (taps, windows) without -1."""
        return self.patches(planes, index).max(axis=1)

    def smoothing(self, taps: np.ndarray, grid: Sequence[int]) -> Callable[[Array], Array]:
        """A function from flat images of `grid`, (channels, *spatial), to flat (filters, *grid).

        Each row of `taps` is a centred filter, which goes along every axis over zero padding.
        """
        (filters, size) = taps.shape
        (channels, *lengths) = grid
        stages: list[Convolve] = []
        for kernel in np.where(np.eye(len(lengths), dtype=bool), size, 1).tolist():
            axes = sliding(lengths, kernel, None, None, [n // 2 for n in kernel] * 2, "NOTSET")
            shape = (filters, 1) if stages else (1, filters)
            stages.append(
                self.convolution(taps.reshape(*shape, 1, 1, size), np.zeros(shape), axes, None)
            )

        def smooth(images: Array) -> Array:
            planes = images
            for convolve in stages:
                planes = convolve(planes.reshape(len(images) * channels, -1), 1.0)
            planes = planes.reshape(len(images), channels, filters, -1)
            return planes.swapaxes(1, 2).reshape(len(images), -1)

        return smooth

    def convolution(
        self, weights: np.ndarray, bias: np.ndarray, axes: Sequence[Axis], pick: np.ndarray | None
    ) -> Convolve:
        """A function from (images, channels * pixels) to (images, outputs), and then `rectify`.

        `weights` is (groups, filters, phases, channels, taps) and `bias` (groups, filters).
        Each filter yields (phases, positions) values; `pick` selects its outputs from these.
        """
        xp = self.xp
        groups, filters, phases, channels, taps = weights.shape
        matrix = self.upload(weights.reshape(groups, filters * phases, channels * taps))
        shift = self.upload(bias.reshape(-1, 1))
        index = self.upload(patch_index(axes), np.int64)
        chosen = None if pick is None else self.upload(pick, np.int64)
        pixels = math.prod(axis.length for axis in axes)
        outputs = index.shape[1] if pick is None else len(pick)
        step = max(self.batch_bytes // (32 * groups * channels * index.size), 1)

        def convolve(images: Array, slope: float) -> Array:
            result = xp.empty((len(images), groups * filters, outputs))
            for start in range(0, len(images), step):
                columns = self.patches(images[start : start + step].reshape(-1, pixels), index)
                part = xp.matmul(
                    matrix, columns.reshape(-1, groups, channels * taps, index.shape[1])
                )
                part = part.reshape(len(part), groups * filters, -1)
                part = part if chosen is None else xp.take(part, chosen, axis=2)
                xp.add(part, shift, out=result[start : start + step])
            return result if slope == 1 else self.rectify(result, slope)

        return convolve
