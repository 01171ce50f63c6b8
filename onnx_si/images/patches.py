"""Cut a prepared image into samples of the model's size. None spans a jump in a log's times."""

import contextlib
import itertools
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import UTC, datetime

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


# A step of over so many times the usual one is a jump.
JUMP = 1.5

DATES = ("%d.%m.%Y", "%m/%d/%Y", "%d/%m/%Y", "%Y/%m/%d", "%d-%m-%Y", "%m/%d/%y", "%d.%m.%y", "")
CLOCKS = ("%H:%M:%S.%f", "%H:%M:%S", "%H:%M", "%I:%M:%S %p", "%I:%M %p", "")


def _seconds(moment: datetime) -> float:
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()


def _by_format(form: str) -> Callable[[str], float]:
    return lambda text: _seconds(datetime.strptime(text, form))


PARSERS: list[Callable[[str], float]] = [
    lambda text: float(text.replace(",", ".")),
    lambda text: _seconds(datetime.fromisoformat(text)),
    *(_by_format(f"{date} {clock}".strip()) for date in DATES for clock in CLOCKS if date or clock),
]


def time_jumps(ids: Sequence[str]) -> list[int]:
    """The rows that do not follow on from the one before. Ids that are no times have none."""
    texts = [re.sub(r" ?line \d+$", "", text) for text in ids]
    timed = [row for row, text in enumerate(texts) if text]
    found = []
    for parse in PARSERS:
        with contextlib.suppress(ValueError, OverflowError):
            steps = np.diff([parse(texts[row]) for row in timed]) / np.diff(timed)
            found.append([timed[i + 1] for i in _odd(steps)])
    # Where day and month could change places, the reading with fewer jumps is the right one.
    return min(found, key=len, default=[])


def _odd(steps: np.ndarray) -> list[int]:
    moving = steps[steps != 0]
    if not len(moving):
        return []
    direction = np.sign(np.median(moving))
    usual = np.quantile(np.abs(moving), 0.75)
    return np.flatnonzero((direction * steps < 0) | (np.abs(steps) > JUMP * usual)).tolist()
