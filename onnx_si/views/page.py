"""A result as HTML, with its scene as SVG. That takes a hundredth of matplotlib's time."""

import base64
import functools
import html
import io
import math
from dataclasses import replace
from typing import Any

import numpy as np

from onnx_si.base.messages import one_line
from onnx_si.records.results import Record
from onnx_si.views import text
from onnx_si.views.shapes import BOX, Mark, Plane, Plot, Scene

# A plane is drawn at about this size, from at most so many pixels a side. Up to LOSSLESS a side,
# the image itself is kept without loss.
SIDE = 220
MOST_PIXELS = 384
LOSSLESS = 96

# An outline of more runs than this is drawn on a coarser grid.
MOST_RUNS = 600


def escaped(value: object) -> str:
    return html.escape(one_line(value, 10_000))


def section(record: Record, scene: Scene | None) -> str:
    """One image's picture, text and warnings."""
    return f"{drawing(scene)}{words(record)}"


def drawing(scene: Scene | None) -> str:
    if scene is None:
        return ""
    top = "".join(_plane(plane, not i) for i, plane in enumerate(scene.planes))
    top += wide(scene.signals, 900)
    bottom = "".join(plot(each, 280, 200) for each in scene.plots)
    caption = "<br>".join(map(escaped, scene.caption.splitlines()))
    return f"<div>{top}</div><div>{bottom}</div><p><small>{caption}</small></p>"


def wide(plots: list[Plot], width: int) -> str:
    """Plots that lie one above the other."""
    usual = 170 if len(plots) <= 3 else 105
    return "".join(
        plot(each, width, 70 + 18 * len(each.rows) if each.rows else usual) for each in plots
    )


def words(record: Record) -> str:
    notices = "".join(f'<p class="warning">{escaped(w)}</p>' for w in record.warnings)
    return f"<pre>{html.escape(text.detailed(record))}</pre>{notices}"


def _svg(width: float, height: float, title: str, content: str) -> str:
    size = f'width="{width:.0f}" height="{height:.0f}" viewBox="0 0 {width:.0f} {height:.0f}"'
    return (
        f'<svg {size} font-size="11" text-anchor="middle" role="img" '
        f'aria-label="{escaped(title)}">{content}</svg>'
    )


@functools.lru_cache(1024)  # Most labels are the same in every image.
def _text(x: float, y: float, content: str, style: str = "") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}"{style}>{escaped(content)}</text>'


def _points(x: np.ndarray, y: np.ndarray) -> str:
    return " ".join(map(str, np.rint(np.transpose([x, y])).astype(int).ravel().tolist()))


