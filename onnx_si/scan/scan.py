"""The scan: how far each window of an image stands out from the same window of normal images."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from onnx_si.base.layout import Shape, any_channel
from onnx_si.stats.conformal import Ranking

# The share of a window's variance that is taken from the average over all places: for the
# residual, for the image, and for their core. The later ones vary more by chance than by place.
POOLED = (0.2, 0.6, 0.9)

# A window this many standard deviations out, or less, is as plain as can be.
PLAIN = 0.1

# Variation below this share of the images' size is float32's rounding.
ROUNDING = 1e-5

# With no image to learn from, the scale is arbitrary. This one keeps any window above `PLAIN`.
UNLEARNT = 1e12


def usual_sizes(grid: Shape) -> tuple[int, ...]:
    """1, 3, 9, and further powers of three up to a quarter of the longest side."""
    return tuple(3**k for k in range(6) if k < 3 or 3**k <= max(grid[1:]) / 4)


@dataclass(frozen=True)
class Sample:
    """What is scanned: `layers` of (channels, *spatial), of which only the `mask` counts."""

    layers: np.ndarray
    mask: np.ndarray | None

    @classmethod
    def of(
        cls, image: np.ndarray, output: np.ndarray, score: str, mask: np.ndarray | None
    ) -> "Sample":
        """The residual, and the image itself for what the model reconstructs too well."""
        layers = [output] if score == "output" else [image - output, image]
        if mask is not None and mask.shape != output.shape:
            mask = any_channel(mask)
        return cls(np.array(layers, np.float32), mask)


@dataclass(frozen=True)
class Scanned:
    """`peak` is the strongest window's centre. `mask` marks those of all that pass the level."""

    pvalue: float
    statistic: float
    peak: Shape
    window: int
    mask: np.ndarray
    normal: np.ndarray


@dataclass(frozen=True)
class Windows:
    """Window averages in standard deviations.

    `centres` is the normal images' mean of each layer. `weights` is one over the standard
    deviation, as (sizes, layers and their core, channels, *spatial).
    """

    sizes: tuple[int, ...]
    centres: np.ndarray
    weights: np.ndarray

    @classmethod
    def learnt(cls, sizes: tuple[int, ...], samples: Sequence[Sample], like: Sample) -> "Windows":
        layers, *grid = like.layers.shape
        weights = np.zeros((len(sizes), layers + 1, *grid), np.float32)
        if not samples:
            weights[:, 0] = UNLEARNT
            return cls(sizes, np.zeros_like(like.layers), weights)
        counts, total, size = np.zeros(grid), np.zeros(like.layers.shape), 0.0
        for sample in samples:
            inside = 1 if sample.mask is None else sample.mask
            counts += inside
            total += sample.layers * inside
            size = max(size, float(np.abs(sample.layers).max()))
        spatial = tuple(range(-len(grid) + 1, 0))

        def mean(sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """At each place, and over all places, which also serves where no image has a say."""
            pooled = sums.sum(spatial, keepdims=True) / counts.sum(spatial, keepdims=True).clip(1)
            return np.where(counts > 0, sums / counts.clip(1), pooled), pooled

        plain = cls(sizes, mean(total)[0].astype(np.float32), weights + 1)
        squares = np.zeros(weights.shape)
        for sample in samples:
            squares += np.square(plain(sample), dtype=np.float64)
        local, pooled = mean(squares)
        share = np.reshape([*POOLED[:layers], POOLED[-1]], (-1, *[1] * len(grid)))
        deviation = np.sqrt((1 - share) * local + share * pooled)
        weights[...] = 1 / np.maximum(deviation, ROUNDING * size or 1.0)
        return cls(sizes, plain.centres, weights)

    def __call__(self, sample: Sample) -> np.ndarray:
        from scipy.ndimage import uniform_filter1d

        layers = sample.layers - self.centres
        if sample.mask is not None:
            layers *= sample.mask
        layers = np.concatenate([layers, _core(layers.sum(axis=0))[None]])
        averages = np.empty_like(self.weights)
        for size, average in zip(self.sizes, averages):
            average[...] = layers
            for axis in range(2, layers.ndim) if size > 1 else ():
                uniform_filter1d(average, size, axis, average, "constant")
        averages *= self.weights
        if sample.mask is not None:
            averages *= sample.mask
        return averages


def features(averages: np.ndarray) -> np.ndarray:
    """The logarithm of the brightest window of each size and layer, and then of the darkest."""
    rows = averages.reshape(math.prod(averages.shape[:2]), -1)
    extremes = np.concatenate([rows.max(axis=1), -rows.min(axis=1)], dtype=np.float64)
    return np.log(np.clip(extremes, PLAIN, np.finfo(np.float32).max))


def _core(values: np.ndarray) -> np.ndarray:
    """What each pixel shares with all its neighbours. Blobs keep it; edges and specks do not."""
    both = np.stack([values, -values])
    for axis in range(2, both.ndim):
        before = both.swapaxes(0, axis)
        after = before.copy("K")
        np.minimum(after[1:], before[:-1], out=after[1:])
        np.minimum(after[:-1], before[1:], out=after[:-1])
        both = after.swapaxes(0, axis)
    return np.subtract(*np.maximum(both, 0))


@dataclass(frozen=True)
class Scan:
    """All that `fit` learns for the conformal p-value.

    `mask` is the one that all its images had. With `own_masks`, each had its own.
    """

    windows: Windows
    ranking: Ranking
    score: str
    mask: np.ndarray | None = None
    own_masks: bool = False

    def takes(self, score: str | None) -> bool:
        """Whether the model's output is what it was in the fit: a reconstruction, or a map."""
        return (score == "output") == (self.score == "output")

    def __call__(
        self,
        image: np.ndarray,
        output: np.ndarray,
        mask: np.ndarray | None,
        direction: str,
        alpha: float,
    ) -> Scanned:
        """A `mask` that the normal images did not have only leaves windows out."""
        sample = Sample.of(image, output, self.score, mask if self.own_masks else self.mask)
        averages = self.windows(sample)
        own = shown = features(averages)
        if mask is not None and not self.own_masks:
            averages *= mask if mask.shape == output.shape else any_channel(mask)
            shown = features(averages)
        count = len(own) // 2
        used = np.repeat([direction != "darker", direction != "brighter"], count)
        rank = self.ranking.rank(own, shown, used)
        rows, best = averages.reshape(count, -1), int(rank.values.argmax())
        peak = rows[best].argmax() if best < count else rows[best - count].argmin()
        passing = np.zeros(rows.shape[1], bool)
        if rank.pvalue <= alpha:
            critical = self.ranking.critical(rank, alpha)
            for i in np.flatnonzero(used & (shown > critical)):
                passing |= (rows[i] if i < count else -rows[i - count]) > math.exp(critical[i])
            passing[peak] = True
        return Scanned(
            rank.pvalue,
            float(rank.values[best]),
            tuple(map(int, np.unravel_index(peak, output.shape))),
            self.windows.sizes[best % count // averages.shape[1]],
            passing.reshape(output.shape),
            rank.normal,
        )
