"""The survey: plain forward passes that tell most of the line to be outside the set, or inside.

Nothing here sees the observed statistic. The grid is anchored at the null value, and what
becomes of a cell depends only on the line and the event. A span says only how far to go.
"""

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from onnx_si.ops import Array
from onnx_si.ops.conditions import Slack
from onnx_si.search.density import Density
from onnx_si.search.tracks import Track
from onnx_si.stats.intervals import Interval, IntervalSet

# The first cells end at these many standard errors, and then each at GROWTH times as many.
FIRST_EDGES, GROWTH = (0.0, 16.0, 128.0), 16.0

# A condition may stray from a half cell's chord by this many times its bow at the cell's middle.
# One kink can take it that far; on a parabola it would stray by a quarter of the bow.
SLACK = 2.0

# A bow can be small by chance, so each counts as at least a share of the largest in the cell: to
# rule a stretch out, and to take it as inside. A cell of over NARROW standard errors can hold an
# S-shaped curve, and the sampled method has no rules to fall back on, so their shares are larger.
NARROW, NARROW_SHARES, WIDE_SHARES, SAMPLED_SHARES = 2.0, (0.25, 0.05), (1.0, 0.15), (1.0, 1.0)

# An undecided stretch of about this many pieces costs less to propagate than to survey again.
FEW_PIECES = 3.0

# Chords place an end far better than the slack allows for: mostly within this share of the
# undecided stretch.
# Up to so many pieces, it pays to propagate only that share, and to go on if the end is not there.
AIM, AIMED_PIECES = 0.05, 24.0

# Where float32's noise leaves more pieces than this undecided, the rules survey them in float64.
# Their own noise is then taken to be this share of float32's, which is far more than it is.
MANY_PIECES, PRECISE_NOISE = 6.0, 2.0**-12

# The sampled method believes a cell to be inside only if it is this narrow: a share of the
# standard error, or far out a share of the distance from the null value.
TRUSTED_NEAR, TRUSTED_FAR = 1 / 4, 1 / 64


@dataclass(frozen=True)
class Judgement:
    """What three points tell of a cell. All its sets are in standard errors from the null."""

    cell: Interval
    possible: IntervalSet
    certain: IntervalSet
    likely: IntervalSet  # By the chords alone. It is left empty where nothing would read it.
    settled: bool  # Whether refining can tell no more.


