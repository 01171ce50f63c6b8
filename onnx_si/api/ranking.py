"""An image among the profile's normal ones: by the scan, and by the model's own score."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from onnx_si.api.setup import Setup
from onnx_si.base.layout import Shape, mask_on
from onnx_si.files.images import Image
from onnx_si.records.results import ScanFinding
from onnx_si.scan import findings, hiding
from onnx_si.scan.findings import Part
from onnx_si.scan.scan import Scanner
from onnx_si.selection.selector import Detection
from onnx_si.stats.conformal import Ranking


@dataclass(frozen=True)
class Verdict:
    """An image's `statistic`, which is largest at `peak`, in a `window` of that size if it has one.

    `mask` holds the outlines of the `findings`. `heat` gives the statistic at every pixel. All are
    on the model's pixels and scale.
    """

    statistic: float
    ranking: Ranking
    peak: Shape
    window: int | None
    mask: np.ndarray
    findings: tuple[ScanFinding, ...]
    heat: Callable[[], np.ndarray]

    @property
    def pvalue(self) -> float:
        return self.ranking.pvalue(self.statistic)


@dataclass(frozen=True)
class Ranks:
    """Either is None where the profile cannot give it."""

    verdict: Verdict | None = None
    pvalue_model: float | None = None


class Ranker:
    """For one image, whose `detection` has been made."""

    def __init__(self, setup: Setup, scan: Scanner, image: Image, detection: Detection) -> None:
        self.setup = setup
        self.options = setup.assumptions.options
        self.scan = scan
        self.image = image
        self.mask = image.mask.values if image.mask else None
        self.visible = hiding.both_masks(scan.mask, self.mask)
        self.detection = detection

    def ranks(self) -> Ranks:
        ranking = self.setup.assumptions.model_ranking
        score = None if ranking is None else self._score()
        pvalue = None if ranking is None or score is None else ranking.pvalue(float(score.max()))
        if self.options.scan == "all":
            return Ranks(self._by_scan(), pvalue)
        if ranking is None or score is None:
            return Ranks()
        return Ranks(self._by_score(score, ranking), pvalue)

    def _score(self) -> np.ndarray | None:
        """The model's, and minus infinity where it is hidden. None if all of it is.

        The normal images' scores are of those images as they were. So only what they showed and
        this image's mask hides is kept from the model.
        """
        score = self.detection.choice.score
        if self.visible is None:
            return score
        if not self.visible.any():
            return None
        if not self.scan.own_masks:
            values = self.image.values
            shown = hiding.further_hidden(values, self.mask, self.scan.mask, self.setup.mean)
            if shown is not values:
                score = self.setup.selector(shown, self.visible).choice.score
        return np.where(mask_on(self.visible, score.shape), score, -np.inf)

    def _by_score(self, score: np.ndarray, ranking: Ranking) -> Verdict:
        parts = findings.parts_of_score(score, ranking.critical(self.options.alpha))
        heat = np.maximum(score, score.min(where=score > -np.inf, initial=np.inf))
        return Verdict(
            statistic=float(score.max()),
            ranking=ranking,
            peak=findings.peak_of_score(score),
            window=None,
            mask=findings.mask_of(parts, score.shape),
            findings=self._described(parts, ranking),
            heat=functools.partial(np.asarray, heat),
        )

    def _by_scan(self) -> Verdict:
        """The model does not see what a mask hides."""
        options = self.options
        shown = self.scan.hidden(self.image.values, self.mask)
        output = self.detection.output
        if shown is not self.image.values:
            output = self.setup.selector.output(shown)
        read = functools.partial(self.scan.read, shown, output, self.mask, options.direction)
        reading = read()
        ranking = self.scan.ranking(options.direction, reading)
        visible = None if self.visible is None else mask_on(self.visible, reading.grid)
        parts = findings.parts_of_scan(reading, ranking, options.alpha, visible)
        peak, window = findings.strongest_window(reading)

        def heat() -> np.ndarray:
            """It reads the image again, since a result that held every map would be large."""
            with np.errstate(all="ignore"):
                return read().heat()

        return Verdict(
            statistic=float(reading.statistic[0]),
            ranking=ranking,
            peak=parts[0].peak if parts else peak,
            window=window,
            mask=findings.mask_of(parts, reading.grid),
            findings=self._described(parts, ranking),
            heat=heat,
        )

    def _described(self, parts: list[Part], ranking: Ranking) -> tuple[ScanFinding, ...]:
        if not parts:
            return ()
        excess = self.scan.excess(self.image.values, self.mask)
        region = self.detection.choice.region
        return findings.described(parts, ranking, self.options.alpha, excess, region)


def rank(setup: Setup, image: Image, detection: Detection) -> Ranks:
    scan = setup.assumptions.scan
    if scan is None or (scan.own_masks and image.mask is None):
        return Ranks()
    with np.errstate(all="ignore"):  # What overflows is as anomalous as can be.
        return Ranker(setup, scan, image, detection).ranks()
