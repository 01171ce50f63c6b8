"""The survey: plain forward passes that tell most of the line to be outside the set, or inside.

Nothing here sees the observed statistic. The grid is anchored at the null value, and what
becomes of a cell depends only on the line and the event. A span says only how far to go.
Places are in standard errors from the null value.
"""

import itertools
import math
from collections.abc import Iterable, Iterator

import numpy as np

from onnx_si.search.cells import Cell, Judgement, Point, Shares, at_each_level, judge
from onnx_si.search.line import Density
from onnx_si.search.tracks import Track
from onnx_si.stats.intervals import Interval, IntervalSet

# The first cells are this wide, two on each side. Each further one ends GROWTH times as far out.
FIRST_WIDTH = 8.0
GROWTH = 3.0

# The sampled method has no rules to fall back on, so it trusts its chords less.
SHARES = Shares(out=0.5, sure=0.03)
SAMPLED_SHARES = Shares(out=1.0, sure=0.5)

# An undecided stretch of so many pieces costs less to propagate than to survey again.
FEW_PIECES = 0.5

# A chord error up to so many times float32's noise shows nothing but that noise.
NOISY = 8.0

# That noise is mostly far below its bound: chords place an end within this share of what it leaves.
AIM = 1 / 32

# Where that noise leaves more pieces than this undecided, the rules survey them in float64: three
# such points cost about as much. Their own noise is taken to be this share of float32's, which is
# far more than it is.
MANY_PIECES = 2.0
PRECISE_NOISE = 2.0**-12

# The sampled method believes a cell to be inside only if it is this narrow: a share of the
# standard error, or far out a share of the distance from the null value.
TRUSTED_NEAR = 1 / 8
TRUSTED_FAR = 1 / 128


