"""One image's picture: what the model saw, where it is anomalous, and what is behind each p."""

import math
from dataclasses import dataclass, replace

import numpy as np

from onnx_si.base.layout import any_channel
from onnx_si.base.messages import one_line
from onnx_si.conformal.registry import model_decides
from onnx_si.records.options import Options
from onnx_si.records.results import Maps, Record
from onnx_si.scan.feature_maps import WHOLE_ERROR
from onnx_si.views import evidence, text
from onnx_si.views.shapes import (
    ANOMALY,
    CORE,
    KEPT,
    NEUTRAL,
    REGION,
    TRUTH,
    Box,
    Mark,
    Plane,
    Plot,
    Range,
    Scene,
)

# A longer signal is drawn by the ends of its range in each of so many stretches.
MOST_POINTS = 600

# Of a table's columns or a log's sensors, so many are drawn.
MOST_CHANNELS = 12

BOXES = "outline: the finding; box: the window whose size is given"

# The heat map's colours start this far under the value that passes the level.
HEAT_RANGE = 3.0


def scene_of(record: Record, maps: Maps) -> Scene:
    flat = maps.image.ndim == 2
    notes = []
    if record.findings and not flat:
        notes.append(BOXES)
    if record.core_size:
        notes.append(f"core, filled in: {text.core(record)}")
    if record.findings and record.findings[0].layer == WHOLE_ERROR:
        notes.append("the whole image's error decided, which no heat map shows")
    if record.status == "tested" and record.significant is None:
        notes.append(f"selective test: {text.NO_VERDICT}")
    said = [text.verdict(record), text.places(record), text.of_model(record)]
    return Scene(
        title=f"{one_line(record.image, 80)}\n{'; '.join(filter(None, said))}",
        caption="\n".join(notes),
        planes=[] if flat else _planes(record, maps),
        signals=_traces(record, maps) if flat else [],
        plots=evidence.plots(record, maps),
    )


@dataclass(frozen=True)
class Heat:
    """A map of (channels, *spatial) that is drawn with the `level` above which it marks `marked`.

    No value can pass an infinite level. What lies under `floor` is of no interest.
    """

    name: str
    values: np.ndarray
    level: float
    marked: np.ndarray
    marks: str
    colour: str
    floor: float = -math.inf

    @property
    def threshold(self) -> float | None:
        return self.level if math.isfinite(self.level) else None

    @property
    def title(self) -> str:
        if self.threshold is None:
            return self.name
        return f"{self.name}; {self.marks} from {self.level:.3g}"

    def limits(self, values: np.ndarray) -> Range:
        """For `values`, which are a part of it."""
        low = max(float(values.min()), self.floor)
        high = max(float(values.max()), low)
        if self.threshold is None:
            return low, high
        return min(low, self.level), max(high, self.level + abs(self.level - low) / 20)


def heats(record: Record, maps: Maps) -> list[Heat]:
    """The model's score, and what gave the verdict. With `--scan model` those are one."""
    options = record.settings.options
    score = Heat("model's score", maps.score, options.threshold, maps.region, "region", REGION)
    if (verdict := maps.verdict) is None:
        return [score]
    decided = Heat(
        "heat map", verdict.heat.values, verdict.critical, verdict.mask, "findings", ANOMALY
    )
    if model_decides(options):
        return [replace(decided, name=score.name)]
    if decided.threshold is not None:
        decided = replace(decided, floor=decided.level - HEAT_RANGE)
    return [score, decided]


def _output_name(record: Record) -> str:
    return "model output" if record.settings.options.score == "output" else "reconstruction"


