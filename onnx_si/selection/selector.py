"""From an image to its scores, and the region that a selection rule picks from them."""

import math
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, Protocol

import numpy as np

from onnx_si.base.arrays import AnyArray, namespace
from onnx_si.base.layout import Shape, any_channel
from onnx_si.base.messages import OptionError
from onnx_si.graph.network import Network
from onnx_si.graph.program import Builder, Program
from onnx_si.graph.runtime import TOLERANCE, largest
from onnx_si.ops.conditions import ABOVE, BELOW, Conditions
from onnx_si.ops.device import Array
from onnx_si.records.options import Options, refuse
from onnx_si.search.event import Event
from onnx_si.selection.score import Filter, OnArrays, add_score, is_absolute, window_sizes


@dataclass(frozen=True)
class Choice:
    """`region` and `score` are (channels, *spatial); the score has one channel if all share it.

    A change of `margin` in some score would change the choice. `log_choices` is the logarithm of
    the number of regions that could have been chosen.
    """

    region: np.ndarray
    score: np.ndarray
    max_score: float | None
    margin: float
    log_choices: float
    event: Event


class SelectionRule(Protocol):
    """`open_ended` says that its truncation sets often have no end."""

    open_ended: ClassVar[bool]

    @classmethod
    def of(cls, options: Options, detail: str | None) -> "SelectionRule":
        """From the options, and whatever follows the colon in `--select`."""

    def filters(self, axes: int) -> list[tuple[Filter, float]]:
        """The filter and the gain of each score map, for images of so many spatial axes."""

    def region(self, scores: AnyArray, eligible: np.ndarray) -> AnyArray:
        """The region of `choose` alone. It keeps to the array API, so an export can trace it."""

    def choose(self, program: Program, scores: np.ndarray, eligible: np.ndarray) -> Choice:
        """`scores` is (maps, channels or 1, *spatial), and `eligible` (channels, *spatial)."""


def watched_in(scores: np.ndarray, eligible: np.ndarray) -> np.ndarray:
    """The scores of one map that count: a shared one does if any of its channels is eligible."""
    return eligible if scores.shape[1:] == eligible.shape else any_channel(eligible)


@dataclass(frozen=True)
class SameRegion(Event):
    """Every pixel is on the side of the threshold where it was seen."""

    threshold: float

    def levels(self, scores: Array) -> list[np.ndarray]:
        return [np.full(len(scores), self.threshold)]


@dataclass(frozen=True)
class Region:
    """With `normalize`, the score's program has already taken the threshold off."""

    smoothing: Filter
    threshold: float
    absolute: bool
    normalize: bool
    open_ended: ClassVar[bool] = False

    @classmethod
    def of(cls, options: Options, detail: str | None) -> "Region":
        if detail is not None:
            raise OptionError(f"--select {options.select}: region takes no sizes")
        if options.direction == "both" and options.threshold <= 0:
            raise OptionError("--threshold must be positive when the score is an absolute value")
        smoothing = Filter.parse(options.filter or "")
        return cls(smoothing, options.threshold, is_absolute(options), options.normalize)

    def filters(self, axes: int) -> list[tuple[Filter, float]]:
        return [(self.smoothing, 1.0)]

    def region(self, scores: AnyArray, eligible: np.ndarray) -> AnyArray:
        return (scores[0, ...] >= (0.0 if self.normalize else self.threshold)) & eligible

    def choose(self, program: Program, scores: np.ndarray, eligible: np.ndarray) -> Choice:
        (score,) = scores
        watched = watched_in(scores, eligible)
        level = 0.0 if self.normalize else self.threshold
        above = (score >= level) & watched
        margin = float(np.abs(score - level).min())
        sides = program.device.upload(np.where(above, ABOVE, BELOW * watched).ravel(), np.int8)
        event = SameRegion(program, Conditions(sides, self.absolute), level)
        if self.normalize:
            score = (score - score.min()) / (np.ptp(score) or 1.0)
        count = np.count_nonzero(watched)
        most = float(score[watched].max()) if count else None
        return Choice(
            self.region(scores, eligible), score, most, margin, count * math.log(2), event
        )


