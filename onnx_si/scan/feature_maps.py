"""The maps that the scan looks through. Each brings out one kind of anomaly.

They keep to the array API, so that an export can trace them.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from onnx_si.base.arrays import AnyArray, namespace
from onnx_si.base.layout import Shape
from onnx_si.scan import neighbours
from onnx_si.scan.neighbours import window_means

# Variation below this share of the images' size is float32's rounding.
ROUNDING = 1e-5

# It keeps a divisor above zero.
TINY = 1e-30

# A share of a map is added to its blobs, which alone is zero nearly everywhere in noise.
LEAK = 0.2
RESIDUAL_LEAK = 0.05

# The residual's texture is looked at in full, half and quarter size.
SCALES = (1, 2, 4)

LINE_LENGTHS = (9, 21)

# Beyond so many channels they are not whitened.
MOST_COLOURS = 16


def _image_means(values: AnyArray) -> AnyArray:
    """The mean of each image, with its axes kept."""
    axes = tuple(range(1, values.ndim))
    return namespace(values).sum(values, axis=axes, keepdims=True) / math.prod(values.shape[1:])


def root_mean_squares(values: AnyArray) -> AnyArray:
    """That of each image, with its axes kept. It is above zero."""
    return namespace(values).sqrt(_image_means(values * values)) + TINY


def standardised(values: AnyArray) -> AnyArray:
    """Each image less its own level, over its own spread."""
    level = _image_means(values)
    centred = values - level
    return centred / (root_mean_squares(centred) + ROUNDING * abs(level))


def uncentred(images: AnyArray, outputs: AnyArray, is_map: bool) -> dict[str, AnyArray]:
    """The arrays that the feature maps start from, before the normal mean is subtracted."""
    if is_map:
        return {"residual": outputs, "image": images}
    residuals = images - outputs
    standard_images = standardised(images)
    return {
        "residual": residuals,
        "image": images,
        "own image": standard_images,
        "own sum": standard_images + standardised(residuals),
    }


class Deviations:
    """Images of (images, channels, *spatial), less the normal means in `centres`.

    `moments` are those of the `Baseline`. What several feature maps share is worked out once.
    """

    def __init__(
        self,
        parts: dict[str, AnyArray],
        centres: dict[str, np.ndarray],
        moments: dict[str, np.ndarray],
    ) -> None:
        self.parts = parts
        self.centres = centres
        self.moments = moments
        self.residual = self.centred("residual")
        self.image = self.centred("image")
        self.xp = namespace(self.residual)

    def centred(self, name: str) -> AnyArray:
        return self.parts[name] - self.centres[name]

    @cached_property
    def residual_blobs(self) -> AnyArray:
        return _leaky_blobs(self.residual, RESIDUAL_LEAK)

    @cached_property
    def blobs(self) -> AnyArray:
        return _leaky_blobs(self.residual + self.image, LEAK)

    @cached_property
    def standardised_blobs(self) -> AnyArray:
        return _leaky_blobs(self.centred("own sum"), LEAK)

    @cached_property
    def lines(self) -> dict[int, AnyArray]:
        """By their length."""
        detail = self.residual - window_means(self.residual, 7, "symmetric")
        return dict(zip(LINE_LENGTHS, neighbours.lines(detail)))

    @cached_property
    def specks(self) -> tuple[AnyArray, AnyArray]:
        """The image's specks in windows of 3, and their size over the whole image."""
        specks = neighbours.specks(self.parts["image"])
        return window_means(specks, 3), root_mean_squares(specks)

    def residual_specks(self) -> tuple[AnyArray, AnyArray]:
        """The residual's specks, and how large those around each pixel are."""
        specks = neighbours.specks(self.residual)
        return specks, self.xp.sqrt(window_means(specks * specks, 9))

    def patches(self, scale: int) -> AnyArray:
        residual = self.residual
        while scale > 1:
            residual = neighbours.halved(residual)
            scale //= 2
        return neighbours.patches(residual)

    def whitened(self, moment: str, values: AnyArray, axis: int) -> AnyArray:
        """`values`, with the matrix of that name applied along `axis`."""
        xp = self.xp
        columns = xp.reshape(values, (*values.shape[: axis + 1], -1))
        return xp.reshape(xp.asarray(self.moments[moment]) @ columns, values.shape)


def _leaky_blobs(values: AnyArray, leak: float) -> AnyArray:
    return neighbours.blobs(values) + leak * values


def _relative_specks(deviations: Deviations, _: int) -> AnyArray:
    specks, usual_size = deviations.specks
    return specks / usual_size


def _lone_specks(deviations: Deviations, _: int) -> AnyArray:
    specks, around = deviations.residual_specks()
    return specks / (around + deviations.moments["specks"])


def _texture(deviations: Deviations, scale: int) -> AnyArray:
    return deviations.whitened(f"texture {scale}", deviations.patches(scale), 2)


def _colour(deviations: Deviations, size: int) -> AnyArray:
    return window_means(deviations.whitened("colour", deviations.residual, 1), size)


Make = Callable[[Deviations, int], AnyArray]


def _windows(source: Callable[[Deviations], AnyArray]) -> Make:
    return lambda deviations, size: window_means(source(deviations), size)


@dataclass(frozen=True)
class Kind:
    """`make(deviations, size)` gives a map of (images, channels, *spatial).

    The share `pooled` of its variance at a place is taken from the average over all places. A
    `signed` one is above zero only where the image is too bright, so it serves for one direction.
    A `relative` one does not grow with the images' scale.
    """

    family: str
    make: Make
    pooled: float
    signed: bool = False
    relative: bool = False