def _shrunk(plane: Plane) -> Plane:
    """At no more than MOST_PIXELS a side. A score keeps its peaks, and an image its means."""
    values = plane.values
    step = -(-max(values.shape) // MOST_PIXELS)
    if step == 1:
        return plane
    core = plane.core
    for axis in 1, 2:
        starts = range(0, values.shape[axis], step)
        core = None if core is None else np.logical_or.reduceat(core, starts, axis - 1)
        if plane.is_score:
            values = np.maximum.reduceat(values, starts, axis)
        else:
            counts = np.diff(starts, append=values.shape[axis]).reshape(-1, *[1] * (2 - axis))
            values = np.add.reduceat(values, starts, axis) / counts
    return replace(plane, values=values, core=core)


def _encoded(plane: Plane, exact: bool) -> str:
    from PIL import Image

    pixels = _shrunk(plane).pixels()
    kind = "png" if max(pixels.shape) <= (LOSSLESS if exact else LOSSLESS // 3) else "jpeg"
    grey = len(plane.values) == 1 and not plane.is_score and plane.core is None
    picture = Image.fromarray(pixels[..., 0] if grey else pixels)
    stream = io.BytesIO()
    picture.save(stream, kind, quality=85 if exact else 70, compress_level=1)
    return f"data:image/{kind};base64,{base64.b64encode(stream.getvalue()).decode()}"


def _outline(plane: Plane) -> np.ndarray:
    while len(edges := plane.edges()) > MOST_RUNS and plane.outline is not None:
        coarse = plane.outline
        for axis in 0, 1:
            coarse = np.logical_or.reduceat(coarse, range(0, coarse.shape[axis], 2), axis)
        plane = replace(plane, outline=coarse)
    return edges


def _plane(plane: Plane, exact: bool) -> str:
    left, right, bottom, top = plane.extent
    spans = abs(right - left), abs(bottom - top)
    zoom = min(SIDE / math.sqrt(spans[0] * spans[1]), 1.5 * SIDE / max(spans))
    width = spans[0] * zoom
    height = spans[1] * zoom
    x0 = 34 + max(160 - width, 0) / 2
    y0 = 20

    def x(at: Any) -> Any:
        return x0 + width * (at - left) / (right - left)

    def y(at: Any) -> Any:
        return y0 + height * (at - top) / (bottom - top)

    place = f'x="{x0:.0f}" y="{y0}" width="{width:.0f}" height="{height:.0f}"'
    parts = [
        _text(x0 + width / 2, 13, plane.title, ' font-size="13"'),
        f'<image {place} preserveAspectRatio="none" style="image-rendering:pixelated" '
        f'href="{_encoded(plane, exact)}"/>',
        _text(x0 + width / 2, y0 + height + 27, "values {:.3g} to {:.3g}".format(*plane.limits)),
        *(_text(float(x(at)), y0 + height + 12, f"{at:g}") for at in _ticks(left, right, 1)),
        *(
            _text(x0 - 3, float(y(at)) + 4, f"{at:g}", ' text-anchor="end"')
            for at in _ticks(top, bottom, 1)
        ),
    ]
    if len(runs := _outline(plane)):
        ends = np.rint(np.stack([x(runs[..., 0]), y(runs[..., 1])], -1)).astype(int).reshape(-1, 4)
        path = ("M{} {} {} {}" * len(ends)).format(*ends.ravel().tolist())
        parts.append(f'<path d="{path}" stroke="{plane.colour}" stroke-width="1.5" fill="none"/>')
    for box in plane.boxes:
        (a, c) = x(np.array(box.edges[::2]))
        (b, d) = y(np.array(box.edges[1::2]))
        parts.append(
            f'<path d="M{a:.0f} {b:.0f}H{c:.0f}V{d:.0f}H{a:.0f}Z" stroke="{BOX}" '
            'stroke-width="1.5" fill="none"/>'
        )
        style = f' fill="{BOX}" stroke="#000" stroke-width="2" paint-order="stroke" font-size="13"'
        parts.append(_text(c + 6, b - 1, str(box.number), style))
    return _svg(2 * x0 + width - 22, height + 52, plane.title, "".join(parts))


@functools.lru_cache(64)
def _ticks(one: float, other: float, least: float = 0.0) -> list[float]:
    """Two to five round numbers in a range."""
    low, high = sorted((one, other))
    if not high > low:
        return [low]
    power = 10.0 ** math.floor(math.log10((high - low) / 2))
    step = max(next(k * power for k in (5, 2, 1) if k * power <= (high - low) / 2 * 1.001), least)
    return [
        round(k * step, 12) + 0.0 for k in range(math.ceil(low / step), math.floor(high / step) + 1)
    ]


def plot(shown: Plot, width: int, height: int) -> str:
    """A wide plot has its legend above it, and a narrow one inside."""
    left = 280 if shown.rows else 48 if shown.heights else 8
    right = width - 8
    top = 20
    bottom = height - 32

    def x(at: object) -> np.ndarray:
        return np.interp(np.asarray(at, float), shown.xlim, (left, right))

    def y(at: object) -> np.ndarray:
        return np.interp(np.asarray(at, float), shown.ylim, (bottom, top))

    title = shown.title.replace("\n", " ")
    parts = [_mark(mark, x(mark.x), y(mark.y), (left, right, top, bottom)) for mark in shown.marks]
    parts.append(f'<path d="M{left} {top}H{right}V{bottom}H{left}Z" stroke="#999" fill="none"/>')
    parts += [_text(width / 2, 13, title), _text(width / 2, height - 4, shown.xlabel)]
    parts += [_text(float(x(at)), bottom + 13, f"{at:.8g}") for at in _ticks(*shown.xlim)]
    if shown.heights:
        parts += [
            _text(left - 3, float(y(at)) + 4, f"{at:g}", ' text-anchor="end"')
            for at in _ticks(*shown.ylim)
        ]
    for row, name in enumerate(shown.rows):
        parts.append(_text(left - 5, float(y(row)) + 4, name, ' text-anchor="end"'))
    for i, mark in enumerate(shown.legend):
        at = (left + 110 * i, 13) if shown.heights or shown.rows else (left + 5, top + 14 * (i + 1))
        swatch = (
            f'<tspan fill="{mark.colour}" fill-opacity="{mark.opacity}">\N{BLACK SQUARE}</tspan>'
        )
        parts.append(
            f'<text x="{at[0]}" y="{at[1]}" text-anchor="start">{swatch} '
            f"{escaped(mark.label)}</text>"
        )
    return _svg(width, height, title or "signal", "".join(parts))


def _mark(mark: Mark, x: np.ndarray, y: np.ndarray, frame: tuple[int, int, int, int]) -> str:
    left, right, top, bottom = frame
    style = f'stroke="{mark.colour}" fill="none"'
    match mark.kind:
        case "line":
            runs = np.ma.clump_unmasked(np.ma.masked_invalid(y))
            path = "".join(f"M{_points(x[run], y[run])}" for run in runs)
        case "area":
            path = f"M{x[0]:.0f} {bottom} {_points(x, y)}V{bottom}Z"
            style = f'fill="{mark.colour}"'
        case "spans":
            path = "".join(
                f"M{a:.0f} {top}h{max(b - a, 2):.0f}V{bottom}H{a:.0f}Z" for a, b in np.sort(x)
            )
            style = f'fill="{mark.colour}"'
        case "bars":
            path = "".join(
                f"M{a:.0f} {at:.0f}h{max(b - a, 3):.0f}" for (a, b), at in zip(np.sort(x), y)
            )
            style += ' stroke-width="6"'
        case "rule":
            path = f"M{x:.0f} {top}V{bottom}"
            style = f'{style} stroke-width="2"'
        case "level":
            path = f"M{left} {y:.0f}H{right}"
            style = f'{style} stroke-dasharray="5 3"'
    return f'<path d="{path}" {style} opacity="{mark.opacity}"/>'
