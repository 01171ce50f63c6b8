"""Dilation and connected components of masks, as scipy.ndimage gives them.

Importing that takes longer than all the rest of a small test.
"""

import itertools

import numpy as np


def within_steps(region: np.ndarray, steps: int) -> np.ndarray:
    """The pixels within `steps` of the region along every spatial axis, in the same channel."""
    grown = region.copy()
    for axis in range(1, region.ndim):
        lines = grown.swapaxes(0, axis)
        reached = 0
        while reached < min(steps, len(lines)):
            shift = min(reached + 1, steps - reached)
            lines[shift:] |= lines[:-shift]
            lines[:-shift] |= lines[shift:]
            reached += shift
    return grown


def labelled(mask: np.ndarray, corners: bool = True) -> tuple[np.ndarray, list[tuple[slice, ...]]]:
    """Each pixel's component, counted from 1 in the order of their first pixels; and their boxes.

    With `corners`, pixels that touch diagonally are connected.
    """
    padded = np.zeros([length + 2 for length in mask.shape], bool)
    padded[(slice(1, -1),) * mask.ndim] = mask
    flat = padded.ravel()
    starts, stops = (np.flatnonzero(flat[1:] != flat[:-1]) + 1).reshape(-1, 2).T
    if mask.ndim == 2 and _one_below_another(starts, stops, padded.shape[1]):
        rows, columns = np.divmod([starts, stops], padded.shape[1])
        box = (
            slice(int(rows.min()) - 1, int(rows.max())),
            slice(int(columns.min()) - 1, int(columns.max()) - 1),
        )
        return mask.astype(np.int32), [box]
    roots = _roots(len(starts), *_touching_runs(starts, stops, padded.strides[:-1], corners))
    is_root = roots == np.arange(len(roots))
    numbers = (np.cumsum(is_root) - 1)[roots]
    labels = np.zeros(mask.shape, np.int32)
    labels[mask] = np.repeat(numbers + 1, stops - starts)
    first = np.transpose(np.unravel_index(starts, padded.shape)) - 1
    beyond = np.transpose(np.unravel_index(stops - 1, padded.shape))
    low = first[is_root]
    high = beyond[is_root]
    np.minimum.at(low, numbers, first)
    np.maximum.at(high, numbers, beyond)
    return labels, [tuple(map(slice, *ends)) for ends in zip(low.tolist(), high.tolist())]


def _one_below_another(starts: np.ndarray, stops: np.ndarray, width: int) -> bool:
    """Whether each run touches the next from above, as in most single spots."""
    touch = (starts[1:] - width < stops[:-1]) & (stops[1:] - width > starts[:-1])
    return bool(len(starts) and touch.all())


def _touching_runs(
    starts: np.ndarray, stops: np.ndarray, strides: tuple[int, ...], corners: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of runs of pixels that touch. They lie in a flat array, whose rows have
    `strides`."""
    offsets = list(strides)
    if corners:
        steps = itertools.product(*((-stride, 0, stride) for stride in strides))
        offsets = [offset for offset in map(sum, steps) if offset > 0]
    shifts = np.array(offsets, int)[:, None]
    first = stops.searchsorted(starts + shifts - corners, "right").ravel()
    counts = starts.searchsorted(stops + shifts + corners).ravel() - first
    runs = np.repeat(np.arange(len(first)) % max(len(starts), 1), counts)
    return runs, np.arange(len(runs)) + np.repeat(first + counts - np.cumsum(counts), counts)


def _roots(count: int, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """For each of `count` nodes, the first one that the edges from `left` to `right` join it to."""
    roots = np.arange(count)
    while ((one := roots[left]) != (other := roots[right])).any():
        np.minimum.at(roots, np.maximum(one, other), np.minimum(one, other))
        while ((above := roots[roots]) != roots).any():
            roots = above
    return roots
