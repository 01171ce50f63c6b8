"""The selection event: every pixel is on the side of the threshold where it was seen."""

from dataclasses import dataclass

import numpy as np

from onnx_si.graph.program import Program
from onnx_si.ops import Array
from onnx_si.stats.intervals import IntervalSet


@dataclass(frozen=True)
class Event:
    """`score` maps a flat image and reconstruction to flat scores.

    With `absolute`, a pixel is in the region when |score| reaches the threshold. Taking that
    absolute value here saves a cut at every pixel's change of sign. `watched` is None when
    every pixel counts.
    """

    score: Program
    threshold: float
    absolute: bool
    region: Array
    watched: Array | None

    def holds(
        self, low: np.ndarray, high: np.ndarray, left: Array, right: Array, slack: Array = 0.0
    ) -> IntervalSet:
        """Where it holds in cells (`low`, `high`) whose scores run straight, `left` to `right`.

        A positive `slack` gives each pixel that much benefit of the doubt; a negative one demands
        that much to spare.
        """
        device = self.score.device
        xp = device.xp
        least, most = xp.minimum(left, right), xp.maximum(left, right)
        if self.absolute:
            least, most = xp.maximum(least, -most), xp.maximum(most, -least)
        level = self.threshold + xp.where(self.region, -slack, slack)
        ever_below, ever_above = least < level, most >= level
        always_wrong = ~xp.where(self.region, ever_above, ever_below)
        changes = ever_below & ever_above
        if self.watched is not None:
            always_wrong &= self.watched
            changes &= self.watched
        alive = ~always_wrong.any(axis=1)
        cells = device.download(alive)
        if not cells.any():
            return IntervalSet()
        cell, pixel = xp.nonzero(changes & alive[:, None])
        level = level[pixel] if level.ndim == 1 else level[cell, pixel]
        found = left[cell, pixel], right[cell, pixel], level, self.region[pixel], cell
        start, end, level, inside, cell = (device.download(values) for values in found)
        wrong = self._wrong_side(low[cell], high[cell], start, end, level, inside)
        return IntervalSet.of(zip(low[cells].tolist(), high[cells].tolist())) - wrong

    def _wrong_side(
        self,
        low: np.ndarray,
        high: np.ndarray,
        start: np.ndarray,
        end: np.ndarray,
        level: np.ndarray,
        inside: np.ndarray,
    ) -> IntervalSet:
        """Where some score, going from `start` at `low` to `end` at `high`, is wrong."""
        if self.absolute:
            level = np.maximum(level, 0.0)
        bounds = np.array([-level if self.absolute else np.full_like(level, -np.inf), level])
        share = np.sort(np.clip((bounds - start) / (end - start), 0.0, 1.0), axis=0)
        first, last = np.where(share < 1, low + share * (high - low), high)  # Below in between.
        outside = ~inside
        lows = np.concatenate([first[inside], low[outside], last[outside]])
        highs = np.concatenate([last[inside], first[outside], high[outside]])
        return _union(lows, highs)


def _union(lows: np.ndarray, highs: np.ndarray) -> IntervalSet:
    """Thousands of intervals mostly overlap, so first drop those that reach no farther."""
    order = np.argsort(lows)
    lows, highs = lows[order], highs[order]
    new = highs >= np.maximum.accumulate(highs)
    return IntervalSet.of(zip(lows[new].tolist(), highs[new].tolist()))
