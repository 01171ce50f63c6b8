"""The model along one line: its scores at points, its pieces on stretches, and the probes."""

import math
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from onnx_si.base.messages import LimitError
from onnx_si.graph.network import Network, Reconstruct
from onnx_si.graph.program import Program
from onnx_si.ops.device import Array, Device
from onnx_si.ops.pieces import Pieces
from onnx_si.search.event import Event
from onnx_si.search.line import BreakpointRate, Line
from onnx_si.search.propagation import Propagator, verify
from onnx_si.stats.intervals import Interval, IntervalSet
from onnx_si.stats.truncated import TruncatedNormal

Progress = Callable[[float], None]

# The scores' float32 noise, which no refinement can get below. It is relative to the size of the
# image for a residual, and to their own for the model's output.
NOISE = 4 * float(np.finfo(np.float32).eps)

# The reconstruction is kept at up to this many ends, for the check against the user's own files.
FEW_ENDS = 4


@dataclass(frozen=True)
class Plan:
    """How to search. `model` is None for the sampled method."""

    network: Network
    model: Propagator | None
    score: Propagator
    guided: bool
    exact: bool
    probes: int
    seed: int
    verify: bool
    budget: int
    max_pieces: int
    breakpoint_rate: BreakpointRate


@dataclass
class Work:
    """What a search has done."""

    pieces: int = 0
    survey_points: int = 0
    probes: int = 0
    verified_points: int = 0
    max_error: float = 0.0


@dataclass(frozen=True)
class Propagated:
    """What pieces have shown: where the event is `held`, and the `piece` around one point.

    `at_ends` has the reconstruction at the first few ends of `held`.
    """

    held: IntervalSet = field(default_factory=IntervalSet)
    piece: Interval = -math.inf, math.inf
    at_ends: dict[float, np.ndarray] = field(default_factory=dict)

    def __or__(self, other: "Propagated") -> "Propagated":
        ends = self.at_ends | other.at_ends
        few = ends if len(ends) <= FEW_ENDS else self.at_ends
        return Propagated(self.held | other.held, _common(self.piece, other.piece), few)


def _common(first: Interval, second: Interval) -> Interval:
    return max(first[0], second[0]), min(first[1], second[1])


@dataclass(frozen=True)
class Track:
    """The model must be finite within `span`. It counts its `work`, which may reach `most`."""

    plan: Plan
    line: Line
    event: Event
    span: Interval
    most: int
    work: Work
    progress: Progress | None = None

    @property
    def device(self) -> Device:
        return self.plan.network.device

    @cached_property
    def residual(self) -> bool:
        return any("image" in step.inputs for step in self.event.score.steps)

    def image_rounding(self, distance: float) -> float:
        """float32's noise in an image that lies `distance` standard errors from the null value."""
        return NOISE * (self.line.start + self.line.speed * distance)

    def sizes(self, scores: Array) -> list[float]:
        """The largest of each row, where `noise` depends on that."""
        if self.residual:
            return [0.0] * len(scores)
        return self.device.download(abs(scores).max(axis=1)).tolist()

    def noise(self, distance: float, size: float) -> float:
        return self.image_rounding(distance) if self.residual else NOISE * size

    def surveyed(self, z: np.ndarray, precise: bool) -> Array:
        """The scores by the fastest means, or else in float64, counted as the survey's."""
        self.work.survey_points += len(z)
        self._check_count(self.work.survey_points)
        network = self.plan.network
        rules = self.plan.model and (network.rules.program if precise else network.surveyor)
        # The rules share the rows among threads themselves, within the budget.
        return self._scores(z, rules) if rules else network.by_rows(self._scores, z)

    def _scores(self, z: np.ndarray, by: Program | Reconstruct) -> Array:
        return self.scored(*self.passes(z, by))

    def passes(self, z: np.ndarray, by: Program | Reconstruct) -> tuple[Array, Array]:
        """The images at `z` and their outputs, `by` rules or by onnxruntime.

        Beyond the span the outputs may be infinite or NaN.
        """
        network = self.plan.network
        device = self.device
        images = self.line.at(z)
        on_device = device.upload(images)
        if isinstance(by, Program):
            assert self.plan.model is not None
            output = self.plan.model.forward(on_device, by)
        else:
            output = device.upload(by(images), np.float32)
        finite = device.download(device.xp.isfinite(output).all(axis=1))
        if not finite.all() and (bad := ~finite & (z >= self.span[0]) & (z <= self.span[1])).any():
            raise network.not_finite(images[bad][0], "on the search line")
        return on_device, output

    def scored(self, images: Array, outputs: Array) -> Array:
        outputs = outputs.astype(np.float64, copy=False)
        return self.event.score.forward(image=images, output=outputs)

    def propagate(self, stretches: IntervalSet, point: float) -> Propagated:
        """Where in `stretches` the event holds, from verified pieces."""
        assert self.plan.model is not None
        found: list[Interval] = []
        at_ends: dict[float, np.ndarray] = {}
        piece = (-math.inf, math.inf)
        done = 0.0
        device = self.device
        for stretch in stretches:
            image = self._image(stretch)
            for output in self.plan.model(image=image):
                for z, scores in self._follow(image, output):
                    found += (own := self.event.along(z, scores))
                    piece = _common(piece, self._piece_around(point, z, scores, stretch))
                    ends = [end for end in own.ends if z[0] < end < z[-1]]
                    if ends and len(at_ends) + len(ends) <= FEW_ENDS:
                        rows = device.download(output.at(device, device.upload(ends)))
                        at_ends.update(zip(ends, rows))
                if self.progress:
                    self.progress((done + float(output.z[-1]) - stretch[0]) / stretches.length)
            done += stretch[1] - stretch[0]
        return Propagated(IntervalSet.of(found), piece, at_ends)

    def propagate_piece(self, stretch: Interval, point: float) -> Propagated:
        """Find and verify the one piece of `stretch` that holds `point`."""
        assert self.plan.model is not None
        image = self._image(stretch)
        piece = (-math.inf, math.inf)
        for z, scores in self._follow(image, self.plan.model.around(point, image=image)):
            piece = _common(piece, self._piece_around(point, z, scores, stretch))
        return Propagated(piece=piece)

    def _image(self, stretch: Interval) -> Pieces:
        ends = np.array(stretch)
        return Pieces(self.device.upload(ends), self.device.upload(self.line.at(ends)))

    def _follow(self, image: Pieces, output: Pieces) -> Iterator[tuple[np.ndarray, Array]]:
        """Verify the model's `output`, and give the knots and the values of its scores."""
        self._account(output)
        images = Pieces(output.z, image.at(self.device, output.z))
        for score in self.plan.score(image=images, output=output):
            yield self.device.download(score.z), score.values

    def _account(self, output: Pieces) -> None:
        work = self.work
        work.pieces += len(output)
        self._check_count(work.pieces)
        if self.plan.verify:
            work.max_error = max(work.max_error, verify(self.plan.network, self.line, output))
            work.verified_points += len(output)
            return  # What is not finite fails to verify.
        finite = self.device.download(self.device.xp.isfinite(output.values).all(axis=1))
        if not finite.all():
            image = self.line.at(self.device.download(output.z)[~finite])[0]
            raise self.plan.network.not_finite(image, "on the search line")

    def _check_count(self, count: int) -> None:
        if count > self.most:
            raise LimitError(
                f"the search is past the limit on pieces, {self.most:,}; check the image's scale "
                "and the noise level, or raise --max-pieces"
            )

    def _piece_around(
        self, point: float, z: np.ndarray, scores: Array, stretch: Interval
    ) -> Interval:
        """The nearest knots or zeros of a score on each side of `point`, but for the stretch's
        ends."""
        breakpoints = z[(z > stretch[0]) & (z < stretch[1])]
        if self.event.conditions.absolute and z[0] <= point <= z[-1]:
            k = int(np.searchsorted(z[1:-1], point))
            ends = scores[k : k + 2]
            (left, right), rounding = self.device.download_all(ends, self.device.rounding(ends))
            moves = np.abs(right - left) > rounding
            zeros = z[k] + (z[k + 1] - z[k]) * left[moves] / (left - right)[moves]
            breakpoints = np.append(breakpoints, zeros)
        below = float(breakpoints.max(initial=-math.inf, where=breakpoints <= point))
        return below, float(breakpoints.min(initial=math.inf, where=breakpoints > point))


