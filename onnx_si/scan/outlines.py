"""The outline of a finding, at full resolution. No guarantee speaks of it."""

import numpy as np

from onnx_si.base.layout import Shape

# An outline stays within so many pixels of the windows that pass the level.
REACH = 5

# It starts from the largest deviation within so many pixels of the finding's peak.
START_REACH = 2

# It takes the pixels that rise above their surroundings by this share of what its start does.
LEAST_SHARE = 0.2


def outline(deviations: np.ndarray, passing: np.ndarray, peak: Shape) -> np.ndarray:
    """The connected pixels that deviate in the same direction as `peak`, and nearly as far.

    Both arrays are (channels, *spatial). `passing` marks the centres of the finding's windows.
    """
    from scipy import ndimage

    axes = tuple(range(1, deviations.ndim))
    heights = deviations if deviations[peak] >= 0 else -deviations
    near = ndimage.maximum_filter(passing, 2 * REACH + 1, axes=axes)
    surroundings = heights[near & ~passing]
    ground = max(float(np.median(surroundings)), 0.0) if surroundings.size else 0.0
    channel, *place = peak
    around_peak = [slice(max(at - START_REACH, 0), at + START_REACH + 1) for at in place]
    top = float(heights[channel][tuple(around_peak)].max())
    high = near & (heights >= ground + LEAST_SHARE * (top - ground))
    if deviations.ndim == 2:  # A sensor's finding stays with that sensor.
        high[np.arange(len(high)) != channel] = False
    high[peak] = True
    labels, _ = ndimage.label(high.any(axis=0), np.ones((3,) * len(axes)))
    return high & (labels == labels[*place])
