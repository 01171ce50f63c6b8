"""The CPU with the compiled kernels of `native.c`."""

import copy
import importlib
import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from onnx_si.ops.conditions import Conditions, Slack, Stretches
from onnx_si.ops.device import Array, Convolve, Device
from onnx_si.ops.tolerances import ROUNDING, SAME_KNOT
from onnx_si.ops.windows import Axis, flat_index

# With fewer output values than this, handing work to a thread costs more than it saves. A
# convolution's value counts once more for so many terms of its sum.
WORTH_A_THREAD = 200_000
TERMS = 16

# onnxruntime pads a convolution to 8 or 16 filters. With no more than THIN, the vector kernels are
# faster, on images of enough pixels to make up for the calls from Python. With more they are level.
THIN = 8
WORTH_THE_CALLS = 2048

# A band of a convolution has about this much scratch memory, so that it stays in the cache. But it
# is at least so many times as high as the kernel, since neighbouring bands copy shared lines twice.
BAND_BYTES = 2**20
FEW_LINES = 2

# The kernel for maxima works on groups side by side. With fewer than this, NumPy is faster.
LANES = 8


class Sizes(NamedTuple):
    """Of one band of a convolution. `channels`, `filters` and `rows` are those of one group."""

    block: int
    groups: int
    channels: int
    pixels: int  # Of a channel as it is given.
    plane: int  # A channel's room when it is laid out.
    filters: int
    phases: int
    rows: int  # Filters times phases, rounded up to whole blocks.
    sums: int  # In each row.
    outputs: int  # Of a filter, in all bands.


class Band(NamedTuple):
    """All that the kernel needs to convolve one band. The runs copy its input in and its sums
    out."""

    weights: np.ndarray
    bias: np.ndarray
    offsets: np.ndarray
    inward: np.ndarray
    outward: np.ndarray
    sizes: np.ndarray


def fastest_cpu(threads: int = 1) -> Device:
    """The compiled kernels if the install could build them, and plain NumPy if not."""
    try:
        return CompiledCpu(threads)
    except ImportError:
        return Device()


def _dense(array: Array, real: type = np.float64) -> np.ndarray:
    return np.ascontiguousarray(array, real)


