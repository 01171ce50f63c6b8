"""Images as the scan sees them: each feature map in standard deviations, and its extremes."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from onnx_si.base.arrays import AnyArray, namespace
from onnx_si.base.layout import Shape
from onnx_si.scan.feature_maps import TINY, Deviations, FeatureMap, root_mean_squares, uncentred
from onnx_si.scan.neighbours import enlarged

# A channel that varies by less than this share of its size is constant, but for rounding.
CONSTANT = 1e-6
# A column is nearly constant if one value makes up this share of it.
NEARLY_CONSTANT = 0.9


@dataclass(frozen=True)
class Units:
    """The scan sees `(values - level) * gain`. Both have one value for each channel.

    A channel that is only context has the gain 0.
    """

    level: np.ndarray
    gain: np.ndarray

    @classmethod
    def of(cls, images: np.ndarray) -> "Units":
        """From training images of (count, channels, length).

        A rare category is harmless, yet lies many deviations out. So if a column is nearly
        constant, all such columns are left to the model's score, and also those whose category is
        yet unseen.
        """
        level = images.mean(axis=(0, 2))[:, None]
        spread = images.std(axis=(0, 2))[:, None]
        unit = np.where(spread > CONSTANT * np.abs(level), spread, np.abs(level))
        units = cls(level.astype(np.float32), (1 / np.where(unit > 0, unit, 1)).astype(np.float32))
        usual = np.quantile(images, 0.5, axis=(0, 2), method="lower")[:, None]
        shares = (images == usual).mean(axis=(0, 2))
        rare = shares >= NEARLY_CONSTANT
        return units.only(~rare) if (shares[rare] < 1).any() and not rare.all() else units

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
    """The logarithm of `values`, cut to the range from `least` to float32's largest number."""
    xp = namespace(values)
    return xp.log(xp.maximum(xp.where(values < LARGEST, values, LARGEST), least))


def extremes(maps: AnyArray) -> AnyArray:
    """A row for each image: its brightest value, and the size of its darkest."""
    if isinstance(maps, np.ndarray) and len(maps) == 1:  # One image's test does this 16 times.
        return np.array([[maps.max(), -maps.min()]])
    xp = namespace(maps)
    rows = xp.reshape(maps, (maps.shape[0], -1))
    brightest = xp.max(rows, axis=1, keepdims=True)
    darkest = xp.min(rows, axis=1, keepdims=True)
    return xp.concat([brightest, -darkest], axis=1)


def cell_sizes(lengths: Shape, cells: Shape) -> Shape:
    """The pixels along each axis of one cell, if a map of `lengths` has so many `cells`."""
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

    def visible(self, feature_map: FeatureMap, channels: int) -> np.ndarray | None:
        """The masks, on the grid of a map of `feature_map` with so many channels."""
        if self.masks is None:
            return None
        masks = self.masks
        if channels != masks.shape[1]:
            masks = np.asarray(masks.any(axis=1, keepdims=True))
        steps = [slice(None, None, feature_map.stride)] * (masks.ndim - 2)
        return masks[:, :, *steps]


@dataclass(frozen=True)
class Baseline:
    """What the training split shows of normal images: their mean images (`centres`), the matrices
    that whiten them (`moments`), and each feature map's `weights`, which are one over its standard
    deviation at each place. With `is_map`, the model's output is a score and no reconstruction."""

    is_map: bool
    centres: dict[str, np.ndarray]
    moments: dict[str, np.ndarray]
    weights: dict[FeatureMap, np.ndarray]
    units: Units | None = None
    _enlarged: dict[FeatureMap, np.ndarray] = field(default_factory=dict, init=False, repr=False)

    def deviations(self, samples: Samples) -> Deviations:
        samples = samples.in_units(self.units)
        parts = uncentred(samples.images, samples.outputs, self.is_map)
        return Deviations(parts, self.centres, self.moments)

    def weights_of(self, feature_map: FeatureMap, lengths: Shape, xp: AnyArray = np) -> AnyArray:
        """One for each value of the feature map's map, in images of these `lengths`."""
        if xp is np and feature_map in self._enlarged:
            return self._enlarged[feature_map]
        lengths = cell_sizes(lengths, (feature_map.stride,) * len(lengths))
        weights = self.weights[feature_map]
        cells = weights.shape[-len(lengths) :]
        weights = enlarged(xp.asarray(weights), cell_sizes(lengths, cells), lengths)
        if xp is np and weights.size <= KEPT_VALUES:
            self._enlarged[feature_map] = weights
        return weights

    def features(self, feature_maps: Sequence[FeatureMap], samples: Samples) -> np.ndarray:
        with np.errstate(all="ignore"):
            return MapValues(self, samples).features(feature_maps)


class MapValues:
    """Gives any feature map of some `samples`, in standard deviations, and 0 where hidden."""

    def __init__(self, baseline: Baseline, samples: Samples) -> None:
        self.baseline = baseline
        self.samples = samples
        self.deviations = baseline.deviations(samples)
        self.xp = self.deviations.xp
        self.kept: dict[FeatureMap, AnyArray] = {}
        self.keeps = self.xp is not np or samples.images.size <= KEPT_VALUES

    def __call__(self, feature_map: FeatureMap) -> AnyArray:
        if feature_map in self.kept:
            return self.kept[feature_map]
        weights = self.baseline.weights_of(feature_map, self.samples.images.shape[2:], self.xp)
        values = feature_map.weighted(self.deviations, weights)
        visible = self.samples.visible(feature_map, values.shape[1])
        if visible is not None:
            values *= visible.astype(np.float32)
        if self.keeps:
            self.kept[feature_map] = values
        return values

    def features(self, feature_maps: Sequence[FeatureMap]) -> AnyArray:
        """A row for each image: the bright and the dark feature of each feature map in turn."""
        xp = self.xp
        pairs = [self._error(x) if x.is_whole else extremes(self(x)) for x in feature_maps]
        least = np.repeat(
            [TINY if feature_map.is_whole else PLAIN for feature_map in feature_maps], 2
        )
        return bounded_log(xp.astype(xp.concat(pairs, axis=1), xp.float64), xp.asarray(least))

    def _error(self, feature_map: FeatureMap) -> AnyArray:
        """The root mean square of the visible residual, and one over that for its low side."""
        values = self(feature_map)
        error = self.xp.reshape(root_mean_squares(values), (-1, 1))
        visible = self.samples.visible(feature_map, values.shape[1])
        if visible is not None:
            shares = visible.reshape(len(visible), -1).mean(axis=1, keepdims=True)
            error = error / np.sqrt(np.where(shares > 0, shares, 1), dtype=np.float32)
        return self.xp.concat([error, 1 / error], axis=1)
