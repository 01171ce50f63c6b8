"""The model's own verdict: the rank of its largest score among those of normal images."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from onnx_si.stats.conformal import Ranking

# Scores within this share of their usual size are tied, as float32 may round them differently.
TIED_SHARE = 1e-4


@dataclass(frozen=True)
class NormalScores:
    """The largest score of every normal image, and its group. Nothing had to teach those."""

    scores: np.ndarray
    groups: np.ndarray

    @cached_property
    def ranking(self) -> Ranking:
        tie = TIED_SHARE * float(np.median(np.abs(self.scores)))
        return Ranking(self.scores, self.groups, tie=tie)
