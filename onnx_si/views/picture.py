"""Figures by matplotlib, which need no display: a scene's picture, and any figure's file."""

import io
import warnings
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator

from onnx_si.views.shapes import BOX, KEPT, NEUTRAL, REGION, Mark, Plane, Plot, Scene

METHOD_COLOURS = {
    "conformal": "#000000",
    "selective": KEPT,
    "over_conditioned": "#009e73",
    "bonferroni": "#cc79a7",
    "naive": REGION,
    "score": NEUTRAL,
    "model": NEUTRAL,
    "squared_error": "#e69f00",
}


class Picture(Figure):
    """A figure that shows itself in a notebook, whether or not pyplot is in use."""

    def _repr_png_(self) -> bytes:
        return rendered(self)


def rendered(figure: Figure, kind: str = "png", dpi: int = 110) -> bytes:
    stream = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # A file name in another script.
        figure.savefig(
            stream, format=kind, dpi=dpi, metadata={"Software": None} if kind == "png" else None
        )
    return stream.getvalue()


def picture(scene: Scene) -> Figure:
    width = max(10, 3.2 * len(scene.planes))
    heights = [max(3, 0.9 * len(scene.signals))]
    if scene.plots:
        heights.append(2)
    figure = Picture(figsize=(width, 1.25 * sum(heights)), layout="constrained")
    figure.suptitle(scene.title, parse_math=False)
    if scene.caption:
        figure.supxlabel(scene.caption, fontsize="small", parse_math=False)
    grid = figure.add_gridspec(len(heights), 1, height_ratios=heights)

    def panels(row: int, rows: int, columns: int) -> list[Axes]:
        if not rows * columns:
            return []
        cells = grid[row].subgridspec(rows, columns)
        return [figure.add_subplot(cells[i]) for i in range(rows * columns)]

    for panel, plane in zip(panels(0, 1, len(scene.planes)), scene.planes):
        _plane(panel, plane)
    for panel, plot in zip(panels(0, len(scene.signals), 1), scene.signals):
        _plot(panel, plot, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    for panel, plot in zip(panels(-1, 1, len(scene.plots)), scene.plots):
        _plot(panel, plot, loc="upper left", framealpha=0.9)
        panel.xaxis.set_major_locator(MaxNLocator(3))
    return figure


def _plane(panel: Axes, plane: Plane) -> None:
    panel.imshow(plane.pixels(), extent=plane.extent)
    if len(plane.values) == 1:
        scale = ScalarMappable(Normalize(*plane.limits), ListedColormap(plane.palette / 255))
        bar = panel.figure.colorbar(scale, ax=panel, shrink=0.8)
        if plane.threshold is not None:
            bar.ax.axhline(plane.threshold, color=plane.colour, linewidth=2.5)
    width = min(max(90 / max(plane.values.shape), 0.8), 1.8)
    lines = LineCollection(
        list(plane.edges()), colors=plane.colour, linewidths=width, capstyle="projecting"
    )
    panel.add_collection(lines, autolim=False)
    edged = [withStroke(linewidth=2, foreground="black")]
    for box in plane.boxes:
        left, top, right, bottom = box.edges
        panel.add_artist(
            Rectangle((left, top), right - left, bottom - top, fill=False, color=BOX, linewidth=1)
        )
        style: Any = {"textcoords": "offset points", "color": BOX, "path_effects": edged}
        panel.annotate(str(box.number), (right, top), (2, 1), **style)
    panel.set_title(plane.title, fontsize="medium")
    for axis in panel.xaxis, panel.yaxis:
        axis.set_major_locator(MaxNLocator(4, integer=True))


def _plot(panel: Axes, plot: Plot, **legend_style: Any) -> None:
    for mark in plot.marks:
        _mark(panel, mark)
    panel.set(xlabel=plot.xlabel, xlim=plot.xlim, ylim=plot.ylim)
    panel.set_title(plot.title, fontsize="medium", parse_math=False)
    panel.ticklabel_format(axis="x", useOffset=False)
    if not plot.heights:
        panel.set_yticks(range(len(plot.rows)), plot.rows, parse_math=False, fontsize="small")
    if plot.legend:
        for label in panel.legend(fontsize="small", **legend_style).get_texts():
            label.set_parse_math(False)


def _mark(panel: Axes, mark: Mark) -> None:
    x = np.asarray(mark.x, float)
    y = np.asarray(mark.y, float)
    style: Any = {"color": mark.colour, "alpha": mark.opacity, "label": mark.label}
    match mark.kind:
        case "line":
            panel.plot(x, y, linewidth=1.2, **style)
        case "area":
            panel.fill_between(x, y, linewidth=0, **style)
        case "bars":
            panel.hlines(y, *x.T, linewidth=5, **style)
        case "rule":
            panel.axvline(float(x), **style)
        case "level":
            panel.axhline(float(y), linestyle="--", **style)
        case "spans":
            for start, end in x:
                panel.axvspan(start, end, linewidth=0, **style)
                style["label"] = None
