"""The figures that papers on anomaly detection report: of pixels, of lesions, and AUROC."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from onnx_si.base.arrays import numbered
from onnx_si.base.layout import any_channel
from onnx_si.base.morphology import labelled
from onnx_si.records.results import Maps
from onnx_si.records.summaries import Lesions, Pixels

RESAMPLES = 1000
# Scores that agree in all but so many of float32's 23 bits are pooled, which bounds the memory.
DROPPED_BITS = 9


class PixelCounts(NamedTuple):
    """How many pixels of one image have each of the `scores`, `inside` its true mask and in all.

    `dice` is its region's. Of its `lesions`, the region has `found` some, and has `false` parts.
    """

    scores: np.ndarray
    inside: np.ndarray
    pixels: np.ndarray
    dice: float
    lesions: int
    found: int
    false: int

    @classmethod
    def of(cls, maps: Maps, truth: np.ndarray) -> Self:
        """A pixel's score is the largest over its channels. Hidden pixels do not count."""
        shown = any_channel(maps.eligible)[0]
        truth = any_channel(truth)[0] & shown
        region = any_channel(maps.region)[0]
        score = np.where(maps.eligible, maps.score, -np.inf).max(axis=0)[shown].astype(np.float32)
        coarse = (score.view(np.int32) >> DROPPED_BITS << DROPPED_BITS).view(np.float32)
        scores, which = np.unique(coarse, return_inverse=True)
        inside, pixels = (
            np.bincount(at, minlength=len(scores)).astype(np.int32)
            for at in (which[truth[shown]], which)
        )
        dice = 2 * (region & truth).sum() / (region.sum() + truth.sum() or math.nan)
        lesions, found = _parts(truth, region)
        parts, true = _parts(region, truth)
        return cls(scores, inside, pixels, float(dice), lesions, found, parts - true)


def _parts(mask: np.ndarray, other: np.ndarray) -> tuple[int, int]:
    """How many parts of `mask` there are, joined by faces, and how many of them `other` touches."""

    labels, boxes = labelled(mask, corners=False)
    count = len(boxes)
    return count, len(np.unique(labels[other & mask]))


def pixel_figures(images: Sequence[PixelCounts]) -> Pixels | None:
    """Over the pooled pixels. None if no mask marks any."""
    if not any(image.lesions for image in images):
        return None
    scores, inside, pixels = (np.concatenate(each) for each in list(zip(*images))[:3])
    _, falling = np.unique(-scores, return_inverse=True)
    hits = np.bincount(falling, inside)
    true = hits.cumsum()
    taken = np.bincount(falling, pixels).cumsum()
    return Pixels(
        average_precision=float(hits @ (true / taken) / true[-1]),
        best_dice=float((2 * true / (taken + true[-1])).max()),
        dice=float(np.nanmean([image.dice for image in images])),
    )


def lesion_figures(images: Sequence[PixelCounts]) -> Lesions | None:
    if not images:
        return None
    total, found, false = np.sum([image[-3:] for image in images], axis=0).tolist()
    return Lesions(total=total, found=found, false=false)


class Resampler:
    """The percentile bootstrap over whole groups. A group may have images of both kinds."""

    def __init__(self, normal: Sequence[object], anomalous: Sequence[object], seed: int) -> None:
        self.groups = np.split(numbered([*normal, *anomalous]), [len(normal)])
        self.seed = seed

    def aurocs(self, normal: np.ndarray, anomalous: np.ndarray) -> np.ndarray:
        """The area under the ROC curve of these scores, and then that of each resample.

        Every call draws the same resamples, so differences are paired. One of a single kind is NaN.
        """
        order = np.argsort(normal)
        below, through = (normal[order].searchsorted(anomalous, side) for side in ("left", "right"))
        count = max(int(groups.max()) for groups in self.groups) + 1
        rng = np.random.default_rng(self.seed)
        areas = []
        copies = np.ones(count)
        for _ in range(RESAMPLES + 1):
            sums = np.append(0, copies[self.groups[0][order]].cumsum())
            weights = copies[self.groups[1]]
            pairs = sums[-1] * weights.sum()
            areas.append(weights @ (sums[below] + sums[through]) / 2 / pairs if pairs else math.nan)
            copies = np.bincount(rng.integers(count, size=count), minlength=count).astype(float)
        return np.array(areas)


def with_interval(values: np.ndarray) -> tuple[float, float, float]:
    """The first of `values`, and the ends of the 95% interval that the others give."""
    low, high = np.nanquantile(values, [0.025, 0.975]).tolist()
    return float(values[0]), low, high
