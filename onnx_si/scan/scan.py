"""The scan: how far each window of an image stands out from the same window of normal images."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from onnx_si.base.layout import Shape, any_channel
from onnx_si.scan import findings, hiding
from onnx_si.scan.findings import Excess, Map, Scale, Scanned
from onnx_si.scan.layers import Deviations, Layer, uncentred
from onnx_si.scan.neighbours import enlarged
from onnx_si.stats.conformal import Ranking, Standardisation

# A window this many standard deviations out, or less, is as plain as can be.
PLAIN = 1.0


class Scanner(Protocol):
    """What a profile needs for the conformal p-value.

    `is_map` says that the model's output is a score, and no reconstruction. `mask` is the one that
    all normal images had; with `own_masks`, each had its own.
    """

    @property
    def is_map(self) -> bool: ...
    @property
    def mask(self) -> np.ndarray | None: ...
    @property
    def own_masks(self) -> bool: ...

    def ranking(self, direction: str) -> Ranking:
        """The normal images' statistics."""

    def hidden(self, image: np.ndarray, mask: np.ndarray | None) -> np.ndarray:
        """What the model is to be given for `image`. It is `image` itself if nothing is hidden."""

    def __call__(
        self,
        image: np.ndarray,
        output: np.ndarray,
        mask: np.ndarray | None,
        direction: str,
        alpha: float,
    ) -> Scanned:
        """`image` is from `hidden`, and `output` is the model's for that."""

    def arrays(self) -> dict[str, np.ndarray | None]:
        """What a profile stores of it."""


def both_masks(first: np.ndarray | None, second: np.ndarray | None) -> np.ndarray | None:
    return second if first is None else first if second is None else first & second


@dataclass(frozen=True)
class Samples:
    """Images and the model's outputs in float32, as (images, channels, *spatial), and any masks."""

    images: np.ndarray
    outputs: np.ndarray
    masks: np.ndarray | None

    def visible(self, layer: Layer, channels: int) -> np.ndarray | None:
        """The masks, for a map of `layer` with so many channels."""
        if self.masks is None:
            return None
        shared = channels != self.masks.shape[1]
        return layer.visible(
            any_channel(self.masks.swapaxes(0, 1)).swapaxes(0, 1) if shared else self.masks
        )


