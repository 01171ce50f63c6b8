"""Arrays of any library that follows the array API: NumPy's, or those that an export traces."""

from typing import Any

import numpy as np

# Code that takes one of these uses only its operators, its shape, and its `namespace`.
AnyArray = Any


def namespace(values: AnyArray) -> Any:
    """The module whose functions take `values`."""
    return np if isinstance(values, np.ndarray) else values.__array_namespace__()


def taken(values: AnyArray, places: np.ndarray, axis: int) -> AnyArray:
    """The entries at these `places` along `axis`."""
    xp = namespace(values)
    return xp.take(values, xp.asarray(places), axis=axis)


def sliced(
    values: AnyArray, axis: int, start: int, stop: int | None = None, step: int = 1
) -> AnyArray:
    """`values[start:stop:step]`, along `axis`."""
    before = (slice(None),) * axis
    return values[*before, start:stop:step, ...]
