"""Whether normal images bear out the Gaussian distribution that was fitted to them.

A threshold selects the tail of the noise, so it is the tail that must be Gaussian. Each image's
largest standardised contrasts, by the distribution of the other images, are held against those of
draws.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from onnx_si.stats.noise import LowRank
from onnx_si.stats.rates import FALSE_ALARM, excess_pvalues

# Fewer independent images than this say too little, whatever they show.
FEWEST = 20

FOLDS = 10
LEVEL = 0.05

# An error of this share in a standard deviation is no reason to give up the test.
HARMLESS = 0.02

# Nor is a gain whose standard deviation between images is this share.
HARMLESS_GAIN = 0.03

# So many images are drawn, but of large ones only so many values, or the fewest draws.
DRAWS = 200
DRAWN_VALUES = 2**23
FEWEST_DRAWS = 16

# A contrast that varies by less than this share of the average does not vary.
STILL = 1e-4

# So many values are handled at a time.
AT_ONCE = 2**18


def _contrasts(images: np.ndarray, visible: np.ndarray) -> np.ndarray:
    """Windows of 1, 3 and 9 less the whole image, and less the next larger window."""
    from scipy.ndimage import uniform_filter

    one = images.astype(np.float32) * visible
    axes = tuple(range(2, one.ndim))
    three, nine = (uniform_filter(one, size, mode="reflect", axes=axes) for size in (3, 9))
    whole = one.sum((1, *axes), keepdims=True) / np.float32(visible.sum())
    parts = [one - whole, three - whole, nine - whole, one - three, three - nine]
    return (np.stack(parts, axis=1) * visible).reshape(len(one), len(parts), -1)


def noise_fits(
    centred: Callable[[np.ndarray], np.ndarray],
    groups: np.ndarray,
    noise: LowRank,
    shrinkage: float,
    mask: np.ndarray | None,
) -> bool | None:
    """`centred(indices)` gives those images less the mean of all. None is too little evidence.

    `noise` is `1 - shrinkage` times their sample covariance, plus a target.
    """
    from scipy.special import log_ndtr

    count = len(groups)
    size = noise.diagonal.size
    rng = np.random.default_rng(0)
    visible = np.ones(noise.diagonal.shape, bool) if mask is None else mask
    draws = min(max(DRAWN_VALUES // size, FEWEST_DRAWS), DRAWS)
    labels = np.unique(groups, return_inverse=True)[1]
    folds = (labels if labels.max() > 1 else np.arange(count)) % FOLDS

    def batches(
        make: Callable[[np.ndarray], np.ndarray], indices: np.ndarray
    ) -> Iterator[np.ndarray]:
        for part in np.array_split(indices, -(-len(indices) // max(AT_ONCE // size, 1))):
            yield _contrasts(make(part), visible)

    def drawn(source: LowRank) -> Iterator[np.ndarray]:
        make = lambda part: np.array([source.draw(rng.standard_normal) for _ in part])  # noqa: E731
        return batches(make, np.arange(draws))

    def sums(parts: Iterator[np.ndarray]) -> np.ndarray:
        return sum(np.array([p.sum(axis=0), np.square(p).sum(axis=0)]) for p in parts)  # type: ignore[return-value]

    def largest(
        parts: Iterator[np.ndarray], moments: np.ndarray, among: int, own: bool
    ) -> np.ndarray:
        mean = moments[0] / among
        sample = (moments[1] - among * mean**2).clip(0) / max(among - 1, 1)
        sd = np.sqrt((1 - shrinkage) * (1 + 1 / among) * sample + target)
        weights = np.divide(1, sd, np.zeros_like(sd), where=sd > STILL * sd.mean())
        return np.vstack([(np.abs(part - own * mean) * weights).max(axis=2) for part in parts])

    target = sums(drawn(replace(noise, factors=noise.factors[:0])))[1] / draws
    whole = sums(batches(centred, np.arange(count)))
    null = largest(drawn(noise), whole, count, False)
    seen = np.empty((count, len(target)))
    for fold in np.unique(folds):
        held = np.flatnonzero(folds == fold)
        rest = whole - sums(batches(centred, held))
        seen[held] = largest(batches(centred, held), rest, count - len(held), True)
    # The largest of correlated contrasts has the tail of so many independent ones.
    log_tries = math.log(math.log(2)) - log_ndtr(-np.median(null, axis=0))
    logs = (log_tries + log_ndtr(-seen / (1 + HARMLESS))).min(axis=1) + math.log(len(target))
    pvalues = np.exp(np.minimum(logs, 0))
    if min(excess_pvalues(pvalues, LEVEL, labels)) < FALSE_ALARM:
        return False
    if _gain_varies(centred, count, noise, visible):
        return False
    return True if count >= FEWEST else None


def _gain_varies(
    centred: Callable[[np.ndarray], np.ndarray], count: int, noise: LowRank, visible: np.ndarray
) -> bool:
    """Whether the noise is stronger in some images than in others, as under no Gaussian
    distribution.

    The logarithm of an image's fine energy then varies more than that of draws from the
    distribution.
    """
    from scipy.stats import levene

    rng = np.random.default_rng(1)
    size = noise.diagonal.size
    draws = min(max(DRAWN_VALUES // size, FEWEST_DRAWS), 2 * DRAWS)

    def fine(image: np.ndarray) -> np.ndarray:
        """The square of each pixel less its window of 3."""
        return np.square(_contrasts(image[None], visible)[0, 3])

    usual = np.asarray(sum(fine(centred(np.array([i]))[0]) for i in range(count))) / count
    weights = np.divide(1, usual, np.zeros_like(usual), where=usual > STILL**2 * np.mean(usual))

    def log_gain(image: np.ndarray) -> float:
        return 0.5 * math.log(max(float(fine(image) @ weights), STILL))

    seen = np.array([log_gain(centred(np.array([i]))[0]) for i in range(count)])
    drawn = np.array([log_gain(noise.draw(rng.standard_normal)) for _ in range(draws)])
    if seen.var() - drawn.var() < HARMLESS_GAIN**2:
        return False
    return bool(levene(seen, drawn).pvalue < FALSE_ALARM)
