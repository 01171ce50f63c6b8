"""Split conformal p-values, and a sequential test of whether too many of them are small."""

import bisect
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from onnx_si.base.arrays import AnyArray, namespace
from onnx_si.base.messages import OptionError

# The scan's statistics are tied when they are this close. float32 may round one image differently
# on another machine.
TIE = 1e-3


@dataclass(frozen=True)
class Ranking:
    """The calibration images' `statistics`, and each one's group, numbered from 0.

    Each group has the weight 1, which its images share (hierarchical conformal prediction, by Lee,
    Barber and Willett). The tested image has `own_weight`, which is 1 but in a version 2 profile. A
    statistic must pass a normal one by more than `tie` to count as larger.
    """

    statistics: np.ndarray
    groups: np.ndarray
    own_weight: float = 1.0
    tie: float = TIE

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.groups)

    @property
    def least(self) -> float:
        """The smallest p-value that it can give."""
        return self.own_weight / (self.own_weight + len(self.sizes))

    @cached_property
    def _steps(self) -> tuple[np.ndarray, np.ndarray]:
        """The statistics in rising order, and the p-value below each and above the last."""
        order = np.argsort(self.statistics)
        weights = 1 / self.sizes[self.groups[order]]
        above = np.append(np.cumsum(weights[::-1])[::-1], 0.0)
        total = self.own_weight + len(self.sizes)
        return self.statistics[order] + self.tie, (self.own_weight + above.round(9)) / total

    def pvalues(self, statistics: AnyArray) -> AnyArray:
        """The p-value of each of a vector of `statistics`, which an export may trace."""
        xp = namespace(statistics)
        edges, pvalues = self._steps
        passed = xp.sum(xp.astype(statistics[:, None] > edges, xp.int64), axis=1)
        return xp.take(xp.asarray(pvalues), passed, axis=0)

    def pvalue(self, statistic: float) -> float:
        edges, pvalues = self._steps
        return float(pvalues[bisect.bisect_left(edges, np.float64(statistic))])

    def flags(self, pvalue: float, alpha: float) -> bool | None:
        """The verdict. There is none where no p-value could reach `alpha`."""
        return None if self.least > alpha else pvalue <= alpha

    def critical(self, alpha: float) -> float:
        """The value above which a statistic has a p-value of at most `alpha`."""
        edges, pvalues = self._steps
        return float(np.append(edges, math.inf)[np.count_nonzero(pvalues > alpha) - 1])

    def of_group(self, statistics: list[float], seed: int | None) -> float:
        """The p-value of a whole group, from the statistics of its images.

        The largest of many is larger by chance alone. So a group that is larger than any normal one
        is cut down to the size of one of those, by draws from `seed`. With no seed its least
        p-value gets Bonferroni's correction, as in profiles before version 4.
        """
        if len(statistics) <= self.sizes.max():
            return self._maxima.pvalue(max(statistics))
        if seed is None:
            return min(len(statistics) * self.pvalue(max(statistics)), 1.0)
        rng = np.random.default_rng(seed)
        kept = rng.choice(sorted(statistics), rng.choice(self.sizes), replace=False)
        return self._maxima.pvalue(float(kept.max()))

    @cached_property
    def _maxima(self) -> "Ranking":
        largest = np.full(len(self.sizes), -np.inf)
        np.maximum.at(largest, self.groups, self.statistics)
        return Ranking(largest, np.arange(len(largest)), self.own_weight, self.tie)


def false_alarm_bound(ranked: int, alpha: float = 0.05, confidence: float = 0.9) -> float:
    """An upper confidence bound on the false alarms of one profile of `ranked` images."""
    from scipy.special import betaincinv

    flagging = math.floor(alpha * (ranked + 1) + 1e-9)
    return float(betaincinv(flagging, ranked + 1 - flagging, confidence)) if flagging else 0.0


# It counts the images that are flagged at this level, whatever the user's own.
DRIFT_LEVEL = 0.05

# Without drift, the share of those is at most the profile's own rate, at this confidence, and so
# many true defects. With drift it is this much or more.
CONFIDENCE = 0.99
DEFECTS = 0.05
DRIFTED = 0.5

# Without drift, so many images pass between two alarms on average, or more (Lorden, 1971).
QUIET_IMAGES = 100_000


class Cusum:
    """`evidence` is a log-likelihood ratio for drift, which starts again whenever it falls to 0."""

    def __init__(self, ranking: Ranking) -> None:
        if ranking.least > DRIFT_LEVEL:
            raise OptionError(
                "the profile ranks too few normal images to notice drift; fit on more"
            )
        usual = false_alarm_bound(len(ranking.sizes), DRIFT_LEVEL, CONFIDENCE) + DEFECTS
        self.if_flagged = math.log(DRIFTED / usual)
        self.if_not = math.log((1 - DRIFTED) / (1 - usual))
        self.enough = math.log(QUIET_IMAGES)
        self.evidence = 0.0

    def add(self, pvalue: float) -> bool:
        """Whether the stream has drifted. The evidence is capped, so that the alarm can end."""
        step = self.if_flagged if pvalue <= DRIFT_LEVEL else self.if_not
        self.evidence = min(max(self.evidence + step, 0.0), 2 * self.enough)
        return self.evidence >= self.enough