def cell_sizes(lengths: Shape, cells: Shape) -> Shape:
    """A large map has one weight for each cell of so many pixels."""
    return tuple(-(-length // count) for length, count in zip(lengths, cells))


@dataclass(frozen=True)
class Baseline:
    """What the teaching images show: their means, their moments, and each layer's `weights`.

    A weight is one over the standard deviation at its place.
    """

    is_map: bool
    centres: dict[str, np.ndarray]
    moments: dict[str, np.ndarray]
    weights: dict[Layer, np.ndarray]

    def deviations(self, samples: Samples) -> Deviations:
        parts = uncentred(samples.images, samples.outputs, self.is_map)
        return Deviations(parts, self.centres, self.moments)

    def weights_of(self, layer: Layer, lengths: Shape) -> np.ndarray:
        weights = self.weights[layer]
        if weights.shape[-len(lengths) :] == lengths:
            return weights
        return enlarged(weights, cell_sizes(lengths, weights.shape[-len(lengths) :]), lengths)

    def maps(self, layers: Sequence[Layer], samples: Samples) -> Iterator[np.ndarray]:
        """Each layer in standard deviations, and zero where it is hidden."""
        deviations, axes = self.deviations(samples), samples.images.ndim - 2
        for layer in layers:
            values = layer.kind.make(deviations, layer.size)
            values = layer.finished(values * self.weights_of(layer, values.shape[-axes:]))
            visible = samples.visible(layer, values.shape[1])
            yield values if visible is None else values * visible

    def features(self, layers: Sequence[Layer], samples: Samples) -> np.ndarray:
        """A row for each image: the bright and the dark feature of each layer in turn."""
        with np.errstate(all="ignore"):
            return np.hstack([findings.features(m, PLAIN) for m in self.maps(layers, samples)])


def sides(layers: Sequence[Layer], direction: str) -> np.ndarray:
    """Which features count. A texture has no dark side, and one direction takes signed layers."""
    if direction == "both":
        return np.ravel([(True, layer.name != "texture") for layer in layers])
    wanted = np.array([direction == "brighter", direction == "darker"])
    return np.ravel([wanted & layer.kind.signed for layer in layers])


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
    _scales: dict[str, Scale] = field(default_factory=dict, repr=False, compare=False)

    @property
    def is_map(self) -> bool:
        return self.baseline.is_map

    def scale(self, direction: str) -> Scale:
        if direction not in self._scales:
            used = sides(self.layers, direction)
            ranking = Ranking(self.standardisation.statistics(self.features, used), self.groups)
            self._scales[direction] = Scale(self.standardisation, used, PLAIN, ranking)
        return self._scales[direction]

    def ranking(self, direction: str) -> Ranking:
        return self.scale(direction).ranking

    def hidden(self, image: np.ndarray, mask: np.ndarray | None) -> np.ndarray:
        visible = both_masks(self.mask, mask)
        return image if visible is None else hiding.filled(image, visible, self.usual)

    def __call__(
        self,
        image: np.ndarray,
        output: np.ndarray,
        mask: np.ndarray | None,
        direction: str,
        alpha: float,
    ) -> Scanned:
        visible, baseline = both_masks(self.mask, mask), self.baseline

        def excess() -> Excess:
            weights = ((box.size, baseline.weights_of(box, image.shape[1:])) for box in self.boxes)
            ranking = None if self.excesses is None else Ranking(self.excesses, self.groups)
            return Excess(image - baseline.centres["image"], visible, weights, ranking)

        with np.errstate(all="ignore"):
            shown, made = (values[None].astype(np.float32) for values in (image, output))
            samples = Samples(shown, made, None if visible is None else visible[None])
            values = baseline.maps(self.layers, samples)
            maps = (
                Map(v[0], x.window, x.stride, x.window > 3 or x.name == "texture")
                for x, v in zip(self.layers, values)
            )
            return self.scale(direction).scanned(maps, output.shape, alpha, excess)

    def arrays(self) -> dict[str, np.ndarray | None]:
        standard = self.standardisation
        baseline, masked = self.baseline, self.own_masks or self.mask is not None
        return {
            **{f"centre {name}": values for name, values in baseline.centres.items()},
            **{f"moment {name}": values for name, values in baseline.moments.items()},
            **{f"weights {layer}": values for layer, values in baseline.weights.items()},
            "standardisation": np.array([standard.centre, standard.spread, standard.slope]),
            "roughness": np.array(standard.usual),
            "features": self.features,
            "groups": self.groups,
            "excesses": self.excesses,
            "usual": self.usual if masked else None,
            "mask": self.mask,
        }

    @classmethod
    def stored(
        cls, arrays: dict[str, np.ndarray], names: Sequence[str], is_map: bool, own_masks: bool
    ) -> "Scan":
        """The inverse of `arrays`. `names` are its layers'."""

        def part(kind: str) -> dict[str, np.ndarray]:
            own = [name for name in arrays if name.startswith(f"{kind} ")]
            return {name.split(" ", 1)[1]: np.asarray(arrays[name], np.float32) for name in own}

        weights = {Layer.parse(name): values for name, values in part("weights").items()}
        baseline = Baseline(is_map, part("centre"), part("moment"), weights)
        (centre, spread, slope), (low, high) = (
            arrays["standardisation"],
            arrays["roughness"].tolist(),
        )
        return cls(
            layers=tuple(map(Layer.parse, names)),
            boxes=tuple(sorted((x for x in weights if x.name == "image"), key=lambda x: x.size)),
            baseline=baseline,
            standardisation=Standardisation(centre, spread, slope, (low, high)),
            features=arrays["features"],
            groups=arrays["groups"],
            excesses=arrays.get("excesses"),
            usual=arrays.get("usual", baseline.centres["image"]),
            mask=arrays["mask"] != 0 if "mask" in arrays else None,
            own_masks=own_masks,
        )
