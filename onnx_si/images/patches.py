"""Cut a prepared image into samples of the model's size. None spans a jump in a log's times."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from onnx_si.base.frame import Frame
from onnx_si.base.layout import Shape, starts_along

Cut = tuple[tuple[slice, ...], Frame]


def corners(lengths: Shape, sides: Sequence[int], stride: int, jumps: Sequence[int]) -> list[Shape]:
    """Where the patches start. None spans one of the `jumps` along the first axis."""
    edges = [0, *jumps, lengths[0]]
    runs = [(a, b - a) for a, b in itertools.pairwise(edges) if b - a >= sides[0]]
    first_axis = [a + at for a, length in runs for at in starts_along(length, sides[0], stride)]
    others = (starts_along(length, side, stride) for length, side in zip(lengths[1:], sides[1:]))
    return list(itertools.product(first_axis, *others))


def apart(places: list[Shape], lengths: Shape, sides: Sequence[int]) -> list[Shape]:
    """A random choice of the patches at these `places`, of which no two overlap."""
    blocked = np.zeros(lengths, bool)
    kept = []
    for number in np.random.default_rng(0).permutation(len(places)).tolist():
        if not blocked[place := places[number]]:
            kept.append(place)
            blocked[tuple(slice(max(at - n + 1, 0), at + n) for at, n in zip(place, sides))] = True
    return sorted(kept)


def cut_at(frame: Frame, place: Shape, sides: Sequence[int]) -> Cut:
    """A patch's index in (channels, *spatial), and its frame."""
    index = slice(None), *(slice(at, at + side) for at, side in zip(place, sides))
    return index, replace(frame.cropped(place, sides), patch=True)
