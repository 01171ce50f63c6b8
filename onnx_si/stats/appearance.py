"""What an image itself shows of its noise. It serves for warnings, never for a p-value."""

import math

import numpy as np

# Differences are cut off at this many times their median size, so that edges barely count.
CUT_OFF = 3.5

# A window stands out at this many times the median size of windows: four standard deviations.
SPOT = 6.0

# Standard errors by which an estimate is sure, and by which a second one confirms it.
SURE = 5.0
CONFIRMED = 3.5

# No estimate uses many more pixels than this.
ENOUGH = 2**16


def root_mean_square(values: np.ndarray) -> float:
    return math.sqrt(np.vdot(values, values) / values.size)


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


def apparent_correlation(image: np.ndarray) -> tuple[float, float]:
    """The correlation of neighbours, as if it were autoregressive, and its standard error.

    Pixels two apart then differ by `1 + rho` times as much, in the mean square, as neighbours do.
    """
    lags: tuple[list[np.ndarray], list[np.ndarray]] = [], []
    for axis in range(1, image.ndim):
        rows = image.swapaxes(axis, -1).reshape(-1, image.shape[axis])[:: image.size // ENOUGH + 1]
        for lag, steps in enumerate(lags, 1):
            steps.append((rows[:, lag:] - rows[:, :-lag]).ravel())
    squares = []
    for parts in lags:
        square = np.concatenate(parts) ** 2
        square = square[square > 0]
        if len(square) < 32:
            return 0.0, math.inf
        square.partition(middle := len(square) // 2)
        squares.append(float(np.minimum(square, CUT_OFF**2 * square[middle]).sum()) / len(square))
    return min(squares[1] / squares[0] - 1, 0.95), math.sqrt(3 / len(square))


def sure_correlation(residual: np.ndarray) -> tuple[float, float]:
    """The least that neighbours correlate by, as far as the evidence goes, and the estimate.

    Spots that stand out are left out. What remains of a broad signal raises the plain correlation,
    which is precise, but hardly the estimate from differences, so both must show it.
    """
    from scipy import ndimage

    axes = tuple(range(1, residual.ndim))
    residual = residual[:, *[slice(round(ENOUGH ** (1 / len(axes))))] * len(axes)]
    centred = residual - np.median(residual, axis=axes, keepdims=True)
    means = np.abs(ndimage.uniform_filter(centred, 3, axes=axes))
    spots = ndimage.maximum_filter(means > SPOT * np.median(means), 3, axes=axes)
    most = 1.5 * CUT_OFF * float(np.median(np.abs(centred)))
    values = np.where(spots, np.nan, centred.clip(-most, most))
    sums = np.zeros((2, 2))
    for rows in (values.swapaxes(0, axis) for axis in axes):
        for lag in 1, 2:
            squares = (rows[lag:] - rows[:-lag]) ** 2
            sums[lag - 1] += np.nansum(squares), np.count_nonzero(squares >= 0)
    if not (sums > (0, 32)).all():
        return -1.0, 0.0
    (near, far) = sums[:, 0] / sums[:, 1]
    error = 1 / math.sqrt(sums[1, 1])
    plain = 1 - near / (2 * float(np.nanvar(values)))
    by_steps = far / near - 1
    return min(plain - SURE * error, by_steps - CONFIRMED * math.sqrt(2) * error), min(
        plain, by_steps
    )
