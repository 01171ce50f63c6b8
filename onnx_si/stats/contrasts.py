"""Contrasts: the weights `eta` that a region gives the pixels of (channels, *spatial)."""

import math

import numpy as np


def mean_over(pixels: np.ndarray) -> np.ndarray:
    return pixels / np.count_nonzero(pixels)


def difference(pixels: np.ndarray, others: np.ndarray) -> np.ndarray | None:
    """The mean of `pixels` less the mean of `others`; None if there are no others."""
    return mean_over(pixels) - mean_over(others) if others.any() else None


def channelwise(pixels: np.ndarray, others: np.ndarray) -> np.ndarray | None:
    """The mean of `pixels`, each less the mean of the `others` in its own channel."""
    spatial = tuple(range(1, pixels.ndim))
    inside, outside = (part.sum(axis=spatial, keepdims=True) for part in (pixels, others))
    if (outside[inside > 0] == 0).any():
        return None
    return (pixels - others * inside / outside.clip(1)) / inside.sum()


def within_steps(region: np.ndarray, steps: int) -> np.ndarray:
    """The pixels within `steps` of the region along every spatial axis, in the same channel."""
    from scipy import ndimage

    sizes = [1, *(2 * min(steps, length) + 1 for length in region.shape[1:])]
    return ndimage.maximum_filter(region, sizes, mode="constant")


def components(region: np.ndarray) -> list[np.ndarray]:
    """The connected parts, largest first. Pixels join by faces, and across channels."""
    from scipy import ndimage

    labels = ndimage.label(region.any(axis=0))[0] * region
    sizes = np.bincount(labels.ravel())[1:]
    return [labels == label + 1 for label in np.argsort(-sizes, kind="stable")]


def largest_pixel(image: np.ndarray, region: np.ndarray) -> np.ndarray:
    chosen = np.zeros(image.shape, bool)
    chosen.flat[np.where(region, image, -np.inf).argmax()] = True
    return chosen


def while_largest(
    a: np.ndarray, b: np.ndarray, chosen: np.ndarray, region: np.ndarray
) -> tuple[float, float]:
    """The z for which, on the line `a + b z`, the pixel `chosen` is the region's largest."""
    lead = a[chosen] - a[region]
    gain = b[chosen] - b[region]
    low = (-lead[gain > 0] / gain[gain > 0]).max(initial=-math.inf)
    high = (-lead[gain < 0] / gain[gain < 0]).min(initial=math.inf)
    return float(low), float(high)
