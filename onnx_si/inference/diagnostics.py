"""Warnings about an image whose scale or noise is not as assumed. No p-value rests on them."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from onnx_si.base.arrays import filtered, is_blank, root_mean_square
from onnx_si.base.messages import Notice
from onnx_si.base.morphology import within_steps
from onnx_si.images.image import Image
from onnx_si.inference.assumptions import Assumptions
from onnx_si.stats.noise import Independent, Noise

# Differences are cut off at this many times their median size, so that edges barely count.
CUT_OFF = 3.5

# A window stands out at this many times the median size of windows: four standard deviations.
SPOT = 6.0

# Standard errors by which an estimate is sure, and by which a second one confirms it.
SURE = 5.0
CONFIRMED = 3.5

# No estimate uses many more pixels than this.
ENOUGH = 2**16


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

    axes = tuple(range(1, residual.ndim))
    residual = residual[:, *[slice(round(ENOUGH ** (1 / len(axes))))] * len(axes)]
    centred = residual - np.median(residual, axis=axes, keepdims=True)
    means = np.abs(filtered(centred, np.full(3, 1 / 3)))
    spots = within_steps(means > SPOT * np.median(means), 1)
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


# The apparent noise level of a small image is itself noisy; beyond this factor it is no accident.
FAR_NOISE = 2.0

# A correlation is named if it surely passes the assumed one, by this much in the image or by the
# second figure in the residual. That already raises a peak test's level by a third.
FAR_CORRELATION = 0.3
SLIGHT_CORRELATION = 0.04

# Channels differ if their levels are this many standard deviations of a pixel apart.
FAR_CHANNELS = 0.5

# Two images are on different scales if their sizes differ by this factor, or if their typical
# pixels differ by this many standard deviations.
FAR_SIZE = 8.0
FAR_PIXELS = 15.0


class Diagnostics:
    """Holds images of one layout against the assumptions. `mean` is that of normal images."""

    def __init__(self, assumptions: Assumptions, noise: Noise, mean: np.ndarray) -> None:
        self.options = assumptions.options
        self.profile = assumptions.profile
        self.noise = noise
        self.mean = mean
        self.independent = isinstance(noise, Independent)

    def of_scale(self, image: Image, sha256: str) -> Iterator[Notice]:
        """Notices that the image is the profile's own, or on another scale than is assumed."""
        if self.profile is not None:
            if self.profile.holds(sha256) and not is_blank(image.values):
                yield Notice(
                    "image_in_profile",
                    "the image is one of those that the profile was fitted on: its p-values are "
                    "not valid; test other images than those given to `fit`",
                )
            if self._far_from_profile(image.values):
                yield Notice(
                    "far_from_profile",
                    f"the image as a whole is far from the profile's images: its mean is "
                    f"{image.values.mean():.3g}, and theirs {self.mean.mean():.3g}; unless it is "
                    "grossly abnormal, check --scale, --offset and --channel",
                )
        if image.reference is not None:
            own = root_mean_square(image.values)
            other = root_mean_square(image.reference.values)
            if other and not own / FAR_SIZE <= other <= own * FAR_SIZE:
                yield Notice(
                    "reference_scale",
                    f"the reference is on another scale than the image: its values are about "
                    f"{other:.3g} in size, and the image's {own:.3g}; save both in the same way",
                )

    def of_noise(self, image: Image, output: np.ndarray, others: np.ndarray) -> Iterator[Notice]:
        """Notices that its noise is not as assumed. `others` are the pixels outside the region."""
        values = image.values
        if image.frame.enlarged and self.independent:
            yield Notice(
                "enlarged",
                "enlarging the image has made its noise correlated: the noise model takes it as "
                "independent, so p-values come out too small; use `onnx-si fit`",
            )
        if self.options.sigma is not None:
            yield from self._of_level(values, output, self.options.sigma)
            if len(values) > 1 and (values[1:] == values[0]).all():
                yield Notice(
                    "copied_channels",
                    "the image's channels are copies of each other: the noise model takes them as "
                    "independent, so p-values come out too small; use `onnx-si fit`",
                )
        if len(values) > 1 and image.reference is None and self._pools_channels(output):
            yield from self._of_channels(values - self.mean, others)

    @property
    def _has_columns(self) -> bool:
        """Columns have their own units, so the size of a whole row says nothing."""
        return self.profile is not None and self.profile.header.get("columns_apart", False)

    @cached_property
    def _profile_scale(self) -> tuple[np.ndarray, np.ndarray, float]:
        """Some of the pixels that vary, their standard deviations, and a normal image's size."""
        assert self.profile is not None
        variances = self.profile.noise.variances
        least = 0.0 if self._has_columns else variances.mean() / 100
        pixels = np.flatnonzero(variances > least)
        pixels = pixels[:: len(pixels) // 512 + 1]
        size = math.hypot(root_mean_square(self.mean), math.sqrt(variances.mean()))
        return pixels, np.sqrt(variances.take(pixels)), size

    def _far_from_profile(self, image: np.ndarray) -> bool:
        pixels, deviations, size = self._profile_scale
        own = root_mean_square(image)
        far = np.abs(image.take(pixels) - self.mean.take(pixels)) > FAR_PIXELS * deviations
        other_size = not (self._has_columns or 1 / FAR_SIZE <= own / size <= FAR_SIZE)
        if not (2 * far.sum() > len(far) or other_size):
            return False
        return own > size or not is_blank(image)

    def _of_level(self, image: np.ndarray, output: np.ndarray, sigma: float) -> Iterator[Notice]:
        if (step := apparent_sigma(image)) is None:
            return
        assumed = self.options.ar1 or 0.0
        level = step / math.sqrt(1 - assumed)
        off = not sigma / FAR_NOISE <= level <= sigma * FAR_NOISE
        rho, error = apparent_correlation(image)
        whole = step / math.sqrt(1 - min(rho, 0.9))
        # Correlation makes the level look too low. Where it explains that, less evidence will do.
        sure = SURE / 2 if level < sigma / FAR_NOISE <= whole else SURE
        needed = assumed + max(FAR_CORRELATION, sure * error)
        # What the model reconstructs is signal, however smooth it is.
        left = image if self.options.score == "output" else image - output
        correlated = rho > needed and apparent_correlation(left)[0] > needed
        if not correlated and rho > assumed + max(SLIGHT_CORRELATION, 2 * error):
            least, estimate = sure_correlation(left)
            correlated = least > assumed and estimate > assumed + SLIGHT_CORRELATION
            rho = min(rho, estimate) if correlated else rho
            whole = step / math.sqrt(1 - min(rho, 0.9))
        if correlated:
            yield Notice(
                "correlated_noise",
                f"the image's noise looks correlated: neighbours correlate by about {rho:.2g}, "
                f"not {assumed:g}, so p-values come out too small; use `onnx-si fit`, or try "
                f"--ar1 {min(rho, 0.9):.2g} --sigma {whole:.2g}",
            )
        elif off:
            yield Notice(
                "noise_level",
                f"the image's noise level is far from the assumed sigma: it looks like "
                f"{level:.2g}, not {sigma:g}; set --sigma, or use `onnx-si fit`",
            )

    def _pools_channels(self, output: np.ndarray) -> bool:
        """Whether one channel's pixels can be compared with the rest of all channels."""
        pooled = str(self.options.contrast).startswith(("background", "smoothed", "max"))
        return pooled and self.options.score != "channel-sum" and len(output) > 1

    @cached_property
    def _channel_gap(self) -> float:
        """How far apart the channels' levels may be by noise alone."""
        first = np.zeros(self.mean.shape)
        first[0], first[1:] = 1 / first[0].size, -1 / first[1:].size
        return SURE * math.sqrt(max(float(np.vdot(first, self.noise.times(first))), 0.0))

    def _of_channels(self, image: np.ndarray, others: np.ndarray) -> Iterator[Notice]:
        parts = [plane[inside] for plane, inside in zip(image, others) if inside.any()]
        if len(parts) < 2:
            return
        levels = [float(part.mean()) for part in parts]
        chance = self._channel_gap * math.sqrt(image[0].size / min(map(len, parts)))
        if np.ptp(levels) > max(chance, FAR_CHANNELS * max(float(part.std()) for part in parts)):
            yield Notice(
                "channel_means",
                f"the image's channels differ in their means: they span {np.ptp(levels):.2g}, and "
                "this contrast pools them, so a tint alone can be significant; use --contrast "
                "channelwise",
            )
