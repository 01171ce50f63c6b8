"""One image's picture: what the model saw, where it is anomalous, and what is behind each p."""

import dataclasses
import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from onnx_si.base.words import counted, one_line
from onnx_si.records.finding import Maps, Record
from onnx_si.stats.inference import conditional_law, log_density
from onnx_si.stats.intervals import IntervalSet
from onnx_si.stats.line import REACH
from onnx_si.views import text
from onnx_si.views.figures import ANOMALY, KEPT, NEUTRAL, REGION, Picture


def picture(record: Record, maps: Maps) -> Figure:
    panels = [_among_normal] * (maps.normal is not None)
    panels += [_whole_line, _near_statistic] * (record.status == "tested")
    figure = Picture(figsize=(10, 6.4 if panels else 3.7), layout="constrained")
    title = f"{one_line(record.image, 80)}\n{text.verdict(record)}"
    if maps.normal is not None and record.status == "tested":
        title += f"; region {text.region_verdict(record)}"
    figure.suptitle(title, parse_math=False)
    grid = figure.add_gridspec(1 + bool(panels), 1, height_ratios=[3, 2][: 1 + bool(panels)])
    if maps.image.ndim == 2:
        _signal(grid[0].subgridspec(2, 1).subplots(sharex=True), record, maps)
    else:
        _planes(grid[0].subgridspec(1, 3).subplots(), record, maps)
    if panels:
        for draw, panel in zip(
            panels, np.ravel(np.array(grid[1].subgridspec(1, len(panels)).subplots()))
        ):
            draw(panel, record, maps)
            panel.title.set_fontsize("medium")
    return figure


def _output_name(record: Record) -> str:
    return "model output" if record.settings["score"] == "output" else "reconstruction"


def _signal(axes: Any, record: Record, maps: Maps) -> None:
    axes[0].plot(maps.image.T, color=NEUTRAL, linewidth=1)[0].set_label("signal")
    axes[0].plot(maps.output.T, color=KEPT, linewidth=1.5)[0].set_label(_output_name(record))
    axes[1].plot(maps.score.T, color="black", linewidth=1)[0].set_label("score")
    axes[1].axhline(record.settings["threshold"], color=REGION, linestyle="--", label="threshold")
    _shade(axes[1], maps.region, REGION, "region")
    if maps.anomaly is None or maps.peak is None:
        _shade(axes[0], maps.region, REGION, None)
    elif record.anomalous:
        _shade(axes[0], maps.anomaly, ANOMALY, "anomalous windows")
        axes[0].axvline(maps.peak[1], color=ANOMALY, label="strongest window")
    for panel in axes:
        panel.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)


def _shade(panel: Axes, inside: np.ndarray, colour: str, label: str | None) -> None:
    edges = np.flatnonzero(np.diff(inside.any(axis=0), prepend=False, append=False)) - 0.5
    for i, (start, end) in enumerate(zip(edges[::2], edges[1::2])):
        panel.axvspan(start, end, color=colour, alpha=0.2, linewidth=0, label=None if i else label)


def _one_plane(record: Record, maps: Maps) -> tuple[Maps, list[str]]:
    """The slice, and any channel, with the anomaly's peak, most of the region or the top score."""
    shape, where = maps.image.shape, []
    arrays = {
        n: np.broadcast_to(a, shape) for n, a in vars(maps).items() if np.ndim(a) == len(shape)
    }
    weight = arrays["region"] if maps.region.any() else arrays["score"] == maps.score.max()
    if record.anomalous:
        weight = np.zeros(shape, bool)
        weight[maps.peak] = True
    arrays["weight"] = weight
    while (weight := arrays["weight"]).ndim > 3:
        index = int(weight.sum(axis=(0, *range(2, weight.ndim))).argmax())
        arrays = {name: array[:, index] for name, array in arrays.items()}
        where.append(f"slice {index}")
    if len(weight) not in (1, 3):
        index = int(weight.sum(axis=(1, 2)).argmax())
        arrays = {name: array[index : index + 1] for name, array in arrays.items()}
        where.append(f"channel {index}")
    del arrays["weight"]
    return dataclasses.replace(maps, **arrays), where  # type: ignore[arg-type]


def _planes(axes: Any, record: Record, maps: Maps) -> None:
    maps, where = _one_plane(record, maps)
    image, output, score = maps.image, maps.output, maps.score
    marked = (
        "anomaly" if record.anomalous else "region" * bool(maps.peak is None and maps.region.any())
    )
    low, high = float(image.min()), float(image.max())
    titles = [
        ", ".join([f"image and {marked}" if marked else "image", *where]),
        _output_name(record),
    ]
    for panel, values, title in zip(axes, (image, output), titles):
        if title == "model output":
            low, high = float(values.min()), float(values.max())
        if len(values) == 3:
            panel.imshow(np.clip((np.moveaxis(values, 0, -1) - low) / (high - low or 1), 0, 1))
        else:
            panel.figure.colorbar(
                panel.imshow(values[0], cmap="gray", vmin=low, vmax=high), shrink=0.8
            )
        panel.set_title(title)
    threshold = record.settings["threshold"]
    shown = axes[2].imshow(
        score.max(axis=0), cmap="viridis", vmax=max(score.max(), 1.05 * threshold)
    )
    axes[2].figure.colorbar(shown, shrink=0.8).ax.axhline(threshold, color=REGION, linewidth=2.5)
    axes[2].set_title(
        f"region: score \N{GREATER-THAN OR EQUAL TO} {threshold:.4g}"
        if maps.region.any()
        else f"score, under {threshold:.4g}"
    )
    first = (maps.region, REGION) if maps.anomaly is None else (maps.anomaly, ANOMALY)
    width = min(max(90 / max(image.shape), 0.6), 1.8)
    for panel, (inside, colour) in (axes[0], first), (axes[2], (maps.region, REGION)):
        outline = _outline(inside.any(axis=0))
        lines = LineCollection(outline, colors=colour, linewidths=width, capstyle="projecting")
        panel.add_collection(lines, autolim=False)
    if record.anomalous and maps.peak:
        axes[0].scatter(
            maps.peak[-1], maps.peak[-2], 70, "#ffe000", "P", edgecolors="black", linewidths=0.6
        )
    for panel in axes:
        for axis in panel.xaxis, panel.yaxis:
            axis.set_major_locator(MaxNLocator(4, integer=True))


