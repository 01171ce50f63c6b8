"""Find the normal images that repeat others: copies, near copies, and overlapping windows."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from onnx_si.base.layout import block_sums

# Images are compared at up to so many values: their pixels, and their spectra.
PIXELS, SPECTRUM_PIXELS = 2**10, 2**12

# The spectra of smaller images are alike by chance.
FEWEST_SPECTRUM_PIXELS = 1800

# An image's near copies are at most this share as far from it as the next image is. By the
# spectrum, which a shift leaves alone, so is anything within DRIFT of its FEW nearest.
GAP, SPECTRUM_GAP, DRIFT = 0.45, 0.55, 0.25

# More images alike than this share of all may as well be a kind of part as shots of one.
FEW = 0.1

# Distances under this are rounding, in descriptors of length 1.
SAME = 3e-3

# Windows are matched by runs of so many values, in which so many steps differ. They overlap if
# they share this much, and agree there, but for a gain and an offset, to this share of the spread.
RUN, VARIED, LEAST_OVERLAP, AGREE = 10, 4, 1 / 16, 2e-3

# Which images repeat image number i.
Repeats = Callable[[int], np.ndarray]


class Images(Protocol):
    def __len__(self) -> int: ...
    def __getitem__(self, index: int) -> np.ndarray: ...


@dataclass(frozen=True)
class Distinct:
    """`kept` lists images of which none repeats one of another group.

    `overlapping` and `copies` list the rest. `clustered` says that most of the kept ones lie in a
    few tight clusters.
    """

    kept: np.ndarray
    overlapping: np.ndarray
    copies: np.ndarray
    clustered: bool


def distinct(images: Images, groups: np.ndarray, known: Repeats | None = None) -> Distinct:
    """`images` are (channels, *spatial). `known` gives overlaps that need not be looked for."""
    everything = np.arange(len(images))
    apart = everything[_thinned(groups, known or _overlaps(images))]
    copies, clustered = _near_copies(images, apart)
    single = _thinned(groups[apart], copies)
    overlapping = np.setdiff1d(everything, apart)
    return Distinct(apart[single], overlapping, apart[~single], clustered)


def _thinned(groups: np.ndarray, repeats: Repeats) -> np.ndarray:
    """Marks a choice without repeats across groups.

    Its order is random: windows taken end to end could all fall on one phase of a periodic signal.
    """
    kept, dropped = np.zeros((2, len(groups)), bool)
    for i in np.random.default_rng(0).permutation(len(groups)).tolist():
        if not dropped[i]:
            kept[i], others = True, repeats(i)
            dropped[others[groups[others] != groups[i]]] = True
    return kept


def _step_codes(rows: np.ndarray) -> np.ndarray:
    """How each step along the last axis compares with the next, whatever the gain and offset."""
    steps = np.diff(rows)
    sizes = np.abs(steps)
    return (61.803 * steps[..., :-1] / (sizes[..., :-1] + sizes[..., 1:] + 1e-30) + 62.5).astype(
        np.uint8
    )


def _runs(rows: np.ndarray) -> np.ndarray:
    """The eight codes of the run that starts at each place, as one number."""
    runs = _step_codes(rows).astype(np.uint64)
    for width in 1, 2, 4:
        runs = runs[..., :-width] << np.uint64(8 * width) | runs[..., width:]
    return runs


def _overlaps(images: Images) -> Repeats:
    """Where two windows of one size overlap, a corner of each lies within the other."""
    lengths = images[0].shape[1:]
    if lengths[-1] < 2 * RUN:
        return lambda _: np.zeros(0, int)
    ends = [(0, n - 1) for n in lengths[:-1]] + [(0, lengths[-1] - RUN)]
    corners = np.array(list(itertools.product(*ends)))
    reach = (*corners.T[:-1, :, None], corners[:, -1:] + np.arange(RUN))
    rows = np.array([images[i][0][reach] for i in range(len(images))])
    varied = np.count_nonzero(np.diff(np.sort(_step_codes(rows))), axis=-1) >= VARIED
    owners, which = np.nonzero(varied)
    order = np.argsort(keys := _runs(rows)[varied][:, 0])
    keys, owners, starts = keys[order], owners[order], corners[which[order]]

    def repeats(i: int) -> np.ndarray:
        own, found = images[i], set[int]()
        runs = _runs(own[0])
        for place in np.flatnonzero(_among(runs.ravel(), keys)):
            hits = slice(*(keys.searchsorted(runs.flat[place], side) for side in ("left", "right")))
            shifts = np.unravel_index(place, runs.shape) - starts[hits]
            shares = np.prod(1 - np.abs(shifts) / lengths, axis=1)
            likely = (shares >= LEAST_OVERLAP) & (shares < 1)
            for other, shift in zip(owners[hits][likely].tolist(), shifts[likely]):
                if other not in found and _agree(own, images[other], shift):
                    found.add(other)
        return np.array(list(found), int)

    return repeats


def _among(values: np.ndarray, keys: np.ndarray) -> np.ndarray:
    if not len(keys):
        return np.zeros(len(values), bool)
    return keys.take(keys.searchsorted(values), mode="clip") == values


def _agree(first: np.ndarray, second: np.ndarray, shift: np.ndarray) -> bool:
    """Whether `second`, placed at `shift` in `first`, shows the same there."""
    a, b = (
        image[:, *(slice(max(s, 0), n + min(s, 0)) for s, n in zip(by, image.shape[1:]))].ravel()
        for image, by in ((first, shift), (second, -shift))
    )
    return bool(np.linalg.norm(_unit(a - a.mean()) - _unit(b - b.mean())) < AGREE)


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / np.linalg.norm(rows, axis=-1, keepdims=True).clip(1e-30)


def _reduced(image: np.ndarray, most: int) -> np.ndarray:
    """The means of blocks, with about `most` left of each channel."""
    side = math.ceil((image[0].size / most) ** (1 / (image.ndim - 1)) - 1e-9)
    counts = np.ones((1, *image.shape[1:]), np.float32)
    for axis in range(1, image.ndim):
        image, counts = block_sums(image, axis, side), block_sums(counts, axis, side)
    return image / counts


def _spectrum(plane: np.ndarray) -> np.ndarray:
    """The root of the size of the lower half of the frequencies along each axis."""
    for axis, length in enumerate(plane.shape):
        plane = (
            plane * np.hanning(length + 2)[1:-1].reshape(-1, *[1] * (plane.ndim - 1 - axis)) ** 0.5
        )
    low = [np.r_[: n // 4 + 1, -(n // 4) : 0] for n in plane.shape[:-1]]
    return np.sqrt(
        np.abs(np.fft.rfftn(plane)[np.ix_(*low, range(plane.shape[-1] // 4 + 1))])
    ).ravel()


def _descriptors(images: Images, chosen: np.ndarray) -> Iterator[tuple[np.ndarray, bool]]:
    """Rows of length 1 for how each image differs from the others, and whether they are spectra.

    A blank image has zeros: blank ones are alike by nature, and are no copies.
    """
    pixels, spectra = [], []
    for i in chosen.tolist():
        image = _reduced(images[i], SPECTRUM_PIXELS)
        image = _unit((image - image.mean()).ravel()).reshape(image.shape) * bool(np.ptp(image))
        pixels.append(_reduced(image, PIXELS).ravel())
        if image[0].size >= FEWEST_SPECTRUM_PIXELS:
            spectra.append(_spectrum(image.mean(axis=0)))
    rows, shown = np.array(pixels, np.float32), np.any(pixels, axis=1)[:, None]
    yield _unit(rows - rows.mean(axis=0)) * shown, False
    if spectra:
        rows = np.array(spectra, np.float32)
        rows = (rows - rows.mean(axis=0)) / rows.std(axis=0).clip(1e-30)
        yield _unit(rows - rows.mean(axis=1, keepdims=True)) * shown, True


def _distances(some: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return np.sqrt(np.abs(2 - 2 * some @ rows.T))


def _near_copies(images: Images, chosen: np.ndarray) -> tuple[Repeats, bool]:
    """Nearness is judged by each image's own distances to the rest, since all may look alike."""
    count, views, clustered = len(chosen), [], False
    few = max(int(FEW * count), 2)
    for rows, spectral in _descriptors(images, chosen):
        radii, in_cluster = np.full(count, SAME), np.zeros(count, bool)
        for part in (
            np.array_split(np.arange(count), count // 256 + 1) if count > 2 * few + 4 else ()
        ):
            near = np.sort(_distances(rows[part], rows))[:, 1:].clip(SAME)
            gaps = near[:, :-1] <= (SPECTRUM_GAP if spectral else GAP) * near[:, 1:]
            radii[part] = (1.01 * near[:, :few]).max(axis=1, where=gaps[:, :few], initial=SAME)
            in_cluster[part] = (gaps & (near[:, :-1] > SAME))[:, few : count // 2 + 1].any(axis=1)
            if spectral:
                radii[part] = np.maximum(radii[part], DRIFT * near[:, few])
        views.append((rows, radii))
        clustered |= in_cluster.mean() > 0.5

    def repeats(i: int) -> np.ndarray:
        near = [_distances(rows[i], rows) <= np.maximum(radii, radii[i]) for rows, radii in views]
        return np.flatnonzero(np.any(near, axis=0))

    return repeats, clustered
