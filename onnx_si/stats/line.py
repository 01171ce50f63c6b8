"""The line of images that differ from the observed one only in the statistic."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

# A search reaches this many standard errors past the statistic. That covers both ends of the
# confidence interval, unless the statistic is near an end of the truncation set.
REACH = 10

# Where a normal density is below exp(-FAR^2 / 2) of that at the statistic, 2e-11, its mass can
# move neither a p-value nor an interval.
FAR = 7


@dataclass(frozen=True)
class Line:
    """The flat images `a + b z`. Under the null hypothesis z is normal(`null`, `sd`).

    It does not hold the observed z, so nothing that takes only a line can depend on that.
    """

    a: np.ndarray
    b: np.ndarray
    null: float
    sd: float

    @cached_property
    def origin(self) -> np.ndarray:
        """The image at the null value."""
        return self.a + self.b * self.null

    @cached_property
    def step(self) -> np.ndarray:
        """What one standard error adds to an image."""
        return self.b * self.sd

    @cached_property
    def start(self) -> float:
        """The size of the `origin`'s values."""
        return float(np.abs(self.origin).max())

    @cached_property
    def speed(self) -> float:
        """The size of the `step`'s values."""
        return float(np.abs(self.step).max())

    def at(self, z: np.ndarray) -> np.ndarray:
        images = z[:, None] * self.b
        images += self.a
        return images

    def span(self, observed: float, both_sides: bool = True) -> tuple[float, float]:
        """The range of z to search first.

        Without `both_sides`, the side away from `observed` goes only as far as a p-value needs.
        """
        if both_sides:
            reach = abs(observed - self.null) + REACH * self.sd
            return self.null - reach, self.null + reach
        low, high = self.heavy(observed, self.null)
        return min(low, observed - REACH * self.sd), max(high, observed + REACH * self.sd)

    def heavy(self, observed: float, mean: float) -> tuple[float, float]:
        """The range of z whose mass counts beside that at `observed`, if z has this `mean`."""
        reach = math.hypot(observed - mean, FAR * self.sd)
        return mean - reach, mean + reach
