"""Peak selection: the one window, of any of a few sizes, whose score is the highest."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from onnx_si.graph.program import Program
from onnx_si.ops import Array
from onnx_si.ops.conditions import BELOW, Conditions
from onnx_si.records.options import Options, refuse
from onnx_si.search.event import Event
from onnx_si.selection.choice import Choice, watched_in
from onnx_si.selection.filters import Filter, window_sizes
from onnx_si.selection.score import is_absolute

SIZES = "3,5,7"

# Scores this close, relative to their size, are one score that rounding has split, as in copies
# of a channel. The first of them leads.
TIED = 1e-13


@dataclass(frozen=True)
class SamePeak(Event):
    """The score at the flat index `peak` reaches the threshold, and no watched one passes it."""

    peak: int
    spread: ClassVar[int] = 2

    def levels(self, scores: Array) -> list[np.ndarray]:
        own = self.score.device.download(scores[:, self.peak])
        return [own, -own] if self.conditions.absolute else [own]


@dataclass(frozen=True)
class Peak:
    sizes: tuple[int, ...]
    threshold: float
    absolute: bool
    open_ended: ClassVar[bool] = True

    @classmethod
    def of(cls, options: Options, detail: str | None) -> "Peak":
        refuse(
            {
                "--select peak averages over its own windows; leave out --filter": options.filter,
                "--select peak takes the highest score, which --normalize makes 1; keep one": (
                    options.normalize
                ),
                "--select peak tests one window; leave out --per-component": options.per_component,
            }
        )
        sizes = window_sizes(SIZES if detail is None else detail, f"--select {options.select}")
        return cls(sizes, options.threshold, is_absolute(options))

    def filters(self, axes: int) -> list[tuple[Filter, float]]:
        """The gains give white noise one variance in windows of every size."""
        return [(Filter(size), (size / self.sizes[0]) ** (axes / 2)) for size in self.sizes]

    def choose(self, program: Program, scores: np.ndarray, eligible: np.ndarray) -> Choice:
        watched = np.broadcast_to(watched_in(scores, eligible), scores.shape)
        rivals = np.where(watched, scores, -np.inf).ravel()
        most = float(rivals.max())
        leaders = rivals >= most - TIED * abs(most)
        peak = int(leaders.argmax())
        region = np.zeros(eligible.shape, bool)
        margin = abs(most - self.threshold)
        if most >= self.threshold:
            margin = min(margin, most - float(rivals.max(where=~leaders, initial=-np.inf)))
            which, channel, *centre = np.unravel_index(peak, scores.shape)
            reach = self.sizes[which] // 2
            window = [slice(max(at - reach, 0), at + reach + 1) for at in centre]
            region[channel if scores.shape[1] == len(region) else slice(None), *window] = True
        sides = program.device.upload(BELOW * watched.ravel(), np.int8)
        count = int(watched.sum())
        floor = max(self.threshold, 0.0) if self.absolute else self.threshold
        event = SamePeak(program, Conditions(sides, self.absolute, floor, TIED), peak)
        best = most if count else None
        return Choice(
            region & eligible, scores.max(axis=0), best, margin, math.log(count or 1), event
        )
