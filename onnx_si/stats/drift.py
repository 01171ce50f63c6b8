"""A sequential test of whether far too many of a stream of images are flagged: a CUSUM."""

import math

from onnx_si.base.errors import OptionError
from onnx_si.stats.conformal import Ranking, false_alarm_bound

# It counts the images that are flagged at this level, whatever the user's own.
LEVEL = 0.05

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
        if ranking.least > LEVEL:
            raise OptionError(
                "the profile ranks too few normal images to notice drift; fit on more"
            )
        usual = false_alarm_bound(len(ranking.sizes), LEVEL, CONFIDENCE) + DEFECTS
        self.if_flagged = math.log(DRIFTED / usual)
        self.if_not = math.log((1 - DRIFTED) / (1 - usual))
        self.enough = math.log(QUIET_IMAGES)
        self.evidence = 0.0

    def add(self, pvalue: float) -> bool:
        """Whether the stream has drifted. The evidence is capped, so that the alarm can end."""
        step = self.if_flagged if pvalue <= LEVEL else self.if_not
        self.evidence = min(max(self.evidence + step, 0.0), 2 * self.enough)
        return self.evidence >= self.enough
