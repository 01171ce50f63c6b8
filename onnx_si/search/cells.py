"""A cell of the survey, and what the scores at its ends and beside it tell of the event inside.

Places are in standard errors from the null value.
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from onnx_si.ops.conditions import CellScores, Slack
from onnx_si.ops.device import Array, Chords
from onnx_si.search.event import NO_SLACK, Event, held
from onnx_si.stats.intervals import IntervalSet

# A slope is taken to a neighbour that is at least this share of the cell's width away. To a nearer
# one it would show float32's noise and single kinks, and not the cell's own curve.
NEAREST = 0.25


class Cell(NamedTuple):
    """`before` and `after` are the points outside that were known when it was made, nearest first.

    Points that other cells add later do not count, so its fate cannot depend on a search's span.
    """

    low: float
    high: float
    before: tuple[float, ...]
    after: tuple[float, ...]

    @property
    def width(self) -> float:
        return self.high - self.low

    @property
    def points(self) -> tuple[float, float, float, float]:
        """A neighbour, its ends, and a neighbour. An end stands in for a missing neighbour."""
        least = NEAREST * self.width
        before = _beside(self.low, self.before, least)
        return before, self.low, self.high, _beside(self.high, self.after, least)

    def split(self, cuts: list[float]) -> list["Cell"]:
        ends = (self.low, *sorted(set(cuts)), self.high)
        return [
            Cell(ends[i], ends[i + 1], ends[:i][::-1] + self.before, ends[i + 2 :] + self.after)
            for i in range(len(ends) - 1)
        ]


def _beside(end: float, outside: tuple[float, ...], least: float) -> float:
    """The nearest point that is at `least` so far from `end`, or else the farthest."""
    for at in outside:
        if abs(at - end) >= least:
            return at
    return outside[-1] if outside else end


class Point(NamedTuple):
    """The flat `scores` at a place, the event's `levels` there, and `Track.sizes` of the scores."""

    scores: Array
    levels: list[float]
    size: float


@dataclass(frozen=True)
class Shares:
    """Each condition's chord error counts as at least a share of the cell's largest: `out` to rule
    a stretch out, and `sure` to take it as inside. One may be small by chance."""

    out: float
    sure: float


class Judgement(NamedTuple):
    """Where the event is `possible`, `certain`, and `likely` by the chords alone, and the largest
    chord error of any condition."""

    possible: IntervalSet
    certain: IntervalSet
    likely: IntervalSet
    largest_error: float


def _weights(places: tuple[float, float, float, float]) -> np.ndarray:
    """A row for each side: times the values at the four places, it gives the change of slope from
    the cell to that neighbour, times the cell's width. A far neighbour counts for less."""
    before, low, high, after = places
    width = high - low
    weights = [[0.0] * 4, [0.0] * 4]
    if gap := low - before:
        share = min(math.sqrt(2 * width / (width + gap)), 1.0)
        weights[0] = [share * width / gap, -share * (1 + width / gap), share, 0.0]
    if gap := after - high:
        share = min(math.sqrt(2 * width / (width + gap)), 1.0)
        weights[1] = [0.0, share, -share * (1 + width / gap), share * width / gap]
    return np.array(weights)


def at_each_level(
    event: Event, places: tuple[float, float, float, float], points: list[Point], noise: float
) -> list[CellScores]:
    """A cell's scores at its four `places`, for each level of the event that may pass its floor."""
    weights = _weights(places)
    rows = [point.scores for point in points]
    found = []
    for levels in zip(*(point.levels for point in points)):
        slope_changes = weights.dot(levels)
        level_error = max(map(abs, slope_changes.tolist()))
        if not max(levels[1:3]) + noise + level_error < event.conditions.floor:
            level = np.array([levels[1], (levels[1] + levels[2]) / 2, levels[2]])
            found.append(CellScores(rows, weights, slope_changes, level, noise, level_error))
    return found


def judge(
    event: Event, cell: Cell, at_levels: list[tuple[CellScores, Chords]], shares: Shares
) -> Judgement:
    """Where the event may hold in a cell.

    Each score may depart from its chord by float32's noise at the cell's ends, and at its middle
    also by its chord error: its change of slope times the cell's width.
    """
    z = np.array([cell.low, (cell.low + cell.high) / 2, cell.high])
    possible = certain = likely = IntervalSet()
    largest = 0.0
    for scores, (values, errors, largest_error, conditions, device) in at_levels:
        if not math.isfinite(largest_error):  # Within the span, a pass would have raised an error.
            whole = IntervalSet(((cell.low, cell.high),))
            return Judgement(whole, IntervalSet(), IntervalSet(), math.inf)
        largest = max(largest, largest_error)
        with_slack = functools.partial(held, device, z, values, scores.level, conditions)
        # Where a condition sums the errors of two scores, the largest overstates the usual one.
        lowest = shares.out * largest_error / event.spread
        if loose := with_slack(Slack(scores.noise, errors, lowest, scores.level_error)):
            possible |= loose
            if by_chords := with_slack(NO_SLACK):
                likely |= by_chords
                least_error = shares.sure * largest_error
                certain |= with_slack(Slack(-scores.noise, errors, least_error, scores.level_error))
    return Judgement(possible, certain, likely, largest)
