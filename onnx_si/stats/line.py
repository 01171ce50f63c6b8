"""The line of images that differ from the observed one only in the statistic."""

from dataclasses import dataclass

import numpy as np

# The search reaches this many standard errors past the statistic. The normal mass beyond is
# under exp(-50) of the mass beside the statistic.
REACH = 10


@dataclass(frozen=True)
class Line:
    """The flat images `a + b z`. Under the null hypothesis z is normal(`null`, `sd`).

    It does not hold the observed z, so nothing that takes only a line can depend on that.
    """

    a: np.ndarray
    b: np.ndarray
    null: float
    sd: float

    def at(self, z: np.ndarray) -> np.ndarray:
        images = z[:, None] * self.b
        images += self.a
        return images

    def span(self, observed: float) -> tuple[float, float]:
        """The range of z that can move a p-value."""
        reach = abs(observed - self.null) + REACH * self.sd
        return self.null - reach, self.null + reach
