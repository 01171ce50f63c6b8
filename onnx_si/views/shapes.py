"""What a picture is made of, whether matplotlib or a page draws it."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

REGION = "#d55e00"
KEPT = "#0072b2"
NEUTRAL = "#777777"
ANOMALY = "#e6007e"
BOX = "#ffe000"
TRUTH = "#009e73"
CORE = "#00e5ff"
# The share of the core's colour in its pixels.
FILLED = 0.6


def _scale(*stops: tuple[int, int, int]) -> np.ndarray:
    """256 colours, evenly through these."""
    places = np.linspace(0, 255, len(stops))
    levels = [np.interp(np.arange(256), places, channel) for channel in zip(*stops)]
    return np.transpose(levels).astype(np.uint8)


GREYS = _scale((0, 0, 0), (255, 255, 255))
BLUE_TO_YELLOW = _scale((68, 1, 84), (59, 82, 139), (33, 145, 140), (94, 201, 98), (253, 231, 37))

Range = tuple[float, float]


@dataclass(frozen=True)
class Mark:
    """A "line" through (x, y), the "area" under it, "spans" between pairs of x, "bars" between
    pairs of x at heights y, a "rule" at one x, or a "level" at one y."""

    kind: Literal["line", "area", "spans", "bars", "rule", "level"]
    colour: str
    label: str | None = None
    x: ArrayLike = ()
    y: ArrayLike = ()
    opacity: float = 1.0


@dataclass(frozen=True)
class Plot:
    """Only a plot with `heights` has numbers on its y axis. `rows` name the heights 0, 1, 2..."""

    title: str
    xlabel: str
    marks: list[Mark]
    xlim: Range
    ylim: Range
    heights: bool = False
    rows: tuple[str, ...] = ()

    @property
    def legend(self) -> list[Mark]:
        return [mark for mark in self.marks if mark.label]


@dataclass(frozen=True)
class Box:
    """A finding's window, as (left, top, right, bottom)."""

    number: int
    edges: tuple[float, float, float, float]


@dataclass(frozen=True)
class Plane:
    """`values` is (1 or 3, rows, columns), and fills `extent`: (left, right, bottom, top).

    `outline` and `core` are masks of (rows, columns). A plane that `is_score` is drawn in colour,
    with any `threshold` marked on its scale.
    """

    title: str
    values: np.ndarray
    limits: Range
    extent: tuple[float, float, float, float]
    outline: np.ndarray | None = None
    colour: str = REGION
    boxes: tuple[Box, ...] = ()
    threshold: float | None = None
    is_score: bool = False
    core: np.ndarray | None = None

    @property
    def palette(self) -> np.ndarray:
        """The colours of one channel's values, from the lower limit to the upper."""
        return BLUE_TO_YELLOW if self.is_score else GREYS

    def pixels(self) -> np.ndarray:
        """Bytes of (rows, columns, red green blue)."""
        low, high = self.limits
        levels = ((self.values - low) * (255 / (high - low or 1)) + 0.5).clip(0, 255)
        levels = levels.astype(np.uint8)
        colours = (
            np.moveaxis(levels, 0, -1) if len(levels) == 3 else self.palette.take(levels[0], 0)
        )
        if self.core is not None:
            fill = np.frombuffer(bytes.fromhex(CORE[1:]), np.uint8)
            colours[self.core] = FILLED * fill + (1 - FILLED) * colours[self.core]
        return colours

    def edges(self) -> np.ndarray:
        """The straight runs of pixel edges around the outline, as (runs, 2 ends, x and y)."""
        if self.outline is None or not self.outline.any():
            return np.zeros((0, 2, 2))
        padded = np.zeros(np.add(self.outline.shape, 2), bool)
        padded[1:-1, 1:-1] = self.outline
        runs = []
        for turned, inside in enumerate([padded, padded.T]):
            across = inside[1:] != inside[:-1]
            changes = across[:, 1:] != across[:, :-1]
            ends = np.transpose(np.divmod(np.flatnonzero(changes), changes.shape[1]))
            runs.append((ends if turned else ends[:, ::-1]).reshape(-1, 2, 2))
        left, right, bottom, top = self.extent
        size = np.array([right - left, bottom - top]) / self.outline.shape[::-1]
        return np.concatenate(runs) * size + [left, top]


@dataclass(frozen=True)
class Scene:
    """`planes` or `signals` show the image, and `plots` what is behind each p-value."""

    title: str
    caption: str
    planes: list[Plane]
    signals: list[Plot]
    plots: list[Plot]
