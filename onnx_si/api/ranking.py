"""An image among the profile's normal ones: by the scan, and by the model's own score."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from onnx_si.base.layout import Shape, mask_on
from onnx_si.conformal import findings, hiding
from onnx_si.conformal.findings import Part
from onnx_si.conformal.scan import Scanner
from onnx_si.images.image import Image
from onnx_si.pipeline.setup import Setup
from onnx_si.records.results import ScanFinding
from onnx_si.scan.features import Reading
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
    """For one image. Each step is made when it is first needed, so a p-value alone costs least."""

    def __init__(
        self, setup: Setup, scan: Scanner, image: Image, detection: Detection | None
    ) -> None:
        self.setup = setup
        self.options = setup.assumptions.options
        self.scan = scan
        self.image = image
        self.mask = image.mask.values if image.mask else None
        self.visible = hiding.both_masks(scan.mask, self.mask)
        self._detection = detection

    @classmethod
    def of(cls, setup: Setup, image: Image, detection: Detection | None = None) -> "Ranker | None":
        """None if the profile cannot rank this image."""
        scan = setup.assumptions.scan
        if scan is None or (scan.own_masks and image.mask is None):
            return None
        return cls(setup, scan, image, detection)

    @cached_property
    def output(self) -> np.ndarray:
        if self._detection:
            return self._detection.output
        return self.setup.selector.output(self.image.values)

    @cached_property
    def detection(self) -> Detection:
        return self._detection or self.setup.selector(
            self.image.values, self.image.eligible, self.output
        )

    @cached_property
    def pvalue_model(self) -> float | None:
        ranking = self.setup.assumptions.model_ranking
        if ranking is None or self._score is None:
            return None
        return ranking.pvalue(float(self._score.max()))

    @property
    def pvalue(self) -> float | None:
        """The conformal one."""
        if self.options.scan == "model":
            return self.pvalue_model
        ranking = self.scan.ranking(self.options.direction, self._reading)
        with np.errstate(all="ignore"):
            return ranking.pvalue(float(self._reading.statistic[0]))

    @cached_property
    def verdict(self) -> Verdict:
        """Only where there is a `pvalue`."""
        with np.errstate(all="ignore"):
            if self.options.scan == "all":
                return self._by_scan()
            ranking = self.setup.assumptions.model_ranking
            assert ranking is not None and self._score is not None
            return self._by_score(self._score, ranking)

    @cached_property
    def _read(self) -> Callable[[], Reading]:
        """The model does not see what a mask hides."""
        shown = self.scan.hidden(self.image.values, self.mask)
        output = self.output if shown is self.image.values else self.setup.selector.output(shown)
        return functools.partial(self.scan.read, shown, output, self.mask, self.options.direction)

    @cached_property
    def _reading(self) -> Reading:
        with np.errstate(all="ignore"):  # What overflows is as anomalous as can be.
            return self._read()

    @cached_property
    def _score(self) -> np.ndarray | None:
        """The model's, and minus infinity where it is hidden. None if all of it is.

        The normal images' scores are of those images as they were. So only what they showed and
        this image's mask hides is kept from the model.
        """
        score = self.detection.choice.score
        if self.image.context:
            score = np.where(mask_on(self.image.eligible, score.shape), score, -np.inf)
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
        options = self.options
        read = self._read
        reading = self._reading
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
    ranker = Ranker.of(setup, image, detection)
    if ranker is None or ranker.pvalue is None:
        return Ranks()
    return Ranks(ranker.verdict, ranker.pvalue_model)
