"""The maps that the scan looks through. Each brings out one kind of anomaly."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from onnx_si.base.layout import Shape
from onnx_si.scan import neighbours
from onnx_si.scan.neighbours import window_means

# Variation below this share of the images' size is float32's rounding.
ROUNDING = 1e-5

# A share of a map is added to its core, which alone is zero nearly everywhere in noise.
LEAK, RESIDUAL_LEAK = np.float32(0.2), np.float32(0.05)

# The residual's texture is looked at in full, half and quarter size.
SCALES = (1, 2, 4)

# Beyond so many channels they are not whitened.
MOST_COLOURS = 16


def standardised(values: np.ndarray) -> np.ndarray:
    """Each image less its own level, over its own spread."""
    axes = tuple(range(1, values.ndim))
    level = values.mean(axes, keepdims=True)
    centred = values - level
    return centred / (_size(centred) + ROUNDING * np.abs(level))


def _size(values: np.ndarray) -> np.ndarray:
    rows = values.reshape(len(values), -1)
    squares = np.einsum("ij,ij->i", rows, rows) / rows.shape[1]
    return (np.sqrt(squares) + np.float32(1e-30)).reshape(-1, *[1] * (values.ndim - 1))


def uncentred(image: np.ndarray, output: np.ndarray, is_map: bool) -> dict[str, np.ndarray]:
    """What is compared with its mean in normal images. A model's own map stands for the
    residual."""
    if is_map:
        return {"residual": output, "image": image}
    residual, own = image - output, standardised(image)
    return {
        "residual": residual,
        "image": image,
        "own image": own,
        "own sum": own + standardised(residual),
    }


class Deviations:
    """Images of (images, channels, *spatial), less the `centres` of normal ones.

    `moments` holds what the teaching images show of textures, colours and specks.
    """

    def __init__(
        self,
        parts: dict[str, np.ndarray],
        centres: dict[str, np.ndarray],
        moments: dict[str, np.ndarray],
    ) -> None:
        self.parts, self.centres, self.moments = parts, centres, moments
        self.residual, self.image = self.centred("residual"), self.centred("image")

    def centred(self, name: str) -> np.ndarray:
        return self.parts[name] - self.centres[name]

    @cached_property
    def residual_core(self) -> np.ndarray:
        return _core(self.residual, RESIDUAL_LEAK)

    @cached_property
    def core(self) -> np.ndarray:
        return _core(self.residual + self.image)

    @cached_property
    def own_core(self) -> np.ndarray:
        return _core(self.centred("own sum"))

    @cached_property
    def lines(self) -> list[np.ndarray]:
        return neighbours.lines(self.residual - window_means(self.residual, 7, "reflect"))

    @cached_property
    def specks(self) -> tuple[np.ndarray, np.ndarray]:
        """The image's specks in windows of 3, and their size over the whole image."""
        specks = neighbours.specks(self.parts["image"])
        return window_means(specks, 3), _size(specks)

    def residual_specks(self) -> tuple[np.ndarray, np.ndarray]:
        """The residual's specks, and how large those around each pixel are."""
        specks = neighbours.specks(self.residual)
        return specks, np.sqrt(np.abs(window_means(specks * specks, 9)))

    def patches(self, scale: int) -> np.ndarray:
        residual = self.residual
        for _ in range(scale.bit_length() - 1):
            residual = neighbours.halved(residual)
        return neighbours.patches(residual)


def _core(values: np.ndarray, leak: np.float32 = LEAK) -> np.ndarray:
    return neighbours.core(values) + leak * values


def _lone_specks(d: Deviations, _: int) -> np.ndarray:
    specks, around = d.residual_specks()
    return specks / (around + d.moments["specks"])


def _texture(d: Deviations, scale: int) -> np.ndarray:
    patches = d.patches(scale)
    whitened = d.moments[f"texture {scale}"] @ patches.reshape(*patches.shape[:3], -1)
    return whitened.reshape(patches.shape)


def _colour(d: Deviations, size: int) -> np.ndarray:
    pixels = d.residual.reshape(*d.residual.shape[:2], -1)
    return window_means((d.moments["colour"] @ pixels).reshape(d.residual.shape), size)


@dataclass(frozen=True)
class Kind:
    """`make(deviations, size)` gives a map of (images, channels, *spatial).

    The share `pooled` of its variance at a place is taken from the average over all places. A
    `signed` one is above zero only where the image is too bright, so it serves for one direction.
    A `relative` one does not grow with the images' scale.
    """

    family: str
    make: Callable[[Deviations, int], np.ndarray]
    pooled: float
    signed: bool = False
    relative: bool = False


