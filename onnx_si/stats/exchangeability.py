"""Signs that normal images are not exchangeable: near duplicates, autocorrelation and
heterogeneity. They lead to warnings, and drop no image."""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from onnx_si.base.arrays import block_sums
from onnx_si.stats.duplicates import TINY, Images, unit_rows

# Images are compared at up to so many values: their pixels, and their spectra.
PIXELS = 2**10
SPECTRUM_PIXELS = 2**12

# The spectra of smaller images are alike by chance, and so are the pixels of images under this.
FEWEST_SPECTRUM_PIXELS = 1800
FEWEST_PIXELS = 16

# An image's near duplicates are at most this share as far from it as the next image is.
GAP = 0.45
SPECTRUM_GAP = 0.55

# More images alike than this share of all may as well be a kind of part as shots of one.
FEW = 0.1
# The images are clustered if this share of them lies in large clusters. Of short ones, half must,
# and a cluster counts from so many neighbours on.
CLUSTERED = 0.25
SMALLEST_CLUSTER = 3

# Distances under this are rounding, in descriptors of length 1.
SAME = 3e-3

# So many images' distances to the rest are held at a time.
AT_ONCE = 256

# Successive patches depend on each other if they correlate by more than this, and by so many
# standard errors. With no memory beyond a patch, they correlate by less.
LEAST_AUTOCORRELATION = 0.3
SURE = 3.0


@dataclass(frozen=True)
class NearDuplicates:
    """Images that seem to be shots of one part have the same number in `families`.

    `clustered` says that many of the images lie in a few large, tight clusters.
    """

    families: np.ndarray
    clustered: bool


