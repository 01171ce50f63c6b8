"""Estimate a covariance from few images of many pixels, for the contrasts of regions.

The sample covariance is mixed with a target that has few parameters: each pixel's variance, and
one correlation for each lag. Held-out window averages choose the target and the mixture,
and the worst window limits the target's share.
"""

import math
from dataclasses import dataclass

import numpy as np

from onnx_si.stats.noise import LowRank, Stationary, float64_blocks

# The windows that stand for regions.
SIZES = (1, 3, 5, 9)

# Where the target does not fit, a window's variance in the images may pass the model's by so many
# of its own standard errors.
ALLOWED_ERRORS = 0.5

# A right model is said to understate some window in no more than this share of fits.
FALSE_ALARM = 0.005

# One size of window makes a right target look uneven in about this share of fits, or fewer.
UNEVEN_BY_CHANCE = 0.05

# An error of this share in a variance is no reason to give up the test.
HARMLESS = 0.04

# A window that varies by less than this share of the average does not vary.
STILL = 1e-8


@dataclass(frozen=True)
class Windows:
    """`ratio` is the least, over `count` windows, of the target's variance to the images' own.

    `uneven` says that the ratios of some size of window scatter by more than chance.
    """

    ratio: float
    count: int
    images: int
    uneven: bool

    @classmethod
    def of(
        cls,
        centred: np.ndarray,
        variances: np.ndarray,
        correlation: Stationary | None,
        mask: np.ndarray | None,
    ) -> "Windows":
        """The target has these `variances` and this `correlation`."""
        visible = np.ones(variances.shape) if mask is None else mask.astype(np.float64)
        ratio = math.inf
        count = 0
        uneven = False
        for size in SIZES:
            sides = [min(size, length) for length in variances.shape[1:]]
            squares = sum(np.square(_means(image, sides)) for image in centred)
            seen = np.asarray(squares) / (len(centred) - 1)
            expected = _means(variances, sides) * _of_mean(correlation, sides, len(variances))
            counts = (seen > STILL * seen.mean()) & (_means(visible, sides) > 1 - 1e-9)
            ratios = expected[counts] / seen[counts]
            ratio = min(ratio, float(ratios.min(initial=math.inf)))
            count += len(ratios)
            uneven |= _scatter_beyond_chance(ratios, math.prod(sides), len(centred))
        return cls(ratio, count, len(centred), uneven)

    @property
    def target_fits(self) -> bool:
        return not self.uneven and self.covered_at(1.0)

    def understatement(self, shrinkage: float) -> float:
        """How many times the worst window's variance is the model's, unless that is chance."""
        return 1.0 if self.target_fits else max(1 / (1 - shrinkage + shrinkage * self.ratio), 1.0)

    def most_shrinkage(self) -> float:
        """The largest weight of the target at which every window is within what is allowed."""
        if self.target_fits:
            return 1.0
        least = 1 / (1 + ALLOWED_ERRORS * math.sqrt(2 / (self.images - 1)))
        return 1.0 if self.ratio >= least else (1 - least) / (1 - self.ratio)

    def covered_at(self, shrinkage: float) -> bool:
        """Whether chance explains the worst window, if the target has this weight."""
        from scipy.special import chdtri

        if not self.count:
            return True
        freedom = self.images - 1
        by_chance = float(chdtri(freedom, FALSE_ALARM / self.count)) / freedom
        return (1 - shrinkage + shrinkage * self.ratio) * by_chance * (1 + HARMLESS) >= 1


def _scatter_beyond_chance(ratios: np.ndarray, pixels: int, images: int) -> bool:
    """Of windows of so many `pixels`, which overlap, so that fewer of them are independent."""
    from scipy.special import chdtri

    if not len(ratios):
        return False
    independent = max(len(ratios) / pixels, 1)
    scatter = np.mean(np.log(ratios.clip(STILL)) ** 2) * (images - 1) / 2
    return bool(scatter > chdtri(independent, UNEVEN_BY_CHANCE) / independent)


