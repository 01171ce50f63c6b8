"""The variance of every window's mean: in the normal images, and under a covariance's target.

A selection seeks out the window whose variance the noise model understates most. So the model must
be right for the worst window, and not only on average.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from onnx_si.stats.noise import Stationary

# The windows that stand for regions.
SIZES = (1, 3, 5, 9)

# Where the target does not fit, a window's variance in the images may pass the model's by so many
# of its own standard errors.
ALLOWED_ERRORS = 0.5

# A right model is said to understate some window in no more than this share of fits.
FALSE_ALARM = 0.005

# One size of window makes a right target look uneven in about this share of fits, or fewer.
UNEVEN_BY_CHANCE = 0.05

# An error of this share in a variance is no reason to give up the test.
HARMLESS = 0.04

# A window that varies by less than this share of the average does not vary.
STILL = 1e-8


@dataclass(frozen=True)
class Windows:
    """`ratio` is the least, over `count` windows, of the target's variance to the images' own.

    `uneven` says that the ratios of some size of window scatter by more than chance.
    """

    ratio: float
    count: int
    images: int
    uneven: bool

    @classmethod
    def of(
        cls,
        centred: np.ndarray,
        variances: np.ndarray,
        correlation: Stationary | None,
        mask: np.ndarray | None,
    ) -> "Windows":
        """The target has these `variances` and this `correlation`."""
        visible = np.ones(variances.shape) if mask is None else mask.astype(np.float64)
        ratio = math.inf
        count = 0
        uneven = False
        for size in SIZES:
            sides = [min(size, length) for length in variances.shape[1:]]
            squares = sum(np.square(_means(image, sides)) for image in centred)
            seen = np.asarray(squares) / (len(centred) - 1)
            expected = _means(variances, sides) * _of_mean(correlation, sides, len(variances))
            counts = (seen > STILL * seen.mean()) & (_means(visible, sides) > 1 - 1e-9)
            ratios = expected[counts] / seen[counts]
            ratio = min(ratio, float(ratios.min(initial=math.inf)))
            count += len(ratios)
            uneven |= _scatter_beyond_chance(ratios, math.prod(sides), len(centred))
        return cls(ratio, count, len(centred), uneven)

    @property
    def target_fits(self) -> bool:
        return not self.uneven and self.covered_at(1.0)

    def understatement(self, shrinkage: float) -> float:
        """How many times the worst window's variance is the model's, unless that is chance."""
        return 1.0 if self.target_fits else max(1 / (1 - shrinkage + shrinkage * self.ratio), 1.0)

    def most_shrinkage(self) -> float:
        """The largest weight of the target at which every window is within what is allowed."""
        if self.target_fits:
            return 1.0
        least = 1 / (1 + ALLOWED_ERRORS * math.sqrt(2 / (self.images - 1)))
        return 1.0 if self.ratio >= least else (1 - least) / (1 - self.ratio)

    def covered_at(self, shrinkage: float) -> bool:
        """Whether chance explains the worst window, if the target has this weight."""
        if not self.count:
            return True
        freedom = self.images - 1
        by_chance = float(chdtri(freedom, FALSE_ALARM / self.count)) / freedom
        return (1 - shrinkage + shrinkage * self.ratio) * by_chance * (1 + HARMLESS) >= 1


def _scatter_beyond_chance(ratios: np.ndarray, pixels: int, images: int) -> bool:
    """Of windows of so many `pixels`, which overlap, so that fewer of them are independent."""
    if not len(ratios):
        return False
    independent = max(len(ratios) / pixels, 1)
    scatter = np.mean(np.log(ratios.clip(STILL)) ** 2) * (images - 1) / 2
    return bool(scatter > chdtri(independent, UNEVEN_BY_CHANCE) / independent)


def _means(planes: np.ndarray, sides: list[int]) -> np.ndarray:
    """Of the windows that lie wholly inside (channels, *spatial)."""
    from scipy.ndimage import uniform_filter

    inside = [slice(side // 2, n - (side - 1) // 2) for side, n in zip(sides, planes.shape[1:])]
    return uniform_filter(planes, (1, *sides))[:, *inside]


def _of_mean(correlation: Stationary | None, sides: list[int], channels: int) -> float:
    """The variance of a window's mean, where each pixel's is 1."""
    if correlation is None:
        return 1 / math.prod(sides)
    weights = np.zeros((channels, *sides))
    weights[0] = 1 / math.prod(sides)
    return float(np.vdot(weights, correlation.times(weights)))
