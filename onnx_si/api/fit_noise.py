"""Fit the noise model of the selective p-value to the normal images, and check it."""

from dataclasses import dataclass

import numpy as np

from onnx_si.api.fit_scan import Split
from onnx_si.api.normal_set import FEWEST_IMAGES, NormalSet
from onnx_si.files.groups import numbered
from onnx_si.stats import normality
from onnx_si.stats.estimation import shrunk_covariance
from onnx_si.stats.noise import LowRank, float64_blocks

# No more values than this give the noise model.
MOST_VALUES = 2**26


@dataclass(frozen=True)
class FittedNoise:
    """`fits` says whether the images bear the `law` out, and is None on too little evidence."""

    mean: np.ndarray
    law: LowRank
    shrinkage: float
    fits: bool | None


def fitted_noise(
    images: NormalSet, split: Split, shrinkage: float | None, mask: np.ndarray | None
) -> FittedNoise:
    chosen = split.kept
    if len(chosen) < FEWEST_IMAGES:  # The repeats are all that shows any noise.
        chosen = np.arange(len(images))
    most = max(MOST_VALUES // images.first.values.size, FEWEST_IMAGES)
    chosen = np.sort(np.random.default_rng(0).permutation(chosen)[:most])
    groups = numbered(split.groups[chosen])
    rows = images.rows.take(chosen)
    total = sum(block.sum(axis=0) for block in float64_blocks(rows))
    mean_row = np.reshape(total, rows.shape[1:]) / len(rows)
    rows -= mean_row.astype(np.float32)
    estimate = shrunk_covariance(rows, shrinkage, groups, mask)

    def centred(indices: np.ndarray) -> np.ndarray:
        return images.rows.take(chosen[indices]) - mean_row

    fits = estimate.covers_windows and normality.noise_fits(
        centred, groups, estimate.law, estimate.shrinkage, mask
    )
    return FittedNoise(images.first.values + mean_row, estimate.law, estimate.shrinkage, fits)