class Survey:
    """Each first cell is split into `parts`, and at the z `through`. A wider span carries it on."""

    def __init__(self, track: Track, parts: int = 1, through: Iterable[float] = ()) -> None:
        self.track, self.line, self.event, self.parts = track, track.line, track.event, parts
        self.through = [(z - self.line.null) / self.line.sd for z in through]
        self.batch = max(track.plan.budget // (200 * len(self.event.conditions.sides)), 1)
        self.known: dict[float, Array] = {}
        self.precise = False
        self.edges, self.span = [0.0], (0.0, 0.0)
        self.cells: list[Interval] = []
        self.waiting: list[Interval] = []
        self.inside: list[Interval] = []
        self.undecided: list[Interval] = []
        self.reopened: set[float] = set()
        self.density = Density(track.plan.bending, track.line.origin, track.line.step)

    def chart(self, track: Track) -> tuple[IntervalSet, IntervalSet]:
        """The z where the event may hold, and those where it seems certain to."""
        self._reach(track)
        while self.cells:
            if noisy := self._chart():
                rough, self.known, self.cells, self.precise = self.known, {}, noisy, True
                self._chart()
                self.known, self.precise = rough, False
            self._reopen()
        return self._in_z(self.inside + self.undecided), self._in_z(self.inside)

    def _reopen(self) -> None:
        """Where inside meets outside with nothing undecided between, one is wrong: survey around
        there."""
        inside, undecided = IntervalSet.of(self.inside), IntervalSet.of(self.undecided)
        for low, high in inside:
            reach = min(high - low, NARROW / 2)
            for end in {low, high} - self.reopened:
                if self.span[0] < end < self.span[1] and end not in undecided:
                    self.reopened.add(end)
                    self.cells.append((end - reach, end + reach))
        if self.cells:
            self.cells = list(cells := IntervalSet.of(self.cells))
            self.inside = list(inside - cells)

    def _chart(self) -> list[Interval]:
        """Judge all cells, and return the stretches that only float64 can narrow."""
        noisy = []
        for judgement in self._judgements():
            self.inside += judgement.certain
            wide = judgement.cell[1] - judgement.cell[0] >= FIRST_EDGES[1]
            for stretch in judgement.possible - judgement.certain:
                pieces, settled = self.density.pieces(stretch), judgement.settled
                if not (wide or settled or pieces > AIMED_PIECES) and self._aimed(
                    stretch, judgement
                ):
                    continue
                if not settled and (wide or pieces > FEW_PIECES):
                    self.cells += _smaller(stretch, judgement.cell)
                elif pieces > MANY_PIECES and self.track.plan.exact and not self.precise:
                    noisy.append(stretch)
                else:
                    self.undecided.append(stretch)
        return noisy

    def _aimed(self, stretch: Interval, judgement: Judgement) -> bool:
        """If the chords put just one end in `stretch`, keep only a piece or two around that."""
        inner = judgement.likely.clipped(*stretch)
        ends = [end for end in inner.ends if end not in stretch]
        if len(ends) != 1 or not any(end in judgement.certain for end in inner.ends):
            return False
        reach = (stretch[1] - stretch[0]) * max(AIM, 0.5 / max(self.density.pieces(stretch), 1.0))
        near = _snapped(IntervalSet(((ends[0] - reach, ends[0] + reach),)), stretch, 1)
        self.undecided += near
        self.inside += inner - near
        return True

    def stride(self, z: float) -> float:
        """The width of a few pieces near `z`, or at most a standard error."""
        at = (z - self.line.null) / self.line.sd
        return self.line.sd / max(self.density.pieces((at - 0.5, at + 0.5)) / FEW_PIECES, 1.0)

    def pieces(self, stretches: IntervalSet) -> float:
        """About how many pieces these stretches of z hold."""
        null, sd = self.line.null, self.line.sd
        return sum(self.density.pieces(((a - null) / sd, (b - null) / sd)) for a, b in stretches)

    def resolve(self, track: Track) -> IntervalSet:
        """The z where the event holds, to float32 precision, by forward passes alone.

        Cells close in on a jump as on any other end, by halving.
        """
        self._reach(track)
        tried, step = set[float](), min(TRUSTED_NEAR, FIRST_EDGES[1] / self.parts)
        while self.cells:
            inside = self._resolve() - tried
            tried |= inside
            # A set cannot end at a point that is well inside it: a wider cell cut too close there.
            for low, high in IntervalSet.of(self.inside):
                self.cells += [(low - step, low)] if low in inside else []
                self.cells += [(high, high + step)] if high in inside else []
        return self._in_z(self.inside)

    def _resolve(self) -> set[float]:
        """Judge all cells, and return the grid points that proved well inside."""
        inside: set[float] = set()
        for judgement in self._judgements():
            low, high = judgement.cell
            inside.update(end for end in judgement.cell if end in judgement.certain)
            if high - low > max(TRUSTED_NEAR, TRUSTED_FAR * min(abs(low), abs(high))):
                stretches = judgement.possible
            elif judgement.settled:
                self.inside += judgement.likely
                continue
            else:
                self.inside += judgement.certain
                stretches = judgement.possible - judgement.certain
            for stretch in stretches:
                self.cells += _smaller(stretch, judgement.cell)
        return inside

    def _reach(self, track: Track) -> None:
        """Take up the cells that the span of `track` needs."""
        low, high = ((end - self.line.null) / self.line.sd for end in track.span)
        self.track, self.span = track, (low, high)
        self.cells, self.waiting = self.cells + self.waiting, []
        while (near := self.edges[-1]) < max(-low, high):
            count = len(self.edges)
            self.edges.append(FIRST_EDGES[count] if count < len(FIRST_EDGES) else near * GROWTH)
            step = (self.edges[-1] - near) / self.parts
            for side in -1, 1:
                grid = {side * (near + step * part) for part in range(self.parts + 1)}
                grid.update(z for z in self.through if near < side * z < self.edges[-1])
                self.cells += itertools.pairwise(sorted(grid))

    def _in_z(self, cells: list[Interval]) -> IntervalSet:
        null, sd = self.line.null, self.line.sd
        return IntervalSet.of((null + low * sd, null + high * sd) for low, high in cells)

    def _judgements(self) -> Iterator[Judgement]:
        """Judge the cells within the span until none is left. The caller adds to them."""
        while self.cells:
            taken: list[Interval] = []
            for cell in self.cells[-self.batch :]:
                within = cell[0] < self.span[1] and cell[1] > self.span[0]
                (taken if within else self.waiting).append(cell)
            del self.cells[-self.batch :]
            grid = [(low, (low + high) / 2, high) for low, high in taken]
            if fresh := sorted({point for points in grid for point in points} - self.known.keys()):
                z = self.line.null + np.array(fresh) * self.line.sd
                rows = self.track.surveyed(z, self.precise)
                self.known.update((point, rows[i : i + 1]) for i, point in enumerate(fresh))
            for points in grid:
                if judgement := self._judge(points):
                    yield judgement
            if len(self.known) > 4 * self.batch:
                ends = {end for cell in self.cells[-2 * self.batch :] for end in cell}
                self.known = {point: row for point, row in self.known.items() if point in ends}

    def _judge(self, points: tuple[float, float, float]) -> Judgement | None:
        """The judgement on the cell of these ends and middle, unless the event fails throughout."""
        track, cell, z = self.track, (points[0], points[2]), np.array(points)
        values = track.device.xp.concatenate([self.known[point] for point in points])
        worst = track.device.bow(values)
        if not math.isfinite(worst):  # Only beyond the span: within it, `passes` raises.
            return Judgement(cell, IntervalSet((cell,)), IntervalSet(), IntervalSet(), False)
        distance = max(-cell[0], cell[1])
        noise = track.noise(distance, values) * (PRECISE_NOISE if self.precise else 1.0)
        shares = NARROW_SHARES if cell[1] - cell[0] <= NARROW else WIDE_SHARES
        shares = shares if track.plan.model else SAMPLED_SHARES
        out, sure = (self.event.spread * noise + SLACK * share * worst for share in shares)
        if not (possible := self.event.along(z, values, Slack(out, SLACK))):
            return None
        certain, likely = self.event.along(z, values, Slack(-sure, SLACK)), IntervalSet()
        jump = worst > noise and (cell[1] - cell[0]) * track.line.speed <= track.grain(distance) / 4
        if jump:
            likely = _beside_a_jump(self.event.at(values), points)
        elif worst <= noise or (
            certain and any(self.density.pieces(d) <= AIMED_PIECES for d in possible - certain)
        ):
            likely = self.event.along(z, values)
        sets = _snapped(possible, cell, 1), _snapped(certain, cell, -1), likely
        return Judgement(cell, *sets, jump or worst <= noise)


def _beside_a_jump(held: np.ndarray, points: tuple[float, ...]) -> IntervalSet:
    """The halves of a cell with an end where the event is `held`. A chord would invent values."""
    return IntervalSet.of((points[i], points[i + 1]) for i in np.flatnonzero(held[:-1] | held[1:]))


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


def _smaller(stretch: Interval, cell: Interval) -> list[Interval]:
    """The cells that take over `stretch`. It is split at the old middle if it is most of `cell`."""
    middle = (cell[0] + cell[1]) / 2
    if stretch[1] - stretch[0] <= 0.6 * (cell[1] - cell[0]):
        return [stretch]
    return [(stretch[0], middle), (middle, stretch[1])]
