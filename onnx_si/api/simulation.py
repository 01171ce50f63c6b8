"""Images drawn from the noise model, and the paper's planted signal."""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from onnx_si.api.selective import SelectiveTest
from onnx_si.base.errors import OptionError
from onnx_si.base.layout import Layout
from onnx_si.files.images import Image, Origin, Read
from onnx_si.stats import families


def simulated(
    test: SelectiveTest, layout: Layout, seed: int, family: str | None, distance: float | None
) -> Iterator[Image]:
    """Draws from the noise model, around the reference, or else the profile's mean or zero."""
    setup = test.setup(layout)
    blank = test.reader.blank(layout)
    if any(given and given.own for given in (blank.mask, blank.reference)):
        raise OptionError("simulated images need one --mask and one --reference for all")
    mean = blank.reference.values if blank.reference else setup.mean
    for index in itertools.count():
        rng = np.random.default_rng([seed, index])
        draws = families.standardised(family, distance)(rng) if family else rng.standard_normal
        values = mean + setup.noise.draw(draws)
        reference = blank.reference
        if reference:
            reference = dataclasses.replace(reference, values=mean + setup.noise.draw(draws))
        yield dataclasses.replace(
            blank, origin=Origin(f"simulated[{index}]"), values=values, reference=reference
        )


def square(grid: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Where the paper's signal is: a third of each side, with its corner in the first third."""
    inside = np.zeros(grid, bool)
    corners = [(int(rng.integers(n // 3 + 1)), max(n // 3, 1)) for n in grid[1:]]
    inside[:, *(slice(corner, corner + side) for corner, side in corners)] = True
    return inside


def with_signal(images: Iterable[Read], signal: float, seed: int) -> Iterator[Read]:
    for index, image in enumerate(images):
        if isinstance(image, Image):
            where = square(image.layout.grid, np.random.default_rng([seed, index, 1]))
            image = dataclasses.replace(image, values=image.values + signal * where)
        yield image
