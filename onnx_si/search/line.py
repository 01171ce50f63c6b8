"""The line of images that differ from the observed one only in the statistic, and how many
pieces lie along it."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from onnx_si.graph.program import Program
from onnx_si.stats.intervals import Interval
from onnx_si.stats.noise import FullMatrix, Independent, Noise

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


# The angle over which a model's breakpoints are counted.
TURN = 0.1

# A model of more units than this has so many pieces that their count decides nothing.
HUGE = 2**21


@dataclass(frozen=True)
class BreakpointRate:
    """A model has `rate` breakpoints while an image turns by a radian about the flat `centre`.

    Half a circle changes each unit's sign about once. But trained models leave many units dead.
    """

    centre: np.ndarray
    rate: float

    @classmethod
    def of(cls, program: Program | None, mean: np.ndarray, noise: Noise) -> "BreakpointRate":
        """Counted on one made-up normal image, so that it is the same for every tested one."""
        centre = mean.ravel()
        usual = program.units / math.pi if program else 0.0
        if not program or program.units > HUGE or program.smooth:
            return cls(centre, usual)
        if isinstance(noise, FullMatrix):  # Drawing from it would take its eigenvectors.
            noise = Independent(noise.matrix.diagonal()[noise.order].clip(0))
        normal = np.random.default_rng(0).standard_normal
        offset, turn = (noise.draw(normal).ravel() for _ in range(2))
        with np.errstate(all="ignore"):
            turn *= np.std(offset) / np.linalg.norm(turn) * math.sqrt(len(turn))
            images = centre + offset + np.outer([0, TURN], np.nan_to_num(turn))
            count = program.count_breakpoints(program.device.upload(images))
        return cls(centre, max(count / TURN, usual / 6))


class Density:
    """The density of breakpoints along the images `origin + step * u`."""

    def __init__(
        self, breakpoint_rate: BreakpointRate, origin: np.ndarray, step: np.ndarray
    ) -> None:
        origin = origin - breakpoint_rate.centre
        origin -= origin.mean()
        self.rate = breakpoint_rate.rate
        self.drift = float(origin @ step)
        self.speed = float(step @ step)
        self.across = math.sqrt(max(float(origin @ origin) * self.speed - self.drift**2, 1e-300))

    def pieces(self, stretch: Interval) -> float:
        """About how many pieces a stretch of u holds."""
        low, high = (math.atan2(self.drift + end * self.speed, self.across) for end in stretch)
        return self.rate * (high - low)