WHOLE_ERROR = "whole error"

# A profile names these, so a change to one needs a new name.
# fmt: off
KINDS = {
    "residual": Kind("residual", _windows(lambda d: d.residual), 0.2, signed=True),
    "residual core": Kind("core", _windows(lambda d: d.residual_blobs), 0.9, signed=True),
    "core": Kind("core", _windows(lambda d: d.blobs), 0.9, signed=True),
    "image": Kind("image", _windows(lambda d: d.image), 0.6, signed=True),
    "own image": Kind(
        "own contrast", _windows(lambda d: d.centred("own image")), 0.6, signed=True, relative=True
    ),
    "own core": Kind(
        "own contrast", _windows(lambda d: d.standardised_blobs), 0.9, signed=True, relative=True),
    "lines": Kind("lines", lambda d, length: d.lines[length], 0.2),
    "specks": Kind("specks", lambda d, _: d.specks[0], 0.5),
    "own specks": Kind("specks", _relative_specks, 0.15, relative=True),
    "lone specks": Kind("specks", _lone_specks, 0.5, relative=True),
    "texture": Kind("texture", _texture, 0.3, relative=True),
    "colour": Kind("colour", _colour, 0.2, relative=True),
    WHOLE_ERROR: Kind(WHOLE_ERROR, lambda d, _: d.residual, 1.0),
}
# fmt: on


@dataclass(frozen=True)
class FeatureMap:
    """A kind of map in windows of `size`.

    A texture's `size` is its scale. Until it is weighted, its map has a further axis, after the
    channels, for the whitened coordinates of a patch.
    """

    name: str
    size: int

    def __str__(self) -> str:
        return f"{self.name} {self.size}"

    @classmethod
    def parse(cls, text: str) -> "FeatureMap":
        name, size = text.rsplit(" ", 1)
        if name not in KINDS or (name == "lines" and int(size) not in LINE_LENGTHS):
            raise ValueError(f"its scan has the unknown layer {text!r}; upgrade onnx-si")
        return cls(name, int(size))

    @property
    def kind(self) -> Kind:
        return KINDS[self.name]

    @property
    def is_texture(self) -> bool:
        return self.name == "texture"

    @property
    def is_whole(self) -> bool:
        """Whether it judges the whole image at once, and so points at no place."""
        return self.name == WHOLE_ERROR

    @property
    def stride(self) -> int:
        """The pixels along an axis to one value of its map."""
        return self.size if self.is_texture else 1

    @property
    def window(self) -> int:
        """The pixels along an axis that one value sums up."""
        return 3 * self.size if self.is_texture else self.size

    @property
    def is_vague(self) -> bool:
        """Whether the anomaly that it finds may lie well off the centre of its window."""
        return self.is_texture or self.window > 3

    def weighted(self, deviations: Deviations, weights: AnyArray) -> AnyArray:
        """Its map in standard deviations. A weight is one over the deviation at its place."""
        values = self.kind.make(deviations, self.size)
        if not self.is_texture:
            return values * weights
        # In place, since these are the largest arrays of the scan.
        values *= weights
        values *= values
        energy = deviations.xp.sum(values, axis=2) / values.shape[2]
        return deviations.xp.sqrt(window_means(energy, 3))


def usual_sizes(grid: Shape) -> tuple[int, ...]:
    """1, 3, 9, and further powers of three up to a quarter of the longest side."""
    if grid[1:] == (1,):
        return (1,)
    return tuple(3**k for k in range(6) if k < 3 or 3**k <= max(grid[1:]) / 4)


def feature_maps_for(grid: Shape, is_map: bool, windows: Sequence[int] | None) -> list[FeatureMap]:
    """The default scan. With `windows` of the user's own, it has plain windows of those sizes."""
    channels, *lengths = grid
    sizes = windows or usual_sizes(grid)
    if is_map:
        return [FeatureMap(name, size) for name in ("residual", "residual core") for size in sizes]
    if windows:
        names = "residual", "image", "core", "own core"
        return [FeatureMap(name, size) for name in names for size in sizes]
    if lengths == [1]:  # A table's row has no windows.
        feature_maps = [FeatureMap("residual", 1), FeatureMap("image", 1)]
        if channels <= MOST_COLOURS:
            feature_maps.append(FeatureMap("colour", 1))
        return [*feature_maps, FeatureMap(WHOLE_ERROR, 1)]
    # The finest texture comes first, since it tells how rough an image is.
    feature_maps = [FeatureMap("texture", scale) for scale in SCALES if max(lengths) >= 4 * scale]
    feature_maps += [FeatureMap("residual", size) for size in sizes]
    feature_maps += [FeatureMap("residual core", 1), FeatureMap("core", 9), FeatureMap("image", 1)]
    feature_maps += [FeatureMap("own image", 3), FeatureMap("own core", 3)]
    if len(lengths) > 1:
        feature_maps += [FeatureMap("lines", length) for length in LINE_LENGTHS]
    feature_maps += [
        FeatureMap("specks", 3),
        FeatureMap("own specks", 3),
        FeatureMap("lone specks", 1),
    ]
    if 1 < channels <= MOST_COLOURS:
        feature_maps.append(FeatureMap("colour", 3))
    return [*feature_maps, FeatureMap(WHOLE_ERROR, 1)]
