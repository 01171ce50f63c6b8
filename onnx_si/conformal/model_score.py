"""The model's largest score as a conformal statistic."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from onnx_si.base.arrays import numbered
from onnx_si.conformal.hiding import Hiding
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
from onnx_si.stats.conformal import Ranking

# What a finding names as its `layer` if this statistic found it.
MODEL = "model"
# Scores within this share of their usual size are tied, as float32 may round them differently.
TIED_SHARE = 1e-4


@dataclass(frozen=True)
class ModelScore(Statistic):
    """It learns nothing, so every normal image calibrates it: these are their largest `scores`."""

    scores: np.ndarray
    groups: np.ndarray
    hiding: Hiding

    wording = Wording(
        "model's",
        "largest score",
        "model's score",
        "The verdict is the model's: the p-value ranks its largest score.",
    )

    @classmethod
    def fit(cls, normal: Fitting) -> tuple[Statistic | None, dict[int, float]]:
        kept = normal.split.kept.tolist()
        largest = normal.images.each(lambda index: float(normal.scored(index).score.max()), kept)
        scores = {index: score for index, score in zip(kept, largest) if score > -math.inf}
        groups = numbered(normal.split.groups[list(scores)])
        return cls(np.array(list(scores.values())), groups, normal.hiding), scores

    @classmethod
    def stored(cls, archive: Archive) -> Statistic | None:
        if archive.version < 4:
            return None
        scores = np.asarray(archive.arrays["scores"], np.float64)
        groups = archive.arrays["score groups"]
        require_shapes(scores.shape == groups.shape, len(scores), np.bincount(groups).all())
        hiding = archive.statistics["scan"].hiding
        if archive.version == 4:  # Its scores are of the normal images with nothing hidden.
            hiding = replace(hiding, usual=archive.arrays["mean"], fills_fitted=False)
        return cls(scores, groups, hiding)

    def arrays(self) -> Arrays:
        return {"scores": self.scores, "score groups": self.groups}

    def ranking(self, options: Options) -> Ranking:
        return self._ranking

    @cached_property
    def _ranking(self) -> Ranking:
        tie = TIED_SHARE * float(np.median(np.abs(self.scores)))
        return Ranking(self.scores, self.groups, tie=tie)

    def measure(self, image: Scored, options: Options) -> Measure | None:
        return Measure.of_map(image.score, self._ranking, MODEL) if image.eligible.any() else None

    def changed(self, fitted: Options, options: Options) -> list[str]:
        names = "score", "filter", "direction", "select", "normalize"
        return [name for name in names if getattr(options, name) != getattr(fitted, name)]