def _outline(inside: Any) -> list[Any]:
    """The pixel edges between the region and the rest."""
    padded = np.pad(inside, 1)
    across = [
        ((x - 1.5, y - 0.5), (x - 0.5, y - 0.5)) for y, x in np.argwhere(padded[1:] != padded[:-1])
    ]
    down = [
        ((x - 0.5, y - 1.5), (x - 0.5, y - 0.5))
        for y, x in np.argwhere(padded[:, 1:] != padded[:, :-1])
    ]
    return across + down


def _among_normal(panel: Axes, record: Record, maps: Maps) -> None:
    """The image's statistic among the normal images'. One far beyond them is drawn at the edge."""
    normal, own = maps.normal, record.anomaly_statistic
    assert normal is not None and own is not None
    low, high = min(normal.min(), own), normal.max()
    shown = min(own, high + 1.5 * (high - low) + 1)
    counts, *_ = panel.hist(
        normal,
        np.linspace(low, max(high, shown) + 1e-9, 31).tolist(),
        color=NEUTRAL,
        alpha=0.6,
        label=counted(len(normal), "normal image"),
    )
    label = "this image" + (f", far out at {own:.3g}" if shown < own else "")
    panel.axvline(shown, color=ANOMALY, linewidth=2, label=label)
    panel.set(xlabel="scan statistic", ylim=(0, 1.5 * np.max(counts)), yticks=[])
    panel.set_title("among normal images")
    panel.legend(loc="upper left", fontsize="small", framealpha=0.9)


def _whole_line(panel: Axes, record: Record, maps: Maps) -> None:
    law, null = record.law, record.null_value or 0.0
    assert law is not None
    sd = law.sd
    t, parts = (law.statistic - null) / sd, (np.array(record.intervals) - null) / sd
    parts = parts.clip(-abs(t) - REACH, abs(t) + REACH)
    parts = parts[parts[:, 0] < parts[:, 1]]
    low, high = min(-4, t - 1, parts.min() - 1), max(4, t + 1, parts.max() + 1)
    z = np.concatenate([[low], np.linspace(-4, 4, 161), [high]])
    panel.plot(z, np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi), color=NEUTRAL, label="null density")
    for i, (start, end) in enumerate(parts):
        least = max((high - low) / 60 - (end - start), 0) / 2  # A hairline must still show.
        panel.axvspan(
            start - least,
            end + least,
            color=KEPT,
            alpha=0.35,
            linewidth=0,
            label=None if i else "truncation set",
        )
    panel.axvline(t, color=REGION, label=f"statistic, at {t:.1f}")
    panel.set(
        xlabel="standard errors from the null value",
        ylim=(0, 0.75),
        yticks=[],
        title="the region, before selection",
    )
    panel.legend(loc="upper left" if t > 0 else "upper right", fontsize="small", framealpha=0.9)


def _near_statistic(panel: Axes, record: Record, maps: Maps) -> None:
    """The conditional density around the statistic, scaled to its own peak."""
    law, null, gamma = record.law, record.null_value or 0.0, record.settings["randomize"]
    assert law is not None
    t, sd, truncation = law.statistic, law.sd, law.truncation
    low, high = (t - 3 * sd, t + 3 * sd) if gamma else truncation.around(t)
    low, high = (
        max(low, null - abs(t - null) - REACH * sd),
        min(high, null + abs(t - null) + REACH * sd),
    )
    z = np.unique([*np.linspace(low, high, 300), t])
    logs = log_density(law, z, null)
    matter = np.flatnonzero((logs > logs.max() - 9) | (z == t))
    z = np.unique(
        [*np.linspace(z[max(matter[0] - 8, 0)], z[min(matter[-1] + 8, len(z) - 1)], 300), t]
    )
    logs = log_density(law, z, null)
    density = np.exp(logs - logs.max())
    panel.fill_between(z, density, color=KEPT, alpha=0.35, linewidth=0, label="null density")
    beyond = {"greater": z >= t, "less": z <= t}.get(
        record.settings["alternative"], np.abs(z - null) >= abs(t - null)
    )
    if record.settings["alternative"] == "equal-tailed":
        beyond = z >= t if law.log_above(t, null) < law.log_below(t, null) else z <= t
    panel.fill_between(
        z, density, where=beyond.tolist(), color=KEPT, linewidth=0, label="more extreme"
    )
    panel.axvline(t, color=REGION)
    title = "given the selection"
    if not gamma and len(truncation) > 1:
        own = conditional_law(t, sd, IntervalSet(((low, high),)), None)
        share = own.log_above(low, null) - law.log_above(-math.inf, null)
        title += f"\n(share of mass here: {text.from_log10(share / math.log(10))})"
    panel.set(xlabel="statistic", ylim=(0, 1.5), yticks=[], title=title)
    panel.xaxis.set_major_locator(MaxNLocator(3))
    panel.ticklabel_format(axis="x", useOffset=False)
    panel.legend(loc="upper center", ncols=2, fontsize="small", framealpha=0.9)
