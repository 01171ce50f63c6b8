"""Conformal p-values: the rank of a statistic among those of normal images."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import betaincinv, ndtri

# Statistics this close are tied. float32 may round one image differently on another machine.
TIE = 1e-3

# Of the groups, at most this share and this many teach the scan. The rest are ranked.
TEACHING_SHARE, MOST_TEACHING = 1 / 3, 150

# Fewer images than this teach nothing. With fewer ranked groups, no p-value reaches 0.05.
FEWEST_TEACHING, FEWEST_RANKED = 3, 19

# A feature's spread is the distance from its median to its 0.95 quantile. That is estimated from
# these quantiles, as for a normal law.
UPPER = np.linspace(0.85, 0.97, 9)

# Spreads are drawn toward their median by this share, and toward the usual one of real images as
# if so many further images had shown it.
TOWARD_MEDIAN, USUAL_SPREAD, PRIOR_IMAGES = 0.2, 0.45, 2

# Roughness counts between these quantiles, since an anomaly makes an image rough too. A centre
# follows this share of its ridge regression on it.
USUAL_RANGE, FOLLOWED, RIDGE = (0.15, 0.85), 0.6, 0.02


@dataclass(frozen=True)
class Standardisation:
    """Puts an image's features on one scale. Its statistic is then the largest.

    The first feature tells how rough the image is. Each centre follows that by its `slope`, within
    the `usual` range, so that a normal image of high contrast does not stand out everywhere.
    """

    centre: np.ndarray
    spread: np.ndarray
    slope: np.ndarray
    usual: tuple[float, float] = (0.0, 0.0)

    @classmethod
    def of(cls, features: np.ndarray, used: np.ndarray, rough: bool) -> "Standardisation":
        """From a row of `features` for each teaching image. Only those `used` ever count.

        Without `rough`, the first feature is like any other.
        """
        count, width = features.shape
        if not count:
            return cls(np.zeros(width), np.ones(width), np.zeros(width))
        centre = np.median(features, axis=0)
        upper = np.quantile(features, UPPER, axis=0).mean(axis=0)
        spread = (upper - centre) * ndtri(0.95) / ndtri(UPPER).mean()
        spread += TOWARD_MEDIAN * (np.median(spread[used]) - spread)
        spread += PRIOR_IMAGES / (PRIOR_IMAGES + count) * (USUAL_SPREAD - spread)
        low, high = np.quantile(features[:, 0], USUAL_RANGE).tolist()
        roughness = features[:, 0].clip(low, high)
        roughness -= roughness.mean()
        slope = roughness @ features / (roughness @ roughness + RIDGE * count)
        return cls(centre, spread, rough * FOLLOWED * slope.clip(0, 1), (low, high))

    def centres(self, first: np.ndarray | float) -> np.ndarray:
        """For images of this `first` feature."""
        return self.centre + np.multiply.outer(
            np.clip(first, *self.usual) - self.centre[0], self.slope
        )

    def statistics(self, features: np.ndarray, used: np.ndarray) -> np.ndarray:
        """Of each row, by the features `used`."""
        values = (features - self.centres(features[:, 0])) / self.spread
        return values.max(axis=1, where=used, initial=-np.inf)


@dataclass(frozen=True)
class Ranking:
    """The `statistics` of normal images, and each one's group, numbered from 0.

    Each group has the weight 1, which its images share (hierarchical conformal prediction, by Lee,
    Barber and Willett). The tested image has `own_weight`, which is 1 but in a version 2 profile.
    """

    statistics: np.ndarray
    groups: np.ndarray
    own_weight: float = 1.0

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
        above = np.append(np.cumsum(1 / self.sizes[self.groups[order]][::-1])[::-1], 0.0)
        total = self.own_weight + len(self.sizes)
        return self.statistics[order] + TIE, (self.own_weight + above.round(9)) / total

    def pvalue(self, statistic: float) -> float:
        edges, pvalues = self._steps
        return float(pvalues[edges.searchsorted(statistic)])

    def critical(self, alpha: float) -> float:
        """The value above which a statistic has a p-value of at most `alpha`."""
        edges, pvalues = self._steps
        return float(np.append(edges, math.inf)[np.count_nonzero(pvalues > alpha) - 1])

    def of_group(self, statistics: list[float]) -> float:
        """The p-value of a whole group, from the statistics of its images.

        The largest of many is larger by chance alone, so a group that is larger than any normal
        one gets Bonferroni's correction of its least p-value.
        """
        if len(statistics) > self.sizes.max():
            return min(len(statistics) * self.pvalue(max(statistics)), 1.0)
        return self._maxima.pvalue(max(statistics))

    @cached_property
    def _maxima(self) -> "Ranking":
        largest = np.full(len(self.sizes), -np.inf)
        np.maximum.at(largest, self.groups, self.statistics)
        return Ranking(largest, np.arange(len(largest)), self.own_weight)


def false_alarm_bound(ranked: int, alpha: float = 0.05, confidence: float = 0.9) -> float:
    """What one profile's rate of false alarms stays under. That rate has a beta law."""
    flagging = math.floor(alpha * (ranked + 1) + 1e-9)
    return float(betaincinv(flagging, ranked + 1 - flagging, confidence)) if flagging else 0.0


def teaching_groups(count: int) -> np.ndarray:
    """Those of `count` groups that teach the scan, drawn without a look at their images."""
    room = max(min(int(TEACHING_SHARE * count), MOST_TEACHING, count - FEWEST_RANKED), 0)
    # 38 ranked images give the level 0.05 as 1 / 39, and one more gives it as 2 / 40.
    short = (room - count - 1) % (FEWEST_RANKED + 1)
    if 2 * short <= min(room - FEWEST_TEACHING, FEWEST_RANKED):
        room -= short
    elif (spare := FEWEST_RANKED + 1 - short) <= room / 2:
        room += spare
    return np.random.default_rng(0).permutation(count)[:room]
