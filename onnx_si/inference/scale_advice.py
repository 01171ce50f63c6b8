"""Find the preparation that a model was trained with, by how well it reconstructs."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from onnx_si.base.arrays import is_blank, root_mean_square
from onnx_si.base.layout import Shape
from onnx_si.base.messages import Notice, OnnxSiError
from onnx_si.graph.head import ACTIVATIONS, activated
from onnx_si.images.image import Image
from onnx_si.images.preparation import along_channels
from onnx_si.records.options import Options

IMAGENET = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)

# The ranges that stored values usually have, and those that models usually take.
STORED = [(0, 1), (-1, 1), (0, 255), (0, 1023), (0, 4095), (0, 16383), (0, 65535)]
TAKEN = [(0, 1), (-1, 1), (0, 255)]

# Another preparation is clearly better if it leaves this share of the error on average, less on
# every image, and no more than USEFUL times the images' own spread.
CLEARLY = 0.7
USEFUL = 1.2

# So many of the first image's best candidates are tried on the others.
FINALISTS = 3
# A model that passes its input on has the least error of all, and sees nothing. So a planted spot
# must leave this share of its height in the residual, or half of what it leaves as things are.
SEEN = 0.25

Reconstruct = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Candidate:
    """A way to prepare stored values. Each field is the option of that name."""

    scale: float
    offset: float
    mean: Sequence[float] | None = None
    std: Sequence[float] | None = None
    bgr: bool = False
    activation: str | None = None

    @classmethod
    def given(cls, image: Image, options: Options) -> "Candidate":
        mean, std = (tuple(each) if each else None for each in (options.mean, options.std))
        return cls(image.scaling.scale, image.scaling.offset, mean, std, options.color == "bgr")

    def __call__(self, stored: np.ndarray) -> np.ndarray:
        mean, std = self._columns(stored.shape)
        return (stored[:: -1 if self.bgr else 1] * self.scale + self.offset - mean) / std

    def undo(self, values: np.ndarray) -> np.ndarray:
        mean, std = self._columns(values.shape)
        return ((values * std + mean - self.offset) / self.scale)[:: -1 if self.bgr else 1]

    def _columns(self, grid: Shape) -> tuple[np.ndarray, np.ndarray]:
        return along_channels(self.mean or [0.0], grid), along_channels(self.std or [1.0], grid)

    def advice(self, given: "Candidate") -> str:
        last = [f"--activation {self.activation}"] if self.activation else []
        if replace(self, activation=None) == given:
            return f"{' '.join(last)} fits"
        words = [f"--scale {self.scale:.9g}"]
        if self.offset or given.offset:
            words.append(f"--offset {self.offset:.6g}")
        for name, values in ("mean", self.mean), ("std", self.std):
            if values:
                words.append(f"--{name} {','.join(map(str, values))}")
        if self.bgr or given.bgr:
            words.append(f"--color {'bgr' if self.bgr else 'rgb'}")
        dropped = (
            ", with no --mean or --std," if (given.mean or given.std) and not self.mean else ""
        )
        return f"{' '.join(words + last)}{dropped} fits"


def is_far_off(image: np.ndarray, output: np.ndarray) -> bool:
    """Whether the reconstruction is far off, or stuck far below the image's level."""
    size = root_mean_square(image)
    level = float(image.mean())
    spread = math.sqrt(max(size**2 - level**2, 0.0))
    miss = image - output
    most = max(size / 2, 4 * spread)
    far = root_mean_square(miss) > most and np.median(np.abs(miss)) > most / 4
    stuck = root_mean_square(output) < size / 30 and abs(level) > spread / 2
    if not (spread > 1e-6 * size and (far or stuck)):
        return False
    return size > root_mean_square(output) or not is_blank(image)


def _candidates(stored: Sequence[np.ndarray], kind: str) -> list[Candidate]:
    low = min(x.min() for x in stored)
    high = max(x.max() for x in stored)
    slack = 0.1 if kind.startswith("float") else 0.001
    ranges = [
        (a, b) for a, b in STORED if a - slack * (b - a) <= low and high <= b + slack * (b - a)
    ]
    if kind == "uint8" or (ranges and ranges[0][1] == 1):
        ranges = [(0, 255)] if kind == "uint8" else ranges[:1]
    colour = len(stored[0]) == 3 and stored[0].ndim > 2
    found = [Candidate(1.0, 0.0)]
    for (a, b), (c, d) in itertools.product(ranges, TAKEN):
        found.append(Candidate(scale := (d - c) / (b - a), c - a * scale))
        if colour and (c, d) == (0, 1):
            found.append(Candidate(scale, -a * scale, *IMAGENET))
    if colour:
        found += [replace(each, bgr=True) for each in found]
    return list(dict.fromkeys(found))


