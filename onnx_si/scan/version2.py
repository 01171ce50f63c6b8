"""The scan of a version 2 profile, which must keep giving its own p-values.

Its features are standardised by the ranked images and the tested one together. With groups, the
tested image has an estimated weight.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from onnx_si.base.layout import any_channel
from onnx_si.scan import findings, hiding
from onnx_si.scan.findings import Excess, Map, Scale, Scanned
from onnx_si.scan.neighbours import core, window_means
from onnx_si.scan.scan import both_masks
from onnx_si.stats.conformal import Ranking, Standardisation

PLAIN, UPPER, LEAST_SPREAD = 0.1, 0.95, 0.02


@dataclass(frozen=True)
class Version2Scan:
    """Its layers are the residual, the image and their core; or a model's own map and its core.

    `weights` is (sizes, layers, channels, *spatial). A row of `features` has all the bright ones,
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

    def ranking(self, direction: str) -> Ranking:
        return self._scale(np.median(self._paired, axis=0), direction).ranking

    def hidden(self, image: np.ndarray, mask: np.ndarray | None) -> np.ndarray:
        """The model saw what the normal images' own masks covered, so only a further one hides."""
        if mask is None or self.own_masks:
            return image
        return hiding.filled(image, mask if self.mask is None else mask | ~self.mask, self.mean)

    def __call__(
        self,
        image: np.ndarray,
        output: np.ndarray,
        mask: np.ndarray | None,
        direction: str,
        alpha: float,
    ) -> Scanned:
        def shared(given: np.ndarray | None) -> np.ndarray | bool:
            return (
                True
                if given is None
                else given
                if given.shape == output.shape
                else any_channel(given)
            )

        fitted = shared(mask if self.own_masks else self.mask)
        layers = np.array([output] if self.is_map else [image - output, image], np.float32)
        layers = (layers - self.centres) * fitted
        layers = np.concatenate([layers, core(layers.sum(axis=0)[None])])
        means = (
            np.array([window_means(layers, size) for size in self.sizes]) * self.weights * fitted
        )
        means = means.reshape(-1, *output.shape)
        scale = self._scale(findings.features(means, PLAIN).ravel(), direction)
        maps = map(Map, means * shared(mask), np.repeat(self.sizes, len(layers)).tolist())
        visible = both_masks(self.mask, mask)
        return scale.scanned(maps, output.shape, alpha, lambda: self._excess(image, visible))

    def arrays(self) -> dict[str, np.ndarray | None]:
        return {name: getattr(self, name) for name in ("centres", "weights", "features", "mask")}

    @cached_property
    def _paired(self) -> np.ndarray:
        """The features with each bright one beside its dark one."""
        return (
            self.features.reshape(len(self.features), 2, -1)
            .swapaxes(1, 2)
            .reshape(len(self.features), -1)
        )

    def _ranking(self, statistics: np.ndarray) -> Ranking:
        return Ranking(statistics, np.arange(len(statistics)), self.own_weight)

    def _scale(self, own: np.ndarray, direction: str) -> Scale:
        normal = self._paired
        pooled = np.sort([*normal, *[own] * round(2 * self.own_weight - 1)], axis=0)
        centre, upper = (pooled[int(share * (len(pooled) - 1))] for share in (0.5, UPPER))
        standard = Standardisation(
            centre, np.maximum(upper - centre, LEAST_SPREAD), np.zeros(len(own))
        )
        used = np.tile([direction != "darker", direction != "brighter"], len(own) // 2)
        return Scale(standard, used, PLAIN, self._ranking(standard.statistics(normal, used)))

    def _excess(self, image: np.ndarray, visible: np.ndarray | None) -> Excess:
        if self.is_map or not self.weights[:, 1].any():  # The image itself was not scanned.
            return Excess(image - self.mean, visible, [(1, np.ones(1, np.float32))], None)
        largest = self.features.reshape(len(self.features), -1, 3)[:, :, 1].max(axis=1)
        weights = zip(self.sizes, self.weights[:, 1])
        return Excess(image - self.centres[1], visible, weights, self._ranking(largest))
