"""Where values that run straight between knots stay on their own sides of a level."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

Stretches = list[tuple[float, float]]

BELOW = -1
FREE = 0
ABOVE = 1


@dataclass(frozen=True)
class Conditions:
    """`sides` has one of BELOW, FREE and ABOVE for each column, as int8 on the device.

    With `absolute`, that is asked of a column's size, which saves a knot at every change of sign.
    The level itself must pass `floor`. A column that is within `tie` of the level at both ends of a
    piece, relative to the level's size, is the level itself, and is free there.
    """

    sides: Any
    absolute: bool
    floor: float = -np.inf
    tie: float = -1.0


@dataclass(frozen=True)
class Slack:
    """How far a condition may fail and still count as met; or, if negative, must be met by.

    That is `least` at every knot. With `chord_errors`, one for each column, there are three knots,
    and the middle one adds that error, or `lowest` if that is larger. The condition on the level
    itself has the error `of_level`.
    """

    least: float = 0.0
    chord_errors: Any = None
    lowest: float = 0.0
    of_level: float = 0.0

    def at_knots(self, heights: np.ndarray) -> np.ndarray | float:
        if self.chord_errors is None:
            return self.least
        raised = np.outer([0, 1, 0], np.maximum(heights, self.lowest))
        return np.copysign(abs(self.least) + raised, self.least)


@dataclass(frozen=True)
class CellScores:
    """The `rows` of values before a cell of the survey, at its two ends, and after it.

    Each of the two rows of `weights` turns those into a change of slope. `level` is at the cell's
    ends and its middle, and `slope_changes` are its own two. `noise` is float32's.
    """

    rows: Sequence[Any]
    weights: np.ndarray
    slope_changes: np.ndarray
    level: np.ndarray
    noise: float
    level_error: float


def chord_errors(
    xp: Any, rows: Sequence[Any], weights: np.ndarray, slope_changes: np.ndarray, absolute: bool
) -> tuple[Any, Any]:
    """A cell's values at its ends and its middle; and how far each column may leave its chord.

    The arguments are as in `CellScores`.
    """
    middle = (rows[1] + rows[2]) / 2
    signs = xp.where(middle < 0, -1.0, 1.0) if absolute else 1.0
    sizes = [
        abs(signs * sum(weight * row for weight, row in zip(side, rows)) - largest_error)
        for side, largest_error in zip(weights.tolist(), slope_changes.tolist())
    ]
    return xp.stack([rows[1], middle, rows[2]]), xp.maximum(*sizes)


def near_level(xp: Any, values: Any, level: np.ndarray, conditions: Conditions, reach: Any) -> Any:
    """Marks the columns whose conditions could fail, with a slack of up to `reach`."""
    highest = (abs(values) if conditions.absolute else values).max(axis=0)
    lowest_level = xp.maximum(conditions.floor - reach, float(level.min()))
    return (highest >= lowest_level - reach) | (conditions.sides > 0)


def holding(
    z: np.ndarray, values: np.ndarray, level: np.ndarray, conditions: Conditions, slack: Slack
) -> tuple[Stretches, Stretches]:
    """Stretches where all conditions hold, but for the holes that follow. All is on the host."""
    below, above = (values[:, conditions.sides == side] for side in (BELOW, ABOVE))
    heights = np.zeros(values.shape[1]) if slack.chord_errors is None else slack.chord_errors
    slack_below, slack_above = (
        slack.at_knots(heights[conditions.sides == s]) for s in (BELOW, ABOVE)
    )
    signs = (1, -1) if conditions.absolute else (1,)
    tie = conditions.tie * (np.abs(level).max() or 1.0)
    first = np.zeros(len(z) - 1)
    last = np.ones(len(z) - 1)
    if conditions.floor > -np.inf:
        margins = level[:, None] - conditions.floor + slack.at_knots(np.array([slack.of_level]))
        first, last = (shares[:, 0] for shares in _positive(margins))
    for sign in signs:
        margins = level[:, None] - sign * below
        start, end = _positive(margins + slack_below)
        counted = np.maximum(np.abs(margins[:-1]), np.abs(margins[1:])) > tie
        first = np.maximum(first, start.max(axis=1, where=counted, initial=0.0))
        last = np.minimum(last, end.min(axis=1, where=counted, initial=1.0))
    starts, ends = zip(*(_positive(level[:, None] - sign * above - slack_above) for sign in signs))
    start = np.max(starts, axis=0)
    end = np.min(ends, axis=0)
    alive = np.flatnonzero(first < last)
    piece, column = np.nonzero((start < end) & (first < last)[:, None])
    held = _stretches(z, alive, first[alive], last[alive])
    return held, _stretches(z, piece, start[piece, column], end[piece, column])


def _positive(margins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From which share of each piece to which a column is positive."""
    left = margins[:-1]
    right = margins[1:]
    crosses = (left > 0) != (right > 0)
    zero = np.divide(left, left - right, out=np.zeros(left.shape), where=crosses)
    return np.where(left > 0, 0.0, zero), np.where(right > 0, 1.0, zero)


def _stretches(z: np.ndarray, piece: np.ndarray, *shares: np.ndarray) -> Stretches:
    low = z[piece]
    high = z[piece + 1]
    lows, highs = (np.where(s < 1, low + s * (high - low), high).tolist() for s in shares)
    return list(zip(lows, highs))
