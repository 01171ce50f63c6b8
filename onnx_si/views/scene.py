"""One image's picture: what the model saw, where it is anomalous, and what is behind each p."""

import dataclasses

import numpy as np

from onnx_si.base.layout import any_channel
from onnx_si.base.words import one_line
from onnx_si.records.options import Options
from onnx_si.records.results import Maps, Record
from onnx_si.views import evidence, text
from onnx_si.views.shapes import (
    ANOMALY,
    KEPT,
    NEUTRAL,
    REGION,
    Box,
    Mark,
    Plane,
    Plot,
    Range,
    Scene,
)

# A longer signal is drawn by the ends of its range in each of so many stretches.
MOST_POINTS = 600

BOXES = "solid box: confirmed; dashed box: unconfirmed, and perhaps only disturbed"


def scene_of(record: Record, maps: Maps) -> Scene:
    plots, notes = evidence.plots(record, maps), []
    flat = maps.image.ndim == 2
    if record.findings and not flat:
        notes.append(BOXES)
    if record.status == "tested" and record.significant is None:
        notes.append(f"selective test: {text.NO_VERDICT}; {text.INSTEAD}")
    title = f"{one_line(record.image, 80)}\n{text.verdict(record)}"
    title += f"; {text.places(record)}" if record.findings else ""
    planes, signals = ([], _signals(record, maps)) if flat else (_planes(record, maps), [])
    return Scene(title, "\n".join(notes), planes, signals, plots)


def _output_name(record: Record) -> str:
    return "model output" if record.settings.options.score == "output" else "reconstruction"