def _windows(source: Callable[[Deviations], np.ndarray]) -> Callable[..., np.ndarray]:
    return lambda d, size: window_means(source(d), size)


# A profile names these, so a change to one needs a new name.
# fmt: off
KINDS = {
    "residual": Kind("residual", _windows(lambda d: d.residual), 0.2, signed=True),
    "residual core": Kind("core", _windows(lambda d: d.residual_core), 0.9, signed=True),
    "core": Kind("core", _windows(lambda d: d.core), 0.9, signed=True),
    "image": Kind("image", _windows(lambda d: d.image), 0.6, signed=True),
    "own image": Kind("own contrast", _windows(lambda d: d.centred("own image")), 0.6, True, True),
    "own core": Kind("own contrast", _windows(lambda d: d.own_core), 0.9, True, True),
    "lines": Kind("lines", lambda d, length: d.lines[length > 9], 0.2),
    "specks": Kind("specks", lambda d, _: d.specks[0], 0.5),
    "own specks": Kind("specks", lambda d, _: np.divide(*d.specks), 0.15, relative=True),
    "lone specks": Kind("specks", _lone_specks, 0.5, relative=True),
    "texture": Kind("texture", _texture, 0.3, relative=True),
    "colour": Kind("colour", _colour, 0.2, relative=True),
}
# fmt: on


@dataclass(frozen=True)
class Layer:
    """A kind of map in windows of `size`.

    A texture's `size` is its scale, and its map has a further axis, after the channels, for the
    whitened coordinates of a patch.
    """

    name: str
    size: int

    def __str__(self) -> str:
        return f"{self.name} {self.size}"

    @classmethod
    def parse(cls, text: str) -> "Layer":
        name, size = text.rsplit(" ", 1)
        if name not in KINDS:
            raise ValueError(f"its scan has the unknown layer {text!r}; upgrade onnx-si")
        return cls(name, int(size))

    @property
    def kind(self) -> Kind:
        return KINDS[self.name]

    @property
    def stride(self) -> int:
        """The pixels along an axis to one value of its map."""
        return self.size if self.name == "texture" else 1

    @property
    def window(self) -> int:
        """The pixels along an axis that one value sums up."""
        return 3 * self.size if self.name == "texture" else self.size

    @property
    def leading_axes(self) -> int:
        """Those of one image's map before the spatial ones."""
        return 2 if self.name == "texture" else 1

    def visible(self, mask: np.ndarray) -> np.ndarray:
        """A mask of (images, channels, *spatial), on the grid of its map."""
        return mask[:, :, *[slice(None, None, self.stride)] * (mask.ndim - 2)]

    def finished(self, scaled: np.ndarray) -> np.ndarray:
        """Its values to scan, from its map in standard deviations."""
        if self.name != "texture":
            return scaled
        energy = np.einsum("ick...,ick...->ic...", scaled, scaled) / scaled.shape[2]
        return np.sqrt(np.abs(window_means(energy, 3)))


def usual_sizes(grid: Shape) -> tuple[int, ...]:
    """1, 3, 9, and further powers of three up to a quarter of the longest side."""
    return tuple(3**k for k in range(6) if k < 3 or 3**k <= max(grid[1:]) / 4)


def layers_for(grid: Shape, is_map: bool, windows: Sequence[int] | None) -> list[Layer]:
    """The default scan. With `windows` of the user's own, it has plain windows of those sizes."""
    sizes, (channels, *lengths) = windows or usual_sizes(grid), grid
    if is_map or windows:
        names = (
            ["residual", "residual core"] if is_map else ["residual", "image", "core", "own core"]
        )
        return [Layer(name, size) for name in names for size in sizes]
    chosen = {
        "texture": [scale for scale in SCALES if max(lengths) >= 4 * scale],  # Roughness is first.
        "residual": sizes,
        "residual core": [1],
        "core": [9],
        "image": [1],
        "own image": [3],
        "own core": [3],
        "lines": [9, 21] * (len(lengths) > 1),
        "specks": [3],
        "own specks": [3],
        "lone specks": [1],
        "colour": [3] * (1 < channels <= MOST_COLOURS),
    }
    return [Layer(name, size) for name, own in chosen.items() for size in own]
