"""P-values and confidence intervals from a conditional law."""

import math
from collections.abc import Callable

import numpy as np

from onnx_si.stats.intervals import IntervalSet
from onnx_si.stats.truncated import RandomizedNormal, TruncatedNormal, log_sum

Law = TruncatedNormal | RandomizedNormal
ALTERNATIVES = ("two-sided", "equal-tailed", "greater", "less")

# An end of a confidence interval beyond this many standard errors is reported as unbounded.
UNBOUNDED = 1e12

# An end is found when its tail's log odds are right to this.
ROOT = 1e-10


def conditional_law(
    statistic: float, sd: float, truncation: IntervalSet, gamma: float | None
) -> Law:
    if gamma:
        return RandomizedNormal(statistic, sd, truncation, gamma)
    return TruncatedNormal(statistic, sd, truncation)


def log_pvalue(law: Law, null: float, alternative: str) -> float:
    """The natural logarithm of the p-value for the mean `null`."""
    t = law.statistic
    below = law.log_below(t, null)
    above = law.log_above(t, null)
    if alternative == "two-sided":
        mirror = 2 * null - t
        tails = (
            [above, law.log_below(mirror, null)]
            if t >= null
            else [below, law.log_above(mirror, null)]
        )
        tail = log_sum(tails)
    else:
        equal = math.log(2) + min(below, above)
        tail = {"greater": above, "less": below, "equal-tailed": equal}[alternative]
    return min(tail - log_sum([below, above]), 0.0)


def log_naive_pvalue(statistic: float, sd: float, null: float, alternative: str) -> float:
    return log_pvalue(TruncatedNormal(statistic, sd, ~IntervalSet()), null, alternative)


def log_density(law: Law, points: np.ndarray, mean: float) -> np.ndarray:
    """The conditional log density at points that the selection allows, up to a constant."""
    logs = -(((points - mean) / law.sd) ** 2) / 2
    if isinstance(law, RandomizedNormal):
        blur = law.sd * math.sqrt(law.gamma)
        for i, point in enumerate(points.tolist()):
            logs[i] += TruncatedNormal(point, blur, law.truncation).log_above(-math.inf, point)
    return logs


def confidence_interval(law: Law, level: float, alternative: str) -> tuple[float, float]:
    """The means that the test does not reject: equal-tailed, or one-sided as the test is."""
    tail = (1 - level) / (1 if alternative in ("greater", "less") else 2)
    odds = math.log(tail / (1 - tail))

    def log_odds(shift: float) -> float:
        mean = law.statistic + shift * law.sd
        return law.log_above(law.statistic, mean) - law.log_below(law.statistic, mean)

    low = -math.inf if alternative == "less" else _root(lambda x: log_odds(x) - odds)
    high = math.inf if alternative == "greater" else _root(lambda x: log_odds(x) + odds)
    return law.statistic + low * law.sd, law.statistic + high * law.sd


def _root(rising: Callable[[float], float]) -> float:
    """The zero of a rising function, by the Illinois method.

    Importing scipy.optimize for this would take longer than a whole test of a small image.
    """
    a = 0.0
    at_a = rising(0.0)
    b = -math.copysign(4.0, at_a)
    while (at_b := rising(b)) * at_a > 0:
        if abs(b) > UNBOUNDED:
            return math.copysign(math.inf, b)
        a = b
        at_a = at_b
        b = 8 * b
    for _ in range(200):
        if abs(at_b) <= ROOT or abs(b - a) <= ROOT * abs(b):
            break
        c = b - at_b * (b - a) / (at_b - at_a)
        at_c = rising(c)
        a, at_a = (b, at_b) if at_c * at_b < 0 else (a, at_a / 2)
        b = c
        at_b = at_c
    return b
