"""Find the normal images that are proven to repeat others: exact copies, and overlaps."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from onnx_si.base.arrays import FEWEST_LEVELS

# Windows are matched by runs of so many values, in which at least so many steps differ.
RUN = 10
VARIED = 4

# Two windows overlap if they share this much, and agree there, but for a gain and an offset, to
# this share of the spread.
LEAST_OVERLAP = 1 / 16
AGREE = 2e-3

# A step's share of two successive steps, from -1 to 1, is kept in so many levels either side of 0.
# The number is far from any simple ratio, so that whole grey levels seldom fall on a level's edge.
STEP_LEVELS = 61.803

# It keeps a divisor above zero.
TINY = 1e-30

# Which images repeat image number i.
Repeats = Callable[[int], np.ndarray]


class Images(Protocol):
    def __len__(self) -> int: ...
    def __getitem__(self, index: int) -> np.ndarray: ...


def unit_rows(rows: np.ndarray) -> np.ndarray:
    return rows / np.linalg.norm(rows, axis=-1, keepdims=True).clip(TINY)


def _step_codes(rows: np.ndarray) -> np.ndarray:
    """How each step along the last axis compares with the next, whatever the gain and offset."""
    steps = np.diff(rows)
    sizes = np.abs(steps)
    shares = steps[..., :-1] / (sizes[..., :-1] + sizes[..., 1:] + TINY)
    return (STEP_LEVELS * shares + np.ceil(STEP_LEVELS) + 0.5).astype(np.uint8)


def _runs(rows: np.ndarray) -> np.ndarray:
    """The eight codes of the run that starts at each place, as one number."""
    runs = _step_codes(rows).astype(np.uint64)
    for width in 1, 2, 4:
        runs = runs[..., :-width] << np.uint64(8 * width) | runs[..., width:]
    return runs


def overlaps(images: Images) -> Repeats:
    """Which images are overlapping windows of one series or picture, found by their corners."""
    lengths = images[0].shape[1:]
    if lengths[-1] < 2 * RUN:
        return lambda _: np.zeros(0, int)
    ends = [(0, n - 1) for n in lengths[:-1]] + [(0, lengths[-1] - RUN)]
    corners = np.array(list(itertools.product(*ends)))
    reach = (*corners.T[:-1, :, None], corners[:, -1:] + np.arange(RUN))
    rows = np.array([images[i][0][reach] for i in range(len(images))])
    varied = np.count_nonzero(np.diff(np.sort(_step_codes(rows))), axis=-1) >= VARIED
    owners, which = np.nonzero(varied)
    keys = _runs(rows)[varied][:, 0]
    order = np.argsort(keys)
    keys = keys[order]
    owners = owners[order]
    starts = corners[which[order]]

    def repeats(i: int) -> np.ndarray:
        image = images[i]
        found = set[int]()
        runs = _runs(image[0])
        for place in np.flatnonzero(_among(runs.ravel(), keys)):
            hits = slice(*(keys.searchsorted(runs.flat[place], side) for side in ("left", "right")))
            shifts = np.unravel_index(place, runs.shape) - starts[hits]
            shares = np.prod(1 - np.abs(shifts) / lengths, axis=1)
            likely = (shares >= LEAST_OVERLAP) & (shares < 1)
            for other, shift in zip(owners[hits][likely].tolist(), shifts[likely]):
                if other not in found and _agree(image, images[other], shift):
                    found.add(other)
        return np.array(list(found), int)

    return repeats


def _among(values: np.ndarray, keys: np.ndarray) -> np.ndarray:
    if not len(keys):
        return np.zeros(len(values), bool)
    return keys.take(keys.searchsorted(values), mode="clip") == values


def _shared(image: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """What a window at `shift` covers of `image`, less its mean and of length 1."""
    covered = [slice(max(s, 0), n + min(s, 0)) for s, n in zip(shift, image.shape[1:])]
    values = image[:, *covered].ravel()
    return unit_rows(values - values.mean())


def _agree(first: np.ndarray, second: np.ndarray, shift: np.ndarray) -> bool:
    """Whether `second`, placed at `shift` in `first`, shows the same there."""
    return bool(np.linalg.norm(_shared(first, shift) - _shared(second, -shift)) < AGREE)


@dataclass(frozen=True)
class Distinct:
    """None of the `kept` images repeats one of another group. The other two list the rest."""

    kept: np.ndarray
    overlapping: np.ndarray
    copies: np.ndarray


def distinct(
    images: Images, hashes: Sequence[int], groups: np.ndarray, known: Repeats | None = None
) -> Distinct:
    """Thin out copies and overlaps. `known` gives overlaps that need not be looked for."""
    apart = _thinned(groups, known or overlaps(images))
    remaining = np.flatnonzero(apart)
    equal: dict[int, list[int]] = {}
    for place, index in enumerate(remaining.tolist()):
        equal.setdefault(hashes[index], []).append(place)

    def copies(place: int) -> np.ndarray:
        index = int(remaining[place])
        same = equal[hashes[index]]
        proven = len(same) > 1 and len(np.unique(images[index])) >= FEWEST_LEVELS
        return np.array(same if proven else [], int)

    single = _thinned(groups[remaining], copies)
    return Distinct(remaining[single], np.flatnonzero(~apart), remaining[~single])


def _thinned(groups: np.ndarray, repeats: Repeats) -> np.ndarray:
    """Marks a random choice without repeats across groups. In order, all might share a phase."""
    kept = np.zeros(len(groups), bool)
    dropped = np.zeros(len(groups), bool)
    for i in np.random.default_rng(0).permutation(len(groups)).tolist():
        if not dropped[i]:
            kept[i] = True
            others = repeats(i)
            dropped[others[groups[others] != groups[i]]] = True
    return kept
