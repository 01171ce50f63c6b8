"""How thickly pieces lie along a line. It steers where a search refines, and whether it probes."""

import math
from dataclasses import dataclass

import numpy as np

from onnx_si.graph.program import Program
from onnx_si.stats.intervals import Interval
from onnx_si.stats.noise import FullMatrix, Independent, Noise

# The angle over which a model's bends are counted.
TURN = 0.1

# A model of more units than this has so many pieces that their count decides nothing.
HUGE = 2**21


@dataclass(frozen=True)
class Bending:
    """A model bends `rate` times while an image turns by a radian about the flat `centre`.

    Half a circle changes each unit's sign about once. But trained models leave many units dead.
    """

    centre: np.ndarray
    rate: float

    @classmethod
    def of(cls, program: Program | None, mean: np.ndarray, noise: Noise) -> "Bending":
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
            count = program.count_bends(program.device.upload(images))
        return cls(centre, max(count / TURN, usual / 6))


class Density:
    """Along the images `origin + step * u`."""

    def __init__(self, bending: Bending, origin: np.ndarray, step: np.ndarray) -> None:
        origin = origin - bending.centre
        origin -= origin.mean()
        self.rate = bending.rate
        self.drift = float(origin @ step)
        self.speed = float(step @ step)
        self.across = math.sqrt(max(float(origin @ origin) * self.speed - self.drift**2, 1e-300))

    def pieces(self, stretch: Interval) -> float:
        """About how many pieces a stretch of u holds."""
        low, high = (math.atan2(self.drift + end * self.speed, self.across) for end in stretch)
        return self.rate * (high - low)
