"""Learn the scan from the teaching images. Each is also scored by what the others taught."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np

from onnx_si.base.layout import Shape, block_sums
from onnx_si.scan.layers import ROUNDING, Layer, uncentred
from onnx_si.scan.scan import Baseline, Samples, cell_sizes

Value = TypeVar("Value")

FOLDS = 5

# A map has a weight for each pixel, up to so many. The layers that only give intervals have fewer.
MOST_CELLS, MOST_BOX_CELLS = 2**16, 2**14

# A variance is drawn further toward that of all places, as if so many more images had shown that.
PRIOR_IMAGES = 2

# Whitening takes a direction's variance as at least this share of the average.
LEAST_VARIANCE = 1e-4

# With no image to learn from, the scale is arbitrary. This one makes no window plain.
UNLEARNT = 1e12


class Source(Protocol):
    def __call__(self, work: Callable[[Samples], Value], indices: np.ndarray) -> Iterable[Value]:
        """`work` on each batch of the normal images at `indices`, in order."""


@dataclass
class Sums:
    """Totals by name, each with the count of what went into it."""

    totals: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    counts: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)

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

    def means(self) -> dict[str, np.ndarray]:
        return {n: (t / self.counts[n]).astype(np.float32) for n, t in self.totals.items()}


def _others(sums: Sequence[Sums], fold: int) -> Sums:
    return Sums.of(own for other, own in enumerate(sums) if other != fold)


def taught(
    layers: Sequence[Layer],
    boxes: Sequence[Layer],
    is_map: bool,
    source: Source,
    folds: list[np.ndarray],
) -> tuple[Baseline, np.ndarray]:
    """The baseline of all `folds` of teaching images, and their features, in the folds' order.

    An image is measured against the means and the variances of the other folds, as a new one is
    against all. Features from an image's own mean would be far too small.
    """
    levels = [Sums.of(source(lambda s: _levels(s, is_map), fold)) for fold in folds]
    centres = Sums.of(levels).means()
    size = max(float(np.abs(centres[name]).max()) for name in ("residual", "image"))

    def held_out(
        work: Callable[[Baseline, Samples], Value], learnt: Baseline
    ) -> Iterator[list[Value]]:
        for i, fold in enumerate(folds):
            own = dataclasses.replace(learnt, centres=_others(levels, i).means())
            if learnt.weights:
                own = dataclasses.replace(own, weights=_weights(_others(squares, i), size))
            yield list(source(lambda samples, own=own: work(own, samples), fold))  # type: ignore[misc]

    baseline = Baseline(is_map, centres, {}, {})
    products = held_out(lambda own, samples: _products(layers, own, samples), baseline)
    baseline = dataclasses.replace(baseline, moments=_moments(Sums.of(map(Sums.of, products))))
    cells = dict.fromkeys(boxes, MOST_BOX_CELLS) | dict.fromkeys(layers, MOST_CELLS)
    squares = [
        *map(Sums.of, held_out(lambda own, samples: _squares(cells, own, samples), baseline))
    ]
    baseline = dataclasses.replace(baseline, weights=_weights(Sums.of(squares), size))
    features = held_out(lambda own, samples: own.features(layers, samples), baseline)
    return baseline, np.vstack([batch for fold in features for batch in fold])


def untaught(layers: Sequence[Layer], is_map: bool, mean: np.ndarray, grid: Shape) -> Baseline:
    """For too few images: the residual as it is. Their `mean` is only shown with the findings."""
    weights = {
        x: np.full([1] * len(grid), UNLEARNT * x.size ** ((len(grid) - 1) / 2)) for x in layers
    }
    weights[Layer("image", 1)] = np.ones([1] * len(grid))
    centres = {"residual": np.zeros(grid, np.float32), "image": mean.astype(np.float32)}
    return Baseline(is_map, centres, {}, {x: w.astype(np.float32) for x, w in weights.items()})


def _levels(samples: Samples, is_map: bool) -> Sums:
    sums = Sums()
    for name, values in uncentred(samples.images, samples.outputs, is_map).items():
        sums.add(name, values.sum(axis=0, dtype=np.float64), len(values))
    return sums


def _products(layers: Sequence[Layer], baseline: Baseline, samples: Samples) -> Sums:
    """What the layers need to know of all places together."""
    sums, d = Sums(), baseline.deviations(samples)
    for layer in layers:
        if layer.name == "lone specks":
            around = d.residual_specks()[1]
            sums.add("specks", around.sum(dtype=np.float64), around.size)
        elif layer.name in ("texture", "colour"):
            colour = layer.name == "colour"
            rows = d.residual if colour else d.patches(layer.size)
            rows = rows.reshape(*rows.shape[: 3 - colour], -1)
            rows = rows[..., :: rows.shape[-1] // MOST_CELLS * 2 + 1].astype(np.float64)
            name = "colour" if colour else str(layer)
            sums.add(name, (rows @ rows.swapaxes(-1, -2)).sum(axis=0), len(rows) * rows.shape[-1])
    return sums


def _moments(products: Sums) -> dict[str, np.ndarray]:
    """The usual size of specks, and the matrices that whiten. That of colour keeps each channel."""
    moments = {}
    for name, total in products.totals.items():
        moment = total / products.counts[name]
        if name == "specks":
            moment += 1e-30
        else:
            values, vectors = np.linalg.eigh(moment)
            least = LEAST_VARIANCE * values.mean() or 1.0
            moment = vectors.swapaxes(-1, -2) / np.sqrt(np.abs(values) + least)[..., None]
            moment = vectors @ moment if name == "colour" else moment
        moments[name] = np.asarray(moment, np.float32)
    return moments


def _squares(cells: dict[Layer, int], baseline: Baseline, samples: Samples) -> Sums:
    sums, d, axes = Sums(), baseline.deviations(samples), samples.images.ndim - 2
    for layer, most in cells.items():
        squares = np.square(layer.kind.make(d, layer.size), dtype=np.float64)
        visible = samples.visible(layer, squares.shape[1])
        if visible is None:
            counts = np.full(squares.shape[-axes:], len(squares))
        else:
            visible = np.expand_dims(visible, tuple(range(2, squares.ndim - axes)))
            squares, counts = squares * visible, visible.sum(axis=0)
        sums.add(
            str(layer), _in_cells(squares.sum(axis=0), axes, most), _in_cells(counts, axes, most)
        )
    return sums


def _in_cells(values: np.ndarray, axes: int, most: int) -> np.ndarray:
    """Sums over blocks of the last `axes`, so that about `most` are left."""
    lengths = values.shape[-axes:]
    side = math.ceil((math.prod(lengths) / most) ** (1 / axes) - 1e-9)
    steps = cell_sizes(lengths, cell_sizes(lengths, (side,) * axes))
    for axis, step in enumerate(steps, -axes):
        values = block_sums(values, axis, step) if step > 1 else values
    return values


def _weights(squares: Sums, size: float) -> dict[Layer, np.ndarray]:
    """`size` is that of the images' values."""
    weights = {}
    for name, total in squares.totals.items():
        layer, counts = Layer.parse(name), squares.counts[name]
        spatial = tuple(range(layer.leading_axes, total.ndim))
        counts = np.broadcast_to(counts, total.shape)
        pooled = total.sum(spatial, keepdims=True) / counts.sum(spatial, keepdims=True).clip(1)
        own = (1 - layer.kind.pooled) * counts / (counts + PRIOR_IMAGES)
        deviation = np.sqrt(own * total / counts.clip(1) + (1 - own) * pooled)
        least = ROUNDING * (1.0 if layer.kind.relative else size or 1.0)
        weights[layer] = (1 / np.maximum(deviation, least)).astype(np.float32)
    return weights