def _means(planes: np.ndarray, sides: list[int]) -> np.ndarray:
    """Of the windows that lie wholly inside (channels, *spatial)."""
    from scipy.ndimage import uniform_filter

    inside = [slice(side // 2, n - (side - 1) // 2) for side, n in zip(sides, planes.shape[1:])]
    return uniform_filter(planes, (1, *sides))[:, *inside]


def _of_mean(correlation: Stationary | None, sides: list[int], channels: int) -> float:
    """The variance of a window's mean, where each pixel's is 1."""
    if correlation is None:
        return 1 / math.prod(sides)
    weights = np.zeros((channels, *sides))
    weights[0] = 1 / math.prod(sides)
    return float(np.vdot(weights, correlation.times(weights)))


# The target's correlations reach this many pixels, or are absent.
REACHES = (8, 32)

# The target's weights that are tried.
SHRINKAGES = (1.0, 0.95, 0.9, 0.8, 0.65, 0.5, 0.35, 0.2, 0.1, 0.05, 0.02, 0.01, 0.003, 0.001)

# The windows that stand for regions: groups of these sizes around a few places.
WINDOW_SIZES = (1, 1, 3, 3, 5, 9)
WINDOW_PLACES = 16

FOLDS = 10

# A variance with f degrees of freedom must be 1 + TAIL / f times as large, to keep a far tail's
# level at 0.05. The level is then alpha ** r for a variance that is r times the true one.
TAIL = -math.log(0.05)

# An estimate must gain this much log-likelihood an image, to replace a simpler one.
WORTH_IT = 0.05

# Factors of more values than this are rounded to bytes. With no more than so many images, that
# adds at most half a percent to a variance, and usually a hundredth of that.
ROUNDED_VALUES = 2**22
ROUNDED_IMAGES = 1000

Window = tuple[int | slice, ...]


@dataclass(frozen=True)
class Estimate:
    """`covers_windows` says that the `noise` understates no window's variance beyond chance."""

    noise: LowRank
    shrinkage: float
    covers_windows: bool


def shrunk_covariance(
    centred: np.ndarray,
    shrinkage: float | None,
    groups: np.ndarray | None = None,
    mask: np.ndarray | None = None,
) -> Estimate:
    """`(1 - s) S + s T` for float32 images less their mean, which it overwrites.

    With a `shrinkage` given, `T` is the diagonal of `S`. The result is widened by `1 + 1/count`,
    the variance that estimating the mean adds to a new image. A chosen `s` widens it further, for
    the worst window and for the error of `S`.
    """
    count = len(centred)
    squares = sum((block**2).sum(axis=0) for block in float64_blocks(centred))
    variances = np.reshape(squares, centred.shape[1:]) / (count - 1)
    widening = 1 + 1 / count
    if shrinkage is None:
        variances = _steadied(variances, centred)
        folds = (np.arange(count) if groups is None or not groups.any() else groups) % FOLDS
        correlation, likeliest = _best_target(centred, variances, folds)
        windows = Windows.of(centred, variances, correlation, mask)
        shrinkage = min(likeliest, windows.most_shrinkage())
        widening *= windows.understatement(shrinkage)
        widening *= 1 + TAIL * (1 - shrinkage) ** 2 / (count - 1)
    else:
        correlation = None
        windows = Windows.of(centred, variances, None, mask)
    centred *= np.float32(math.sqrt(widening * (1 - shrinkage) / (count - 1)))
    factors, steps = _compact(centred[:0].copy() if shrinkage == 1 else centred)
    noise = LowRank(factors, widening * shrinkage * variances, correlation, steps)
    return Estimate(noise, shrinkage, windows.covered_at(shrinkage))


def _compact(factors: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """Factors of the same covariance that take less memory, and their steps if they are bytes."""
    count, *grid = factors.shape
    size = math.prod(grid)
    if count > size:  # More images than pixels add no rank.
        triangle = np.linalg.qr(factors.reshape(count, size).astype(np.float64), mode="r")
        return np.asarray(triangle, np.float32).reshape(size, *grid), None
    if factors.size > ROUNDED_VALUES and count <= ROUNDED_IMAGES:
        return _in_bytes(factors)
    return factors, None


def _in_bytes(factors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whole steps, and each pixel's step. It overwrites `factors`."""
    steps = np.maximum(factors.max(axis=0), -factors.min(axis=0)) / np.float32(127)
    np.divide(factors, steps, factors, where=steps > 0)
    return np.rint(factors, factors).clip(-127, 127, factors).astype(np.int8), steps


def _steadied(variances: np.ndarray, centred: np.ndarray) -> np.ndarray:
    """Each pixel's variance, shrunk to its channel's mean by the share that is chance."""
    count = len(centred)
    steadied = variances.copy()
    fourth = sum((block**4).sum(axis=0) for block in float64_blocks(centred))
    chance = (np.reshape(fourth, variances.shape) / count - variances**2) / (count - 1)
    for own, noise in zip(steadied, chance):
        if (varies := own > 0).any() and (spread := own[varies].var()):
            # Where variances differ much, chance is no reason to raise the smallest.
            share = np.clip(noise[varies].mean() / spread, 0, 1) ** 2
            own[varies] += share * (own[varies].mean() - own[varies])
    return steadied


def _stationary(centred: np.ndarray, variances: np.ndarray) -> list[Stationary]:
    """The mean correlation at each lag, faded out toward each of the `REACHES`."""
    from scipy import fft

    lengths = variances.shape[1:]
    axes = tuple(range(1, variances.ndim))
    reaches = dict.fromkeys(tuple(min(r, n - 1) for n in lengths) for r in REACHES)
    size = [fft.next_fast_len(n + r, True) for n, r in zip(lengths, max(reaches))]
    weights = np.divide(1, np.sqrt(variances), np.zeros(variances.shape), where=variances > 0)

    def power(planes: np.ndarray) -> np.ndarray:
        return (np.abs(fft.rfftn(planes, size, axes)) ** 2).sum(axis=0)

    total = np.zeros(())
    channels = np.zeros((len(variances),) * 2)
    for image in centred:
        rows = (planes := image * weights).reshape(len(image), -1)
        total = total + power(planes)
        channels = channels + rows @ rows.T
    lags = fft.irfftn(total, size) / np.maximum(fft.irfftn(power(1.0 * (weights > 0)), size), 0.5)
    scale = np.sqrt(np.diag(channels)).clip(1e-150)
    channels = channels / scale / scale[:, None]
    np.fill_diagonal(channels, 1.0)
    targets = []
    for reach in reaches:
        faded = lags.copy()
        for axis, (n, r) in enumerate(zip(size, reach)):
            distance = np.minimum(np.arange(n), n - np.arange(n))
            np.moveaxis(faded, axis, -1)[...] *= np.clip(2 - 2 * distance / (r + 1), 0, 1)
        spectrum = np.maximum(fft.fftn(faded).real, 0)
        targets.append(Stationary(channels, spectrum / spectrum.mean()))
    return targets


def _windows(variances: np.ndarray) -> list[Window]:
    """Overlapping windows where the images vary, as regions and their surroundings would be."""
    rng = np.random.default_rng(0)
    chances = np.sqrt(variances).ravel()
    windows: dict[object, Window] = {}
    for place in rng.choice(len(chances), WINDOW_PLACES, p=chances / chances.sum()):
        centre = np.array(np.unravel_index(place, variances.shape)[1:])
        for size in WINDOW_SIZES:
            middle = np.clip(
                centre + rng.integers(-2, 3, len(centre)), 0, np.add(variances.shape[1:], -1)
            )
            ends = [
                (max(m - size // 2, 0), min(m + size // 2 + 1, n))
                for m, n in zip(middle, variances.shape[1:])
            ]
            window: Window = (int(rng.integers(len(variances))), *(slice(*pair) for pair in ends))
            if variances[window].any():
                windows[window[0], *ends] = window
    return list(windows.values())


def _best_target(
    centred: np.ndarray, variances: np.ndarray, folds: np.ndarray
) -> tuple[Stationary | None, float]:
    """The target and its weight under which held-out window sums are likeliest."""
    if not (windows := _windows(variances)):
        return None, 1.0
    sums = np.column_stack(
        [centred[:, *w].reshape(len(centred), -1).sum(axis=1, dtype=np.float64) for w in windows]
    )

    def between_windows(noise: LowRank) -> np.ndarray:
        rows = []
        for window in windows:
            weights = np.zeros(variances.shape)
            weights[window] = 1
            spread = noise.times(weights)
            rows.append([spread[other].sum() for other in windows])
        return np.array(rows)

    white = between_windows(LowRank(centred[:0], variances))
    scale = np.sqrt(np.diag(white))
    # Windows may be sums of others, so keep only the directions that white noise reaches.
    values, vectors = np.linalg.eigh(white / scale / scale[:, None])
    basis = vectors[:, values > 1e-6] / scale[:, None]
    sums = sums @ basis
    splits = []
    for fold in np.unique(folds):
        training = sums[folds != fold]
        rest = training - training.mean(axis=0)
        sample = rest.T @ rest / max(len(rest) - 1, 1)
        splits.append((sample, sums[folds == fold] - training.mean(axis=0)))

    def loss(target: np.ndarray, shrinkage: float) -> float:
        total = 0.0
        for sample, held in splits:
            mixed = (1 - shrinkage) * sample + shrinkage * target + 1e-8 * np.eye(len(target))
            total += len(held) * np.linalg.slogdet(mixed)[1]
            total += np.vdot(held.T, np.linalg.solve(mixed, held.T))
        return total / (2 * len(sums))

    best: tuple[float, Stationary | None, float] = math.inf, None, 1.0
    for correlation in None, *_stationary(centred, variances):
        target = basis.T @ between_windows(LowRank(centred[:0], variances, correlation)) @ basis
        for shrinkage in SHRINKAGES:
            if (found := loss(target, shrinkage)) < best[0] - WORTH_IT:
                best = found, correlation, shrinkage
    return best[1:]
