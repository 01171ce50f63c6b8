"""A scene, drawn by matplotlib."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator

from onnx_si.views.figures import Picture
from onnx_si.views.shapes import BOX, REGION, Mark, Plane, Plot, Scene


def picture(scene: Scene) -> Figure:
    rows = 1 + bool(scene.plots)
    figure = Picture(figsize=(10, 6.4 if scene.plots else 3.7), layout="constrained")
    figure.suptitle(scene.title, parse_math=False)
    if scene.caption:
        figure.supxlabel(scene.caption, fontsize="small")
    grid = figure.add_gridspec(rows, 1, height_ratios=[3, 2][:rows])
    for plane, cell in zip(scene.planes, grid[0].subgridspec(1, 3)):  # type: ignore[call-overload]
        _plane(figure.add_subplot(cell), plane)
    for plot, cell in zip(scene.signals, grid[0].subgridspec(2, 1)):  # type: ignore[call-overload]
        panel = _plot(figure.add_subplot(cell), plot)
        panel.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize="small")
    for plot, cell in zip(scene.plots, grid[-1].subgridspec(1, len(scene.plots) or 1)):  # type: ignore[call-overload]
        panel = _plot(figure.add_subplot(cell), plot)
        panel.xaxis.set_major_locator(MaxNLocator(3))
        panel.legend(loc="upper left", fontsize="small", framealpha=0.9)
    return figure


def _plane(panel: Axes, plane: Plane) -> None:
    (low, high), values = plane.limits, plane.values
    if len(values) == 3:
        colours = np.clip((np.moveaxis(values, 0, -1) - low) / (high - low or 1), 0, 1)
        panel.imshow(colours, extent=plane.extent)
    else:
        scale = "gray" if plane.threshold is None else "viridis"
        shown = panel.imshow(values[0], cmap=scale, vmin=low, vmax=high, extent=plane.extent)
        bar = panel.figure.colorbar(shown, shrink=0.8)
        if plane.threshold is not None:
            bar.ax.axhline(plane.threshold, color=REGION, linewidth=2.5)
    width = min(max(90 / max(values.shape), 0.8), 1.8)
    lines = LineCollection(
        list(plane.edges()), colors=plane.colour, linewidths=width, capstyle="projecting"
    )
    panel.add_collection(lines, autolim=False)
    edged = [withStroke(linewidth=2, foreground="black")]
    for box in plane.boxes:
        (left, top, right, bottom), style = box.edges, "-" if box.confirmed else (0, (2, 1.5))
        panel.add_artist(
            Rectangle(
                (left, top),
                right - left,
                bottom - top,
                fill=False,
                color=BOX,
                linestyle=style,
                linewidth=1.3,
            )
        )
        panel.annotate(
            str(box.number),
            (right, top),
            (2, 1),
            textcoords="offset points",
            color=BOX,
            path_effects=edged,
        )
    panel.set_title(plane.title)
    for axis in panel.xaxis, panel.yaxis:
        axis.set_major_locator(MaxNLocator(4, integer=True))


def _plot(panel: Axes, plot: Plot) -> Axes:
    for mark in plot.marks:
        _mark(panel, mark)
    panel.set(xlabel=plot.xlabel, xlim=plot.xlim, ylim=plot.ylim)
    panel.set_title(plot.title, fontsize="medium")
    panel.ticklabel_format(axis="x", useOffset=False)
    if not plot.heights:
        panel.set_yticks([])
    return panel


def _mark(panel: Axes, mark: Mark) -> None:
    x, y = np.asarray(mark.x, float), np.asarray(mark.y, float)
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