class Survey:
    """Each first cell is split into `parts`, and at the z `through`. A wider span carries it on.

    A `precise` one runs the rules in float64.
    """

    def __init__(
        self, track: Track, parts: int = 1, through: Iterable[float] = (), precise: bool = False
    ) -> None:
        self.track = track
        self.line = track.line
        self.parts = parts
        self.through = [self._place(z) for z in through]
        self.precise = precise
        self.batch = max(track.plan.budget // (200 * len(track.event.conditions.sides)), 1)
        self.density = Density(track.plan.breakpoint_rate, track.line.origin, track.line.step)
        self.known: dict[float, Point] = {}
        self.span = 0.0, 0.0
        self.edge = 0.0
        self.cells: list[Cell] = []
        self.waiting: list[Cell] = []
        self.inside: list[Interval] = []
        self.undecided: list[Interval] = []

    def classify(self, track: Track) -> tuple[IntervalSet, IntervalSet]:
        """The z where the event may hold, and those where it seems certain to."""
        self._reach(track)
        self._classify()
        return self._in_z(self.inside + self.undecided), self._in_z(self.inside)

    def _classify(self) -> None:
        for cell, judgement, noise_reach in self._judged(SHARES):
            stretches = judgement.possible - judgement.certain
            if further := [s for s in stretches if self._needs_a_point(s, cell, noise_reach)]:
                self.cells += cell.split([_cut(s, cell, judgement.likely) for s in further])
                continue
            aimed = (
                self._aimed(s, cell, judgement.likely) if _is_settled(s, cell, noise_reach) else s
                for s in stretches
            )
            stretches = IntervalSet.of(map(_snapped, aimed)).clipped(cell.low, cell.high)
            self.inside += judgement.likely - stretches
            for stretch in stretches:
                noisy = self.density.pieces(stretch) > MANY_PIECES
                if noisy and self.track.plan.exact and not self.precise:
                    self._classify_precisely(stretch)
                else:
                    self.undecided.append(stretch)

    def _needs_a_point(self, stretch: Interval, cell: Cell, noise_reach: float) -> bool:
        """Whether an undecided `stretch` is wide, or lies far from any known point."""
        low, high = stretch
        wide = self.density.pieces(stretch) > FEW_PIECES or high - low > FIRST_WIDTH
        if wide and not _is_settled(stretch, cell, noise_reach):
            return True
        gaps = (cell.low, low), (high, cell.high)
        return all(
            b - a > high - low and self.density.pieces((a, b)) > MANY_PIECES for a, b in gaps
        )

    def _aimed(self, stretch: Interval, cell: Cell, likely: IntervalSet) -> Interval:
        """The part of a noisy `stretch` around its one end. If it misses, the search goes on.

        If the chords show no end, and it lies at one edge of the cell, the end is just beyond that.
        """
        low, high = stretch
        ends = [end for end in likely.ends if low < end < high]
        ends = ends or [edge for edge in (cell.low, cell.high) if edge in stretch]
        pieces = self.density.pieces(stretch)
        if len(ends) != 1 or pieces <= FEW_PIECES:
            return stretch
        reach = max(AIM, FEW_PIECES / 2 / pieces) * (high - low)
        return max(ends[0] - reach, low), min(ends[0] + reach, high)

    def _classify_precisely(self, stretch: Interval) -> None:
        """Where float32's noise leaves many pieces undecided."""
        finer = Survey(self.track, precise=True)
        finer.span = -math.inf, math.inf
        finer.cells = Cell(*stretch, (), ()).split([sum(stretch) / 2])
        finer._classify()
        self.inside += finer.inside
        self.undecided += finer.undecided

    def resolve(self, track: Track) -> IntervalSet:
        """The z where the event holds, to float32 precision, by forward passes alone."""
        self._reach(track)
        for cell, judgement, noise_reach in self._judged(SAMPLED_SHARES):
            stretches = judgement.possible - judgement.certain
            trusted_width = max(TRUSTED_NEAR, TRUSTED_FAR * min(abs(cell.low), abs(cell.high)))
            if cell.width > trusted_width and judgement.certain:
                self.cells += cell.split(
                    [_cut(s, cell, judgement.likely) for s in judgement.possible]
                )
            elif stretches and noise_reach < cell.width:
                self.cells += cell.split([_cut(s, cell, judgement.likely) for s in stretches])
            else:
                self.inside += judgement.likely
        return self._in_z(self.inside)

    def stride(self, z: float) -> float:
        """The width of a piece near `z`, or at most a standard error."""
        at = self._place(z)
        return self.line.sd / max(self.density.pieces((at - 0.5, at + 0.5)), 1.0)

    def pieces(self, stretches: IntervalSet) -> float:
        """About how many pieces these stretches of z hold."""
        return sum(self.density.pieces((self._place(a), self._place(b))) for a, b in stretches)

    def _place(self, z: float) -> float:
        return (z - self.line.null) / self.line.sd

    def _in_z(self, stretches: list[Interval]) -> IntervalSet:
        null = self.line.null
        sd = self.line.sd
        return IntervalSet.of((null + low * sd, null + high * sd) for low, high in stretches)

    def _reach(self, track: Track) -> None:
        """Take up the cells that the span of `track` needs."""
        self.track = track
        self.span = self._place(track.span[0]), self._place(track.span[1])
        self.cells += self.waiting
        self.waiting = []
        if not self.edge:
            self.edge = 2 * FIRST_WIDTH
            self._add_cells(-self.edge, self.edge, 4 * self.parts, (), ())
        while (near := self.edge) < max(-self.span[0], self.span[1]):
            self.edge *= GROWTH
            inner = FIRST_WIDTH if near == 2 * FIRST_WIDTH else near / GROWTH
            self._add_cells(near, self.edge, self.parts, (inner,), ())
            self._add_cells(-self.edge, -near, self.parts, (), (-inner,))

    def _add_cells(
        self,
        low: float,
        high: float,
        parts: int,
        before: tuple[float, ...],
        after: tuple[float, ...],
    ) -> None:
        grid = {low + (high - low) * part / parts for part in range(parts + 1)}
        grid.update(at for at in self.through if low < at < high)
        ends = sorted(grid)
        for i in range(len(ends) - 1):
            nearest_before = tuple(ends[max(i - 2, 0) : i][::-1]) or before
            nearest_after = tuple(ends[i + 2 : i + 4]) or after
            self.cells.append(Cell(ends[i], ends[i + 1], nearest_before, nearest_after))

    def _judged(self, shares: Shares) -> Iterator[tuple[Cell, Judgement, float]]:
        """Each cell within the span where the event is possible, until the caller adds no more.

        The last value says how far from the cell's ends float32's noise outweighs the chord error.
        """
        while self.cells:
            taken: list[Cell] = []
            for cell in self.cells[-self.batch :]:
                within = cell.low < self.span[1] and cell.high > self.span[0]
                (taken if within else self.waiting).append(cell)
            del self.cells[-self.batch :]
            places = [cell.points for cell in taken]
            self._evaluate({at for four in places for at in four})
            event = self.track.event
            scores = [
                at_each_level(event, four, [self.known[at] for at in four], self._noise(cell))
                for cell, four in zip(taken, places)
            ]
            chords = self.track.device.chords([*itertools.chain(*scores)], event.conditions)
            for cell, own in zip(taken, scores):
                judgement = judge(event, cell, [(each, next(chords)) for each in own], shares)
                if judgement.possible:
                    yield cell, *self._with_noise_reach(cell, judgement, own[0].noise)
            if len(self.known) > 4 * self.batch:
                needed = {at for cell in self.cells[-2 * self.batch :] for at in cell.points}
                self.known = {at: point for at, point in self.known.items() if at in needed}

    def _evaluate(self, places: set[float]) -> None:
        """In one batch."""
        if fresh := sorted(places - self.known.keys()):
            rows = self.track.surveyed(
                self.line.null + np.array(fresh) * self.line.sd, self.precise
            )
            levels = np.transpose(self.track.event.levels(rows)).tolist()
            sizes = self.track.sizes(rows)
            self.known.update(
                (at, Point(rows[i], levels[i], sizes[i])) for i, at in enumerate(fresh)
            )

    def _noise(self, cell: Cell) -> float:
        """How far rounding may move a condition at the cell's ends."""
        size = max(self.known[cell.low].size, self.known[cell.high].size)
        noise = self.track.event.spread * self.track.noise(max(-cell.low, cell.high), size)
        return noise * PRECISE_NOISE if self.precise else noise

    def _with_noise_reach(
        self, cell: Cell, judgement: Judgement, noise: float
    ) -> tuple[Judgement, float]:
        track = self.track
        distance = max(-cell.low, cell.high)
        if judgement.largest_error <= NOISY * noise:
            return judgement, math.inf
        image_rounding = track.image_rounding(distance) * (PRECISE_NOISE if self.precise else 1.0)
        if cell.width * self.line.speed > image_rounding / 8:
            return judgement, cell.width / 2 * NOISY * noise / judgement.largest_error
        # The scores jump here, and a chord would invent values.
        ends = [self.known[at].scores for at in (cell.low, cell.high)]
        held = track.event.at(track.device.xp.stack(ends)).any()
        whole = IntervalSet(((cell.low, cell.high),))
        return judgement._replace(likely=whole if held else IntervalSet()), math.inf


def _is_settled(stretch: Interval, cell: Cell, noise_reach: float) -> bool:
    """Whether it is float32's noise that leaves `stretch` undecided."""
    return min(stretch[1] - cell.low, cell.high - stretch[0]) <= noise_reach


def _snapped(stretch: Interval) -> Interval:
    """Widened to a binary grid, so that the rounding in a line's `a` cannot move its ends."""
    step = _step(stretch)
    return math.floor(stretch[0] / step) * step, math.ceil(stretch[1] / step) * step


def _step(stretch: Interval) -> float:
    return 2.0 ** (math.frexp(stretch[1] - stretch[0])[1] - 8)


def _cut(stretch: Interval, cell: Cell, likely: IntervalSet) -> float:
    """Where to evaluate next, to decide `stretch`. The chords predict the ends of `likely`."""
    low, high = stretch
    width = high - low
    step = _step(stretch)
    inner = max(low, cell.low + step), min(high, cell.high - step)
    predicted = next((end for end in likely.ends if inner[0] < end < inner[1]), None)
    if width > cell.width / 2:
        # The chords are poor here, as beside a jump. A cut well inside makes sure of progress.
        place = (low + high) / 2 if predicted is None else predicted
        place = min(max(place, low + width / 4), high - width / 4)
    elif predicted is not None:
        place = predicted
    elif low == cell.low:
        place = high + width / 2
    elif high == cell.high:
        place = low - width / 2
    else:
        place = (low + high) / 2
    place = round(place / step) * step
    return place if cell.low < place < cell.high else (cell.low + cell.high) / 2
