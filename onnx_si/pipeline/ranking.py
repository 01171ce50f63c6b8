"""One image through the profile's statistics: hide its mask, run the model, score and rank."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from onnx_si.base.arrays import AnyArray
from onnx_si.conformal import findings
from onnx_si.conformal.findings import Part
from onnx_si.conformal.hiding import Hiding
from onnx_si.conformal.registry import CORE_BASES, verdict_name
from onnx_si.conformal.statistic import Measure, Scored, Statistic
from onnx_si.images.image import Image
from onnx_si.pipeline.setup import Setup
from onnx_si.records.options import Options
from onnx_si.records.results import Core, Deferred, ScanFinding, VerdictMaps
from onnx_si.selection.selector import Detection
from onnx_si.stats.conformal import Ranking


@dataclass(frozen=True)
class Verdict:
    """The conformal p-value of a `statistic` that is largest at the centre of a `window`."""

    statistic: float
    ranking: Ranking
    window: int | None
    maps: VerdictMaps

    @property
    def pvalue(self) -> float:
        return self.ranking.pvalue(self.statistic)


class Ranker:
    """Each step is made when it is first needed, so a p-value alone costs least.

    An export gives it an image of traced arrays, and a stand-in for the model to `run`.
    """

    def __init__(
        self, setup: Setup, image: Image, run: Callable[[AnyArray], AnyArray] | None = None
    ) -> None:
        self.setup = setup
        self.options = setup.assumptions.options
        self.image = image
        self.mask = image.mask.values if image.mask else None
        self.run = run or setup.selector.output
        self._scored: dict[Hiding, Scored] = {}
        self._measures: dict[str, Measure | None] = {}

    @cached_property
    def output(self) -> AnyArray:
        """The model's, for the image with nothing hidden."""
        return self.run(self.image.values)

    @cached_property
    def detection(self) -> Detection:
        return self.setup.selector(self.image.values, self.image.eligible, self.output)

    def scored(self, hiding: Hiding) -> Scored:
        """What every statistic is measured on. No value of a hidden pixel is in it."""
        if hiding not in self._scored:
            shown = hiding(self.image.values, self.mask)
            output = self.output if shown is self.image.values else self.run(shown)
            self._scored[hiding] = self.given(hiding, shown, output)
        return self._scored[hiding]

    def given(self, hiding: Hiding, shown: AnyArray, output: AnyArray) -> Scored:
        """The same, from an earlier run of the model."""
        eligible = self.image.eligible
        eligible = eligible if hiding.mask is None else eligible & hiding.mask
        scorer = partial(self.setup.selector.score, shown, output)
        if shown is self.image.values and "detection" in vars(self):
            scorer = partial(np.asarray, self.detection.choice.score)
        return Scored(shown, output, self.mask, eligible, scorer)

    def measure(self, name: str) -> Measure | None:
        """None if the profile's statistic of that name cannot rank this image."""
        statistic = self.setup.assumptions.statistics.get(name)
        if statistic is None or (statistic.hiding.per_image and self.mask is None):
            return None
        if name not in self._measures:
            image = self.scored(statistic.hiding)
            with np.errstate(all="ignore"):  # What overflows is as anomalous as can be.
                self._measures[name] = statistic.measure(image, self.options)
        return self._measures[name]

    def pvalue(self, name: str) -> float | None:
        return measure.pvalue if (measure := self.measure(name)) else None

    def core(self, region: np.ndarray) -> Core:
        """The pixels of `region` that are real. It may have been chosen in any way."""
        basis, reason = self.setup.assumptions.core_basis
        if basis is None:
            return Core(reason=reason)
        if basis == "noise":
            reference = self.image.reference.values if self.image.reference else None
            test = self.setup.window_test(self.image)
            return test.core(self.image.values, reference, region, self.options)
        measures = list(filter(None, map(self.measure, CORE_BASES[basis])))
        if not measures:
            return Core(reason="the image needs a mask that leaves a pixel")
        if not region.any():
            return Core(basis, region, 1.0)
        inside = [np.broadcast_to(each.values, region.shape)[region] for each in measures]
        pvalue = max(each.ranking.pvalue(at.max()) for each, at in zip(measures, inside))
        return Core(basis, self.core_pixels(basis, region), pvalue)

    def core_pixels(self, basis: str, region: AnyArray) -> AnyArray:
        """On one of the profile's bases. It keeps to the array API, so an export can trace it."""
        for measure in filter(None, map(self.measure, CORE_BASES[basis])):
            region = region & (measure.values > measure.ranking.critical(self.options.alpha))
        return region

    def verdict(self, region: np.ndarray, core: Core, drawn: bool = False) -> Verdict | None:
        """Unless it is about to be `drawn`, it lets go of the feature maps, which are large."""
        statistic = self.setup.assumptions.verdict
        if statistic is None or (measure := self.measure(verdict_name(self.options))) is None:
            return None
        image = self.scored(statistic.hiding)
        with np.errstate(all="ignore"):
            places = measure.places(measure.ranking, self.options.alpha)
            if self.setup.assumptions.one_score:
                places = replace(places, parts=[])
            maps = VerdictMaps(
                mask=findings.mask_of(places.parts, measure.grid),
                peak=places.peak,
                places=self._described(places.parts, measure.ranking, region, core),
                heat=Deferred(
                    partial(_heat, statistic, image, self.options, measure if drawn else None)
                ),
                critical=measure.ranking.critical(self.options.alpha),
                normal=measure.ranking.statistics,
            )
        return Verdict(float(measure.statistic[0]), measure.ranking, places.window, maps)

    def _described(
        self, parts: list[Part], ranking: Ranking, region: np.ndarray, core: Core
    ) -> tuple[ScanFinding, ...]:
        profile = self.setup.assumptions.profile
        if not (parts and profile and profile.scan):
            return ()
        excess = profile.scan.excess(self.image.values, self.mask)
        return findings.described(parts, ranking, self.options.alpha, excess, region, core.pixels)


def _heat(
    statistic: Statistic, image: Scored, options: Options, kept: Measure | None
) -> np.ndarray:
    with np.errstate(all="ignore"):
        measure = kept or statistic.measure(image, options)
        assert measure is not None
        return measure.heat()
