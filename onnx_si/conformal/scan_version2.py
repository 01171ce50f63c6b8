"""The scan of a version 2 profile, which must keep giving its own p-values.

Its features are standardised by the ranked images and the tested one together. With groups, the
tested image has an estimated weight.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from onnx_si.base.layout import mask_on
from onnx_si.conformal import hiding
from onnx_si.conformal.sizes import Excess
from onnx_si.scan.baseline import bounded_log, extremes
from onnx_si.scan.feature_maps import Layer
from onnx_si.scan.features import Reading, Standardisation
from onnx_si.scan.neighbours import core, window_means
from onnx_si.stats.conformal import Ranking

# A window this many standard deviations out, or less, is as plain as can be.
PLAIN = 0.1

# A feature's spread is the distance from its median to this quantile, and no less than this.
UPPER_QUANTILE = 0.95
LEAST_SPREAD = 0.02


@dataclass(frozen=True)
class Version2Scan:
    """Its maps are the residual, the image and their core; or a model's own map and its core.

    `weights` is (sizes, maps, channels, *spatial). A row of `features` has all the bright ones,
    and then the dark ones. `mean` is the normal images'.
    """

    sizes: tuple[int, ...]
    centres: np.ndarray
    weights: np.ndarray
    features: np.ndarray
    own_weight: float
    mean: np.ndarray
    mask: np.ndarray | None
    own_masks: bool

    @property
    def is_map(self) -> bool:
        return len(self.centres) == 1

    def ranking(self, direction: str, reading: Reading | None = None) -> Ranking:
        if reading is None:
            standardisation = self._standardisation(np.median(self._paired, axis=0))
        else:
            standardisation = reading.standardisation
        return self._ranking(standardisation.statistics(self._paired, self._counted(direction)))

    def hidden(self, image: np.ndarray, mask: np.ndarray | None) -> np.ndarray:
        """The model saw what the normal images' masks covered, so only a further one hides."""
        return image if self.own_masks else hiding.further_hidden(image, mask, self.mask, self.mean)

    def read(
        self, image: np.ndarray, output: np.ndarray, mask: np.ndarray | None, direction: str
    ) -> Reading:
        maps = self._maps(image, output, _on(output, mask if self.own_masks else self.mask))
        standardisation = self._standardisation(_features(maps)[0])
        maps = maps * _on(output, mask)
        names = ["residual", "core"] if self.is_map else ["residual", "image", "core"]
        layers = [Layer(name, size) for size in self.sizes for name in names]
        return Reading(
            layers=layers,
            map_of=lambda layer: maps[layers.index(layer)][None],
            features=_features(maps),
            standardisation=standardisation,
            counted=self._counted(direction),
            plain=PLAIN,
            grid=output.shape,
        )

    def excess(self, image: np.ndarray, mask: np.ndarray | None) -> Excess:
        visible = hiding.both_masks(self.mask, mask)
        if self.is_map or not self.weights[:, 1].any():  # The image itself was not scanned.
            return Excess(image - self.mean, visible, {1: np.ones_like(self.mean)}, None)
        largest = self.features.reshape(len(self.features), -1, 3)[:, :, 1].max(axis=1)
        weights = dict(zip(self.sizes, self.weights[:, 1]))
        return Excess(image - self.centres[1], visible, weights, self._ranking(largest))

    def arrays(self) -> dict[str, np.ndarray | None]:
        return {name: getattr(self, name) for name in ("centres", "weights", "features", "mask")}

    def _maps(self, image: np.ndarray, output: np.ndarray, visible: np.ndarray) -> np.ndarray:
        """One for each layer, in standard deviations."""
        plain = np.array([output] if self.is_map else [image - output, image], np.float32)
        centred = (plain - self.centres) * visible
        with_core = np.concatenate([centred, core(centred.sum(axis=0)[None])])
        means = np.array([window_means(with_core, size) for size in self.sizes])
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

    def _standardisation(self, tested: np.ndarray) -> Standardisation:
        """By the ranked images' features, and those of the `tested` one."""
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
