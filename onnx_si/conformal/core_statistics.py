"""The statistics that a profile calibrates for the core: on normal images, and on labelled ones."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from onnx_si.base.arrays import AnyArray, filtered, numbered
from onnx_si.base.layout import Shape, any_channel, mask_on
from onnx_si.base.morphology import within_steps
from onnx_si.conformal.hiding import Hiding
from onnx_si.conformal.model_score import TIED_SHARE, ModelScore
from onnx_si.conformal.scan import Scan
from onnx_si.conformal.statistic import (
    Archive,
    Arrays,
    Fitting,
    Measure,
    Scored,
    Statistic,
    only_where,
    require_shapes,
)
from onnx_si.records.options import Options
from onnx_si.scan.feature_maps import ROUNDING
from onnx_si.selection.score import signs_of
from onnx_si.selection.selector import core_taps
from onnx_si.stats.conformal import Ranking

# A window's variance is averaged over so many pixels, and drawn this far to its channel's mean.
SMOOTHED = 5
POOLED = 0.2
# An image that has no pixel beyond the margin of its true mask counts with this score.
LOWEST = float(np.finfo(np.float32).min)


@dataclass(frozen=True)
class WindowMeans(Statistic):
    """The largest departure of a window's mean from that of normal images, in standard deviations.

    It does not use the model, so an anomaly changes only the windows that hold it. `weights` is one
    over each window's deviation. `extremes` has each calibration image's largest departure upward
    and downward.
    """

    taps: np.ndarray
    weights: np.ndarray
    extremes: np.ndarray
    groups: np.ndarray
    hiding: Hiding

    @classmethod
    def fit(cls, normal: Fitting) -> tuple[Statistic | None, dict[int, float]]:
        split = normal.split
        if not len(split.training):
            return None, {}
        usual = normal.hiding.usual
        taps = core_taps(normal.options, usual.shape)
        plain = cls(taps, np.ones(1), np.zeros(0), np.zeros(0), normal.hiding)
        squares = np.zeros(usual.shape)
        counts = np.zeros(usual.shape)
        for image in map(normal.scored, split.training.tolist()):
            squares += np.square(plain.departures(image)) * image.eligible
            counts += image.eligible
        weights = _weights(squares, counts, usual)
        if units := cast(Scan, normal.statistics["scan"]).baseline.units:
            weights *= units.gain > 0  # Rare categories are left out, as in the scan.
        fitted = replace(plain, weights=weights)

        def extremes(index: int) -> list[float]:
            image = normal.scored(index)
            values = fitted.departures(image)[image.eligible]
            return [values.max(initial=0.0), -values.min(initial=0.0)]

        found = np.nan_to_num(list(normal.images.each(extremes, split.calibration.tolist())))
        return replace(fitted, extremes=found, groups=numbered(split.groups[split.calibration])), {}

    def departures(self, image: Scored) -> AnyArray:
        """A hidden pixel counts as normal: its filling follows from pixels outside the window."""
        differences = only_where(image.eligible, image.shown - self.hiding.usual, 0.0)
        return filtered(differences, self.taps) * self.weights

    def ranking(self, options: Options) -> Ranking:
        return self._rankings[signs_of(options)]

    @cached_property
    def _rankings(self) -> dict[tuple[int, ...], Ranking]:
        upward, downward = self.extremes.T
        sides = {(1,): upward, (-1,): downward, (1, -1): np.maximum(upward, downward)}
        return {signs: Ranking(values, self.groups) for signs, values in sides.items()}

    def measure(self, image: Scored, options: Options) -> Measure:
        departures = self.departures(image)
        sign, *other = signs_of(options)
        values = only_where(
            image.eligible, abs(departures) if other else departures * sign, -math.inf
        )
        return Measure.of_map(values, self.ranking(options), "image")

    def arrays(self) -> Arrays:
        return {f"core {name}": getattr(self, name) for name in ("taps", "weights", "extremes")}

    @classmethod
    def stored(cls, archive: Archive) -> Statistic | None:
        if not (arrays := archive.named("core ", np.float64)):
            return None
        scan = cast(Scan, archive.statistics["scan"])
        weights = arrays["weights"].astype(np.float32)
        require_shapes(
            arrays["taps"].ndim == 1 and len(arrays["taps"]) % 2,
            weights.shape == archive.grid and arrays["extremes"].shape == (len(scan.groups), 2),
        )
        return cls(arrays["taps"], weights, arrays["extremes"], scan.groups, scan.hiding)


def _weights(squares: np.ndarray, counts: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """One over each window's standard deviation, from the sums of `squares` of so many images."""
    spatial = tuple(range(1, squares.ndim))
    overall = squares.sum(spatial, keepdims=True) / counts.sum(spatial, keepdims=True).clip(1)
    near, seen = (filtered(each, np.ones(SMOOTHED)) for each in (squares, counts))
    local = np.where(seen > 0, near / seen.clip(1), overall)
    least = ROUNDING * np.abs(usual).max(spatial, keepdims=True)
    deviations = np.maximum(np.sqrt((1 - POOLED) * local + POOLED * overall), least)
    return (1 / np.where(deviations > 0, deviations, ROUNDING)).astype(np.float32)


@dataclass(frozen=True)
class BeyondTruth(ModelScore):
    """The model's score, ranked among each labelled image's largest beyond its true mask's
    margin."""

    @classmethod
    def fit(cls, normal: Fitting) -> tuple[Statistic | None, dict[int, float]]:
        if normal.labelled is None:
            return None, {}
        scores, labels = normal.labelled(normal.hiding)
        return cls(np.maximum(scores, LOWEST), numbered(labels), normal.hiding), {}

    @cached_property
    def _ranking(self) -> Ranking:
        sizes = np.abs(self.scores[self.scores > LOWEST])
        tie = TIED_SHARE * float(np.median(sizes)) if len(sizes) else 0.0
        return Ranking(self.scores, self.groups, tie=tie)

    def arrays(self) -> Arrays:
        return {"labelled scores": self.scores, "labelled groups": self.groups}

    @classmethod
    def stored(cls, archive: Archive) -> Statistic | None:
        if "labelled scores" not in archive.arrays:
            return None
        scores = archive.arrays["labelled scores"]
        groups = archive.arrays["labelled groups"]
        require_shapes(scores.shape == groups.shape, len(scores), np.bincount(groups).all())
        return cls(scores, groups, archive.statistics["scan"].hiding)


def near_truth(truth: np.ndarray, margin: int, grid: Shape) -> np.ndarray:
    """The pixels of a map of `grid` within `margin` steps of a true mask, along every axis.

    A picture's channels share their mask. A table's columns and a log's sensors do not.
    """
    marks = mask_on(truth, grid) if truth.ndim == 2 else any_channel(truth)
    return np.broadcast_to(within_steps(marks, margin), grid)
