"""The survey: plain forward passes that rule out most of the line.

Nothing here sees the observed statistic. The grid is anchored at the null value, and what
becomes of a cell depends only on the line and the region. `span` says only how far to go.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from onnx_si.ops import Array
from onnx_si.search.event import Event
from onnx_si.stats.intervals import Interval, IntervalSet
from onnx_si.stats.line import Line

# The first cells end at 0, FIRST_CELL, and then each GROWTH times as many standard errors.
FIRST_CELL, GROWTH = 16.0, 4.0

# A pixel may stray from a half cell's chord by these multiples of its own deviation at the
# cell's middle, and of the largest deviation of any pixel.
OWN_SLACK, SHARED_SLACK = 1.0, 1.0

# Doubt this small beside what is sure costs less to propagate through than to survey again.
SMALL_DOUBT = 0.2

# The scores' float32 noise, relative to the size of the image. No refinement can get below it.
NOISE = 4 * float(np.finfo(np.float32).eps)

# The sampled method believes a cell to be inside only if it is this narrow: a share of the
# standard error, or far out a share of the distance from the null value.
TRUSTED_NEAR, TRUSTED_FAR = 1 / 4, 1 / 64

Scores = Callable[[np.ndarray], Array]


@dataclass(frozen=True)
class Verdict:
    """What three points tell of a cell. All three sets are in standard errors from the null."""

    cell: Interval
    possible: IntervalSet
    certain: IntervalSet
    likely: IntervalSet | None  # Given once refining can tell no more.


def first_cells(reach: float, parts: int = 1) -> list[Interval]:
    """Cells that cover `reach` standard errors on both sides, each split into `parts`."""
    edges = [0.0, FIRST_CELL]
    while edges[-1] < reach:
        edges.append(edges[-1] * GROWTH)
    fine = np.interp(np.arange((len(edges) - 1) * parts + 1) / parts, range(len(edges)), edges)
    both = [*(-fine[:0:-1]).tolist(), *fine.tolist()]
    return list(zip(both, both[1:]))


class Survey:
    """`scores` gives the scores at an array of z, which may be infinite or NaN."""

    def __init__(
        self, line: Line, event: Event, scores: Scores, span: Interval, budget: int
    ) -> None:
        self.line, self.event, self.scores = line, event, scores
        self.span = tuple((end - line.null) / line.sd for end in span)
        self.batch = max(budget // (400 * line.a.size), 1)  # A cell takes 50 arrays of scores.
        self.known: dict[float, Array] = {}
        self.start = float(np.abs(line.a + line.b * line.null).max())
        self.speed = float(np.abs(line.b).max()) * line.sd

    def keep(self) -> IntervalSet:
        """The z where the event may hold."""
        kept: list[Interval] = []
        cells = first_cells(max(-self.span[0], self.span[1]))
        for verdict in self._verdicts(cells):
            if verdict.likely is not None:
                kept += verdict.possible
                continue
            for part in verdict.possible:
                sure = verdict.certain.clipped(*part)
                kept += sure
                for doubt in IntervalSet((part,)) - sure:
                    if doubt[1] - doubt[0] <= SMALL_DOUBT * sure.length:
                        kept.append(doubt)
                    else:
                        cells += _smaller(doubt, verdict.cell)
        return self._in_z(kept)

    def resolve(self, parts: int = 1, through: float | None = None) -> IntervalSet:
        """The z where the event holds, to float32 precision, by forward passes alone.

        Cells close in on a jump as on any other end, by halving. `through` is one more grid point.
        """
        found: list[Interval] = []
        cells = first_cells(max(-self.span[0], self.span[1]), parts)
        if through is not None:
            edges = sorted(
                {(through - self.line.null) / self.line.sd, *(e for c in cells for e in c)}
            )
            cells = list(zip(edges, edges[1:]))
        for verdict in self._verdicts(cells):
            low, high = verdict.cell
            if high - low > max(TRUSTED_NEAR, TRUSTED_FAR * min(abs(low), abs(high))):
                doubts = verdict.possible
            elif verdict.likely is not None:
                found += verdict.likely
                continue
            else:
                found += verdict.certain
                doubts = verdict.possible - verdict.certain
            for doubt in doubts:
                cells += _smaller(doubt, verdict.cell)
        return self._in_z(found)

    def _in_z(self, cells: list[Interval]) -> IntervalSet:
        null, sd = self.line.null, self.line.sd
        return IntervalSet.of((null + low * sd, null + high * sd) for low, high in cells)

    def _verdicts(self, cells: list[Interval]) -> Iterator[Verdict]:
        """Judge `cells` until none is left. The caller adds to them as it goes."""
        while cells:
            taken = [c for c in cells[-self.batch :] if c[0] < self.span[1] and c[1] > self.span[0]]
            del cells[-self.batch :]
            if taken:
                yield from self._judge(taken)
            ends = {end for cell in cells[-4 * self.batch :] for end in cell}
            self.known = {point: row for point, row in self.known.items() if point in ends}

    def _judge(self, cells: list[Interval]) -> Iterator[Verdict]:
        device = self.event.score.device
        xp = device.xp
        grid = np.array([(low, (low + high) / 2, high) for low, high in cells])
        points = grid.ravel().tolist()
        fresh = sorted(set(points) - self.known.keys())
        self.known.update(zip(fresh, self.scores(self.line.null + np.array(fresh) * self.line.sd)))
        values = xp.stack([self.known[point] for point in points]).reshape(len(cells), 3, -1)

        deviation = abs(values[:, 1] - (values[:, 0] + values[:, 2]) / 2)
        worst = deviation.max(axis=1, keepdims=True)
        noise = NOISE * (self.start + self.speed * np.abs(grid).max(axis=1))
        slack = OWN_SLACK * deviation + (SHARED_SLACK * worst + device.upload(noise[:, None]))
        deviations = device.download(worst)[:, 0]

        def holds(which: np.ndarray, margin: Array) -> IntervalSet:
            rows = device.upload(np.flatnonzero(which), np.int64)
            left, right = (
                values[rows, s].reshape(2 * len(rows), -1) for s in (np.s_[:2], np.s_[1:])
            )
            margin = margin[xp.repeat(rows, 2)] if xp.ndim(margin) else margin
            return self.event.holds(
                grid[which, :2].ravel(), grid[which, 1:].ravel(), left, right, margin
            )

        finite = np.isfinite(deviations)
        possible = holds(finite, slack) if finite.any() else IntervalSet()
        open_ = np.array([bool(possible.clipped(*cell)) for cell in cells])
        final = open_ & (
            (deviations <= noise) | ((grid[:, 2] - grid[:, 0]) * self.speed <= noise / 4)
        )
        certain = holds(open_, -slack) if open_.any() else IntervalSet()
        likely = holds(final, 0.0) if final.any() else IntervalSet()
        for cell, is_finite, is_open, is_final in zip(cells, finite, open_, final):
            if not is_finite:  # Only beyond the span: within it, `scores` raises.
                yield Verdict(cell, IntervalSet((cell,)), IntervalSet(), None)
            elif is_open:
                best = likely.clipped(*cell) if is_final else None
                yield Verdict(
                    cell,
                    _snapped(possible.clipped(*cell), cell, 1),
                    _snapped(certain.clipped(*cell), cell, -1),
                    best,
                )


def _snapped(intervals: IntervalSet, cell: Interval, outward: int) -> IntervalSet:
    """Ends moved to a binary grid, so that the rounding in a line's `a` cannot move them."""
    parts = []
    for low, high in intervals:
        step = 2.0 ** (math.frexp(high - low)[1] - 7)
        ends = [
            outward * round_(outward * end / step) * step
            for round_, end in ((math.floor, low), (math.ceil, high))
        ]
        parts.append((low if low == cell[0] else ends[0], high if high == cell[1] else ends[1]))
    return IntervalSet.of(parts).clipped(*cell)


def _smaller(doubt: Interval, cell: Interval) -> list[Interval]:
    """The cells that take over `doubt`. It is split at the old middle if it is most of `cell`."""
    middle = (cell[0] + cell[1]) / 2
    if doubt[1] - doubt[0] <= 0.6 * (cell[1] - cell[0]):
        return [doubt]
    return [(doubt[0], middle), (middle, doubt[1])]
