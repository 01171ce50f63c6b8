"""One image, measured by every layer: its statistic, and the heat map behind that."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from onnx_si.base.arrays import AnyArray, namespace
from onnx_si.base.layout import Shape
from onnx_si.scan.layers import Layer
from onnx_si.scan.neighbours import enlarged
from onnx_si.scan.standardisation import Standardisation


@dataclass(frozen=True)
class Reading:
    """Layer i has the features 2 i, of its bright side, and 2 i + 1, of its dark side.

    `features` is one row, of which `counted` marks those that count. `map_of` gives a layer's map
    of (1, channels, *spatial), in which a value under `plain` is as good as none. The map of the
    layer `guide` is sharp enough to outline a finding, and that of `finest` has single pixels. If
    it `is_log`, the latter tells a finding's exact sample.
    `grid` is the shape of the model's output.
    """

    layers: Sequence[Layer]
    map_of: Callable[[Layer], AnyArray]
    features: AnyArray
    standardisation: Standardisation
    counted: np.ndarray
    plain: float
    grid: Shape
    guide: Layer | None = None
    finest: Layer | None = None
    is_log: bool = False

    @functools.cached_property
    def statistic(self) -> AnyArray:
        """An array of one value."""
        return self.standardisation.statistics(self.features, self.counted)

    @functools.cached_property
    def local_features(self) -> list[int]:
        """Those that count, and point at a place."""
        return [k for k in np.flatnonzero(self.counted).tolist() if not self.layer(k).is_whole]

    @functools.cached_property
    def centres(self) -> AnyArray:
        """Each feature's, in float32."""
        xp = namespace(self.features)
        return xp.astype(self.standardisation.centres(self.features)[0, :], xp.float32)

    @functools.cached_property
    def strengths(self) -> list[float]:
        """Each feature, standardised."""
        return self.standardisation(self.features)[0].tolist()

    def layer(self, feature: int) -> Layer:
        return self.layers[feature // 2]

    def side(self, feature: int) -> AnyArray:
        """The map of (1, channels, *spatial) whose largest value gives `feature`."""
        values = self.map_of(self.layer(feature))
        return -values if feature % 2 else values

    def heat_of(self, feature: int) -> AnyArray:
        """At each pixel, the statistic that the window there would give alone, by this feature."""
        return self._finite(self._heat_of(feature))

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
        strides = (self.layer(feature).stride,) * (len(self.grid) - 1)
        return enlarged(heat, strides, self.grid[1:])

    def heat(self) -> AnyArray:
        """The same by all layers that point at a place."""
        heats: Iterable[AnyArray] = map(self._heat_of, self.local_features)
        return self._finite(functools.reduce(namespace(self.features).maximum, heats))
