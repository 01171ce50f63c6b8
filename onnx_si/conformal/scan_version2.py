"""The scan of a version 2 profile, which must keep giving its own p-values.

Its features are standardised by the calibration images and the tested one together. With groups,
the tested image has an estimated weight.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from onnx_si.base.layout import mask_on
from onnx_si.conformal.findings import places_of_scan
from onnx_si.conformal.hiding import Hiding
from onnx_si.conformal.sizes import Excess
from onnx_si.conformal.statistic import Archive, Fitting, Measure, Scored, Statistic, require_shapes
from onnx_si.records.options import Options
from onnx_si.scan.baseline import bounded_log, extremes
from onnx_si.scan.feature_maps import FeatureMap
from onnx_si.scan.features import Reading, Standardisation
from onnx_si.scan.neighbours import blobs, window_means
from onnx_si.selection.score import window_sizes
from onnx_si.stats.conformal import Ranking

# A window this many standard deviations out, or less, is as plain as can be.
PLAIN = 0.1

# A feature's spread is the distance from its median to this quantile, and no less than this.
UPPER_QUANTILE = 0.95
LEAST_SPREAD = 0.02


@dataclass(frozen=True)
class Version2Scan(Statistic):
    """Its maps are the residual, the image and their blobs; or a model's own map and its blobs.

    `weights` is (sizes, maps, channels, *spatial). A row of `features` has all the bright ones,
    and then the dark ones.
    """

    sizes: tuple[int, ...]
    centres: np.ndarray
    weights: np.ndarray
    features: np.ndarray
    own_weight: float
    hiding: Hiding

    @classmethod
    def fit(cls, normal: Fitting) -> tuple[Statistic | None, dict[int, float]]:
        raise TypeError("profiles of version 2 are only read")

    @classmethod
    def stored(cls, archive: Archive) -> Statistic | None:
        if archive.version < 2:
            return None
        arrays = archive.arrays
        sizes = window_sizes(archive.header["windows"], "its windows")
        centres, weights = (np.asarray(arrays[name], np.float32) for name in ("centres", "weights"))
        count = 1 if archive.header.get("score") == "output" else 2
        require_shapes(
            centres.shape in ((count, *archive.grid), (count, 1, *archive.grid[1:])),
            weights.shape == (len(sizes), count + 1, *centres.shape[1:]),
            arrays["features"].shape[1:] == (2 * len(sizes) * (count + 1),),
            len(arrays["features"]),
        )
        if not (weight := float(archive.header["own_weight"])) >= 1:
            raise ValueError("its own_weight is under 1")
        hiding = archive.hiding(arrays["mean"])
        return cls(sizes, centres, weights, arrays["features"], weight, hiding)

    @property
    def is_map(self) -> bool:
        return len(self.centres) == 1

    def ranking(self, options: Options) -> Ranking:
        return self._under(self._standardisation(np.median(self._paired, axis=0)), options)

    def measure(self, image: Scored, options: Options) -> Measure:
        output = image.output
        fitted = image.mask if self.hiding.per_image else self.hiding.mask
        maps = self._maps(image.shown, output, _on(output, fitted))
        standard = self._standardisation(_features(maps)[0])
        maps = maps * _on(output, image.mask)
        names = ["residual", "core"] if self.is_map else ["residual", "image", "core"]
        feature_maps = [FeatureMap(name, size) for size in self.sizes for name in names]
        map_of = dict(zip(feature_maps, maps[:, None])).__getitem__
        counted = self._counted(options.direction)
        reading = Reading(
            feature_maps, map_of, _features(maps), standard, counted, PLAIN, output.shape
        )
        ranking = self._under(standard, options)
        places = partial(places_of_scan, reading, self.hiding.visible(image.mask))
        return Measure(reading.statistic, ranking, reading.heat, places, reading.grid)

    def excess(self, image: np.ndarray, mask: np.ndarray | None) -> Excess:
        visible = self.hiding.visible(mask)
        mean = self.hiding.usual
        if self.is_map or not self.weights[:, 1].any():  # The image itself was not scanned.
            return Excess(image - mean, visible, {1: np.ones_like(mean)}, None)
        largest = self.features.reshape(len(self.features), -1, 3)[:, :, 1].max(axis=1)
        weights = dict(zip(self.sizes, self.weights[:, 1]))
        return Excess(image - self.centres[1], visible, weights, self._ranking(largest))

    def arrays(self) -> dict[str, np.ndarray | None]:
        fitted = {name: getattr(self, name) for name in ("centres", "weights", "features")}
        return fitted | {"mask": self.hiding.mask}

    def _maps(self, image: np.ndarray, output: np.ndarray, visible: np.ndarray) -> np.ndarray:
        """One for each feature map, in standard deviations."""
        plain = np.array([output] if self.is_map else [image - output, image], np.float32)
        centred = (plain - self.centres) * visible
        with_blobs = np.concatenate([centred, blobs(centred.sum(axis=0)[None])])
        means = np.array([window_means(with_blobs, size) for size in self.sizes])
        return (means * self.weights * visible).reshape(-1, *output.shape)

    @cached_property
    def _paired(self) -> np.ndarray:
        """The features with each bright one beside its dark one."""
        count = len(self.features)
        return self.features.reshape(count, 2, -1).swapaxes(1, 2).reshape(count, -1)

    def _counted(self, direction: str) -> np.ndarray:
        sides = [direction != "darker", direction != "brighter"]
        return np.tile(sides, self.features.shape[1] // 2)

    def _ranking(self, statistics: np.ndarray) -> Ranking:
        return Ranking(statistics, np.arange(len(statistics)), self.own_weight)

    def _under(self, standard: Standardisation, options: Options) -> Ranking:
        return self._ranking(standard.statistics(self._paired, self._counted(options.direction)))

    def _standardisation(self, tested: np.ndarray) -> Standardisation:
        """By the calibration images' features, and those of the `tested` one."""
        copies = round(2 * self.own_weight - 1)
        pooled = np.sort([*self._paired, *[tested] * copies], axis=0)
        centre = pooled[int(0.5 * (len(pooled) - 1))]
        upper = pooled[int(UPPER_QUANTILE * (len(pooled) - 1))]
        spread = np.maximum(upper - centre, LEAST_SPREAD)
        return Standardisation(centre, spread, np.zeros(len(tested)))


def _on(output: np.ndarray, mask: np.ndarray | None) -> np.ndarray:
    """`mask`, for maps of the shape of `output`."""
    return np.ones(1, bool) if mask is None else mask_on(mask, output.shape)


def _features(maps: np.ndarray) -> np.ndarray:
    return bounded_log(extremes(maps).astype(np.float64), PLAIN).reshape(1, -1)
