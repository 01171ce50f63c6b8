"""Learn the scan's means and variances from the training split, by cross-validation."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Protocol, TypeVar

import numpy as np

from onnx_si.base.arrays import block_sums
from onnx_si.base.layout import Shape
from onnx_si.scan.baseline import Baseline, Samples, cell_sizes
from onnx_si.scan.feature_maps import ROUNDING, TINY, FeatureMap, uncentred

Value = TypeVar("Value")

FOLDS = 5

# A map has a weight for each pixel, up to so many. The feature maps that only give intervals have
# fewer.
MOST_CELLS = 2**16
MOST_BOX_CELLS = 2**14

# A variance is drawn further toward that of all places, as if so many more images had shown that.
PRIOR_IMAGES = 2

# Whitening takes a direction's variance as at least this share of the average.
LEAST_VARIANCE = 1e-4

# With no image to learn from, the scale is arbitrary. This one makes no window plain.
UNTRAINED_WEIGHT = 1e12


class Source(Protocol):
    def __call__(self, work: Callable[[Samples], Value], indices: np.ndarray) -> Iterable[Value]:
        """`work` on each batch of the normal images at `indices`, in order."""


@dataclass
class Sums:
    """Totals by name, each with the count of what went into it."""

    totals: dict[str, np.ndarray] = field(default_factory=dict)
    counts: dict[str, np.ndarray] = field(default_factory=dict)

    def add(self, name: str, total: np.ndarray, count: np.ndarray | int) -> None:
        self.totals[name] = self.totals.get(name, 0) + total
        self.counts[name] = self.counts.get(name, 0) + np.asarray(count, np.float32)

    @classmethod
    def of(cls, parts: Iterable["Sums"]) -> "Sums":
        whole = cls()
        for part in parts:
            for name, total in part.totals.items():
                whole.add(name, total, part.counts[name])
        return whole

    @classmethod
    def without(cls, parts: Sequence["Sums"], left_out: int) -> "Sums":
        return cls.of(part for number, part in enumerate(parts) if number != left_out)

    def means(self) -> dict[str, np.ndarray]:
        return {n: (t / self.counts[n]).astype(np.float32) for n, t in self.totals.items()}


def trained(
    feature_maps: Sequence[FeatureMap],
    boxes: Sequence[FeatureMap],
    is_map: bool,
    source: Source,
    folds: list[np.ndarray],
) -> tuple[Baseline, np.ndarray]:
    """The baseline of all `folds` of training images, and their features, in the folds' order.

    An image is measured against the means and the variances of the other folds, as a new one is
    against all. Features from an image's own mean would be far too small.
    """
    levels = [Sums.of(source(functools.partial(_levels, is_map), fold)) for fold in folds]
    centres = Sums.of(levels).means()
    size = max(float(np.abs(centres[name]).max()) for name in ("residual", "image"))

    def summed(
        work: Callable[[Baseline, Samples], Sums], moments: dict[str, np.ndarray]
    ) -> list[Sums]:
        """Over each fold, about the other folds' means."""
        sums = []
        for number, fold in enumerate(folds):
            others = Baseline(is_map, Sums.without(levels, number).means(), moments, {})
            sums.append(Sums.of(source(functools.partial(work, others), fold)))
        return sums

    moments = _moments(Sums.of(summed(functools.partial(_products, feature_maps), {})))
    cells = dict.fromkeys(boxes, MOST_BOX_CELLS) | dict.fromkeys(feature_maps, MOST_CELLS)
    squares = summed(functools.partial(_squares, cells), moments)
    features: list[np.ndarray] = []
    for number, fold in enumerate(folds):
        weights = _weights(Sums.without(squares, number), size)
        others = Baseline(is_map, Sums.without(levels, number).means(), moments, weights)
        features += source(functools.partial(others.features, feature_maps), fold)
    return Baseline(is_map, centres, moments, _weights(Sums.of(squares), size)), np.vstack(features)


def untrained(
    feature_maps: Sequence[FeatureMap], is_map: bool, mean: np.ndarray, grid: Shape
) -> Baseline:
    """The baseline without a training split: the plain residual. `mean` only sizes findings."""
    one_cell = np.ones([1] * len(grid), np.float32)
    axes = len(grid) - 1
    weights = {
        feature_map: one_cell * (UNTRAINED_WEIGHT * feature_map.size ** (axes / 2))
        for feature_map in feature_maps
    }
    weights[FeatureMap("image", 1)] = one_cell
    centres = {"residual": np.zeros(grid, np.float32), "image": mean.astype(np.float32)}
    return Baseline(is_map, centres, {}, weights)


