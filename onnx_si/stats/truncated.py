"""The distribution of the statistic given the selection, with its p-values and intervals.

It is a normal truncated to a set, which the selection may have seen only through added noise.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from onnx_si.stats.intervals import Interval, IntervalSet
from onnx_si.stats.tails import erfcx, inverse_log_tail, log_tail

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
GAUSS_LEGENDRE = list(zip(((_NODES + 1) / 2).tolist(), (_WEIGHTS / 2).tolist()))  # On (0, 1).

# Where the log density falls by less than this across an interval, a difference of two tails
# would cancel, and quadrature is exact to rounding.
NARROW = 0.5


def log_sum(logs: Iterable[float]) -> float:
    logs = list(logs)
    if len(logs) == 1:
        return logs[0]
    top = max(logs, default=-math.inf)
    return top if math.isinf(top) else top + math.log(sum(math.exp(x - top) for x in logs))


def _log_tail_mass(start: float, width: float) -> float:
    """log of the integral of exp(-start u - u^2 / 2) over (0, width), for start >= 0."""
    fall = width * (start + width / 2)
    if fall < NARROW:
        terms = (w * math.exp(-u * width * (start + u * width / 2)) for u, w in GAUSS_LEGENDRE)
        return math.log(width * sum(terms)) if width else -math.inf
    near = erfcx(start / math.sqrt(2))
    far = erfcx((start + width) / math.sqrt(2))
    return math.log(math.sqrt(math.pi / 2) * (near - math.exp(-fall) * far))


@dataclass(frozen=True)
class TruncatedNormal:
    """A normal statistic with standard deviation `sd`, seen at `statistic`, within `truncation`.

    Masses are taken relative to the density at the statistic. That keeps their precision when
    the mean is very far away, as it is at the ends of a confidence interval.
    """

    statistic: float
    sd: float
    truncation: IntervalSet

    def log_below(self, point: float, mean: float) -> float:
        """log P(T <= point, selection), up to a term that depends only on `mean`."""
        return log_sum([self._log_side(*side, mean) for side in self._sides(mean, stop=point)])

    def log_above(self, point: float, mean: float) -> float:
        return log_sum([self._log_side(*side, mean) for side in self._sides(mean, start=point)])

    def quantiles(self, shares: np.ndarray, mean: float) -> np.ndarray:
        """Points that split the set's mass at `shares`. Each part counts outward from `mean`."""
        sides = self._sides(mean)
        logs = np.array([self._log_side(near, far, mean) for near, far in sides])
        masses = np.exp(logs - log_sum(logs))
        part = np.searchsorted(np.cumsum(masses)[:-1], shares, side="right")
        within = np.clip(1 - (np.cumsum(masses)[part] - shares) / masses[part].clip(1e-300), 0, 1)
        ends = (np.array(sides) - mean) / self.sd
        near, far = np.abs(ends)[part].T
        first, last = np.array([list(map(log_tail, pair)) for pair in np.abs(ends).tolist()])[
            part
        ].T
        with np.errstate(divide="ignore"):
            tails = first + np.log1p(within * np.expm1(last - first))
        distances = np.clip(list(map(inverse_log_tail, tails.tolist())), near, far)
        return mean + self.sd * np.sign(ends[part, 1]) * distances

    def _sides(
        self, mean: float, start: float = -math.inf, stop: float = math.inf
    ) -> list[Interval]:
        """The intervals from `start` to `stop`, split at `mean`, each with its nearer end first."""
        above = []
        below = []
        for low, high in self.truncation.parts:
            low = max(low, start)
            high = min(high, stop)
            if high > max(low, mean):
                above.append((max(low, mean), high))
            if low < min(high, mean):
                below.append((min(high, mean), low))
        return above + below

    def _log_side(self, near: float, far: float, mean: float) -> float:
        centre = (self.statistic - mean) / self.sd
        offset = (near - self.statistic) / self.sd
        mass = _log_tail_mass(abs(near - mean) / self.sd, abs(far - near) / self.sd)
        return mass - offset * (centre + offset / 2)


NODES, WEIGHTS = np.array(GAUSS_LEGENDRE).T
PANELS = np.linspace(0.0, 1.0, 33)

# Where the log integrand is this far below its peak, it adds less than float64 rounding.
NEGLIGIBLE = 40.0


