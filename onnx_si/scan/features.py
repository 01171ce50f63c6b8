"""From the extremes of all feature maps to the scan's statistic, and to its heat map."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from onnx_si.base.arrays import AnyArray, namespace, taken
from onnx_si.base.layout import Shape
from onnx_si.scan.feature_maps import FeatureMap
from onnx_si.scan.neighbours import enlarged

# A feature's spread is the distance from its median to its 0.95 quantile. That is estimated from
# these quantiles, as for a normal distribution.
UPPER_QUANTILES = np.linspace(0.85, 0.97, 9)

# Spreads are drawn toward their median by this share, and toward the usual one of real images as
# if so many further images had shown it.
TOWARD_MEDIAN = 0.2
USUAL_SPREAD = 0.45
PRIOR_IMAGES = 2

# Roughness counts between these quantiles, since an anomaly makes an image rough too. A centre
# follows this share of its ridge regression on it.
USUAL_RANGE = (0.15, 0.85)
FOLLOWED = 0.6
RIDGE = 0.02

# The logarithm of the whole image's error has at least this spread, which is far above rounding.
LEAST_WHOLE_SPREAD = 1e-3

# Where it varies much, as between patients, its tail is long, and would take the level from the
# windows. So its spread grows by this many times its own square.
LONG_TAIL = 0.5


def counted_features(feature_maps: Sequence[FeatureMap], direction: str) -> np.ndarray:
    """Which features count. A texture has no dark side, and one direction takes signed feature
    maps."""
    if direction == "both":
        return np.ravel([(True, not feature_map.is_texture) for feature_map in feature_maps])
    wanted = np.array([direction == "brighter", direction == "darker"])
    return np.ravel([wanted & feature_map.kind.signed for feature_map in feature_maps])


@dataclass(frozen=True)
class Standardisation:
    """Each feature's `centre` and `spread`.

    The first feature tells how rough the image is. Each centre follows that by its `slope`, within
    the `usual` range, so that a normal image of high contrast does not stand out everywhere.
    """

    centre: np.ndarray
    spread: np.ndarray
    slope: np.ndarray
    usual: tuple[float, float] = (0.0, 0.0)

    @classmethod
    def of(cls, features: np.ndarray, feature_maps: Sequence[FeatureMap]) -> "Standardisation":
        """From a row of `features` for each training image, of which there may be none."""
        count, width = features.shape
        if not count:
            return cls(np.zeros(width), np.ones(width), np.zeros(width))
        whole = np.repeat([feature_map.is_whole for feature_map in feature_maps], 2)
        spread = _window_spreads(features, counted_features(feature_maps, "both") & ~whole)
        spread[whole] = _whole_spreads(features[:, whole])
        low, high = np.quantile(features[:, 0], USUAL_RANGE).tolist()
        slope = np.zeros(width)
        if feature_maps[0].is_texture:
            slope[~whole] = _slopes(features[:, ~whole], features[:, 0].clip(low, high))
        return cls(np.median(features, axis=0), spread, slope, (low, high))

    def centres(self, features: AnyArray) -> AnyArray:
        """A row for each row of `features`."""
        xp = namespace(features)
        low, high = self.usual
        roughness = xp.minimum(xp.maximum(features[:, :1], low), high)
        return (roughness - float(self.centre[0])) * self.slope + self.centre

    def __call__(self, features: AnyArray) -> AnyArray:
        return (features - self.centres(features)) / self.spread

    def statistics(self, features: AnyArray, counted: np.ndarray) -> AnyArray:
        """The largest of each row, among the features that are marked as `counted`."""
        candidates = taken(self(features), np.flatnonzero(counted), 1)
        return namespace(features).max(candidates, axis=1)


def _window_spreads(features: np.ndarray, comparable: np.ndarray) -> np.ndarray:
    """Each feature's spread, shrunk toward the median spread of the `comparable` features."""
    from scipy.special import ndtri

    upper = np.quantile(features, UPPER_QUANTILES, axis=0).mean(axis=0)
    spread = (upper - np.median(features, axis=0)) * ndtri(0.95) / ndtri(UPPER_QUANTILES).mean()
    spread += TOWARD_MEDIAN * (np.median(spread[comparable]) - spread)
    spread += PRIOR_IMAGES / (PRIOR_IMAGES + len(features)) * (USUAL_SPREAD - spread)
    return spread


