"""The default verdict: the scan and the model's score as equals, in one statistic."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import cast

import numpy as np

from onnx_si.base.arrays import AnyArray, namespace
from onnx_si.conformal.core_statistics import LOWEST
from onnx_si.conformal.findings import Places
from onnx_si.conformal.hiding import Hiding
from onnx_si.conformal.model_score import MODEL, TIED_SHARE
from onnx_si.conformal.scan import Scan
from onnx_si.conformal.split import FEWEST_TRAINING_IMAGES
from onnx_si.conformal.statistic import (
    Archive,
    Arrays,
    Fitting,
    Measure,
    Scored,
    Statistic,
    Wording,
    require_shapes,
)
from onnx_si.records.options import Options
from onnx_si.scan.feature_maps import WHOLE_ERROR
from onnx_si.stats.conformal import Ranking

# The two are matched at their medians and at these quantiles. Each has half of a level of 0.05.
TAIL = np.linspace(0.93, 0.98, 6)

# Under --score output the scan sees nothing but the model's map. It adds less there, so the model's
# departure from its median counts so many times.
MAP_WEIGHT = 1.4


@dataclass(frozen=True)
class Joined(Statistic):
    """The larger of the scan and of `offset + gain * score`, which the training split puts on the
    scan's scale. That is a fixed function of one image, so its rank is exact.

    `scores` has the model's largest in each of the scan's calibration images.
    """

    scan: Scan
    model: Statistic
    offset: float
    gain: float
    scores: np.ndarray
    hiding: Hiding
    _rankings: dict[str, Ranking] = field(default_factory=dict, repr=False, compare=False)

    wording = Wording(
        "conformal",
        "scan or model's score",
        "conformal (the verdict)",
        "It joins the model's score with a scan, which also finds what the model misses.",
    )

    @classmethod
    def fit(cls, normal: Fitting) -> tuple[Statistic | None, dict[int, float]]:
        scans = normal.values["scan"]
        scores = normal.values["model"]
        training = [index for index in normal.split.training.tolist() if index in scores]
        if len(training) < FEWEST_TRAINING_IMAGES:
            return None, scans
        pairs = np.array([(scans[index], scores[index]) for index in training])
        centres = np.median(pairs, axis=0)
        spreads = np.quantile(pairs, TAIL, axis=0).mean(axis=0) - centres
        if not (spreads > TIED_SHARE * np.abs(centres)).all():
            return None, scans
        weight = MAP_WEIGHT if normal.options.score == "output" else 1.0
        gain = float(weight * spreads[0] / spreads[1])
        offset = float(centres[0] - gain * centres[1])
        largest = np.array(
            [scores.get(index, LOWEST) for index in normal.split.calibration.tolist()]
        )
        scan = cast(Scan, normal.statistics["scan"])
        joined = cls(scan, normal.statistics["model"], offset, gain, largest, normal.hiding)
        return joined, {i: max(scans[i], offset + gain * scores.get(i, LOWEST)) for i in scans}

    @classmethod
    def stored(cls, archive: Archive) -> Statistic | None:
        if not (arrays := archive.named("joined ", np.float64)):
            return None
        scan = cast(Scan, archive.statistics["scan"])
        offset, gain = arrays["scale"].tolist()
        require_shapes(arrays["scores"].shape == scan.groups.shape, gain > 0)
        return cls(scan, archive.statistics["model"], offset, gain, arrays["scores"], scan.hiding)

    def arrays(self) -> Arrays:
        return {"joined scale": np.array([self.offset, self.gain]), "joined scores": self.scores}

    def ranking(self, options: Options) -> Ranking:
        if options.direction not in self._rankings:
            scan = self.scan.ranking(options)
            larger = np.maximum(scan.statistics, self.offset + self.gain * self.scores)
            self._rankings[options.direction] = Ranking(larger, scan.groups)
        return self._rankings[options.direction]

    def changed(self, fitted: Options, options: Options) -> list[str]:
        return self.model.changed(fitted, options)

    def measure(self, image: Scored, options: Options) -> Measure:
        xp = namespace(image.shown)
        ranking = self.ranking(options)
        scan = self.scan.measure(image, options)
        model = Measure.of_map(image.score * self.gain + self.offset, ranking, MODEL)

        def heat() -> AnyArray:
            return xp.maximum(scan.heat(), xp.astype(model.values, xp.float32))

        statistic = xp.maximum(scan.statistic, model.statistic)
        return Measure(statistic, ranking, heat, partial(_places, scan, model), scan.grid)


def _places(scan: Measure, model: Measure, ranking: Ranking, alpha: float) -> Places:
    """The scan's parts, and those of the model's that touch none of them."""
    of_scan = scan.places(scan.ranking, alpha)  # So the join does not shrink their outlines.
    of_model = model.places(ranking, alpha)
    parts = [part for part in of_scan.parts if part.strength > ranking.critical(alpha)]
    if of_scan.parts and not parts:
        parts = scan.places(ranking, alpha).parts  # The whole error may still pass.
    outlines = np.full(scan.grid, -1, np.int32)
    for number, part in enumerate(parts):
        if part.family != WHOLE_ERROR:
            np.copyto(outlines[:, *part.block], number, where=part.outline)
    for part in of_model.parts:
        under = outlines[:, *part.block]
        touched = np.unique(under[(under >= 0) & part.outline]).tolist()
        if not touched:
            parts.append(part)
        for number in touched:
            parts[number] = replace(parts[number], found_by="both")
        if touched and part.strength > parts[touched[0]].strength:
            parts[touched[0]] = replace(parts[touched[0]], strength=part.strength)
    parts.sort(key=lambda part: -part.strength)
    if scan.grid[1:] == (1,) and all(part.family != WHOLE_ERROR for part in parts):
        # One wrong cell spoils its row's other columns too, often as far as the least p-value.
        parts.sort(key=lambda part: (ranking.pvalue(part.strength), -model.values[part.peak]))
    leading = of_scan if scan.statistic[0] >= model.statistic[0] else of_model
    return Places(parts, parts[0].peak if parts else leading.peak, leading.window)