@dataclass(frozen=True)
class RandomizedNormal:
    """T, given that S = T + W lies in `truncation`, where W has `gamma` times T's variance.

    Given S, T is normal, so each tail is one integral over the truncation set.
    """

    statistic: float
    sd: float
    truncation: IntervalSet
    gamma: float

    def log_below(self, point: float, mean: float) -> float:
        return self._log_tail(point, mean, -1.0)

    def log_above(self, point: float, mean: float) -> float:
        return self._log_tail(point, mean, 1.0)

    def _log_tail(self, point: float, mean: float, side: float) -> float:
        from scipy.special import log_ndtr

        spread = self.sd * math.sqrt(1 + self.gamma)
        blur = spread * math.sqrt(self.gamma)
        turn = mean + (point - mean) * (1 + self.gamma)  # The S at which T's median is `point`.

        def log_integrand(s: np.ndarray) -> np.ndarray:
            return log_ndtr(side * (s - turn) / blur) - ((s - mean) / spread) ** 2 / 2

        steep = turn + blur * np.arange(-8.0, 9.0)
        return log_sum(_log_integral(log_integrand, *part, steep) for part in self.truncation)


def _log_integral(
    log_integrand: Callable[[np.ndarray], np.ndarray], low: float, high: float, steep: np.ndarray
) -> float:
    """Integrate a log-concave function: close in on its mass, then use Gauss-Legendre panels."""
    while True:
        edges = low + (high - low) * PANELS
        logs = log_integrand(edges)
        heavy = np.flatnonzero(logs >= logs.max() - NEGLIGIBLE)
        first = edges[max(heavy[0] - 1, 0)]
        last = edges[min(heavy[-1] + 1, len(edges) - 1)]
        if not 0 < last - first < (high - low) / 2:
            break
        low = first
        high = last
    edges = np.sort(np.append(edges, steep[(steep > low) & (steep < high)]))
    widths = np.diff(edges)[:, None]
    logs = log_integrand(edges[:-1, None] + widths * NODES)
    return float(logs.max() + np.log((np.exp(logs - logs.max()) * widths * WEIGHTS).sum()))


Distribution = TruncatedNormal | RandomizedNormal
ALTERNATIVES = ("two-sided", "equal-tailed", "greater", "less")

# An end of a confidence interval beyond this many standard errors is reported as unbounded.
UNBOUNDED = 1e12

# An end is found when its tail's log odds are right to this.
ROOT = 1e-10


def conditional_distribution(
    statistic: float, sd: float, truncation: IntervalSet, gamma: float | None
) -> Distribution:
    if gamma:
        return RandomizedNormal(statistic, sd, truncation, gamma)
    return TruncatedNormal(statistic, sd, truncation)


def log_pvalue(distribution: Distribution, null: float, alternative: str) -> float:
    """The natural logarithm of the p-value for the mean `null`."""
    t = distribution.statistic
    below = distribution.log_below(t, null)
    above = distribution.log_above(t, null)
    if alternative == "two-sided":
        mirror = 2 * null - t
        far = distribution.log_below if t >= null else distribution.log_above
        tails = [above if t >= null else below, far(mirror, null)]
        tail = log_sum(tails)
    else:
        equal = math.log(2) + min(below, above)
        tail = {"greater": above, "less": below, "equal-tailed": equal}[alternative]
    return min(tail - log_sum([below, above]), 0.0)


def log_naive_pvalue(statistic: float, sd: float, null: float, alternative: str) -> float:
    return log_pvalue(TruncatedNormal(statistic, sd, ~IntervalSet()), null, alternative)


def log_density(distribution: Distribution, points: np.ndarray, mean: float) -> np.ndarray:
    """The conditional log density at points that the selection allows, up to a constant."""
    logs = -(((points - mean) / distribution.sd) ** 2) / 2
    if isinstance(distribution, RandomizedNormal):
        blur = distribution.sd * math.sqrt(distribution.gamma)
        for i, point in enumerate(points.tolist()):
            logs[i] += TruncatedNormal(point, blur, distribution.truncation).log_above(
                -math.inf, point
            )
    return logs


def confidence_interval(
    distribution: Distribution, level: float, alternative: str
) -> tuple[float, float]:
    """The means that the test does not reject: equal-tailed, or one-sided as the test is."""
    tail = (1 - level) / (1 if alternative in ("greater", "less") else 2)
    odds = math.log(tail / (1 - tail))

    def log_odds(shift: float) -> float:
        mean = distribution.statistic + shift * distribution.sd
        return distribution.log_above(distribution.statistic, mean) - distribution.log_below(
            distribution.statistic, mean
        )

    low = -math.inf if alternative == "less" else _root(lambda x: log_odds(x) - odds)
    high = math.inf if alternative == "greater" else _root(lambda x: log_odds(x) + odds)
    return (
        distribution.statistic + low * distribution.sd,
        distribution.statistic + high * distribution.sd,
    )


def _root(rising: Callable[[float], float]) -> float:
    """The zero of a rising function, by the Illinois method: scipy.optimize is slow to import."""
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