def curves(values: np.ndarray, x: np.ndarray, colour: str, label: str) -> list[Mark]:
    """A line for each channel."""
    if (step := -(-len(x) // MOST_POINTS)) > 2:
        starts = np.arange(0, len(x), step)
        ends = [extreme.reduceat(values, starts, axis=1) for extreme in (np.minimum, np.maximum)]
        values, x = np.stack(ends, axis=-1).reshape(len(values), -1), x[starts].repeat(2)
    return [Mark("line", colour, None if i else label, x, y) for i, y in enumerate(values)]


def padded(*values: np.ndarray | float) -> Range:
    low, high = min(float(np.min(v)) for v in values), max(float(np.max(v)) for v in values)
    margin = (high - low) / 20 or 1.0
    return low - margin, high + margin


def edges_of(maps: Maps) -> list[np.ndarray]:
    """Along each axis, those of the model's pixels, where the array's own have whole numbers."""
    return [axis.start + axis.step * np.arange(axis.length + 1) - 0.5 for axis in maps.frame.axes]


def _signals(record: Record, maps: Maps) -> list[Plot]:
    threshold, (edges,) = record.settings.options.threshold, edges_of(maps)
    x, xlim = (edges[1:] + edges[:-1]) / 2, (float(edges.min()), float(edges.max()))

    def spans(inside: np.ndarray, colour: str, label: str | None) -> list[Mark]:
        ends = edges[np.diff(inside.any(axis=0), prepend=False, append=False)].reshape(-1, 2)
        return [Mark("spans", colour, label, ends, opacity=0.2)] * bool(len(ends))

    above = curves(maps.image, x, NEUTRAL, "signal") + curves(
        maps.output, x, KEPT, _output_name(record)
    )
    ylim = padded(maps.image, maps.output)
    if maps.anomaly is None:
        above += spans(maps.region, REGION, None)
    else:
        above += spans(maps.anomaly, ANOMALY, "anomalous")
        for confirmed, label, opacity in (True, "confirmed", 1.0), (False, "unconfirmed", 0.4):
            boxes = [
                p.box[1] for p in maps.places[: text.MOST_FINDINGS] if p.confirmed == confirmed
            ]
            ends, heights = (
                [(edges[a], edges[b + 1]) for a, b in boxes],
                [np.interp(0.03, (0, 1), ylim)],
            )
            above += [Mark("bars", ANOMALY, label, ends, heights * len(ends), opacity)] * bool(ends)
    below = [
        *curves(maps.score, x, "#000000", "score"),
        Mark("level", REGION, "threshold", y=threshold),
    ]
    below += spans(maps.region, REGION, "region")
    return [
        Plot("", "", above, xlim, ylim, True),
        Plot("", "", below, xlim, padded(maps.score, threshold), True),
    ]


def _chosen_plane(record: Record, maps: Maps) -> tuple[tuple[int | slice, ...], list[str]]:
    """The index of the slice, and any channel, with the peak, most of the region or the top
    score."""
    shape, weight = (
        maps.image.shape,
        maps.region if maps.region.any() else maps.score == maps.score.max(),
    )
    if record.anomalous:
        weight = np.zeros(shape, bool)
        weight[maps.peak] = True
    weight, slices = np.broadcast_to(weight, shape), []
    while weight.ndim > 3:
        slices.append(int(weight.sum(axis=(0, *range(2, weight.ndim))).argmax()))
        weight = weight[:, slices[-1]]
    where = [f"slice {int(axis.at(i + 0.5))}" for i, axis in zip(slices, maps.frame.axes)]
    if len(weight) in (1, 3):
        return (slice(None), *slices), where
    channel = int(weight.sum(axis=(1, 2)).argmax())
    return (slice(channel, channel + 1), *slices), [*where, f"channel {channel}"]


def _as_stored(colours: np.ndarray, options: Options) -> np.ndarray:
    """Red, green and blue as the file has them, but for one scale and offset."""
    if len(colours) != 3:
        return colours
    std, mean = (
        np.reshape(own or usual, (-1, 1, 1)) for own, usual in ((options.std, 1), (options.mean, 0))
    )
    return (colours * std + mean)[:: -1 if options.color == "bgr" else 1]


def _planes(record: Record, maps: Maps) -> list[Plane]:
    (index, where), shape = _chosen_plane(record, maps), maps.image.shape
    *_, rows, columns = edges_of(maps)
    extent = columns[0], columns[-1], rows[-1], rows[0]

    def cut(values: np.ndarray) -> np.ndarray:
        return values[index if len(values) == shape[0] else (slice(None), *index[1:])]

    # A box is drawn just outside its window, or it would hide a small defect.
    boxes, gap = [], max(np.ptp(rows), np.ptp(columns)) / 60
    for number, place in enumerate(maps.places[: text.MOST_FINDINGS], 1):
        *others, (top, bottom), (left, right) = place.box[1:]
        if all(at in range(first, last + 1) for at, (first, last) in zip(index[1:], others)):
            (a, c), (b, d) = np.sort([columns[[left, right + 1]], rows[[top, bottom + 1]]])
            edges = a - gap, b - gap, c + gap, d + gap
            peak = columns[place.peak[-1] :][:2].mean(), rows[place.peak[-2] :][:2].mean()
            boxes.append(Box(number, edges, peak, place.confirmed))
    image, output, score = cut(maps.image), cut(maps.output), cut(maps.score).max(axis=0)[None]
    region, threshold = any_channel(cut(maps.region))[0], record.settings.options.threshold
    outline, colour, marked = region, REGION, " and region" * bool(region.any())
    if maps.anomaly is not None:
        outline, colour, marked = (
            any_channel(cut(maps.anomaly))[0],
            ANOMALY,
            " and findings" * bool(boxes),
        )
    image, output = (_as_stored(values, record.settings.options) for values in (image, output))
    limits, name = (float(image.min()), float(image.max())), _output_name(record)
    first = Plane(
        ", ".join([f"image{marked}", *where]), image, limits, extent, outline, colour, tuple(boxes)
    )
    second = Plane(name, output, limits, extent)
    if name == "model output":
        second = dataclasses.replace(second, limits=(float(output.min()), float(output.max())))
    title = "region: score \N{GREATER-THAN OR EQUAL TO}" if region.any() else "score, under"
    limits = float(score.min()), max(float(score.max()), 1.05 * threshold)
    return [
        first,
        second,
        Plane(f"{title} {threshold:.4g}", score, limits, extent, region, threshold=threshold),
    ]