def _runs(source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Pairs of flat indices as evenly spaced runs: (from, to, length, step from, step to)."""
    steps = np.array([np.diff(source), np.diff(target)])
    usual = np.median(steps[:, :999], axis=1).astype(int) if steps.size else np.ones(2, np.int64)
    starts = np.flatnonzero(np.append(True, (steps != usual[:, None]).any(axis=0))[: len(source)])
    lengths = np.diff(starts, append=len(source))
    runs = [source[starts], target[starts], lengths, np.tile(usual, (len(starts), 1))]
    return np.column_stack(runs)[np.argsort(target[starts])]


def _laid_out(
    axes: Sequence[Axis], channels: int
) -> tuple[np.ndarray, int, np.ndarray, np.ndarray]:
    """The padded input, split into one plane for each remainder of the stride.

    In such a plane a tap's inputs are neighbours, so a tap is just an offset. This gives the pixel
    at each place of a channel, a channel's room, each tap's offset and each output's place.
    """
    sides = [axis.output + (axis.span - 1) // axis.stride for axis in axes]
    offset = np.zeros(1, np.int64)
    place = np.zeros(1, np.int64)
    spreads = []
    remainder = np.zeros(1, np.int64)
    for axis, side in zip(axes, sides):
        shift, rest = np.divmod(np.arange(axis.kernel) * axis.dilation, axis.stride)
        used, rest = np.unique(rest, return_inverse=True)
        spreads.append(used[:, None] + np.arange(side) * axis.stride - axis.before)
        remainder = (remainder[:, None] * len(used) + rest).ravel()
        offset = (offset[:, None] * side + shift).ravel()
        place = (place[:, None] * side + np.arange(axis.output)).ravel()
    laid = flat_index(spreads, [axis.length for axis in axes]).ravel()
    room = -(-len(laid) // 16) * 16 + 8  # An odd count of cache lines spreads the channels.
    offsets = np.arange(channels)[:, None] * room + remainder * math.prod(sides) + offset
    return laid, room, offsets.ravel(), place


class CompiledCpu(Device):
    """Gives each row of a batch the same bits, however many threads share the batch."""

    def __init__(self, threads: int = 1) -> None:
        self.kernels: Any = importlib.import_module("onnx_si.ops.kernels._native")
        self.blocks: list[tuple[int, int]] = self.kernels.blocks()
        self.threads = threads
        # Freeing one large block makes glibc keep smaller ones for reuse from then on. Otherwise
        # it hands each batch's memory back, and faulting it in again takes a fifth of a search.
        np.empty(2**25 - 2**16, np.uint8)
        self.pool = ThreadPoolExecutor(max(threads - 1, 1))

    def surveyor(self, filters: int, pixels: int) -> Device | None:
        faster = 0 < filters <= THIN and pixels >= WORTH_THE_CALLS and len(self.blocks) > 2
        return self.in_float32() if faster else None

    def in_float32(self) -> "CompiledCpu":
        """A copy whose rules are fit only for plain forward passes."""
        rough = copy.copy(self)
        rough.real = np.float32
        return rough

    def _typed(self, name: str) -> Callable[..., None]:
        return getattr(self.kernels, f"{name}_{self.real.__name__}")

    def _by_rows(self, result: np.ndarray, fill: Callable[[slice], None]) -> np.ndarray:
        """Have `fill` write `result`, with its rows shared among the threads."""
        self._share(len(result), result.size, fill)
        return result

    def _share(self, tasks: int, values: int, fill: Callable[[slice], None]) -> None:
        """Give `fill` a slice of the `tasks` in each thread. They cost as much as `values` do."""
        parts = min(self.threads, tasks, values // WORTH_A_THREAD)
        if parts <= 1:
            return fill(slice(0, tasks))
        ends = [tasks * part // parts for part in range(parts + 1)]
        others = [self.pool.submit(fill, slice(*span)) for span in zip(ends[1:], ends[2:])]
        fill(slice(0, ends[1]))
        for other in others:
            other.result()

    def crossings(self, z: Array, values: Array, level: float) -> Array:
        z = _dense(z)
        values = _dense(values)
        room = 4096
        while True:
            found = np.empty(room)
            room = self.kernels.crossings(z, values, found, level, ROUNDING)
            if room <= len(found):
                return found[:room]

    def merged(self, z: Array, knots: Array) -> Array:
        out = np.empty(len(z) + len(knots))
        return out[: self.kernels.merged(_dense(z), _dense(knots), out, SAME_KNOT)]

    def contested(self, rivals: Array) -> tuple[Array, Array]:
        knots, outer, count, inner = rivals.shape
        if inner < LANES:
            return super().contested(rivals)
        marks = np.empty((knots - 1, outer, inner), bool)
        sizes = rivals[0].size, count, inner
        return marks, self.kernels.contested(_dense(rivals), marks, *sizes, ROUNDING)

    def chord_errors(
        self, rows: Sequence[Array], weights: np.ndarray, slope_changes: np.ndarray, absolute: bool
    ) -> tuple[Array, Array, float]:
        out = np.empty((4, len(rows[0])))
        largest = self.kernels.chord_errors(
            *map(_dense, rows), weights, slope_changes, out, absolute
        )
        return out[:3], out[3], largest

    def holding(
        self, z: np.ndarray, values: Array, level: np.ndarray, conditions: Conditions, slack: Slack
    ) -> tuple[Stretches, Stretches]:
        arrays = _dense(z), _dense(values), _dense(level), conditions.sides
        chord_errors = b"" if slack.chord_errors is None else _dense(slack.chord_errors)
        rules = conditions.absolute, conditions.floor, conditions.tie
        return self.kernels.holding(
            *arrays, chord_errors, *rules, slack.least, slack.lowest, slack.of_level
        )

    def interpolate(self, z: Array, values: Array, at: Array, slope: float = 1.0) -> Array:
        z = _dense(z)
        values = _dense(values)
        at = _dense(at)
        out = np.empty((len(at), values.shape[1]))
        return self._by_rows(
            out, lambda s: self.kernels.interpolate(z, values, at[s], out[s], slope)
        )

    def rectify(self, values: Array, slope: float) -> Array:
        values = _dense(values, self.real)
        kernel = self._typed("rectify")
        out = np.empty_like(values)
        return self._by_rows(out, lambda s: kernel(values[s], out[s], slope))

    def patches(self, planes: Array, index: Array) -> Array:
        planes = _dense(planes, self.real)
        kernel = self._typed("patches")
        out = np.empty((len(planes), *index.shape), planes.dtype)
        return self._by_rows(out, lambda s: kernel(planes[s], index, out[s], planes.shape[1]))

    def maxima(self, planes: Array, index: Array) -> Array:
        planes = _dense(planes, self.real)
        kernel = self._typed("maxima")
        out = np.empty((len(planes), index.shape[1]), planes.dtype)
        sizes = planes.shape[1], index.shape[1]
        return self._by_rows(out, lambda s: kernel(planes[s], index, out[s], *sizes))

    def _block(self, most: int) -> tuple[int, int, int]:
        """The number, rows and width of the fastest block with at `most` so many rows."""
        block = max(i for i, (height, _) in enumerate(self.blocks) if height <= most)
        return block, self.blocks[block][0], self.blocks[block][1] // np.dtype(self.real).itemsize

    def smoothing(self, taps: np.ndarray, grid: Sequence[int]) -> Callable[[Array], Array]:
        plan = _dense(taps), np.array(grid, np.int64), len(taps)
        size = len(taps) * math.prod(grid)

        def smooth(images: Array) -> Array:
            images, out = _dense(images), np.empty((len(images), size))
            return self._by_rows(out, lambda s: self.kernels.smooth(images[s], out[s], *plan))

        return smooth

    def convolution(
        self, weights: np.ndarray, bias: np.ndarray, axes: Sequence[Axis], pick: np.ndarray | None
    ) -> Convolve:
        """Convolve without gathering patches, in bands along the first axis."""
        groups, filters, phases, channels, taps = weights.shape
        needed = filters * phases
        (block, height, width) = self._block(needed + 1)
        kernel = self._typed("convolve")
        rows = -(-needed // height) * height
        packed = np.zeros((groups, rows, channels * taps))
        packed[:, :needed] = weights.reshape(groups, needed, -1)
        packed = self.upload(packed.reshape(groups, -1, height, channels * taps).swapaxes(2, 3))
        shifts = np.zeros((groups, rows), packed.dtype)
        shifts[:, :needed] = np.repeat(bias, phases, axis=1)

        first = axes[0]
        pixels = math.prod(axis.length for axis in axes)
        line = math.prod(axis.output for axis in axes[1:])
        picked = np.arange(phases * first.output * line) if pick is None else pick
        phase, position = np.divmod(picked, first.output * line)
        scratch = packed.itemsize * (channels * pixels + rows * first.output * line)
        lines = max(-(-first.output * BAND_BYTES // scratch), FEW_LINES * first.span)
        common = Sizes(block, groups, channels, pixels, 0, filters, phases, rows, 0, len(picked))
        bands = []
        for start in range(0, first.output, lines):
            before = first.before - start * first.stride
            count = min(lines, first.output - start)
            band = replace(first, before=before, output=count)
            laid, plane, offsets, place = _laid_out([band, *axes[1:]], channels)
            count = (int(place[-1]) // width + 1) * width
            own = np.flatnonzero((position >= start * line) & (position < (start + lines) * line))
            sums = phase[own] * count + place[position[own] - start * line]
            order = np.argsort(sums)
            inward = _runs(laid[laid >= 0], np.flatnonzero(laid >= 0))
            sizes = common._replace(plane=plane, sums=count)
            outward = _runs(sums[order], own[order])
            bands.append(Band(packed, shifts, offsets, inward, outward, np.array(sizes, np.int64)))
        shape = (groups * filters, len(picked))
        weight = 1 + channels * taps // TERMS

        def convolve(images: Array, slope: float) -> Array:
            images, out = _dense(images, self.real), np.empty((len(images), *shape), packed.dtype)

            def fill(tasks: slice) -> None:
                """A task is one band of one row, since a few large rows would share unevenly."""
                for band in range(tasks.start // len(out), -(-tasks.stop // len(out))):
                    part = slice(
                        max(tasks.start - band * len(out), 0), tasks.stop - band * len(out)
                    )
                    kernel(images[part], out[part], slope, bands[band])

            if len(out):
                self._share(len(bands) * len(out), out.size * weight, fill)
            return out

        return convolve
