"""Find the truncation set: the z at which the line's image has the observed region."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from onnx_si.errors import LimitError
from onnx_si.graph.network import Network
from onnx_si.ops import Array, Pieces
from onnx_si.search.event import Event
from onnx_si.search.propagation import Propagator
from onnx_si.search.survey import Survey
from onnx_si.search.verification import verify
from onnx_si.stats.intervals import Interval, IntervalSet
from onnx_si.stats.line import Line

Progress = Callable[[float], None]

# Without rules, an exhaustive search starts from this many parts of each first cell.
DENSE = 256

# Two sampled searches place the same end up to this many standard errors apart.
SLIVER = 1e-5


@dataclass(frozen=True)
class Plan:
    """How to search. `model` is None for the sampled method."""

    network: Network
    model: Propagator | None
    score: Propagator
    guided: bool
    verify: bool
    budget: int
    max_pieces: int


class Search:
    """One search along one line, with the counts of what it did."""

    def __init__(
        self, plan: Plan, line: Line, event: Event, progress: Progress | None = None
    ) -> None:
        self.plan, self.line, self.event, self.progress = plan, line, event, progress
        self.device = plan.network.device
        self.pieces = self.survey_points = self.verified_points = 0
        self.max_error = 0.0
        self.fallback = False
        self.piece = -math.inf, math.inf  # Around the observed z, where nothing bends.

    def truncation(self, observed: float, span: Interval) -> IntervalSet:
        """The set within `span`. If a guided search drops `observed`, the part that it dropped."""
        if self.plan.model is None:
            return self._sampled(observed, span)
        whole = IntervalSet((span,))
        if not self.plan.guided:
            return self._propagate(whole, observed)
        kept = self.survey(span).keep(self.plan.model.program.units)
        found = self._propagate(kept & whole, observed)
        # Where the set runs up to the end of what was kept, the survey cut too close: go on.
        while more := (_beyond(kept, found) - kept) & whole:
            found |= self._propagate(more, observed)
            kept |= more
        if observed in kept:
            return found
        self.fallback = True
        return self._propagate(whole - kept, observed)

    def survey(self, span: Interval) -> Survey:
        return Survey(
            self.line, self.event, lambda z: self._scores(z, span), span, self.plan.budget
        )

    def _sampled(self, observed: float, span: Interval) -> IntervalSet:
        found = self.survey(span).resolve() if self.plan.guided else IntervalSet()
        if observed not in found:
            self.fallback = self.plan.guided
            rest = self.survey(span).resolve(DENSE, through=observed) - found
            found = IntervalSet.of(
                (low, high)
                for low, high in rest
                if high - low > SLIVER * self.line.sd or low <= observed <= high
            )
        return found.clipped(*span)

    def _scores(self, z: np.ndarray, span: Interval) -> Array:
        self.survey_points += len(z)
        self._check_count(self.survey_points)
        network, device = self.plan.network, self.device
        images = self.line.at(z)
        on_device = device.upload(images)
        if self.plan.model is not None and device.surveys:
            output = self.plan.model.forward(on_device)
        else:
            output = device.upload(network.reconstruct(images))
        finite = device.download(device.xp.isfinite(output).all(axis=1))
        if not finite.all() and (bad := ~finite & (z >= span[0]) & (z <= span[1])).any():
            raise network.not_finite(images[bad][0], "on the search line")
        return self.event.score.forward(image=on_device, reconstruction=output)

    def _propagate(self, stretches: IntervalSet, observed: float) -> IntervalSet:
        assert self.plan.model is not None
        found: list[Interval] = []
        done = 0.0
        for stretch in stretches:
            ends = np.array(stretch)
            image = Pieces(self.device.upload(ends), self.device.upload(self.line.at(ends)))
            for output in self.plan.model(image=image):
                self._account(output)
                images = Pieces(output.z, image.at(self.device, output.z))
                for score in self.plan.score(image=images, reconstruction=output):
                    z = self.device.download(score.z)
                    found += self.event.along(z, score.values)
                    self._narrow_piece(z, score.values, stretch, observed)
                if self.progress:
                    self.progress((done + z[-1] - stretch[0]) / stretches.length)
            done += stretch[1] - stretch[0]
        return IntervalSet.of(found)

    def _account(self, output: Pieces) -> None:
        self.pieces += len(output)
        self._check_count(self.pieces)
        if self.plan.verify:
            self.max_error = max(self.max_error, verify(self.plan.network, self.line, output))
            self.verified_points += len(output)
        finite = self.device.download(self.device.xp.isfinite(output.values).all(axis=1))
        if not finite.all():
            image = self.line.at(self.device.download(output.z)[~finite])[0]
            raise self.plan.network.not_finite(image, "on the search line")

    def _check_count(self, count: int) -> None:
        if count > self.plan.max_pieces:
            raise LimitError(
                f"the search is past the limit on pieces, {self.plan.max_pieces:,}; check the "
                "image's scale and the noise level, or raise --max-pieces"
            )

    def _narrow_piece(
        self, z: np.ndarray, scores: Array, stretch: Interval, observed: float
    ) -> None:
        """Close `piece` in on the observed z, by the bends among `z` and the scores' signs."""
        bends = z[(z > stretch[0]) & (z < stretch[1])]  # A stretch's own ends are no bends.
        if self.event.absolute and z[0] <= observed <= z[-1]:
            k = int(np.searchsorted(z[1:-1], observed))
            left, right = self.device.download(scores[k : k + 2])
            moves = np.abs(right - left) > float(self.device.rounding(scores[k : k + 2]))
            zeros = z[k] + (z[k + 1] - z[k]) * left[moves] / (left - right)[moves]
            bends = np.append(bends, zeros)
        self.piece = (
            float(bends.max(initial=self.piece[0], where=bends <= observed)),
            float(bends.min(initial=self.piece[1], where=bends > observed)),
        )


def _beyond(kept: IntervalSet, found: IntervalSet) -> IntervalSet:
    """Half a stretch more at each end of `kept` that `found` reaches."""
    more = []
    for low, high in kept:
        if low in found:
            more.append((low - (high - low) / 2, low))
        if high in found:
            more.append((high, high + (high - low) / 2))
    return IntervalSet.of(more)
