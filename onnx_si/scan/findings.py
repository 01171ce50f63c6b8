"""From maps in standard deviations to an image's rank, and to the places that pass the level."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from onnx_si.base.layout import Shape, any_channel
from onnx_si.records.results import ScanFinding
from onnx_si.scan.neighbours import window_means
from onnx_si.stats.conformal import Ranking, Standardisation

LARGEST = float(np.finfo(np.float32).max)


@dataclass(frozen=True)
class Map:
    """One image's `values` in standard deviations, as (channels, *spatial), and zero where hidden.

    One value stands for `stride` pixels along each axis, and sums up `window`. If it is `vague`,
    the anomaly may lie anywhere in that window, as a small one does in a large window.
    """

    values: np.ndarray
    window: int
    stride: int = 1
    vague: bool = False


def features(maps: np.ndarray, plain: float) -> np.ndarray:
    """The logarithm of each image's brightest and darkest value. Any under `plain` counts as
    that."""
    rows = maps.reshape(len(maps), -1)
    ends = np.array([rows.max(axis=1), -rows.min(axis=1)], np.float64).T
    return np.log(_bounded(ends, plain))


@dataclass(frozen=True)
class Excess:
    """An image less the normal mean, and what bounds the means of its windows in a normal image.

    `weights` gives, for each size, one over those means' standard deviation. `ranking` is of the
    logarithm of the ranked images' largest such mean, or None if nothing taught the scan.
    """

    values: np.ndarray
    visible: np.ndarray | None
    weights: Iterable[tuple[int, np.ndarray]]
    ranking: Ranking | None


@dataclass(frozen=True)
class Scanned:
    """`peak` is the strongest window's centre. `mask` marks those of all that pass the level."""

    pvalue: float
    statistic: float
    peak: Shape
    window: int
    mask: np.ndarray
    ranking: Ranking
    findings: tuple[ScanFinding, ...]


