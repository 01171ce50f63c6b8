"""Estimate a covariance from few images of many pixels, by shrinking it to its diagonal."""

import math

import numpy as np

from onnx_si.stats.noise import LowRank, float64_blocks


def shrunk_covariance(centred: np.ndarray, shrinkage: float | None) -> tuple[LowRank, float]:
    """`(1 - s) S + s diag(S)` for float32 images less their mean, which it overwrites.

    It is widened by `1 + 1/count`, the variance that estimating the mean adds to a new image.
    """
    count = len(centred)
    variances = sum((block**2).sum(axis=0) for block in float64_blocks(centred)) / (count - 1)
    if shrinkage is None:
        shrinkage = least_error_shrinkage(centred.reshape(count, -1), np.asarray(variances))
    widening = 1 + 1 / count
    centred *= np.float32(math.sqrt(widening * (1 - shrinkage) / (count - 1)))
    factors = centred[:0] if shrinkage == 1 else centred
    if len(factors) > (size := centred[0].size):  # More images than pixels add no rank.
        triangle = np.linalg.qr(factors.reshape(count, size).astype(np.float64), mode="r")
        factors = np.asarray(triangle, np.float32).reshape(size, *centred.shape[1:])
    diagonal = np.reshape(widening * shrinkage * variances, centred.shape[1:])
    return LowRank(factors, diagonal), shrinkage


def least_error_shrinkage(rows: np.ndarray, variances: np.ndarray) -> float:
    """The off-diagonal entries' summed variance over their summed square.

    That weight gives the least expected squared error. Both sums follow from products between
    images, so no matrix of pixels by pixels is formed unless there are fewer pixels than images.
    """
    count = len(rows)
    tall = rows.T if count < rows.shape[1] else rows
    gram = sum(block.T @ block for block in float64_blocks(tall))
    squares = (
        float(np.sum(np.square(gram))) / count**2 - ((variances * (count - 1) / count) ** 2).sum()
    )
    fourth = (
        sum(((b**2).sum(axis=1) ** 2).sum() - (b**4).sum() for b in float64_blocks(rows)) / count
    )
    if not squares > 0:
        return 1.0
    return float(np.clip((fourth - squares) / (count - 1) / squares, 1 / count, 1.0))