SIZES = "3,5,7"

# Scores this close, relative to their size, are one score that rounding has split, as in copies
# of a channel. The first of them leads.
TIED = 1e-13


@dataclass(frozen=True)
class SamePeak(Event):
    """The score at the flat index `peak` reaches the threshold, and no watched one passes it."""

    peak: int
    spread: ClassVar[int] = 2

    def levels(self, scores: Array) -> list[np.ndarray]:
        own = self.score.device.download(scores[:, self.peak])
        return [own, -own] if self.conditions.absolute else [own]


@dataclass(frozen=True)
class Peak:
    sizes: tuple[int, ...]
    threshold: float
    absolute: bool
    open_ended: ClassVar[bool] = True

    @classmethod
    def of(cls, options: Options, detail: str | None) -> "Peak":
        refuse(
            {
                "--select peak averages over its own windows; leave out --filter": options.filter,
                "--select peak takes the highest score, which --normalize makes 1; keep one": (
                    options.normalize
                ),
                "--select peak tests one window; leave out --per-component": options.per_component,
            }
        )
        sizes = window_sizes(SIZES if detail is None else detail, f"--select {options.select}")
        return cls(sizes, options.threshold, is_absolute(options))

    def filters(self, axes: int) -> list[tuple[Filter, float]]:
        """The gains give white noise one variance in windows of every size."""
        return [(Filter(size), (size / self.sizes[0]) ** (axes / 2)) for size in self.sizes]

    def _leaders(
        self, scores: AnyArray, eligible: np.ndarray
    ) -> tuple[AnyArray, AnyArray, AnyArray]:
        """The flat scores that count, the largest of them, and which are tied with it."""
        xp = namespace(scores)
        watched = xp.asarray(watched_in(scores, eligible))
        rivals = xp.reshape(xp.where(watched, scores, -math.inf), (-1,))
        most = xp.max(rivals)
        return rivals, most, rivals >= most - TIED * abs(most)

    def region(self, scores: AnyArray, eligible: np.ndarray) -> AnyArray:
        xp = namespace(scores)
        _, most, leaders = self._leaders(scores, eligible)
        peak = xp.reshape(xp.argmax(xp.astype(leaders, xp.int32)), (1,))
        shape = scores.shape
        which, *centre = (peak // math.prod(shape[k + 1 :]) % n for k, n in enumerate(shape))
        reach = xp.take(xp.asarray(np.array(self.sizes) // 2), which, axis=0)
        region = xp.asarray(eligible) & (most >= self.threshold)
        for axis, (places, at) in enumerate(zip(np.indices(shape[1:], sparse=True), centre)):
            region = region & (abs(at - places) <= (reach if axis else 0))
        return region

    def choose(self, program: Program, scores: np.ndarray, eligible: np.ndarray) -> Choice:
        watched = np.broadcast_to(watched_in(scores, eligible), scores.shape)
        rivals, largest, leaders = self._leaders(scores, eligible)
        most = float(largest)
        peak = int(leaders.argmax())
        margin = abs(most - self.threshold)
        if most >= self.threshold:
            margin = min(margin, most - float(rivals.max(where=~leaders, initial=-np.inf)))
        sides = program.device.upload(BELOW * watched.ravel(), np.int8)
        count = int(watched.sum())
        floor = max(self.threshold, 0.0) if self.absolute else self.threshold
        event = SamePeak(program, Conditions(sides, self.absolute, floor, TIED), peak)
        best = most if count else None
        region = self.region(scores, eligible)
        return Choice(region, scores.max(axis=0), best, margin, math.log(count or 1), event)


# What `--select` can name.
SELECTIONS: dict[str, type[SelectionRule]] = {"region": Region, "peak": Peak}


def rule_of(options: Options) -> SelectionRule:
    kind, colon, detail = options.select.partition(":")
    if kind not in SELECTIONS:
        raise OptionError(f"--select {options.select}: expected {' or '.join(SELECTIONS)}")
    return SELECTIONS[kind].of(options, detail if colon else None)


def filters_of(options: Options, grid: Shape) -> list[tuple[Filter, float]]:
    """Each score map's filter and gain. A table's columns have no neighbours to average."""
    return [(Filter(), 1.0)] if grid[1:] == (1,) else rule_of(options).filters(len(grid) - 1)


def core_taps(options: Options, grid: Shape) -> np.ndarray:
    """The window of the core along one axis: the score's own, or the smallest of several."""
    window = min((each for each, _ in filters_of(options, grid)), key=lambda each: each.size)
    return window.taps(window.size)


@dataclass(frozen=True)
class Detection:
    """`output` is onnxruntime's, as (channels, *spatial)."""

    output: np.ndarray
    choice: Choice


class Selector:
    def __init__(self, network: Network, options: Options) -> None:
        self.network = network
        self.rule = rule_of(options)
        self.absolute = is_absolute(options)
        filters = filters_of(options, network.grid)
        self._add_score = partial(add_score, grid=network.grid, options=options, filters=filters)
        builder = Builder(network.device, image=(network.size,), output=(math.prod(network.grid),))
        self.program = builder.finish(self._add_score(builder, "image", "output")).fused()
        self.shape = (len(filters), -1, *network.grid[1:])
        self.by_rules = options.method != "sampled" and options.search != "none"

    @property
    def precise(self) -> Program | None:
        """The model in float64, if a search would use that."""
        return self.network.rules.program if self.by_rules else None

    def output(self, image: np.ndarray) -> np.ndarray:
        output = self.network.reconstruct(image.reshape(1, -1)).astype(np.float64)
        if not np.isfinite(output).all():
            raise self.network.not_finite(image.ravel(), "for this image")
        return output.reshape(self.network.grid)

    def __call__(
        self, image: np.ndarray, eligible: np.ndarray, output: np.ndarray | None = None
    ) -> Detection:
        """`eligible` marks the pixels that may be in a region. `output` saves a pass, if known."""
        device = self.network.device
        output = self.output(image) if output is None else output
        flat = image.reshape(1, -1)
        made = output.reshape(1, -1)
        choice = self._choice(flat, made, eligible)
        if self.by_rules and choice.margin <= TOLERANCE * largest(flat, made)[0] and self.precise:
            # float32 cannot tell the choice, and the search will decide it in float64.
            made = device.download(self.precise.forward(image=device.upload(flat)))
            choice = self._choice(flat, made, eligible)
        return Detection(output, choice)

    def _choice(self, image: np.ndarray, output: np.ndarray, eligible: np.ndarray) -> Choice:
        return self.rule.choose(self.program, self._scores(image, output), eligible)

    def score(self, image: AnyArray, output: AnyArray) -> AnyArray:
        """Each pixel's score, as (channels or 1, *spatial): the largest by any filter."""
        return namespace(image).max(self._scores(image, output), axis=0)

    def region(self, image: AnyArray, output: AnyArray, eligible: np.ndarray) -> AnyArray:
        return self.rule.region(self._scores(image, output), eligible)

    def _scores(self, image: AnyArray, output: AnyArray) -> AnyArray:
        xp = namespace(image)
        image, output = (xp.reshape(each, (1, -1)) for each in (image, output))
        if xp is np:
            device = self.network.device
            scores = self.program.forward(image=device.upload(image), output=device.upload(output))
            scores = device.download(scores)
        else:
            scores = self._add_score(OnArrays(), image, output)
        return xp.reshape(abs(scores) if self.absolute else scores, self.shape)
