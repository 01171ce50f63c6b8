"""From maps in standard deviations to an image's rank, and to the places that pass the level."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from onnx_si.base.layout import Shape, any_channel
from onnx_si.records.results import Anomaly
from onnx_si.scan.neighbours import enlarged, window_means
from onnx_si.stats.conformal import Ranking, Standardisation

LARGEST = float(np.finfo(np.float32).max)


@dataclass(frozen=True)
class Map:
    """One image's `values` in standard deviations, as (channels, *spatial), and zero where hidden.

    One value stands for `stride` pixels along each axis, and sums up `window`. If it is `vague`,
    the anomaly may lie anywhere in that window, as along a line.
    """

    values: np.ndarray
    window: int
    stride: int = 1
    vague: bool = False


def features(maps: np.ndarray, plain: float) -> np.ndarray:
    """The logarithm of each image's brightest and darkest value. Any under `plain` counts as
    that."""
    rows = maps.reshape(len(maps), -1)
    ends = np.stack([rows.max(axis=1), -rows.min(axis=1)], axis=1, dtype=np.float64)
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
    findings: tuple[Anomaly, ...]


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
        critical, spread = self.ranking.critical(alpha), self.standardisation.spread
        best, peak, window = -math.inf, (0,) * len(grid), 1
        strength, reach, guide = np.full(grid, -np.inf), np.zeros(grid, np.uint8), None
        for i, own in enumerate(maps):
            guide = own.values if guide is None and own.window == 3 and not own.vague else guide
            both = features(own.values[None], self.plain)[0].tolist()
            if not i:
                centre = self.standardisation.centres(both[0])
            for k, side in enumerate(both, 2 * i):
                statistic = float((side - centre[k]) / spread[k])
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
                    logs = np.log(_bounded(values, self.plain), dtype=np.float64)
                    logs = _on_pixels((logs - centre[k]) / spread[k], own, grid)
                    reach[logs > strength] = own.window // 2 * own.vague
                    np.maximum(strength, logs, out=strength)
        mask, places = strength > critical, tuple[Anomaly, ...]()
        if mask.any():
            places = _places(strength, mask, self.ranking, excess(), alpha)
            places = tuple(_pointed(place, mask, reach, guide) for place in places)
            peak = tuple(places[0].peak)
        return Scanned(self.ranking.pvalue(best), best, peak, window, mask, self.ranking, places)


def _bounded(values: np.ndarray, plain: float) -> np.ndarray:
    """A value that overflowed is as large as can be."""
    return np.maximum(np.fmin(values, LARGEST), plain)


def _pointed(
    place: Anomaly, mask: np.ndarray, reach: np.ndarray, guide: np.ndarray | None
) -> Anomaly:
    """The peak of a vague window moves to the pixel of the mask in it where `guide` is largest."""
    if guide is None or not (half := int(reach[tuple(place.peak)])):
        return place
    corner = [0, *(max(at - half, 0) for at in place.peak[1:])]
    window = slice(None), *(slice(a, at + half + 1) for a, at in zip(corner[1:], place.peak[1:]))
    sizes = np.where(mask[window], np.abs(guide[window]), -1)
    return replace(
        place, peak=np.add(corner, np.unravel_index(sizes.argmax(), sizes.shape)).tolist()
    )


def _centre(index: int, own: Map, grid: Shape) -> Shape:
    channel, *place = map(int, np.unravel_index(index, own.values.shape))
    return channel, *(min(i * own.stride + own.stride // 2, n - 1) for i, n in zip(place, grid[1:]))


def _on_pixels(values: np.ndarray, own: Map, grid: Shape) -> np.ndarray:
    """A coarse map on the image's grid. The middle of each block keeps the lead."""
    if own.stride == 1:
        return values
    whole = enlarged(np.nextafter(values, -np.inf), (own.stride,) * (len(grid) - 1), grid[1:])
    middles = [
        np.minimum(np.arange(count) * own.stride + own.stride // 2, length - 1)
        for count, length in zip(values.shape[1:], grid[1:])
    ]
    whole[np.ix_(range(grid[0]), *middles)] = values
    return whole


def _leaders(labels: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The flat index of the largest of `values` under each label, from 1 on."""
    inside = np.flatnonzero(labels)
    order = inside[np.lexsort((-values.take(inside), labels.take(inside)))]
    return order[np.flatnonzero(np.diff(labels.take(order), prepend=0))]


def _places(
    strength: np.ndarray, mask: np.ndarray, ranking: Ranking, excess: Excess, alpha: float
) -> tuple[Anomaly, ...]:
    """The connected parts of `mask`, the strongest first. Pixels join at corners too."""
    from scipy import ndimage

    parts = ndimage.label(any_channel(mask), np.ones((3,) * mask.ndim))[0]
    sizes, peaks = np.bincount((parts * mask).ravel())[1:], _leaders(parts * mask, strength)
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
        peak = list(map(int, np.unravel_index(peaks[k], mask.shape)))
        pvalue, box = ranking.pvalue(float(strength.take(peaks[k]))), [[channel, channel], *box]
        found.append(Anomaly(pvalue, peak, int(sizes[k]), box, mean, low, high, abs(mean) > margin))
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
