"""The paper's selection: every pixel whose score reaches the threshold."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from onnx_si.graph.program import Program
from onnx_si.ops import Array
from onnx_si.ops.conditions import ABOVE, BELOW, Conditions
from onnx_si.records.options import Options, refuse
from onnx_si.search.event import Event
from onnx_si.selection.choice import Choice, watched_in
from onnx_si.selection.filters import Filter
from onnx_si.selection.score import is_absolute


@dataclass(frozen=True)
class SameRegion(Event):
    """Every pixel is on the side of the threshold where it was seen."""

    threshold: float

    def levels(self, scores: Array) -> list[np.ndarray]:
        return [np.full(len(scores), self.threshold)]


@dataclass(frozen=True)
class Region:
    """With `normalize`, the score's program has already taken the threshold off."""

    smoothing: Filter
    threshold: float
    absolute: bool
    normalize: bool
    open_ended: ClassVar[bool] = False

    @classmethod
    def of(cls, options: Options, detail: str | None) -> "Region":
        refuse(
            {
                f"--select {options.select}: region takes no sizes": detail is not None,
                "--threshold must be positive when the score is an absolute value": (
                    options.direction == "both" and options.threshold <= 0
                ),
            }
        )
        smoothing = Filter.parse(options.filter or "")
        return cls(smoothing, options.threshold, is_absolute(options), options.normalize)

    def filters(self, axes: int) -> list[tuple[Filter, float]]:
        return [(self.smoothing, 1.0)]

    def choose(self, program: Program, scores: np.ndarray, eligible: np.ndarray) -> Choice:
        (score,) = scores
        watched = watched_in(scores, eligible)
        level = 0.0 if self.normalize else self.threshold
        above = (score >= level) & watched
        margin = float(np.abs(score - level).min())
        sides = program.device.upload(np.where(above, ABOVE, BELOW * watched).ravel(), np.int8)
        event = SameRegion(program, Conditions(sides, self.absolute), level)
        if self.normalize:
            score = (score - score.min()) / (np.ptp(score) or 1.0)
        count = np.count_nonzero(watched)
        most = float(score[watched].max()) if count else None
        return Choice(above & eligible, score, most, margin, count * math.log(2), event)
