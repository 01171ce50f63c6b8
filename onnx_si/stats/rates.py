"""Shares of images with their uncertainty, and whether a test rejects more than it should."""

from collections.abc import Sequence
from typing import Literal, TypedDict

import numpy as np

# The far tail is checked at these shares of the level.
TAIL = (1e-1, 1e-2, 1e-3, 1e-4)

# A valid test is said to reject too much, by each check, in no more than this share of runs.
FALSE_ALARM = 0.005

# A batch is unlike the normal images if over half of its p-values lie within this of 0, or of 1,
# and chance would do that less often than UNLIKELY.
EXTREME = 0.2
UNLIKELY = 1e-3

# Fewer rejections than these say little of how they cluster.
FEW = 3


class Rate(TypedDict):
    """`low` and `high` are the ends of a 95% interval."""

    count: int
    of: int
    rate: float
    low: float
    high: float


class Rejections(TypedDict):
    """`effective` is the number of independent images that would tell as much."""

    tested: int
    rejected: int
    rate: float
    rate_low: float
    rate_high: float
    effective: float
    excess_pvalue: float
    tail_pvalue: float
    uniformity_pvalue: float


def too_many(found: Rejections) -> bool:
    return min(found["excess_pvalue"], found["tail_pvalue"]) < FALSE_ALARM


def effective_count(values: np.ndarray, groups: np.ndarray | None) -> float:
    """The count over the design effect: how much more the mean varies between whole groups."""
    sizes = np.ones(len(values)) if groups is None else np.bincount(groups)
    if groups is None or sizes.max() == 1:
        return float(len(values))
    count = np.count_nonzero(sizes)
    least = len(values) ** 2 / float((sizes**2).sum())
    if count < 2 or not values.var():
        return least  # Nothing shows that a group's images do not act as one.
    sums = np.bincount(groups, values - values.mean())
    between = (sums**2).sum() * count / (count - 1) / len(values) ** 2
    return float(np.clip(values.var() / max(between, 1e-300), least, len(values)))


def _effective(pvalues: np.ndarray, alpha: float, groups: np.ndarray | None) -> float:
    """The effective sample size for the share of `pvalues` that are at most `alpha`."""
    few = np.count_nonzero(pvalues <= alpha) < FEW
    return effective_count(
        1.0 * (pvalues <= (np.quantile(pvalues, 0.25) if few else alpha)), groups
    )


def rate(pvalues: np.ndarray, alpha: float, groups: np.ndarray | None = None) -> Rate:
    """The share at most `alpha`, with Clopper and Pearson's interval at the effective count."""
    from scipy.special import betaincinv

    hits = pvalues <= alpha
    size = _effective(pvalues, alpha, groups)
    share = float(hits.mean())
    yes = share * size
    no = (1 - share) * size
    low = float(betaincinv(yes, no + 1, 0.025)) if yes else 0.0
    high = float(betaincinv(yes + 1, no, 0.975)) if no else 1.0
    return Rate(count=int(hits.sum()), of=len(hits), rate=share, low=low, high=high)


def _at_least(
    count: float, among: float, level: float, ranked: int | None, worth: float = 1.0
) -> float:
    """The chance that a valid test rejects `count` or more of `among` independent images.

    P-values that are ranks share their `ranked` normal images, each of this `worth`, so their count
    is beta-binomial. scipy.stats has these distributions, but importing it takes longer than a
    small batch.
    """
    from scipy.special import bdtrc, betaln

    count = round(count)
    among = max(round(among), 1)
    if ranked is None or not count:
        return float(bdtrc(count - 1, among, level))
    if not (ranks := np.floor(level * (ranked + 1) + 1e-9)):
        return 1.0
    a = ranks * worth
    b = (ranked + 1 - ranks) * worth
    k = np.arange(count, among + 1)
    logs = betaln(k + a, among - k + b) - betaln(a, b) - betaln(k + 1, among - k + 1)
    return float(min(np.exp(logs).sum() / (among + 1), 1.0))


def excess_pvalues(
    values: np.ndarray, alpha: float, groups: np.ndarray | None, ranked: int | None = None
) -> tuple[float, float]:
    """The evidence that too many of the p-values are at most `alpha`, and that too many are
    tiny."""
    size = _effective(values, alpha, groups)
    worth = size / len(values)

    def far(level: float) -> float:
        """One group's images may all be extreme for one cause, so they count once."""
        hits = values <= level
        count = hits.sum() if groups is None else len(set(groups[hits]))
        return _at_least(count, len(values), level, ranked, worth)

    tail = min(len(TAIL) * min(far(alpha * part) for part in TAIL), 1.0)
    return _at_least(np.mean(values <= alpha) * size, size, alpha, ranked, worth), tail


def most_by_chance(found: Rejections, alpha: float, ranked: int | None) -> float:
    """The largest rate that would not have counted as too many."""
    size = found["effective"]
    counts = range(int(alpha * size), round(size) + 1)
    worth = size / found["tested"]
    passed = (k for k in counts if _at_least(k + 1, size, alpha, ranked, worth) < FALSE_ALARM)
    return min(next(passed, size) / size, 1.0)


def shift(
    pvalues: Sequence[float], groups: np.ndarray | None, ranked: int
) -> Literal["low", "high"] | None:
    """Whether conformal p-values as a whole lie far from those of normal images, and which way."""
    values = np.array(pvalues)
    size = len(values) if groups is None else len(set(groups.tolist()))
    if size < FEW:
        return None
    small = np.mean(values <= EXTREME)
    large = np.mean(values > 1 - EXTREME)
    if small > 0.5 and _at_least(small * size, size, EXTREME, ranked) < UNLIKELY:
        return "low"
    # A rank can be as large as 1, which makes the top fifth a step wider.
    top = min(EXTREME + 1 / (ranked + 1), 0.9)
    return "high" if large > 0.5 and _at_least(large * size, size, top, ranked) < UNLIKELY else None


def rejections(
    pvalues: Sequence[float],
    alpha: float,
    groups: np.ndarray | None = None,
    ranked_among: int | None = None,
) -> Rejections:
    """`ranked_among` is the number of normal images or groups, if the p-values are ranks."""
    from scipy import stats

    values = np.array(pvalues)
    found = rate(values, alpha, groups)
    worth = effective_count(values, groups)
    excess, tail = excess_pvalues(values, alpha, groups, ranked_among)
    if ranked_among is not None:
        worth = 1 / (1 / worth + len(values) / worth / ranked_among)
    steps = 0.0 if ranked_among is None else 1 / (ranked_among + 1)
    distance = max(stats.kstest(values, "uniform").statistic - steps, 0.0)
    return Rejections(
        tested=len(values),
        rejected=found["count"],
        rate=found["rate"],
        rate_low=found["low"],
        rate_high=found["high"],
        effective=_effective(values, alpha, groups),
        excess_pvalue=excess,
        tail_pvalue=tail,
        uniformity_pvalue=float(stats.kstwo.sf(distance, max(round(worth), 1))),
    )


def benjamini_hochberg(pvalues: Sequence[float | None]) -> list[float | None]:
    """The adjusted p-values, with None for no test. scipy.stats is too slow to import."""
    tested = np.array([pvalue for pvalue in pvalues if pvalue is not None])
    falling = np.argsort(-tested)
    ranks = np.arange(len(tested), 0, -1)
    tested[falling] = np.minimum.accumulate(tested[falling] * (len(tested) / ranks))
    adjusted = iter(tested.tolist())
    return [None if pvalue is None else next(adjusted) for pvalue in pvalues]
