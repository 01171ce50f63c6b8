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

# A pixel may stray from a half cell's chord by this many times the largest deviation of any
# pixel at the cell's middle. On a parabola it would stray by a quarter of its own.
SLACK = 2.0

# A doubtful stretch of about this many pieces costs less to propagate than to survey again.
FEW_PIECES = 10.0

# The scores' float32 noise, which no refinement can get below. It is relative to the size of the
# image for a residual, and to their own for the model's output.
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
        self.batch = max(budget // (200 * line.a.size), 1)  # A cell takes 25 arrays of scores.
        self.known: dict[float, Array] = {}
        self.residual = any("image" in step.inputs for step in event.score.steps)
        self.start = float(np.abs(line.a + line.b * line.null).max())
        self.speed = float(np.abs(line.b).max()) * line.sd

    def keep(self, units: int) -> IntervalSet:
        """The z where the event may hold, for a model in which `units` values can bend."""
        origin, step = self.line.a + self.line.b * self.line.null, self.line.b * self.line.sd
        moments = [
            float(u @ v) / len(u) for u, v in ((origin, origin), (origin, step), (step, step))
        ]

        def few_pieces(low: float, high: float) -> bool:
            """A unit changes sign about as often as the image turns by a half circle."""
            size = moments[0] + 2 * low * moments[1] + low**2 * moments[2]
            return (units * (high - low) / math.pi) ** 2 * moments[2] <= FEW_PIECES**2 * size

        kept: list[Interval] = []
        cells = first_cells(max(-self.span[0], self.span[1]))
        for verdict in self._verdicts(cells):
            if verdict.likely is not None:
                kept += verdict.possible
                continue
            kept += verdict.certain
            for doubt in verdict.possible - verdict.certain:
                if few_pieces(*doubt) and verdict.cell[1] - verdict.cell[0] < FIRST_CELL:
                    kept.append(doubt)
                else:
                    cells += _smaller(doubt, verdict.cell)
        return self._in_z(kept)

    def resolve(self, parts: int = 1, through: float | None = None) -> IntervalSet:
        """The z where the event holds, to float32 precision, by forward passes alone.

        Cells close in on a jump as on any other end, by halving. `through` is one more grid point.
        """
        cells = first_cells(max(-self.span[0], self.span[1]), parts)
        if through is not None:
            edges = sorted(
                {(through - self.line.null) / self.line.sd, *(e for c in cells for e in c)}
            )
            cells = list(zip(edges, edges[1:]))
        found: list[Interval] = []
        tried: set[float] = set()
        while cells:
            inside = self._resolve(cells, found) - tried
            tried |= inside
            # A set cannot end at a point that is well inside it: a wider cell cut too close there.
            for low, high in IntervalSet.of(found):
                cells += [(low - TRUSTED_NEAR, low)] if low in inside else []
                cells += [(high, high + TRUSTED_NEAR)] if high in inside else []
        return self._in_z(found)

    def _resolve(self, cells: list[Interval], found: list[Interval]) -> set[float]:
        """Empty `cells` into `found`, and return the grid points that proved well inside."""
        inside: set[float] = set()
        for verdict in self._verdicts(cells):
            low, high = verdict.cell
            inside.update(end for end in verdict.cell if end in verdict.certain)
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
        return inside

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
        """A verdict on each cell where the event is possible."""
        device = self.event.score.device
        xp = device.xp
        grid = [(low, (low + high) / 2, high) for low, high in cells]
        if fresh := sorted({point for points in grid for point in points} - self.known.keys()):
            rows = self.scores(self.line.null + np.array(fresh) * self.line.sd)
            self.known.update((point, rows[i]) for i, point in enumerate(fresh))
        for cell, points in zip(cells, grid):
            values = xp.stack([self.known[point] for point in points])
            worst = float(abs(values[1] - (values[0] + values[2]) / 2).max())
            if not math.isfinite(worst):  # Only beyond the span: within it, `scores` raises.
                yield Verdict(cell, IntervalSet((cell,)), IntervalSet(), None)
                continue
            grain = NOISE * (self.start + self.speed * max(-cell[0], cell[1]))
            noise = grain if self.residual else NOISE * float(abs(values).max())
            slack = SLACK * worst + noise
            event, pixels = self.event.deciding(values, slack)
            values, z = xp.take(values, pixels, axis=1), np.array(points)
            halves = z[:-1], z[1:], values[:-1], values[1:]
            if possible := event.holds(*halves, slack):
                final = worst <= noise or (cell[1] - cell[0]) * self.speed <= grain / 4
                yield Verdict(
                    cell,
                    _snapped(possible, cell, outward=1),
                    _snapped(event.holds(*halves, -slack), cell, outward=-1),
                    event.holds(*halves) if final else None,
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
