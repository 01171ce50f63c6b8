"""Arrays of any library that follows the array API: NumPy's, or those that an export traces."""

import functools
import hashlib
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

# Code that takes one of these uses only its operators, its shape, and its `namespace`.
AnyArray = Any
# Images of fewer different values can be equal by chance.
FEWEST_LEVELS = 16


def namespace(values: AnyArray) -> Any:
    """The module whose functions take `values`."""
    return np if isinstance(values, np.ndarray) else values.__array_namespace__()


def taken(values: AnyArray, places: np.ndarray, axis: int) -> AnyArray:
    """The entries at these `places` along `axis`."""
    if isinstance(values, np.ndarray):  # Most calls are small, and np.take would double their time.
        return values.take(places, axis)
    xp = namespace(values)
    return xp.take(values, xp.asarray(places), axis=axis)


def sliced(
    values: AnyArray, axis: int, start: int, stop: int | None = None, step: int = 1
) -> AnyArray:
    """`values[start:stop:step]`, along `axis`."""
    before = (slice(None),) * axis
    return values[*before, start:stop:step, ...]


def digest(array: np.ndarray) -> str:
    """The SHA-256 of an array's values as little-endian float64."""
    return hashlib.sha256(np.ascontiguousarray(array, "<f8").data).hexdigest()


def numbered(labels: Sequence[object] | np.ndarray) -> np.ndarray:
    """Each label as a number, from 0 in the order in which they first come."""
    first = {label: i for i, label in enumerate(dict.fromkeys(labels))}
    return np.array([first[label] for label in labels], int)


def block_sums(values: np.ndarray, axis: int, step: int) -> np.ndarray:
    """The sums of each `step` values along `axis`. The last block may be short."""
    lines = values.swapaxes(0, axis)
    sums = lines[::step].copy("K")
    for part in (lines[first::step] for first in range(1, step)):
        sums[: len(part)] += part
    return sums.swapaxes(0, axis)


def root_mean_square(values: np.ndarray) -> float:
    return math.sqrt(np.vdot(values, values) / values.size)


def is_blank(image: np.ndarray) -> bool:
    """Whether it has very few different values for its size, as an empty slice of a scan has."""
    return len(np.unique(image)) < min(FEWEST_LEVELS, image.size / 2)


@functools.cache
def _extended_places(length: int, before: int, after: int, mode: str) -> np.ndarray:
    return np.pad(np.arange(length), (before, after), mode)  # type: ignore[call-overload]


def extended(values: AnyArray, axis: int, before: int, after: int, mode: str) -> AnyArray:
    """Longer along `axis`. `mode` is "constant" for zeros, "edge" or "symmetric", as in NumPy."""
    xp = namespace(values)
    shape = values.shape
    if mode == "constant":
        first = xp.zeros((*shape[:axis], before, *shape[axis + 1 :]), dtype=values.dtype)
        last = first
        if after != before:
            last = xp.zeros((*shape[:axis], after, *shape[axis + 1 :]), dtype=values.dtype)
        return xp.concat([first, values, last], axis=axis)
    places = _extended_places(shape[axis], before, after, mode)
    if axis < values.ndim - 1:
        return taken(values, places, axis)
    # Along the last axis values are taken one by one, so only the margins are.
    first = taken(values, places[:before], axis)
    last = taken(values, places[before + shape[axis] :], axis)
    return xp.concat([first, values, last], axis=axis)


def filtered(planes: AnyArray, *taps: np.ndarray) -> AnyArray:
    """(channels, *spatial) through a centred filter along each spatial axis, over zero padding.

    There is one row of `taps` for all axes, or one for each.
    """
    for axis, row in zip(range(1, planes.ndim), itertools.cycle(taps)):
        length = planes.shape[axis]
        longer = extended(planes, axis, len(row) // 2, len(row) // 2, "constant")
        planes = sliced(longer, axis, 0, length) * float(row[0])
        for shift, tap in enumerate(row[1:].tolist(), 1):
            planes += sliced(longer, axis, shift, shift + length) * tap
    return planes


def moved(values: AnyArray, source: int, target: int) -> AnyArray:
    """As `numpy.moveaxis`."""
    order = list(range(values.ndim))
    order.insert(target % values.ndim, order.pop(source))
    return namespace(values).permute_dims(values, order)


def fingerprint(sha256: str) -> int:
    """Enough of an image's hash to know it again."""
    return int(sha256[:16], 16)
