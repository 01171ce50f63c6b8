"""Noise models. Each multiplies by its covariance and draws samples, on (channels, *spatial)."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from onnx_si.base.messages import InputError

# Gives independent values of mean 0 and variance 1, in an array of the shape asked for.
Innovations = Callable[[tuple[int, ...]], np.ndarray]

# A covariance stored as float32 is off by this much in each entry, relative to the largest.
STORED = 4 * float(np.finfo(np.float32).eps)

# Factors of up to this many values are kept in float64 too, to save converting them each time.
KEPT_VALUES = 2**23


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
        result = values.copy()
        lag = 1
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
        size = len(self.matrix)
        scale = float(np.abs(self.matrix).max())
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
        return square_root(self.matrix)


@dataclass(frozen=True)
class Stationary:
    """A correlation that is the same everywhere: that of two `channels` times that of a lag.

    `spectrum` is the Fourier transform of the latter, on a periodic grid larger than the image.
    """

    channels: np.ndarray
    spectrum: np.ndarray

    def times(self, vector: np.ndarray) -> np.ndarray:
        return np.tensordot(self.channels, self._filtered(vector, self.spectrum, vector.shape), 1)

    def draw(self, innovations: Innovations, grid: tuple[int, ...]) -> np.ndarray:
        white = innovations((grid[0], *self.spectrum.shape))
        planes = self._filtered(white, np.sqrt(self.spectrum), grid)
        return np.tensordot(square_root(self.channels), planes, 1)

    def _filtered(self, planes: np.ndarray, gain: np.ndarray, grid: tuple[int, ...]) -> np.ndarray:
        axes = range(1, planes.ndim)
        waves = np.fft.rfftn(planes, gain.shape, axes) * gain[..., : gain.shape[-1] // 2 + 1]
        return np.fft.irfftn(waves, gain.shape, axes)[tuple(map(slice, grid))]


@dataclass(frozen=True)
class LowRank:
    """`factors' factors`, plus noise of the variances `diagonal`, white or with a `correlation`.

    To save memory the factors are float32, or else bytes that count each pixel's `steps`.
    """

    factors: np.ndarray
    diagonal: np.ndarray
    correlation: Stationary | None = None
    steps: np.ndarray | None = None

    def times(self, vector: np.ndarray) -> np.ndarray:
        spread = sum((block @ vector.ravel()) @ block for block in self._blocks())
        own = self.diagonal * vector
        if self.correlation:
            own = np.sqrt(self.diagonal) * self.correlation.times(np.sqrt(self.diagonal) * vector)
        return own + self._on_grid(spread)

    def draw(self, innovations: Innovations) -> np.ndarray:
        grid = self.diagonal.shape
        correlation = self.correlation
        shared = sum(innovations((len(block),)) @ block for block in self._blocks())
        own = correlation.draw(innovations, grid) if correlation else innovations(grid)
        return np.sqrt(self.diagonal) * own + self._on_grid(shared)

    @property
    def variances(self) -> np.ndarray:
        shared = sum((block**2).sum(axis=0) for block in self._blocks())
        return self.diagonal + self._on_grid(shared)

    def _on_grid(self, total: np.ndarray | int) -> np.ndarray | int:
        """A sum over the factors, which is 0 if there are none."""
        return total if isinstance(total, int) else total.reshape(self.diagonal.shape)

    def _blocks(self) -> Iterable[np.ndarray]:
        return self._kept if self.factors.size <= KEPT_VALUES else self._converted()

    def _converted(self) -> Iterator[np.ndarray]:
        for block in float64_blocks(self.factors):
            yield block if self.steps is None else np.multiply(block, self.steps.ravel(), block)

    @cached_property
    def _kept(self) -> list[np.ndarray]:
        return list(self._converted())


def square_root(matrix: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T


def float64_blocks(rows: np.ndarray) -> Iterator[np.ndarray]:
    """`rows`, flattened, in blocks that stay in the cache."""
    step = max(2**16 // math.prod(rows.shape[1:]), 1)
    for start in range(0, len(rows), step):
        block = rows[start : start + step]
        yield block.reshape(len(block), -1).astype(np.float64)
