"""The model along one line: its scores at points, and its pieces on stretches."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from onnx_si.base.errors import LimitError
from onnx_si.graph.network import Network, Reconstruct
from onnx_si.graph.program import Program
from onnx_si.ops import Array, Pieces
from onnx_si.search.density import Bending
from onnx_si.search.event import Event
from onnx_si.search.propagation import Propagator
from onnx_si.search.verification import verify
from onnx_si.stats.intervals import Interval, IntervalSet
from onnx_si.stats.line import Line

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
    bending: Bending


@dataclass
class Work:
    """What a search has done."""

    pieces: int = 0
    survey_points: int = 0
    probes: int = 0
    verified_points: int = 0
    max_error: float = 0.0


class Track:
    """The model must be finite within `span`. `piece` closes in on the bends around a point.

    `at_ends` holds the pieces' reconstruction at the first few ends of the set.
    """

    def __init__(self, plan: Plan, line: Line, event: Event, progress: Progress | None) -> None:
        self.plan, self.line, self.event, self.progress = plan, line, event, progress
        self.device, self.work, self.most = plan.network.device, Work(), plan.max_pieces
        self.at_ends: dict[float, np.ndarray] = {}
        self.span = self.piece = -math.inf, math.inf
        self.residual = any("image" in step.inputs for step in event.score.steps)
        self.origin, self.step = line.a + line.b * line.null, line.b * line.sd
        self.start, self.speed = (float(np.abs(v).max()) for v in (self.origin, self.step))

    def grain(self, distance: float) -> float:
        """float32's noise in an image that lies `distance` standard errors from the null value."""
        return NOISE * (self.start + self.speed * distance)

    def noise(self, distance: float, scores: Array) -> float:
        return self.grain(distance) if self.residual else NOISE * float(abs(scores).max())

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
        network, device = self.plan.network, self.device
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
        return self.event.score.forward(image=images, reconstruction=outputs)

    def propagate(self, stretches: IntervalSet, point: float) -> IntervalSet:
        """Where in `stretches` the event holds, from verified pieces."""
        assert self.plan.model is not None
        found: list[Interval] = []
        done = 0.0
        for stretch in stretches:
            image = self._image(stretch)
            for output in self.plan.model(image=image):
                for z, scores in self._follow(image, output, stretch, point):
                    found += (own := self.event.along(z, scores))
                    self._keep_ends(output, [end for end in own.ends if z[0] < end < z[-1]])
                if self.progress:
                    self.progress((done + float(output.z[-1]) - stretch[0]) / stretches.length)
            done += stretch[1] - stretch[0]
        return IntervalSet.of(found)

    def propagate_piece(self, stretch: Interval, point: float) -> None:
        """Find and verify the one piece of `stretch` that holds `point`."""
        assert self.plan.model is not None
        image = self._image(stretch)
        list(self._follow(image, self.plan.model.around(point, image=image), stretch, point))

    def _image(self, stretch: Interval) -> Pieces:
        ends = np.array(stretch)
        return Pieces(self.device.upload(ends), self.device.upload(self.line.at(ends)))

    def _follow(
        self, image: Pieces, output: Pieces, stretch: Interval, point: float
    ) -> Iterator[tuple[np.ndarray, Array]]:
        """Verify the model's `output`, and give the cuts and the values of its scores."""
        self._account(output)
        images = Pieces(output.z, image.at(self.device, output.z))
        for score in self.plan.score(image=images, reconstruction=output):
            z = self.device.download(score.z)
            self._narrow_piece(z, score.values, stretch, point)
            yield z, score.values

    def _keep_ends(self, output: Pieces, ends: list[float]) -> None:
        if ends and len(self.at_ends) + len(ends) <= FEW_ENDS:
            rows = output.at(self.device, self.device.upload(ends))
            self.at_ends.update(zip(ends, self.device.download(rows)))

    def _account(self, output: Pieces) -> None:
        work = self.work
        work.pieces += len(output)
        self._check_count(work.pieces)
        if self.plan.verify:
            work.max_error = max(work.max_error, verify(self.plan.network, self.line, output))
            work.verified_points += len(output)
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

    def _narrow_piece(self, z: np.ndarray, scores: Array, stretch: Interval, point: float) -> None:
        """Close `piece` in on `point`, by the bends among `z` and the scores' signs."""
        bends = z[(z > stretch[0]) & (z < stretch[1])]  # A stretch's own ends are no bends.
        if self.event.conditions.absolute and z[0] <= point <= z[-1]:
            k = int(np.searchsorted(z[1:-1], point))
            left, right = self.device.download(scores[k : k + 2])
            moves = np.abs(right - left) > float(self.device.rounding(scores[k : k + 2]))
            zeros = z[k] + (z[k + 1] - z[k]) * left[moves] / (left - right)[moves]
            bends = np.append(bends, zeros)
        self.piece = (
            float(bends.max(initial=self.piece[0], where=bends <= point)),
            float(bends.min(initial=self.piece[1], where=bends > point)),
        )
