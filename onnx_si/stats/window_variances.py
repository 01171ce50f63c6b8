"""The variance of a filter's value at each pixel, under a stated noise model."""

import functools
import itertools
from dataclasses import replace

import numpy as np

from onnx_si.base.arrays import filtered
from onnx_si.stats.noise import Autoregressive, FullMatrix, Independent, Noise


def window_variances(noise: Noise, visible: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """Of `filtered(x * visible, taps)`. It sums over the lags within a window, and so forms no
    covariance matrix."""
    if isinstance(noise, Independent):
        return filtered(noise.variances * visible, taps**2)
    whole = visible.ndim > 2 and visible.all()
    if isinstance(noise, Autoregressive) and whole and np.ptp(noise.variances) == 0:
        lines = [np.ones((1, length)) for length in visible.shape[1:]]  # Each gives one factor.
        factors = [window_variances(replace(noise, variances=x), x > 0, taps)[0] for x in lines]
        return noise.variances * functools.reduce(np.multiply.outer, factors)
    lengths = visible.shape[1:]
    total = np.zeros(visible.shape)
    reaches = [min(len(taps), length) for length in lengths]
    for lag in itertools.product(*(range(1 - reach, reach) for reach in reaches)):
        if lag < (0,) * len(lag):
            continue  # The opposite lag gives the same, and counts twice.
        here = slice(None), *(slice(max(-k, 0), n - max(k, 0)) for k, n in zip(lag, lengths))
        there = slice(None), *(slice(max(k, 0), n - max(-k, 0)) for k, n in zip(lag, lengths))
        pairs = np.zeros(visible.shape)
        pairs[here] = _covariances(noise, here, there, lag) * visible[here] * visible[there]
        padded = np.pad(taps, len(taps))
        products = [taps * padded[len(taps) + k : 2 * len(taps) + k] for k in lag]
        total += (2 if any(lag) else 1) * filtered(pairs, *products)
    return total


def _covariances(
    noise: Noise, here: tuple[slice, ...], there: tuple[slice, ...], lag: tuple[int, ...]
) -> np.ndarray:
    """Of each pixel `here` with the one `there`, which lies `lag` from it."""
    if isinstance(noise, FullMatrix):
        return noise.matrix[noise.order[here], noise.order[there]]
    assert isinstance(noise, Autoregressive)  # A fitted model comes with a profile's own core.
    return np.sqrt(noise.variances[here] * noise.variances[there]) * noise.rho ** np.abs(lag).sum()
