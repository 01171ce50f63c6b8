"""Where values that run straight between cuts stay on their own sides of a level."""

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

    With `absolute`, that is asked of a column's size, which saves a cut at every change of sign.
    The level itself must pass `floor`. A column that is within `tie` of the level at both ends of a
    piece, relative to the level's size, is the level itself, and is free there.
    """

    sides: Any
    absolute: bool
    floor: float = -np.inf
    tie: float = -1.0


@dataclass(frozen=True)
class Slack:
    """The benefit of the doubt that a condition gets; if `least` is negative, what it must spare.

    That is `least` at every cut. With `tents`, which has a height for each column, there are three
    cuts, and at the middle one a column gets its height more, or `lowest` if that is larger. The
    condition on the level itself has the height `of_level`.
    """

    least: float = 0.0
    tents: Any = None
    lowest: float = 0.0
    of_level: float = 0.0

    def at_cuts(self, heights: np.ndarray) -> np.ndarray | float:
        if self.tents is None:
            return self.least
        raised = np.outer([0, 1, 0], np.maximum(heights, self.lowest))
        return np.copysign(abs(self.least) + raised, self.least)


def tents(
    xp: Any, rows: Sequence[Any], weights: np.ndarray, bends: np.ndarray, absolute: bool
) -> tuple[Any, Any]:
    """A cell's ends and the middle of its chords; and how much each column bends beside the level.

    `rows` are the values before the cell, at its two ends, and after it. Each of the two rows of
    `weights` makes a bend of those. `bends` are the level's two.
    """
    middle = (rows[1] + rows[2]) / 2
    signs = xp.where(middle < 0, -1.0, 1.0) if absolute else 1.0
    sizes = [
        abs(signs * sum(weight * row for weight, row in zip(side, rows)) - bend)
        for side, bend in zip(weights.tolist(), bends.tolist())
    ]
    return xp.stack([rows[1], middle, rows[2]]), xp.maximum(*sizes)


def holding(
    z: np.ndarray, values: np.ndarray, level: np.ndarray, conditions: Conditions, slack: Slack
) -> tuple[Stretches, Stretches]:
    """Stretches where all conditions hold, but for the holes that follow. All is on the host."""
    below, above = (values[:, conditions.sides == side] for side in (BELOW, ABOVE))
    heights = np.zeros(values.shape[1]) if slack.tents is None else slack.tents
    slack_below, slack_above = (
        slack.at_cuts(heights[conditions.sides == s]) for s in (BELOW, ABOVE)
    )
    signs = (1, -1) if conditions.absolute else (1,)
    tie = conditions.tie * (np.abs(level).max() or 1.0)
    first = np.zeros(len(z) - 1)
    last = np.ones(len(z) - 1)
    if conditions.floor > -np.inf:
        margins = level[:, None] - conditions.floor + slack.at_cuts(np.array([slack.of_level]))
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