def relative_error(image: np.ndarray, output: np.ndarray) -> float:
    """As a share of the image's spread, so that all preparations are comparable."""
    return root_mean_square(image - output) / (float(image.std()) or math.nan)


def _errors(
    candidate: Candidate,
    stored: np.ndarray,
    reconstruct: Reconstruct,
    activations: Sequence[str | None],
) -> dict[Candidate, float]:
    """On the stored scale, with each of the `activations`, from one pass."""
    variants = [replace(candidate, activation=name) for name in activations]
    try:
        output = reconstruct(np.ascontiguousarray(candidate(stored)))
    except OnnxSiError:
        return dict.fromkeys(variants, math.inf)
    return {v: relative_error(stored, v.undo(activated(output, v.activation))) for v in variants}


def _sensitivity(candidate: Candidate, stored: np.ndarray, reconstruct: Reconstruct) -> float:
    """The share of a planted spot that shows in the residual, as a root mean square."""
    spot = np.zeros(stored.shape, bool)
    spot[:, *(slice(n // 2, n // 2 + max(n // 12, 2)) for n in stored.shape[1:])] = True
    if stored.shape[1:] == (1,):
        spot[0] = True
    height = (
        np.ptp(stored) / 2 * (1 if stored[spot].mean() < stored.min() + np.ptp(stored) / 2 else -1)
    )
    residuals = []
    for image in stored, stored + height * spot:
        try:
            output = reconstruct(np.ascontiguousarray(candidate(image)))
        except OnnxSiError:
            return math.inf
        residuals.append(image - candidate.undo(activated(output, candidate.activation)))
    return root_mean_square((residuals[1] - residuals[0])[spot]) / abs(height)


def better(images: Sequence[Image], options: Options, reconstruct: Reconstruct) -> str | None:
    """The options of a usual preparation that is clearly better for these images, if one is."""
    given = Candidate.given(images[0], options)
    stored = [Candidate.given(image, options).undo(image.values) for image in images]
    if not (stored := [values for values in stored if values.std()]):
        return None

    def on_all(candidate: Candidate) -> np.ndarray:
        activation = [candidate.activation]
        return np.array([_errors(candidate, x, reconstruct, activation)[candidate] for x in stored])

    # With --reconstructs, an activation here would bend the context too.
    activations = [None] if options.activation or options.reconstructs else [None, *ACTIVATIONS]
    on_first: dict[Candidate, float] = {}
    for candidate in dict.fromkeys([given, *_candidates(stored, images[0].scaling.kind)]):
        on_first |= _errors(candidate, stored[0], reconstruct, activations)
    finalists = sorted(on_first, key=on_first.__getitem__)[:FINALISTS]
    errors = {candidate: on_all(candidate) for candidate in finalists}
    # An activation must be clearly needed, since tanh is all but straight near 0.
    best = min(errors, key=lambda each: errors[each].mean() / (CLEARLY if each.activation else 1))
    as_given = on_all(given)
    clearly = errors[best].mean() < min(CLEARLY * as_given.mean(), USEFUL)
    if not (clearly and (errors[best] < as_given).all()):
        return None
    if replace(best, activation=None) == given:  # The model would see the same images.
        return best.advice(given)
    seen = [_sensitivity(each, stored[0], reconstruct) for each in (best, given)]
    return best.advice(given) if seen[0] >= min(SEEN, seen[1] / 2) else None


def wrong_preparation(
    image: Image, output: np.ndarray, advice: Callable[[], str | None] | None, options: Options
) -> Iterator[Notice]:
    """A notice if the model's `output` is nowhere near the image."""
    if options.score == "output" or not is_far_off(image.values, output):
        return
    remedy = (advice and advice()) or (
        "give the --scale and --offset of the model's training, or --activation if it gives logits"
    )
    if options.profile is not None:
        remedy += "; a profile is for one preparation, so run `onnx-si fit` again with that"
    yield Notice(
        "wrong_scale",
        f"the reconstruction is nowhere near the image: it runs from {output.min():.3g} to "
        f"{output.max():.3g}, and the image from {image.values.min():.3g} to "
        f"{image.values.max():.3g}; {remedy}",
    )
