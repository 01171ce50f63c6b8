"""Selection events, and where they hold along scores that run straight between knots."""

import functools
import operator
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from onnx_si.graph.program import Program
from onnx_si.ops.conditions import ABOVE, BELOW, Conditions, Slack
from onnx_si.ops.device import Array, Device
from onnx_si.stats.intervals import IntervalSet

NO_SLACK = Slack()


def held(
    device: Device,
    z: np.ndarray,
    scores: Array,
    level: np.ndarray,
    conditions: Conditions,
    slack: Slack,
) -> IntervalSet:
    """Where the `conditions` hold at one `level`, on pieces with the knots `z`."""
    found, holes = device.holding(z, scores, level, conditions, slack)
    return IntervalSet.of(found) - IntervalSet.of(holes) if holes else IntervalSet.of(found)


@dataclass(frozen=True)
class Event(ABC):
    """That an image is selected as the observed one was: its scores meet the `conditions`.

    `score` maps a flat image and reconstruction to flat scores.
    """

    score: Program
    conditions: Conditions

    # How many scores' errors add up in one of its conditions.
    spread: ClassVar[int] = 1

    @abstractmethod
    def levels(self, scores: Array) -> list[np.ndarray]:
        """The event holds where the conditions do at any of these, which have a value a row."""

    def along(self, z: np.ndarray, scores: Array) -> IntervalSet:
        """Where it holds on pieces with the knots `z`."""
        device = self.score.device
        levels = self.levels(scores)
        found = [held(device, z, scores, level, self.conditions, NO_SLACK) for level in levels]
        return functools.reduce(operator.or_, found)

    @functools.cached_property
    def _has_above(self) -> bool:
        return bool((self.conditions.sides == ABOVE).any())

    def at(self, scores: Array, slack: float = 0.0) -> np.ndarray:
        """Whether it holds for each row of `scores`, given `slack` as the benefit of the doubt."""
        device = self.score.device
        conditions = self.conditions
        sizes = abs(scores) if conditions.absolute else scores
        below = conditions.sides == BELOW
        above = conditions.sides == ABOVE

        def holds(level: np.ndarray) -> np.ndarray:
            high = level + slack + max(conditions.tie, 0.0) * np.abs(level)
            if not (passes := level + slack > conditions.floor).any():
                return passes
            wrong = (sizes >= device.upload(high[:, None])) & below
            if self._has_above:
                wrong |= (sizes < device.upload(level[:, None] - slack)) & above
            return passes & ~device.download(wrong.any(axis=1))

        return functools.reduce(operator.or_, map(holds, self.levels(scores)))