def near_duplicates(images: Images, chosen: np.ndarray) -> NearDuplicates:
    """Among the `chosen` images: those far nearer to each other than to the next image."""
    from scipy.sparse import coo_array, csgraph

    count = len(chosen)
    few = max(int(FEW * count), 2)
    if count <= 2 * few + 4:
        return NearDuplicates(np.arange(count), False)
    is_short = images[0].size < FEWEST_PIXELS
    smallest = SMALLEST_CLUSTER if is_short else few
    links = []
    clustered = False
    for rows, gap in _descriptors(images, chosen):
        in_clusters = 0
        squares = np.square(rows).sum(axis=1) if is_short else np.ones(count, np.float32)
        for start in range(0, count, AT_ONCE):
            some = slice(start, start + AT_ONCE)
            distances = np.sqrt(np.abs(squares[some, None] + squares - 2 * rows[some] @ rows.T))
            nearest = np.sort(distances)[:, 1:].clip(SAME)
            before_gap = nearest[:, :-1] <= gap * nearest[:, 1:]
            radii = nearest[:, :few].max(axis=1, where=before_gap[:, :few], initial=SAME)
            links.append(np.argwhere(distances <= radii[:, None]) + np.array([start, 0]))
            ends_cluster = before_gap & (nearest[:, :-1] > SAME)
            in_clusters += ends_cluster[:, smallest : count // 2 + 1].any(axis=1).sum()
        clustered |= bool(in_clusters > (0.5 if is_short else CLUSTERED) * count)
    if is_short:
        return NearDuplicates(np.arange(count), clustered)
    first, second = np.concatenate(links).T
    graph = coo_array((np.ones(len(first)), (first, second)), (count, count))
    return NearDuplicates(csgraph.connected_components(graph, directed=False)[1], clustered)


def _reduced(image: np.ndarray, most: int) -> np.ndarray:
    """The means of blocks, with about `most` left of each channel."""
    side = math.ceil((image[0].size / most) ** (1 / (image.ndim - 1)) - 1e-9)
    counts = np.ones((1, *image.shape[1:]), np.float32)
    for axis in range(1, image.ndim):
        image = block_sums(image, axis, side)
        counts = block_sums(counts, axis, side)
    return image / counts


def _spectrum(plane: np.ndarray) -> np.ndarray:
    """The root of the size of the lower half of the frequencies. A shift leaves it alone."""
    for axis, length in enumerate(plane.shape):
        taper = np.sqrt(np.hanning(length + 2)[1:-1])
        plane = plane * taper.reshape(-1, *[1] * (plane.ndim - 1 - axis))
    low = [np.r_[: n // 4 + 1, -(n // 4) : 0] for n in plane.shape[:-1]]
    waves = np.fft.rfftn(plane)[np.ix_(*low, range(plane.shape[-1] // 4 + 1))]
    return np.sqrt(np.abs(waves)).ravel()


def _descriptors(images: Images, chosen: np.ndarray) -> Iterator[tuple[np.ndarray, float]]:
    """Rows of length 1 for how each image differs from the others, and the gap that suits them.

    A blank image has zeros: blank ones are alike by nature, and are no copies.
    """
    if images[0].size < FEWEST_PIXELS:  # A table's row, whose columns have their own units.
        rows = np.array([images[i].ravel() for i in chosen.tolist()])
        yield (rows - rows.mean(axis=0)) / rows.std(axis=0).clip(TINY), GAP
        return
    pixels = []
    spectra = []
    for i in chosen.tolist():
        image = _reduced(images[i], SPECTRUM_PIXELS)
        if np.ptp(image):
            image = unit_rows((image - image.mean()).ravel()).reshape(image.shape)
        else:
            image = np.zeros(image.shape)
        pixels.append(_reduced(image, PIXELS).ravel())
        if image[0].size >= FEWEST_SPECTRUM_PIXELS:
            spectra.append(_spectrum(image.mean(axis=0)))
    rows = np.array(pixels, np.float32)
    not_blank = rows.any(axis=1, keepdims=True)
    usual = rows.sum(axis=0) / max(int(not_blank.sum()), 1)
    yield unit_rows(rows - usual) * not_blank, GAP
    if spectra:
        rows = np.array(spectra, np.float32)
        shown = rows[np.ravel(not_blank)] if not_blank.any() else rows
        rows = (rows - shown.mean(axis=0)) / shown.std(axis=0).clip(TINY)
        yield unit_rows(rows - rows.mean(axis=1, keepdims=True)) * not_blank, SPECTRUM_GAP


def autocorrelation(images: Images, successive: np.ndarray) -> float | None:
    """How much successive patches correlate in some channel's level or spread, if they surely do.

    `successive` has a row for each pair. Ranks are correlated, so that no outlier decides.
    """
    if len(successive) <= SURE**2:
        return None
    used, pairs = np.unique(successive, return_inverse=True)
    summaries = []
    for index in used.tolist():
        channels = images[index].reshape(len(images[index]), -1)
        summaries.append([*channels.mean(axis=1), *channels.std(axis=1)])
    ranks = np.array([np.sort(column).searchsorted(column) for column in np.transpose(summaries)])
    before, after = (ranks[:, side] for side in pairs.reshape(successive.shape).T)
    before = unit_rows(before - before.mean(axis=1, keepdims=True))
    after = unit_rows(after - after.mean(axis=1, keepdims=True))
    correlation = float((before * after).sum(axis=1).max())
    sure = correlation > max(LEAST_AUTOCORRELATION, SURE / math.sqrt(len(successive)))
    return correlation if sure else None


# The patches hold one phase if their mean has this share of the variance along them, beyond chance.
LOCKED_SHARE = 0.1

# Two sets are different products if they lie so many of their own spreads apart: in a summary of
# each image, or as whole images.
SUMMARIES_APART = 3.0
IMAGES_APART = 1.5


def holds_one_phase(patches: np.ndarray) -> bool:
    """Whether `patches` of (count, channels, length) start at one phase of a cycle."""
    centred = patches - patches.mean(axis=2, keepdims=True)
    whole = np.square(centred).mean(axis=(0, 2))
    shared = np.square(centred.mean(axis=0)).mean(axis=1)
    return bool((shared > (LOCKED_SHARE + 6 / len(patches)) * whole).any())


def differing_sets(sets: Mapping[str, tuple[np.ndarray, np.ndarray]]) -> tuple[str, str] | None:
    """Two of the sets that are unlike each other. Each has flat images, and their residuals."""
    summaries = {}
    for name, (images, residuals) in sets.items():
        spreads = np.log(np.clip([images.std(axis=1), residuals.std(axis=1)], 1e-30, None))
        summaries[name] = np.vstack([images.mean(axis=1), spreads])
    for first, second in itertools.combinations(sets, 2):
        if _far_apart(summaries[first], summaries[second]) or _look_unlike(
            sets[first][0], sets[second][0]
        ):
            return first, second
    return None


def _far_apart(first: np.ndarray, second: np.ndarray) -> bool:
    within = np.sqrt((first.var(axis=1) + second.var(axis=1)) / 2)
    return bool((np.abs(first.mean(axis=1) - second.mean(axis=1)) > SUMMARIES_APART * within).any())


def _look_unlike(first: np.ndarray, second: np.ndarray) -> bool:
    within = (first.var(axis=0).mean() + second.var(axis=0).mean()) / 2
    between = np.square(first.mean(axis=0) - second.mean(axis=0)).mean()
    return bool(between > IMAGES_APART**2 * within)


# A value is an outlier if it lies this many times its channel's usual range beyond that range. A
# channel that is usually constant, such as a rare category, counts this many times its size as one.
FAR_RANGES = 20
CONSTANT_RANGE = 50


def far_outside(ranges: np.ndarray) -> np.ndarray:
    """Marks the images with a value far beyond the others', such as a fill value.

    `ranges` has each image's least and largest value in each channel, as (images, 2, channels).
    """
    if not len(ranges):
        return np.zeros(0, bool)
    low = np.quantile(ranges[:, 0], 0.25, axis=0, method="higher")
    high = np.quantile(ranges[:, 1], 0.75, axis=0, method="lower")
    usual = np.where(high > low, high - low, CONSTANT_RANGE * np.maximum(np.abs(high), 1))
    beyond = np.maximum(low - ranges[:, 0], ranges[:, 1] - high)
    return np.asarray((beyond > FAR_RANGES * usual).any(axis=1))


def channel_ranges(image: np.ndarray, visible: np.ndarray | bool = True) -> np.ndarray:
    """Each channel's least and largest visible value. A channel that is all hidden counts whole."""
    rows = image.reshape(len(image), -1)
    shown = np.broadcast_to(visible, image.shape).reshape(rows.shape)
    shown = shown | ~shown.any(axis=1, keepdims=True)
    least = rows.min(axis=1, where=shown, initial=np.inf)
    return np.array([least, rows.max(axis=1, where=shown, initial=-np.inf)])