# So many probes are always run, spread over the mass.
FIRST_PROBES = 4

# A probe fails if the event is missed by this many times float32's noise.
TOLERATED = 8.0

# About so many pixels go to onnxruntime in one call, which costs a pass of its own, and so many are
# scored at a time, which keeps their scores in the cache.
AT_ONCE = 2**17
SCORED_AT_ONCE = 2**15


class Prober:
    """Its draws follow from the line alone: they repeat, and know nothing of the statistic."""

    def __init__(self, track: Track) -> None:
        self.track = track
        # The line's last bits do depend on the statistic, so it is rounded far above them.
        some = slice(None, None, len(track.line.origin) // 256 + 1)
        coarse = np.round(
            np.array([track.line.origin[some], track.line.step[some]]) * (37 / track.line.speed)
        )
        self.rng = np.random.default_rng([track.plan.seed, zlib.crc32((coarse + 0.0).tobytes())])

    def failures(self, trusted: IntervalSet, count: int, all_needed: bool) -> np.ndarray:
        """Those of `count` draws from the null distribution on `trusted` at which the event fails.

        There is one draw in each equal part of the mass, which misses a hole less often than
        independent draws do. Unless `all_needed`, a few that hold stand for them all.
        """
        line = self.track.line
        shares = (np.arange(count) + self.rng.random(count)) / count
        z = TruncatedNormal(trusted.parts[0][0], line.sd, trusted).quantiles(shares, line.null)
        first = (np.arange(FIRST_PROBES) + self.rng.random(FIRST_PROBES)) * count // FIRST_PROBES
        few = z[np.unique(first).astype(int)]
        if not all_needed:
            self.track.work.probes += len(few)
            if self.holds(few)[:, 1].all():
                return few[:0]
        self.track.work.probes += count
        return z[~self.holds(z)[:, 1]]

    def holds(self, z: np.ndarray) -> np.ndarray:
        """Two columns: whether the event holds at each of `z`, and whether it nearly does."""
        return self.track.plan.network.by_rows(self._holds, z)

    def _holds(self, z: np.ndarray, reconstruct: Reconstruct) -> np.ndarray:
        track = self.track
        found = np.empty((len(z), 2), bool)
        for batch in self._slices(len(z), AT_ONCE):
            images, outputs = track.passes(z[batch], reconstruct)
            for part in self._slices(len(images), SCORED_AT_ONCE):
                scores = track.scored(images[part], outputs[part])
                held = loosely = track.event.at(scores)
                if not held.all():
                    far = float(np.abs(z[batch][part] - track.line.null).max()) / track.line.sd
                    noise = track.noise(far, max(track.sizes(scores)))
                    loosely = track.event.at(scores, TOLERATED * noise)
                found[batch][part] = np.transpose([held, loosely])
        return found

    def _slices(self, count: int, pixels: int) -> list[slice]:
        step = max(pixels // len(self.track.line.origin), 1)
        return [slice(start, start + step) for start in range(0, count, step)]