def _whole_spreads(features: np.ndarray) -> np.ndarray:
    """The spread of the whole error's features, from Student's distribution, with no shrinkage."""
    from scipy.special import stdtrit

    count = len(features)
    spread = features.std(axis=0, ddof=1) * math.sqrt(1 + 1 / count) * stdtrit(count - 1, 0.95)
    return np.maximum(spread + LONG_TAIL * spread**2, LEAST_WHOLE_SPREAD)


def _slopes(features: np.ndarray, roughness: np.ndarray) -> np.ndarray:
    centred = roughness - roughness.mean()
    slopes = centred @ features / (centred @ centred + RIDGE * len(features))
    return FOLLOWED * slopes.clip(0, 1)


@dataclass(frozen=True)
class Reading:
    """One image's feature maps, with their extremes as one row of `features`.

    Map i gives the features 2 i and 2 i + 1, of its bright and its dark side. `counted` marks those
    that enter the statistic. `map_of` gives a map's values, which count as at least `plain`. The
    map `guide` outlines findings; `finest` has single pixels, and places a finding if the image
    `is_log`. `grid` is the shape of the model's output.
    """

    feature_maps: Sequence[FeatureMap]
    map_of: Callable[[FeatureMap], AnyArray]
    features: AnyArray
    standardisation: Standardisation
    counted: np.ndarray
    plain: float
    grid: Shape
    guide: FeatureMap | None = None
    finest: FeatureMap | None = None
    is_log: bool = False

    @functools.cached_property
    def statistic(self) -> AnyArray:
        """An array of one value."""
        return self.standardisation.statistics(self.features, self.counted)

    @functools.cached_property
    def local_features(self) -> list[int]:
        """The counted features that belong to a window, and not to the whole image."""
        return [
            k for k in np.flatnonzero(self.counted).tolist() if not self.feature_map(k).is_whole
        ]

    @functools.cached_property
    def centres(self) -> AnyArray:
        """Each feature's, in float32."""
        xp = namespace(self.features)
        return xp.astype(self.standardisation.centres(self.features)[0, :], xp.float32)

    @functools.cached_property
    def strengths(self) -> list[float]:
        """Each feature, standardised."""
        return self.standardisation(self.features)[0].tolist()

    def feature_map(self, feature: int) -> FeatureMap:
        return self.feature_maps[feature // 2]

    def side(self, feature: int) -> AnyArray:
        """The map of (1, channels, *spatial) whose largest value gives `feature`."""
        values = self.map_of(self.feature_map(feature))
        return -values if feature % 2 else values

    def hottest(self, features: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """`heat` by these `features` alone, and the one that gives it at each pixel."""
        heat = np.full((1, *self.grid), -np.inf, np.float32)
        sources = np.full(heat.shape, features[0], np.int16)
        for feature in features:
            more = self._heat_of(feature)
            np.copyto(sources, feature, where=more > heat)
            np.maximum(heat, more, out=heat)
        return self._finite(heat), sources[0]

    def _finite(self, heat: AnyArray) -> AnyArray:
        """Without its first axis. What overflowed is as hot as the whole image."""
        xp = namespace(heat)
        hottest = xp.astype(self.statistic, xp.float32)
        return xp.where(heat < math.inf, heat, hottest)[0, ...]

    def _heat_of(self, feature: int) -> AnyArray:
        xp = namespace(self.features)
        heat = xp.log(xp.maximum(self.side(feature), self.plain))
        heat -= self.centres[feature : feature + 1]
        heat *= 1 / float(self.standardisation.spread[feature])
        strides = (self.feature_map(feature).stride,) * (len(self.grid) - 1)
        return enlarged(heat, strides, self.grid[1:])

    def heat(self) -> AnyArray:
        """At each pixel, the statistic that the windows centred there would give alone."""
        heats: Iterable[AnyArray] = map(self._heat_of, self.local_features)
        return self._finite(functools.reduce(namespace(self.features).maximum, heats))
