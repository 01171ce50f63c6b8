"""The scan: how far each window of an image stands out from the same window of normal images."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from onnx_si.base.arrays import AnyArray
from onnx_si.conformal import hiding
from onnx_si.conformal.sizes import Excess
from onnx_si.scan.baseline import PLAIN, Baseline, LayerMaps, Samples, Units
from onnx_si.scan.feature_maps import Layer
from onnx_si.scan.features import Reading, Standardisation, counted_features
from onnx_si.stats.conformal import Ranking


class Scanner(Protocol):
    """What a profile needs for the conformal p-value.

    `is_map` says that the model's output is a score, and no reconstruction. `mask` is the one that
    all normal images had; with `own_masks`, each had its own. Each method's `mask` is the image's.
    """

    @property
    def is_map(self) -> bool: ...
    @property
    def mask(self) -> np.ndarray | None: ...
    @property
    def own_masks(self) -> bool: ...

    def ranking(self, direction: str, reading: Reading | None = None) -> Ranking:
        """The normal images' statistics. In version 2 they depend on the image's `reading`."""

    def hidden(self, image: AnyArray, mask: np.ndarray | None) -> AnyArray:
        """What the model is to be given for `image`. It is `image` itself if nothing is hidden."""

    def read(
        self, image: AnyArray, output: AnyArray, mask: np.ndarray | None, direction: str
    ) -> Reading:
        """`image` is from `hidden`, and `output` is the model's for that."""

    def excess(self, image: np.ndarray, mask: np.ndarray | None) -> Excess:
        """What the findings' sizes are taken from."""

    def arrays(self) -> dict[str, np.ndarray | None]:
        """What a profile stores of it."""


@dataclass(frozen=True)
class Scan:
    """One fixed statistic, and the ranked images' `features` and `groups`.

    `excesses` is the logarithm of each one's largest window of the image itself, among the layers
    `boxes`, if there was teaching. `usual` is what stands in for hidden pixels.
    """

    layers: tuple[Layer, ...]
    boxes: tuple[Layer, ...]
    baseline: Baseline
    standardisation: Standardisation
    features: np.ndarray
    groups: np.ndarray
    excesses: np.ndarray | None
    usual: np.ndarray
    mask: np.ndarray | None = None
    own_masks: bool = False
    _rankings: dict[str, Ranking] = field(default_factory=dict, repr=False, compare=False)

    @property
    def is_map(self) -> bool:
        return self.baseline.is_map

    def statistics(self, features: np.ndarray, direction: str) -> np.ndarray:
        return self.standardisation.statistics(features, counted_features(self.layers, direction))

    def ranking(self, direction: str, reading: Reading | None = None) -> Ranking:
        if direction not in self._rankings:
            statistics = self.statistics(self.features, direction)
            self._rankings[direction] = Ranking(statistics, self.groups)
        return self._rankings[direction]

    def hidden(self, image: AnyArray, mask: np.ndarray | None) -> AnyArray:
        visible = hiding.both_masks(self.mask, mask)
        return image if visible is None else hiding.filled(image, visible, self.usual)

    def read(
        self, image: AnyArray, output: AnyArray, mask: np.ndarray | None, direction: str
    ) -> Reading:
        samples = Samples.one(image, output, hiding.both_masks(self.mask, mask))
        maps = LayerMaps(self.baseline, samples)
        sharp = (layer for layer in self.layers if layer.window == 3 and not layer.is_vague)
        plain = Layer("residual", 1)
        return Reading(
            layers=self.layers,
            map_of=maps,
            features=maps.features(self.layers),
            standardisation=self.standardisation,
            counted=counted_features(self.layers, direction),
            plain=PLAIN,
            grid=output.shape,
            guide=next(sharp, None),
            finest=plain if plain in self.layers else None,
            is_log=self.baseline.units is not None and output.ndim == 2,
        )

    def excess(self, image: np.ndarray, mask: np.ndarray | None) -> Excess:
        baseline = self.baseline
        units = baseline.units
        return Excess(
            values=(units(image) if units else image) - baseline.centres["image"],
            gains=units.gain.ravel() if units else None,
            visible=hiding.both_masks(self.mask, mask),
            weights={box.size: baseline.weights[box] for box in self.boxes},
            ranking=None if self.excesses is None else Ranking(self.excesses, self.groups),
        )

    def arrays(self) -> dict[str, np.ndarray | None]:
        standard = self.standardisation
        baseline = self.baseline
        units = baseline.units
        filled = self.own_masks or self.mask is not None or units is not None
        return {
            **{f"centre {name}": values for name, values in baseline.centres.items()},
            **{f"moment {name}": values for name, values in baseline.moments.items()},
            **{f"weights {layer}": values for layer, values in baseline.weights.items()},
            "units": np.array([units.level, units.gain]) if units else None,
            "standardisation": np.array([standard.centre, standard.spread, standard.slope]),
            "roughness": np.array(standard.usual),
            "features": self.features,
            "groups": self.groups,
            "excesses": self.excesses,
            "usual": self.usual if filled else None,
            "mask": self.mask,
        }

    @classmethod
    def stored(
        cls, arrays: dict[str, np.ndarray], names: Sequence[str], is_map: bool, own_masks: bool
    ) -> "Scan":
        """The inverse of `arrays`. `names` are its layers'."""

        def starting(prefix: str) -> dict[str, np.ndarray]:
            return {
                name.removeprefix(prefix): np.asarray(values, np.float32)
                for name, values in arrays.items()
                if name.startswith(prefix)
            }

        weights = {Layer.parse(name): values for name, values in starting("weights ").items()}
        units = Units(*np.asarray(arrays["units"], np.float32)) if "units" in arrays else None
        baseline = Baseline(is_map, starting("centre "), starting("moment "), weights, units)
        boxes = sorted((x for x in weights if x.name == "image"), key=lambda x: x.size)
        centre, spread, slope = arrays["standardisation"]
        low, high = arrays["roughness"].tolist()
        return cls(
            layers=tuple(map(Layer.parse, names)),
            boxes=tuple(boxes),
            baseline=baseline,
            standardisation=Standardisation(centre, spread, slope, (low, high)),
            features=arrays["features"],
            groups=arrays["groups"],
            excesses=arrays.get("excesses"),
            usual=arrays.get("usual", baseline.centres["image"]),
            mask=arrays["mask"] != 0 if "mask" in arrays else None,
            own_masks=own_masks,
        )