@dataclass(frozen=True)
class Scale:
    """How maps become a p-value. `used` marks the bright and the dark side of each that count."""

    standardisation: Standardisation
    used: np.ndarray
    plain: float
    ranking: Ranking

    def scanned(
        self, maps: Iterable[Map], grid: Shape, alpha: float, excess: Callable[[], Excess]
    ) -> Scanned:
        """Each map is looked at once, so that a large image's need not all be held."""
        critical, spread = self.ranking.critical(alpha), self.standardisation.spread.tolist()
        best, peak, window = -math.inf, (0,) * len(grid), 1
        strength, reach, guide = np.full(grid, -np.inf), np.zeros(grid, np.uint8), None
        for i, own in enumerate(maps):
            guide = own.values if guide is None and own.window == 3 and not own.vague else guide
            both = features(own.values[None], self.plain)[0].tolist()
            if not i:
                centre = self.standardisation.centres(both[0]).tolist()
            for k, side in enumerate(both, 2 * i):
                statistic = (side - centre[k]) / spread[k]
                if not self.used[k] or statistic <= min(best, critical):
                    continue
                values = -own.values if k % 2 else own.values
                if statistic > best:
                    best, window, peak = (
                        statistic,
                        own.window,
                        _centre(int(values.argmax()), own, grid),
                    )
                if statistic > critical:
                    at, logs = self._passing(values, centre[k] + critical * spread[k])
                    at, logs = _on_pixels(at, (logs - centre[k]) / spread[k], own, grid)
                    stronger = logs > strength.take(at)
                    reach.put(at[stronger], own.window // 2 * own.vague)
                    strength.put(at[stronger], logs[stronger])
        mask, places = strength > critical, tuple[ScanFinding, ...]()
        if mask.any():
            from scipy import ndimage

            parts = ndimage.label(any_channel(mask), np.ones((3,) * mask.ndim))[0]
            labels = parts * mask
            places = _places(strength, labels, parts, self.ranking, excess(), alpha)
            places = tuple(_pointed(place, labels, reach, guide) for place in places)
            peak = tuple(places[0].peak)
        return Scanned(self.ranking.pvalue(best), best, peak, window, mask, self.ranking, places)

    def _passing(self, values: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
        """The flat places and the logarithms of the values that may pass the logarithm `level`."""
        least = 0.999 * math.exp(min(level, math.log(LARGEST)))
        at = np.flatnonzero(~(values < least)) if least > self.plain else np.arange(values.size)
        return at, np.log(_bounded(values.take(at), self.plain), dtype=np.float64)


def _bounded(values: np.ndarray, plain: float) -> np.ndarray:
    """A value that overflowed is as large as can be."""
    return np.maximum(np.fmin(values, LARGEST), plain)


def _pointed(
    place: ScanFinding, labels: np.ndarray, reach: np.ndarray, guide: np.ndarray | None
) -> ScanFinding:
    """A vague peak moves to a pixel of its own finding in its window where `guide` is far
    larger."""
    if guide is None or not (half := int(reach[tuple(place.peak)])):
        return place
    corner = [0, *(max(at - half, 0) for at in place.peak[1:])]
    window = slice(None), *(slice(a, at + half + 1) for a, at in zip(corner[1:], place.peak[1:]))
    sizes = np.where(labels[window] == labels[tuple(place.peak)], np.abs(guide[window]), -1)
    if abs(guide[tuple(place.peak)]) > sizes.max() / 2:
        return place
    return replace(
        place, peak=np.add(corner, np.unravel_index(sizes.argmax(), sizes.shape)).tolist()
    )


def _centre(index: int, own: Map, grid: Shape) -> Shape:
    channel, *place = map(int, np.unravel_index(index, own.values.shape))
    return channel, *(min(i * own.stride + own.stride // 2, n - 1) for i, n in zip(place, grid[1:]))


def _on_pixels(
    at: np.ndarray, values: np.ndarray, own: Map, grid: Shape
) -> tuple[np.ndarray, np.ndarray]:
    """Values `at` flat places of a coarse map, on the image's. A block's middle keeps the lead."""
    if own.stride == 1:
        return at, values
    corners = np.array(np.unravel_index(at, own.values.shape))[:, :, None]
    corners[1:] *= own.stride
    block, last = (1, *[own.stride] * (len(grid) - 1)), np.reshape(grid, (-1, 1, 1)) - 1
    pixels = np.minimum(corners + np.indices(block).reshape(len(grid), 1, -1), last)
    middle = (pixels == np.minimum(corners + np.reshape(block, (-1, 1, 1)) // 2, last)).all(axis=0)
    spread = np.where(middle, values[:, None], np.nextafter(values, -np.inf)[:, None])
    return np.ravel_multi_index(tuple(pixels), grid).ravel(), spread.ravel()


def _leaders(labels: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The flat index of the largest of `values` under each label, from 1 on."""
    inside = np.flatnonzero(labels > 0)
    own, sizes = labels.take(inside) - 1, values.take(inside)
    largest = np.full(own.max() + 1, -np.inf, sizes.dtype)
    np.fmax.at(largest, own, sizes)
    leads = ~(sizes < largest[own])
    return inside[leads][np.unique(own[leads], return_index=True)[1]]


def _places(
    strength: np.ndarray,
    labels: np.ndarray,
    parts: np.ndarray,
    ranking: Ranking,
    excess: Excess,
    alpha: float,
) -> tuple[ScanFinding, ...]:
    """The findings, the strongest first. `parts` numbers them over all channels, and `labels` in
    the channels where they pass."""
    sizes, peaks = np.bincount(labels[labels > 0])[1:], _leaders(labels, strength)
    clearest, windows, weights = _clearest_windows(excess)
    centres = _leaders(np.broadcast_to(parts, clearest.shape), clearest)
    most = math.exp(excess.ranking.critical(alpha)) if excess.ranking else math.inf
    found = []
    for k in np.argsort(-strength.take(peaks), kind="stable"):
        channel, *middle = centre = tuple(map(int, np.unravel_index(centres[k], clearest.shape)))
        size, lengths = int(windows[centre]), clearest.shape[1:]
        box = [[max(i - size // 2, 0), min(i + size // 2, n - 1)] for i, n in zip(middle, lengths)]
        inside = excess.values[channel][tuple(slice(first, last + 1) for first, last in box)]
        mean = float(inside.mean())
        # A window's mean counts what lies beyond the image's edge as zero.
        margin = most / float(weights[centre]) * size ** len(box) / inside.size
        low, high = (mean - margin, mean + margin) if math.isfinite(margin) else (None, None)
        peak = list(map(int, np.unravel_index(peaks[k], labels.shape)))
        pvalue, box = ranking.pvalue(float(strength.take(peaks[k]))), [[channel, channel], *box]
        found.append(
            ScanFinding(pvalue, peak, int(sizes[k]), box, mean, low, high, abs(mean) > margin)
        )
    return tuple(found)


def _clearest_windows(excess: Excess) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """At each pixel, of the windows that hide nothing: the most deviations, that size, its
    weight."""
    values, visible = excess.values[None].astype(np.float32), excess.visible
    clearest, weights = np.full((2, *values.shape[1:]), -1, np.float32)
    windows = np.ones(clearest.shape, np.uint8)
    for size, weight in excess.weights:
        deviations = np.abs(window_means(values, size)[0]) * weight
        better = deviations > clearest
        if visible is not None:
            better &= window_means(1.0 * ~visible[None], size)[0] < 0.5 / size ** (visible.ndim - 1)
        for best, own in (clearest, deviations), (windows, np.uint8(size)), (weights, weight):
            np.copyto(best, own, where=better)
    return clearest, windows, np.where(weights > 0, weights, np.float32(1e-30))
