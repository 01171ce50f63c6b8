"""The core under a stated noise model: a test of all windows at once, by Bonferroni's bound."""

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import Self

import numpy as np

from onnx_si.base.arrays import filtered
from onnx_si.records.options import Options
from onnx_si.records.results import Core
from onnx_si.selection.score import signs_of
from onnx_si.stats.noise import FullMatrix, Noise
from onnx_si.stats.window_variances import window_variances

# A contrast whose variance is under this share of its window's own is constant, but for rounding.
CONSTANT = 1e-10


@dataclass(frozen=True)
class WindowTest:
    """The contrast at a pixel is its window's mean less the mean of its channel, over `eligible`
    pixels. A table's row is one channel. With a reference, it is the mean of the difference.

    `weights` is one over each contrast's standard error, and 0 where there is no test. `cover` is
    the weight of the eligible pixels in each window.
    """

    taps: np.ndarray
    eligible: np.ndarray
    cover: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, noise: Noise, eligible: np.ndarray, taps: np.ndarray, paired: bool) -> Self:
        cover = np.where(eligible, filtered(1.0 * eligible, taps), 1.0)
        variances = of_window = window_variances(noise, eligible, taps) / cover**2
        if paired:
            variances = 2 * of_window
        else:
            shares = eligible / np.maximum(_channel_sums(eligible), 1)
            with_mean = _within_channels(noise, shares)
            shared = filtered(with_mean * eligible, taps) / cover
            variances = of_window - 2 * shared + _channel_sums(with_mean * shares)
        tested = eligible & (variances > CONSTANT * of_window) & (of_window > 0)
        return cls(taps, eligible, cover, tested / np.sqrt(np.where(tested, variances, 1.0)))

    def core(
        self, image: np.ndarray, reference: np.ndarray | None, region: np.ndarray, options: Options
    ) -> Core:
        if not region.any():
            return Core("noise", region, 1.0)
        values = (image if reference is None else image - reference) * self.eligible
        means = filtered(values, self.taps)[region] / self.cover[region]
        levels = [0.0]
        if reference is None:
            # An anomaly shifts the channel's mean, and all the rest then differs from that too. So
            # a window must also stand out from the mean outside the region.
            levels = [
                _mean_of(values, among)[region]
                for among in (self.eligible, self.eligible & ~region)
            ]
        distances = np.array([(means - level) * self.weights[region] for level in levels])
        signs = signs_of(options)
        z = np.max([np.nan_to_num(sign * distances).min(axis=0) for sign in signs], axis=0)
        tests = len(signs) * max(int(np.count_nonzero(self.weights)), 1)
        largest = float(z.max())
        pvalue = min(tests * math.erfc(largest / math.sqrt(2)) / 2, 1.0) if largest > 0 else 1.0
        pixels = np.zeros_like(region)
        if pvalue <= options.alpha:
            critical = -NormalDist().inv_cdf(options.alpha / tests)
            pixels[region] = (z >= min(critical, largest)) & (z > 0)
        return Core("noise", pixels, pvalue)


def _channel_sums(values: np.ndarray) -> np.ndarray:
    first_axis = 0 if values.shape[1:] == (1,) else 1
    return values.sum(axis=tuple(range(first_axis, values.ndim)), keepdims=True)


def _mean_of(values: np.ndarray, among: np.ndarray) -> np.ndarray:
    """At each pixel, the mean of the pixels `among` its channel. It is NaN if there are none."""
    with np.errstate(invalid="ignore"):
        return np.broadcast_to(_channel_sums(values * among) / _channel_sums(among), values.shape)


def _within_channels(noise: Noise, shares: np.ndarray) -> np.ndarray:
    """The covariance of each pixel with its channel's mean, in which pixels have these `shares`."""
    if not isinstance(noise, FullMatrix) or shares.shape[1:] == (1,):
        return noise.times(shares)  # No other noise links two channels.
    single = np.eye(len(shares)).reshape(len(shares), -1, *[1] * (shares.ndim - 1))
    return np.array([noise.times(shares * only)[k] for k, only in enumerate(single)])
