"""The paper's five non-Gaussian noise families, at a given distance from the normal."""

import functools
from collections.abc import Callable

import numpy as np

from onnx_si.base.errors import OptionError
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
def standardised(family: str, distance: float) -> Callable[[np.random.Generator], Innovations]:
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
