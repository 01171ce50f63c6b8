"""From an image to its scores, and the region that a selection rule picks from them."""

import math
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, Protocol

import numpy as np

from onnx_si.base.arrays import AnyArray, namespace
from onnx_si.base.layout import any_channel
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
        return Choice(above & eligible, score, most, margin, count * math.log(2), event)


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

    def choose(self, program: Program, scores: np.ndarray, eligible: np.ndarray) -> Choice:
        watched = np.broadcast_to(watched_in(scores, eligible), scores.shape)
        rivals = np.where(watched, scores, -np.inf).ravel()
        most = float(rivals.max())
        leaders = rivals >= most - TIED * abs(most)
        peak = int(leaders.argmax())
        region = np.zeros(eligible.shape, bool)
        margin = abs(most - self.threshold)
        if most >= self.threshold:
            margin = min(margin, most - float(rivals.max(where=~leaders, initial=-np.inf)))
            which, channel, *centre = np.unravel_index(peak, scores.shape)
            reach = self.sizes[which] // 2
            window = [slice(max(at - reach, 0), at + reach + 1) for at in centre]
            region[channel if scores.shape[1] == len(region) else slice(None), *window] = True
        sides = program.device.upload(BELOW * watched.ravel(), np.int8)
        count = int(watched.sum())
        floor = max(self.threshold, 0.0) if self.absolute else self.threshold
        event = SamePeak(program, Conditions(sides, self.absolute, floor, TIED), peak)
        best = most if count else None
        return Choice(
            region & eligible, scores.max(axis=0), best, margin, math.log(count or 1), event
        )


# What `--select` can name.
SELECTIONS: dict[str, type[SelectionRule]] = {"region": Region, "peak": Peak}


def rule_of(options: Options) -> SelectionRule:
    kind, colon, detail = options.select.partition(":")
    if kind not in SELECTIONS:
        raise OptionError(f"--select {options.select}: expected {' or '.join(SELECTIONS)}")
    return SELECTIONS[kind].of(options, detail if colon else None)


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
        filters = self.rule.filters(len(network.grid) - 1)
        if network.grid[1:] == (1,):  # A table's columns have no neighbours to average.
            filters = [(Filter(), 1.0)]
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