def curves(values: np.ndarray, x: np.ndarray, colour: str, label: str | None) -> list[Mark]:
    """A line for each channel."""
    if (step := -(-len(x) // MOST_POINTS)) > 2:
        starts = np.arange(0, len(x), step)
        ends = [extreme.reduceat(values, starts, axis=1) for extreme in (np.minimum, np.maximum)]
        values = np.stack(ends, axis=-1).reshape(len(values), -1)
        x = x[starts].repeat(2)
    return [Mark("line", colour, None if i else label, x, y) for i, y in enumerate(values)]


def padded(*values: np.ndarray | float) -> Range:
    low = min(float(np.min(v)) for v in values)
    high = max(float(np.max(v)) for v in values)
    margin = (high - low) / 20 or 1.0
    return low - margin, high + margin


def edges_of(maps: Maps) -> list[np.ndarray]:
    """Along each axis, those of the model's pixels, where the array's own have whole numbers."""
    return [axis.start + axis.step * np.arange(axis.length + 1) - 0.5 for axis in maps.frame.axes]


def channel_names(maps: Maps) -> list[str]:
    """Each column's or sensor's own name, or else its number."""
    names = maps.names.columns if maps.names else None
    if names and len(names) == len(maps.image):
        return [one_line(name, 28) for name in names]
    return [f"channel {number}" for number in range(len(maps.image))]


def _traces(record: Record, maps: Maps) -> list[Plot]:
    return [_row(record, maps)] if maps.image.shape[1] == 1 else _signals(record, maps)


def _strongest(heat: Heat, channels: int) -> list[int]:
    """The channels to draw, the most suspicious first."""
    largest = np.broadcast_to(heat.values.max(axis=1), channels)
    return np.argsort(-largest, kind="stable")[:MOST_CHANNELS].tolist()


def _row(record: Record, maps: Maps) -> Plot:
    """A table's row: a bar for each column, by its name."""
    heat = heats(record, maps)[-1]
    names = channel_names(maps)
    order = _strongest(heat, len(names))[::-1]
    values, outputs, marked = (
        np.broadcast_to(each, maps.image.shape)[order, 0]
        for each in (heat.values, maps.output, heat.marked)
    )
    low, high = heat.limits(values)
    ends = np.column_stack([np.full(len(order), low), values.clip(low)])
    places = np.arange(len(order))
    marks = [
        Mark("bars", colour, label, ends[chosen], places[chosen])
        for colour, label, chosen in ((NEUTRAL, None, ~marked), (heat.colour, heat.marks, marked))
        if chosen.any()
    ]
    if maps.core is not None and (real := maps.core[order, 0]).any():
        marks.append(Mark("bars", CORE, "core", ends[real], places[real]))
    if heat.threshold is not None:
        marks.append(Mark("rule", "#000000", "threshold", heat.level))
    rows = tuple(
        f"{names[k]}: {maps.image[k, 0]:.4g} (model {y:.4g})" for k, y in zip(order, outputs)
    )
    xlabel = heat.name
    if len(order) < len(names):
        xlabel += f", in the {len(order)} highest of {len(names)} columns"
    return Plot("", xlabel, marks, padded(low, high), (-0.7, len(order) - 0.3), rows=rows)


def _signals(record: Record, maps: Maps) -> list[Plot]:
    (edges,) = edges_of(maps)
    x = (edges[1:] + edges[:-1]) / 2
    xlim = float(edges.min()), float(edges.max())
    shown = heats(record, maps)

    def spans(heat: Heat, label: str | None, channel: int | None = None) -> list[Mark]:
        marked = heat.marked.any(axis=0)
        if channel is not None and len(heat.marked) > 1:
            marked = heat.marked[channel]
        changes = np.diff(marked, prepend=False, append=False)
        ends = edges[changes].reshape(-1, 2)
        return [Mark("spans", heat.colour, label, ends, opacity=0.2)] if len(ends) else []

    names = channel_names(maps) if len(maps.image) > 1 else [""]
    outputs = np.broadcast_to(maps.output, maps.image.shape)
    plots: list[Plot] = []
    for channel in sorted(_strongest(shown[-1], len(names))):
        signal = maps.image[channel : channel + 1]
        output = outputs[channel : channel + 1]
        marks = curves(signal, x, NEUTRAL, None if plots else "signal")
        marks += curves(output, x, KEPT, None if plots else _output_name(record))
        marks += spans(shown[-1], None, channel)
        for label, colour, marked in ("core", CORE, maps.core), ("true mask", TRUTH, maps.truth):
            if marked is not None:
                marks += spans(replace(shown[-1], marked=marked, colour=colour), label, channel)
        plots.append(Plot(names[channel], "", marks, xlim, padded(signal, output), True))
    for heat in shown:
        values = heat.values.max(axis=0, keepdims=True).clip(heat.floor)
        marks = curves(values, x, "#000000", heat.name) + spans(heat, heat.marks)
        if heat.threshold is not None:
            marks.append(Mark("level", heat.colour, "threshold", y=heat.level))
        plots.append(Plot("", "", marks, xlim, padded(*heat.limits(values)), True))
    return plots


def _chosen_plane(record: Record, maps: Maps) -> tuple[tuple[int | slice, ...], list[str]]:
    """The slice, and any channel, with most of the core, the peak or most of the region."""
    shape = maps.image.shape
    weight = maps.region if maps.region.any() else maps.score == maps.score.max()
    if record.anomalous and maps.verdict:
        weight = np.zeros(shape, bool)
        weight[maps.verdict.peak] = True
    if maps.core is not None and maps.core.any():
        weight = maps.core
    weight = np.broadcast_to(weight, shape)
    slices = []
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


def _boxes(maps: Maps, slices: tuple[int | slice, ...]) -> tuple[Box, ...]:
    """Those of the first findings that cross the plane at these `slices`."""
    if maps.verdict is None:
        return ()
    *_, rows, columns = edges_of(maps)
    gap = max(np.ptp(rows), np.ptp(columns)) / 60  # A box on its window would hide a small defect.
    boxes = []
    for number, place in enumerate(maps.verdict.places[: text.MOST_FINDINGS], 1):
        *others, (top, bottom), (left, right) = place.box[1:]
        if all(at in range(first, last + 1) for at, (first, last) in zip(slices, others)):
            (x0, x1), (y0, y1) = np.sort([columns[[left, right + 1]], rows[[top, bottom + 1]]])
            boxes.append(Box(number, (x0 - gap, y0 - gap, x1 + gap, y1 + gap)))
    return tuple(boxes)


def _planes(record: Record, maps: Maps) -> list[Plane]:
    index, where = _chosen_plane(record, maps)
    *_, rows, columns = edges_of(maps)
    extent = columns[0], columns[-1], rows[-1], rows[0]

    def cut(values: np.ndarray) -> np.ndarray:
        return values[index if len(values) == len(maps.image) else (slice(None), *index[1:])]

    def scored(heat: Heat) -> Plane:
        values = cut(heat.values).max(axis=0, keepdims=True)
        marked = any_channel(cut(heat.marked))[0]
        limits = heat.limits(values)
        return Plane(
            heat.title, values, limits, extent, marked, heat.colour, (), heat.threshold, True
        )

    options = record.settings.options
    image = _as_stored(cut(maps.image), options)
    output = _as_stored(cut(maps.output), options)
    limits = float(image.min()), float(image.max())
    output_limits = limits
    if options.score == "output":
        output_limits = float(output.min()), float(output.max())
    shown = heats(record, maps)
    outline = any_channel(cut(shown[-1].marked))[0]
    title = ", ".join([f"image and {shown[-1].marks}" if outline.any() else "image", *where])
    planes = [
        Plane(title, image, limits, extent, outline, shown[-1].colour, _boxes(maps, index[1:])),
        Plane(_output_name(record), output, output_limits, extent),
        *map(scored, shown),
    ]
    if maps.core is not None and maps.core.any():
        region, core = (any_channel(cut(marks))[0] for marks in (maps.region, maps.core))
        with_core = Plane(", ".join(["region and its core", *where]), image, limits, extent, region)
        planes[0 if maps.verdict is None else 1 : 1] = [replace(with_core, core=core)]
    if maps.truth is not None:
        truth = any_channel(cut(maps.truth))[0]
        planes.insert(0, Plane("true mask", image, limits, extent, truth, TRUTH))
    return planes
