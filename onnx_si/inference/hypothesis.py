"""From a region to its contrast, the hypothesis about that, and the line that tests it.

A contrast is the weights `eta` that a region gives the pixels of (channels, *spatial).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from onnx_si.base.layout import Layout, any_channel
from onnx_si.base.messages import InputError, OptionError
from onnx_si.base.morphology import labelled, within_steps
from onnx_si.search.line import Line
from onnx_si.selection.score import Filter
from onnx_si.stats.intervals import Interval
from onnx_si.stats.noise import Noise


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


def components(region: np.ndarray) -> list[np.ndarray]:
    """The connected parts, largest first. Pixels join by faces, and across channels."""

    labels = labelled(any_channel(region), corners=False)[0] * region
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


# This many standard errors out, the distribution given the selection is narrower than float64
# resolves.
LARGEST_STATISTIC = 1e7


@dataclass(frozen=True)
class Observation:
    """An image and its reference, and both as the selection saw them: with any added noise."""

    image: np.ndarray
    seen: np.ndarray
    reference: np.ndarray | None
    seen_reference: np.ndarray | None
    gamma: float

    @classmethod
    def of(
        cls,
        image: np.ndarray,
        reference: np.ndarray | None,
        noise: Noise,
        gamma: float,
        seed: list[int],
    ) -> "Observation":
        if not gamma:
            return cls(image, image, reference, reference, 0.0)
        normal = np.random.default_rng(seed).standard_normal
        seen = image + math.sqrt(gamma) * noise.draw(normal)
        other = None if reference is None else reference + math.sqrt(gamma) * noise.draw(normal)
        return cls(image, seen, reference, other, gamma)


@dataclass(frozen=True)
class Hypothesis:
    """`observed` is the z that the selection saw: the `statistic`, unless it is randomised.

    Only within `bounds` does the line have this contrast.
    """

    statistic: float
    sd: float
    line: Line
    observed: float
    bounds: Interval


@dataclass(frozen=True)
class Contrast:
    """A parsed `--contrast`. `detail` is its radius, its filter or the user's function."""

    kind: str
    detail: int | Filter | Callable[[np.ndarray], np.ndarray] | None = None

    @classmethod
    def parse(cls, given: str | Callable[[np.ndarray], np.ndarray]) -> "Contrast":
        if callable(given):
            return cls("function", given)
        try:
            match given.split(":"):
                case ["background" | "channelwise" | "max"]:
                    return cls(given)
                case ["neighbors", radius] if int(radius) > 0:
                    return cls("neighbors", int(radius))
                case ["smoothed", size, sd]:
                    return cls("smoothed", Filter(int(size), float(sd)))
            raise ValueError(
                "expected background, channelwise, neighbors:R with R > 0, smoothed:SIZE:SD or max"
            )
        except ValueError as error:
            raise OptionError(f"--contrast {given}: {error}") from None


class Hypotheses:
    """Makes the hypotheses for images of one layout. `null` is a value, or a mean image."""

    def __init__(
        self, contrast: Contrast, layout: Layout, noise: Noise, null: float | np.ndarray
    ) -> None:
        self.contrast = contrast
        self.layout = layout
        self.noise = noise
        self.null = null
        if isinstance(contrast.detail, Filter):
            self.blur = contrast.detail.program(layout.grid)

    def about(
        self, seen: Observation, region: np.ndarray, others: np.ndarray, eligible: np.ndarray
    ) -> Hypothesis | None:
        """The hypothesis on `region`, or None if none of `others` can be compared with it."""
        pixels = largest_pixel(seen.seen, region) if self.contrast.kind == "max" else region
        paired = seen.reference is not None
        eta = mean_over(region) if paired else self._weights(pixels, others, eligible)
        if eta is None:
            return None
        spread = self.noise.times(eta)
        variance = float(np.vdot(eta, spread)) * (2 if paired else 1)
        if not variance > 0:
            raise InputError(
                "the noise model gives this region's contrast no variance, so it cannot be tested; "
                "use --mask to leave out the pixels of zero variance"
            )
        on_image = float(np.vdot(eta, seen.image))
        on_seen = float(np.vdot(eta, seen.seen))
        if seen.reference is not None and seen.seen_reference is not None:
            on_image -= float(np.vdot(eta, seen.reference))
            on_seen -= float(np.vdot(eta, seen.seen_reference))
        b = spread / variance
        a = seen.seen - b * on_seen
        null = self.null if isinstance(self.null, float) else float(np.vdot(eta, self.null))
        line = Line(a.ravel(), b.ravel(), null, math.sqrt(variance * (1 + seen.gamma)))
        if not abs(on_seen - null) < LARGEST_STATISTIC * line.sd:
            raise InputError(
                f"the statistic is over {LARGEST_STATISTIC:.0e} standard errors from its null "
                "value, too far to compute with; check the noise level and the image's scale"
            )
        bounds = -math.inf, math.inf
        if self.contrast.kind == "max":
            bounds = while_largest(a, b, pixels, region)
        return Hypothesis(on_image, math.sqrt(variance), line, on_seen, bounds)

    def _weights(
        self, region: np.ndarray, others: np.ndarray, eligible: np.ndarray
    ) -> np.ndarray | None:
        detail = self.contrast.detail
        if callable(detail):
            weights = np.asarray(detail(self.layout.restore(region)), np.float64)
            if not np.isfinite(weights).all():
                raise InputError("the contrast function gave weights that are not finite")
            return self.layout.companion(
                weights, "the contrast function's result", per_channel=True
            )
        if self.contrast.kind == "channelwise":
            return channelwise(region, others)
        if isinstance(detail, int):
            others = others & within_steps(region, detail)
        eta = difference(region, others)
        if eta is None or not isinstance(detail, Filter):
            return eta
        # The contrast of blur(mask x) / blur(mask): its weights sum to zero, inside the mask.
        coverage = self._blurred(eligible * 1.0)
        return eligible * self._blurred(np.divide(eta, coverage, eta, where=eligible))

    def _blurred(self, values: np.ndarray) -> np.ndarray:
        return self.blur.forward(image=values.reshape(1, -1)).reshape(values.shape).copy()
