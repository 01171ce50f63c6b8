"""The selection event: every pixel is on the side of the threshold where it was seen."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from onnx_si.graph.program import Program
from onnx_si.ops import Array
from onnx_si.stats.intervals import IntervalSet


@dataclass(frozen=True)
class Event:
    """`score` maps a flat image and reconstruction to flat scores.

    With `absolute`, a pixel is in the region when |score| reaches the threshold. Taking that
    absolute value here saves a cut at every pixel's change of sign. Only `watched` pixels count.
    """

    score: Program
    threshold: float
    absolute: bool
    region: Array
    watched: Array

    def deciding(self, scores: Array, slack: float = 0.0) -> tuple["Event", Array]:
        """The event for the few pixels that can break it among `scores`, and their indices."""
        xp = self.score.device.xp
        most = scores.max(axis=0)
        if self.absolute:
            most = xp.maximum(most, -scores.min(axis=0))
        pixels = xp.flatnonzero(self.region | (self.watched & (most >= self.threshold - slack)))
        return dataclasses.replace(self, region=self.region[pixels]), pixels

    def along(self, z: np.ndarray, scores: Array) -> IntervalSet:
        """Where it holds on pieces with the cuts `z`."""
        event, pixels = self.deciding(scores)
        scores = self.score.device.xp.take(scores, pixels, axis=1)
        return event.holds(z[:-1], z[1:], scores[:-1], scores[1:])

    def holds(
        self, low: np.ndarray, high: np.ndarray, left: Array, right: Array, slack: float = 0.0
    ) -> IntervalSet:
        """Where it holds in cells (`low`, `high`) whose scores run straight, `left` to `right`.

        The cells are in rising order, and the scores those of the `deciding` pixels. A positive
        `slack` gives each that much benefit of the doubt; a negative one demands it to spare.
        """
        device = self.score.device
        xp = device.xp
        least, most = xp.minimum(left, right), xp.maximum(left, right)
        if self.absolute:
            least, most = xp.maximum(least, -most), xp.maximum(most, -least)
        level = self.threshold + (1.0 - 2.0 * self.region) * slack
        ever_below, ever_above = least < level, most >= level
        alive = ((ever_above & self.region) | (ever_below & ~self.region)).all(axis=1)
        cells = device.download(alive)
        if not cells.any():
            return IntervalSet()
        changes = xp.flatnonzero(ever_below & ever_above & alive[:, None])
        cell, pixel = changes // len(self.region), changes % len(self.region)
        found = left[cell, pixel], right[cell, pixel], level[pixel], self.region[pixel], cell
        start, end, level, inside, cell = map(device.download, found)
        first, last = self._below(low[cell], high[cell], start, end, level)
        # A pixel of the region is wrong while below the level, and any other before and after.
        outside = ~inside
        lows = [first[inside], low[cell[outside]], last[outside], [-np.inf], high[cells]]
        highs = [last[inside], first[outside], high[cell[outside]], low[cells], [np.inf]]
        return _uncovered(np.concatenate(lows), np.concatenate(highs))

    def _below(
        self,
        low: np.ndarray,
        high: np.ndarray,
        start: np.ndarray,
        end: np.ndarray,
        level: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The stretch where a score, `start` at `low` and `end` at `high`, is below its level."""
        if self.absolute:
            level = np.maximum(level, 0.0)
        up = (level - start) / (end - start)
        down = ((-level if self.absolute else -np.inf) - start) / (end - start)
        share = np.maximum([np.minimum(up, down), np.maximum(up, down)], 0.0)
        first, last = np.where(share < 1, low + share * (high - low), high)
        return first, last


def _uncovered(lows: np.ndarray, highs: np.ndarray) -> IntervalSet:
    """The gaps between intervals that reach out to infinity on both sides."""
    real = np.flatnonzero(lows < highs)
    order = real[np.argsort(lows[real])]
    starts, ends = np.maximum.accumulate(highs[order])[:-1], lows[order][1:]
    gaps = starts < ends
    return IntervalSet(tuple(zip(starts[gaps].tolist(), ends[gaps].tolist())))
