"""Noise models. Each multiplies by its covariance and draws samples, on (channels, *spatial)."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from onnx_si.errors import InputError

# Gives independent values of mean 0 and variance 1, in an array of the shape asked for.
Innovations = Callable[[tuple[int, ...]], np.ndarray]

# A covariance stored as float32 is off by this much in each entry, relative to the largest.
STORED = 4 * float(np.finfo(np.float32).eps)


class Noise(Protocol):
    def times(self, vector: np.ndarray) -> np.ndarray:
        """Sigma times `vector`."""

    def draw(self, innovations: Innovations) -> np.ndarray:
        """One sample. It is Gaussian if the innovations are."""


@dataclass(frozen=True)
class Independent:
    """White noise, or noise with a variance for each pixel."""

    variances: np.ndarray

    def times(self, vector: np.ndarray) -> np.ndarray:
        return self.variances * vector

    def draw(self, innovations: Innovations) -> np.ndarray:
        return np.sqrt(self.variances) * innovations(self.variances.shape)


@dataclass(frozen=True)
class Autoregressive:
    """Correlation `rho ** distance` along each spatial axis, and none across channels."""

    variances: np.ndarray
    rho: float

    def times(self, vector: np.ndarray) -> np.ndarray:
        result = np.sqrt(self.variances) * vector
        for axis in range(1, vector.ndim):
            along = np.moveaxis(result, axis, 0)
            along[...] = self._recur(along) + self._recur(along[::-1])[::-1] - along
        return np.sqrt(self.variances) * result

    def draw(self, innovations: Innovations) -> np.ndarray:
        result = np.array(innovations(self.variances.shape))
        for axis in range(1, result.ndim):
            along = np.moveaxis(result, axis, 0)
            along[1:] *= math.sqrt(1 - self.rho**2)
            along[...] = self._recur(along)
        return np.sqrt(self.variances) * result

    def _recur(self, values: np.ndarray) -> np.ndarray:
        """`y[i] = values[i] + rho * y[i - 1]`, in a logarithmic number of array steps."""
        result, lag = values.copy(), 1
        while lag < len(result):
            result[lag:] += self.rho**lag * result[:-lag]
            lag *= 2
        return result


@dataclass(frozen=True)
class FullMatrix:
    """A covariance given in full. `order` holds each pixel's row in the matrix."""

    matrix: np.ndarray
    order: np.ndarray

    def __post_init__(self) -> None:
        size, scale = len(self.matrix), float(np.abs(self.matrix).max())
        if np.abs(self.matrix - self.matrix.T).max() > STORED * scale:
            raise InputError("the covariance matrix is not symmetric")
        padded = self.matrix.copy()
        padded.flat[:: size + 1] += STORED * scale * math.sqrt(size) or 1.0
        try:
            np.linalg.cholesky(padded)
        except np.linalg.LinAlgError:
            raise InputError("the covariance matrix is not positive semi-definite") from None

    def times(self, vector: np.ndarray) -> np.ndarray:
        ordered = np.empty(vector.size)
        ordered[self.order] = vector
        return (self.matrix @ ordered)[self.order]

    def draw(self, innovations: Innovations) -> np.ndarray:
        return (self._root @ innovations((len(self.matrix),)))[self.order]

    @cached_property
    def _root(self) -> np.ndarray:
        values, vectors = np.linalg.eigh(self.matrix)
        return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T


@dataclass(frozen=True)
class LowRank:
    """`factors' factors + diag(diagonal)`. The factors are float32, to halve their memory."""

    factors: np.ndarray
    diagonal: np.ndarray

    def times(self, vector: np.ndarray) -> np.ndarray:
        spread = sum((block @ vector.ravel()) @ block for block in float64_blocks(self.factors))
        return self.diagonal * vector + np.resize(spread, vector.shape)

    def draw(self, innovations: Innovations) -> np.ndarray:
        shared = sum(innovations((len(block),)) @ block for block in float64_blocks(self.factors))
        return Independent(self.diagonal).draw(innovations) + np.resize(shared, self.diagonal.shape)

    @property
    def variances(self) -> np.ndarray:
        shared = sum((block**2).sum(axis=0) for block in float64_blocks(self.factors))
        return self.diagonal + np.resize(shared, self.diagonal.shape)


def float64_blocks(rows: np.ndarray) -> Iterator[np.ndarray]:
    """`rows`, flattened, a few megabytes at a time."""
    step = max(2**18 // math.prod(rows.shape[1:]), 1)
    for start in range(0, len(rows), step):
        block = rows[start : start + step]
        yield block.reshape(len(block), -1).astype(np.float64)


def apparent_sigma(image: np.ndarray) -> float | None:
    """The noise level that neighbouring pixels show, or None if there are too few to tell.

    It is the scaled median of their differences, which edges barely move. Equal neighbours, as
    in a black background, are left out.
    """
    rows = image.reshape(-1, image.shape[-1])
    steps = np.abs(np.diff(rows[:: len(rows) // 32 + 1])).ravel()
    if len(steps) < 32:
        return None
    steps = steps[steps > 0]
    middle = len(steps) // 2
    return float(np.partition(steps, middle)[middle]) / (0.6745 * math.sqrt(2)) if middle else 0.0
