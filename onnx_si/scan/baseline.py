"""Images as the scan sees them: each feature map in standard deviations, and its extremes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from onnx_si.base.arrays import AnyArray, namespace
from onnx_si.base.layout import Shape
from onnx_si.scan.feature_maps import TINY, Deviations, Layer, root_mean_squares, uncentred
from onnx_si.scan.neighbours import enlarged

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


# A window this many standard deviations out, or less, is as plain as can be.
PLAIN = 1.0

LARGEST = float(np.finfo(np.float32).max)

# The maps of up to so many values are kept for a second look. Larger ones are made again.
KEPT_VALUES = 2**18


def bounded_log(values: AnyArray, least: AnyArray) -> AnyArray:
    """Any value under `least` counts as that, and one that overflowed is as large as can be."""
    xp = namespace(values)
    return xp.log(xp.maximum(xp.where(values < LARGEST, values, LARGEST), least))


def extremes(maps: AnyArray) -> AnyArray:
    """A row for each image: its brightest value, and the size of its darkest."""
    xp = namespace(maps)
    rows = xp.reshape(maps, (maps.shape[0], -1))
    brightest = xp.max(rows, axis=1, keepdims=True)
    darkest = xp.min(rows, axis=1, keepdims=True)
    return xp.concat([brightest, -darkest], axis=1)


def cell_sizes(lengths: Shape, cells: Shape) -> Shape:
    """A large map has one weight for each cell of so many pixels."""
    return tuple(-(-length // count) for length, count in zip(lengths, cells))


@dataclass(frozen=True)
class Samples:
    """Images and the model's outputs in float32, as (images, channels, *spatial), and any masks."""

    images: AnyArray
    outputs: AnyArray
    masks: np.ndarray | None

    @classmethod
    def one(cls, image: AnyArray, output: AnyArray, mask: np.ndarray | None) -> "Samples":
        xp = namespace(image)
        images = xp.astype(image[None, ...], xp.float32)
        outputs = xp.astype(output[None, ...], xp.float32)
        return cls(images, outputs, None if mask is None else mask[None])

    def in_units(self, units: Units | None) -> "Samples":
        return (
            self if units is None else Samples(units(self.images), units(self.outputs), self.masks)
        )

    def visible(self, layer: Layer, channels: int) -> np.ndarray | None:
        """The masks, on the grid of a map of `layer` with so many channels."""
        if self.masks is None:
            return None
        masks = self.masks
        if channels != masks.shape[1]:
            masks = np.asarray(masks.any(axis=1, keepdims=True))
        steps = [slice(None, None, layer.stride)] * (masks.ndim - 2)
        return masks[:, :, *steps]


@dataclass(frozen=True)
class Baseline:
    """What the teaching images show: their means, their moments, and each layer's `weights`.

    A weight is one over the standard deviation at its place. `is_map` says that the model's output
    is a score, and no reconstruction. All is in the `units`, if there are any.
    """

    is_map: bool
    centres: dict[str, np.ndarray]
    moments: dict[str, np.ndarray]
    weights: dict[Layer, np.ndarray]
    units: Units | None = None

    def deviations(self, samples: Samples) -> Deviations:
        samples = samples.in_units(self.units)
        parts = uncentred(samples.images, samples.outputs, self.is_map)
        return Deviations(parts, self.centres, self.moments)

    def weights_of(self, layer: Layer, lengths: Shape, xp: AnyArray = np) -> AnyArray:
        """One for each value of the layer's map, in images of these `lengths`."""
        lengths = cell_sizes(lengths, (layer.stride,) * len(lengths))
        weights = self.weights[layer]
        cells = weights.shape[-len(lengths) :]
        return enlarged(xp.asarray(weights), cell_sizes(lengths, cells), lengths)

    def features(self, layers: Sequence[Layer], samples: Samples) -> np.ndarray:
        with np.errstate(all="ignore"):
            return LayerMaps(self, samples).features(layers)


class LayerMaps:
    """Gives the map of any layer for some `samples`: in standard deviations, and 0 where hidden."""

    def __init__(self, baseline: Baseline, samples: Samples) -> None:
        self.baseline = baseline
        self.samples = samples
        self.deviations = baseline.deviations(samples)
        self.xp = self.deviations.xp
        self.kept: dict[Layer, AnyArray] = {}
        self.keeps = self.xp is not np or samples.images.size <= KEPT_VALUES

    def __call__(self, layer: Layer) -> AnyArray:
        if layer in self.kept:
            return self.kept[layer]
        weights = self.baseline.weights_of(layer, self.samples.images.shape[2:], self.xp)
        values = layer.weighted(self.deviations, weights)
        visible = self.samples.visible(layer, values.shape[1])
        if visible is not None:
            values *= visible.astype(np.float32)
        if self.keeps:
            self.kept[layer] = values
        return values

    def features(self, layers: Sequence[Layer]) -> AnyArray:
        """A row for each image: the bright and the dark feature of each layer in turn."""
        xp = self.xp
        pairs = [self._error(x) if x.is_whole else extremes(self(x)) for x in layers]
        least = np.repeat([TINY if layer.is_whole else PLAIN for layer in layers], 2)
        return bounded_log(xp.astype(xp.concat(pairs, axis=1), xp.float64), xp.asarray(least))

    def _error(self, layer: Layer) -> AnyArray:
        """The root mean square of the visible residual, and one over that for its low side."""
        values = self(layer)
        error = self.xp.reshape(root_mean_squares(values), (-1, 1))
        visible = self.samples.visible(layer, values.shape[1])
        if visible is not None:
            shares = visible.reshape(len(visible), -1).mean(axis=1, keepdims=True)
            error = error / np.sqrt(np.where(shares > 0, shares, 1), dtype=np.float32)
        return self.xp.concat([error, 1 / error], axis=1)
