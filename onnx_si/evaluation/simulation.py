"""Images drawn from the noise model or a non-Gaussian family, and the paper's planted signal."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from onnx_si.base.layout import Layout
from onnx_si.base.messages import OptionError
from onnx_si.images.image import Image, Origin, Read
from onnx_si.pipeline.pipeline import Pipeline
from onnx_si.stats.noise import Innovations

# SciPy's name for each, and its shape parameter from nearly normal to far from it.
FAMILIES = {
    "skewnorm": ("skewnorm", 0.0, 50.0),
    "exponnorm": ("exponnorm", 0.02, 50.0),
    "gennormsteep": ("gennorm", 2.0, 0.6),
    "gennormflat": ("gennorm", 2.0, 50.0),
    "t": ("t", 1e4, 3.0),
}


@functools.cache
def standardised_family(
    family: str, distance: float
) -> Callable[[np.random.Generator], Innovations]:
    """The member that, with mean 0 and variance 1, is `distance` from N(0, 1) by 1-Wasserstein."""
    from scipy import integrate, optimize, stats

    name, near, far = FAMILIES[family]
    grid = np.linspace(-30, 30, 12_001)

    def excess(shape: float) -> float:
        law = getattr(stats, name)(shape)
        # Summing the density is a thousand times faster than SciPy's skew-normal distribution.
        cdf = integrate.cumulative_trapezoid(
            law.pdf(law.mean() + law.std() * grid), law.std() * grid, initial=0
        )
        return float(np.trapezoid(np.abs(cdf / cdf[-1] - stats.norm.cdf(grid)), grid)) - distance

    if not excess(near) < 0 < excess(far):
        least = excess(near) + distance
        most = excess(far) + distance
        raise OptionError(f"--distance for {family} must be between {least:.2g} and {most:.2g}")
    law = getattr(stats, name)(optimize.brentq(excess, near, far))
    mean = law.mean()
    sd = law.std()
    return lambda rng: lambda shape: (law.rvs(shape, random_state=rng) - mean) / sd


def simulated(
    pipeline: Pipeline, layout: Layout, seed: int, family: str | None, distance: float | None
) -> Iterator[Image]:
    """Draws from the noise model, around the reference, or else the profile's mean or zero."""
    setup = pipeline.setup(layout)
    blank = pipeline.reader.blank(layout)
    if any(given and given.own for given in (blank.mask, blank.reference)):
        raise OptionError("simulated images need one --mask and one --reference for all")
    mean = blank.reference.values if blank.reference else setup.mean
    for index in itertools.count():
        rng = np.random.default_rng([seed, index])
        draws = standardised_family(family, distance)(rng) if family else rng.standard_normal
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
