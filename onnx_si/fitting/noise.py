"""Fit the noise model of the selective test to the normal images."""

from dataclasses import dataclass

import numpy as np

from onnx_si.base.arrays import numbered
from onnx_si.conformal.normal_set import FEWEST_IMAGES, NormalSet
from onnx_si.conformal.split import Split
from onnx_si.stats import normality
from onnx_si.stats.estimation import shrunk_covariance
from onnx_si.stats.noise import LowRank

# No more values than this give the noise model.
MOST_VALUES = 2**26


@dataclass(frozen=True)
class FittedNoise:
    """`fits` says whether the images bear the `noise` out, and is None on too little evidence."""

    mean: np.ndarray
    noise: LowRank
    shrinkage: float
    fits: bool | None


def fitted_noise(images: NormalSet, split: Split, shrinkage: float | None) -> FittedNoise:
    """Outliers are left out. One may be a slip, but several show that the noise is not Gaussian."""
    chosen = split.inliers
    if len(chosen) < FEWEST_IMAGES:  # The repeats are all that shows any noise.
        chosen = np.setdiff1d(np.arange(len(images)), split.outliers)
    most = max(MOST_VALUES // images.first.values.size, FEWEST_IMAGES)
    chosen = np.sort(np.random.default_rng(0).permutation(chosen)[:most])
    groups = numbered(split.groups[chosen])
    tested = None if images.own_masks or images.first.eligible.all() else images.first.eligible
    origin = images[chosen[0]]  # A pixel that never varies then has a variance of exactly 0.
    mean = origin + sum(images[index] - origin for index in chosen) / len(chosen)

    def centred(indices: np.ndarray) -> np.ndarray:
        return images.values.take(chosen[indices]) - mean

    rows = np.empty((len(chosen), *mean.shape), np.float32)
    for row, index in zip(rows, chosen):
        row[...] = images[index] - mean
    estimate = shrunk_covariance(rows, shrinkage, groups, tested)
    fits: bool | None = False
    if estimate.covers_windows and len(split.outliers) < 2:
        fits = normality.noise_fits(centred, groups, estimate.noise, estimate.shrinkage, tested)
    return FittedNoise(mean, estimate.noise, estimate.shrinkage, fits)
