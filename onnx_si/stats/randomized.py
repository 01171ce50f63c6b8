"""The law of the statistic when the selection saw it only through added noise."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr

from onnx_si.stats.intervals import IntervalSet
from onnx_si.stats.truncated import GAUSS_LEGENDRE, log_sum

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
