"""What a picture is made of, whether matplotlib or a page draws it."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

REGION, KEPT, NEUTRAL, ANOMALY, BOX = "#d55e00", "#0072b2", "#777777", "#e6007e", "#ffe000"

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
    """Only a plot with `heights` has numbers on its y axis."""

    title: str
    xlabel: str
    marks: list[Mark]
    xlim: Range
    ylim: Range
    heights: bool = False


@dataclass(frozen=True)
class Box:
    """A finding's window, as (left, top, right, bottom), and its peak as (x, y)."""

    number: int
    edges: tuple[float, float, float, float]
    peak: tuple[float, float]
    confirmed: bool


@dataclass(frozen=True)
class Plane:
    """`values` is (1 or 3, rows, columns), and fills `extent`: (left, right, bottom, top).

    `outline` is a mask of (rows, columns). A `threshold` is marked on the colour scale of a score.
    """

    title: str
    values: np.ndarray
    limits: Range
    extent: tuple[float, float, float, float]
    outline: np.ndarray | None = None
    colour: str = REGION
    boxes: tuple[Box, ...] = ()
    threshold: float | None = None

    def edges(self) -> np.ndarray:
        """The straight runs of pixel edges around the outline, as (runs, 2 ends, x and y)."""
        if self.outline is None:
            return np.zeros((0, 2, 2))
        runs = []
        for turned, inside in enumerate([self.outline, self.outline.T]):
            across = np.diff(inside, axis=0, prepend=False, append=False)
            ends = np.argwhere(np.diff(across, axis=1, prepend=False, append=False))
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