def _levels(is_map: bool, samples: Samples) -> Sums:
    sums = Sums()
    for name, values in uncentred(samples.images, samples.outputs, is_map).items():
        sums.add(name, values.sum(axis=0, dtype=np.float64), len(values))
    return sums


def _products(feature_maps: Sequence[FeatureMap], baseline: Baseline, samples: Samples) -> Sums:
    """The sums that the `moments` are made from: of specks, and of outer products to whiten."""
    sums = Sums()
    deviations = baseline.deviations(samples)
    for feature_map in feature_maps:
        if feature_map.name == "lone specks":
            _, around = deviations.residual_specks()
            sums.add("specks", around.sum(dtype=np.float64), around.size)
        elif feature_map.is_texture:
            sums.add(str(feature_map), *_outer_products(deviations.patches(feature_map.size), 2))
        elif feature_map.name == "colour":
            sums.add("colour", *_outer_products(deviations.residual, 1))
    return sums


def _outer_products(values: np.ndarray, axis: int) -> tuple[np.ndarray, int]:
    """Of the vectors along `axis`, summed over the images and enough places; and their count."""
    columns = values.reshape(*values.shape[: axis + 1], -1)
    step = columns.shape[-1] // MOST_CELLS * 2 + 1
    columns = columns[..., ::step].astype(np.float64)
    return (columns @ columns.swapaxes(-1, -2)).sum(axis=0), len(columns) * columns.shape[-1]


def _moments(products: Sums) -> dict[str, np.ndarray]:
    """The usual size of specks, and the matrices that whiten."""
    moments = {}
    for name, total in products.totals.items():
        mean = total / products.counts[name]
        moment = mean + TINY if name == "specks" else _whitening(mean, name == "colour")
        moments[name] = np.asarray(moment, np.float32)
    return moments


def _whitening(covariance: np.ndarray, keep_axes: bool) -> np.ndarray:
    """With `keep_axes`, each whitened coordinate stays nearest to the one that it was."""
    values, vectors = np.linalg.eigh(covariance)
    least = LEAST_VARIANCE * values.mean() or 1.0
    matrix = vectors.swapaxes(-1, -2) / np.sqrt(np.abs(values) + least)[..., None]
    return vectors @ matrix if keep_axes else matrix


def _squares(cells: dict[FeatureMap, int], baseline: Baseline, samples: Samples) -> Sums:
    """The sums of squares of each feature map, in at most its number of `cells`."""
    sums = Sums()
    deviations = baseline.deviations(samples)
    axes = samples.images.ndim - 2
    for feature_map, most in cells.items():
        squares = np.square(feature_map.kind.make(deviations, feature_map.size), dtype=np.float64)
        visible = samples.visible(feature_map, squares.shape[1])
        if visible is None:
            counts = np.full(squares.shape[-axes:], len(squares))
        else:
            visible = visible[:, :, None] if feature_map.is_texture else visible
            squares *= visible
            counts = visible.sum(axis=0)
        total = _in_cells(squares.sum(axis=0), axes, most)
        sums.add(str(feature_map), total, _in_cells(counts, axes, most))
    return sums


def _in_cells(values: np.ndarray, axes: int, most: int) -> np.ndarray:
    """Sums over blocks of the last `axes`, so that about `most` are left."""
    lengths = values.shape[-axes:]
    side = math.ceil((math.prod(lengths) / most) ** (1 / axes) - 1e-9)
    steps = cell_sizes(lengths, cell_sizes(lengths, (side,) * axes))
    for axis, step in enumerate(steps, -axes):
        if step > 1:
            values = block_sums(values, axis, step)
    return values


def _weights(squares: Sums, size: float) -> dict[FeatureMap, np.ndarray]:
    """One over each map's shrunk standard deviation. `size` is that of the images' values."""
    weights = {}
    for name, total in squares.totals.items():
        feature_map = FeatureMap.parse(name)
        counts = np.broadcast_to(squares.counts[name], total.shape)
        spatial = tuple(range(2 if feature_map.is_texture else 1, total.ndim))
        overall = total.sum(spatial, keepdims=True) / counts.sum(spatial, keepdims=True).clip(1)
        local = total / counts.clip(1)
        local_share = (1 - feature_map.kind.pooled) * counts / (counts + PRIOR_IMAGES)
        deviation = np.sqrt(local_share * local + (1 - local_share) * overall)
        least = ROUNDING * (1.0 if feature_map.kind.relative else size or 1.0)
        weights[feature_map] = (1 / np.maximum(deviation, least)).astype(np.float32)
    return weights
