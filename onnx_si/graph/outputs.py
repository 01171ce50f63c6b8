"""Graphs that bring a model's output onto the image: through its head, or placed as a map."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from onnx import GraphProto, ValueInfoProto

from onnx_si.base.layout import Shape
from onnx_si.base.messages import ModelError, Notice, slices
from onnx_si.graph import axes, runtime, walk
from onnx_si.graph.axes import RESHAPING
from onnx_si.graph.footprint import footprint, may_lose_pixels
from onnx_si.graph.head import ACTIVATIONS, Wiring
from onnx_si.graph.model import Model
from onnx_si.graph.program import Builder, Program, Step
from onnx_si.graph.shaped import Form, Graph, Run, Wrapped
from onnx_si.ops.device import Array, Device
from onnx_si.ops.registry import Op, Varying


class WithHead(Wrapped):
    def __init__(self, inner: Graph, wiring: Wiring) -> None:
        self.inner = inner
        self.wiring = wiring
        self.size = inner.size
        self.grid = wiring.grid

    def run(self, form: Form, gpu: int = 0, threads: int = 1) -> Run:
        inner = self.inner.run(form, gpu, threads)
        return Run(lambda images: self.wiring(images, inner.function(images)), inner.on_gpu)

    def lowered(self, device: Device) -> Program:
        inner = self.inner.lowered(device)
        builder = Builder.after(inner)
        name = builder.gather(inner.output, self.wiring.picked)
        if self.wiring.activation:
            name = builder.node(ACTIVATIONS[self.wiring.activation], name)
        if self.wiring.merged is not None:
            name = builder.gather(builder.node("Concat", name, "image", axis=0), self.wiring.merged)
        return builder.finish(name)

    def trace(self, image: np.ndarray) -> dict[str, Any]:
        return self.inner.trace(image)


# These move pixels. The others of a preparation change all pixels alike.
MOVING = {"Resize", "Upsample", "Slice", "Gather"}
PREPARING = MOVING | RESHAPING | {"Identity", "Cast", "Add", "Sub", "Mul", "Div"}
PREPARING |= {"Transpose", "Expand"}

# A span's end within this many pixels of the image's is at it.
AT_THE_EDGE = 0.45

Span = tuple[float, float]


STRETCHED = Notice(
    "stretched_map",
    "the profile is of an earlier version, which stretched this model's map over the image: its "
    "p-values hold, but places are a few pixels off; run `onnx-si fit` again",
)


def placed(inner: Graph, model: Model, grid: Shape, channel_axis: int | None) -> Graph:
    """`inner`, with its map on the pixels of an image of `grid`."""
    whole = [(0.0, float(length)) for length in grid[1:]]
    if model.one_score:
        return Placed(inner, grid, whole)
    spans = _spans(model, grid, channel_axis) or whole
    if inner.grid[1:] == grid[1:] and (spans == whole or _ends_in_padding(model.proto.graph)):
        return inner
    if not may_lose_pixels(model.proto.graph):
        return Placed(inner, grid, spans)
    prepared = _preparation(model.proto.graph)
    shares = footprint(inner.shaped, () if prepared else grid[1:], prepared)
    if model.stretches_maps:
        return Placed(inner, grid, spans, [STRETCHED] if set(shares) != {(0, 1)} else [])
    pairs = zip(spans, shares)
    return Placed(
        inner, grid, [(a + (b - a) * low, a + (b - a) * high) for (a, b), (low, high) in pairs]
    )


class Placed(Wrapped):
    """Each pixel takes the map's nearest value, or 0 outside the `spans` that the map covers."""

    def __init__(
        self, inner: Graph, grid: Shape, spans: list[Span], notices: Sequence[Notice] = ()
    ) -> None:
        self.inner = inner
        self.notices = notices
        self.size = inner.size
        self.grid = (inner.grid[0], *grid[1:])
        shares = [(np.arange(n) + 0.5 - a) / (b - a) for n, (a, b) in zip(grid[1:], spans)]
        nearest = [(s * m).astype(int).clip(0, m - 1) for s, m in zip(shares, inner.grid[1:])]
        positions = np.arange(math.prod(inner.grid)).reshape(inner.grid)
        self.index = positions[np.ix_(np.arange(inner.grid[0]), *nearest)].ravel()
        covered = [np.flatnonzero((share >= 0) & (share <= 1)) for share in shares]
        self.box = [[int(own[0]), int(own[-1])] for own in covered]
        self.covered = np.zeros(self.grid, np.float32)
        self.covered[np.ix_(np.arange(inner.grid[0]), *covered)] = 1

    @property
    def warnings(self) -> list[Notice]:
        text = f"the model does not judge the edge of its images: its map covers {slices(self.box)}"
        cropped = [] if self.covered.all() else [Notice("cropped_map", text)]
        return [*self.inner.warnings, *self.notices, *cropped]

    def run(self, form: Form, gpu: int = 0, threads: int = 1) -> Run:
        inner = self.inner.run(form, gpu, threads)
        covered = self.covered.ravel()
        return Run(
            lambda images: inner.function(images).take(self.index, axis=1) * covered, inner.on_gpu
        )

    def lowered(self, device: Device) -> Program:
        inner = self.inner.lowered(device)
        index = device.upload(self.index, np.int64)
        covered = device.upload(self.covered.ravel())

        def forward(maps: Array) -> Array:
            return device.patches(maps, index) * covered

        steps = (*inner.steps, Step("the map's place", Op(forward), (inner.output,), "placed"))
        shapes = inner.shapes | {"placed": Varying(self.index.shape)}
        return replace(inner, steps=steps, shapes=shapes, output="placed")

    def trace(self, image: np.ndarray) -> dict[str, Any]:
        return self.inner.trace(image)


def _preparation(graph: GraphProto) -> list[str]:
    """The tensors on the one path that the image takes before it branches or meets a layer."""
    chain = [graph.input[0].name]
    moved = False
    while True:
        readers = [
            n for n in graph.node if chain[-1] in n.input and n.op_type not in ("Shape", "Size")
        ]
        if len(readers) != 1 or readers[0].op_type not in PREPARING:
            return chain[1:] if moved else []
        chain.append(readers[0].output[0])
        moved |= readers[0].op_type in MOVING


def _ends_in_padding(graph: GraphProto) -> bool:
    """Whether the graph itself puts a cropped map back in its place."""
    makers = {o: node for node in graph.node for o in node.output}
    name = graph.output[0].name
    while (node := makers.get(name)) and node.op_type in axes.IN_PLACE and node.op_type != "Pad":
        name = node.input[0]
    return node is not None and node.op_type == "Pad"


def _spans(model: Model, grid: Shape, channel_axis: int | None) -> list[Span] | None:
    """What is left of each axis. The preparation is run on images that hold their own
    coordinates."""
    proto = walk.copied(model.proto)
    if not (chain := _preparation(proto.graph)):
        return None
    walk.refill(proto.graph.output, [ValueInfoProto(name=name) for name in chain])
    walk.prune(proto.graph, chain)
    session = runtime.Session(proto, optimise=False, weights=model.weights)
    shape = model.input.shape(grid, channel_axis, model.input.batch or 1)
    feed = axes.in_model_order(grid, channel_axis)
    coordinates = np.indices(grid, sparse=True)[1:]
    images = [np.zeros(1), np.ones(1)]
    images += [(along + 0.5) / n for along, n in zip(coordinates, grid[1:])]
    runs = [
        session.run(np.resize(np.broadcast_to(x, grid).ravel()[feed], shape).astype(np.float32))
        for x in images
    ]
    for zero, one, *ramps in reversed(list(zip(*runs))):
        if zero.ndim >= len(ramps) and zero.dtype.kind == "f" and (zero != one).all():
            spans = [_span((ramp - zero) / (one - zero) * n, n) for ramp, n in zip(ramps, grid[1:])]
            if None not in spans:
                return [span for span in spans if span]
    raise ModelError(
        "its graph moves the image's pixels in a way that leaves unclear where its map lies"
    )


def _span(coordinates: np.ndarray, length: int) -> Span | None:
    """The edges of the pixels at these coordinates, if they run evenly along one axis."""
    axis = int(np.argmax([np.ptp(coordinates, axis).max() for axis in range(coordinates.ndim)]))
    lines = np.moveaxis(coordinates, axis, -1).reshape(-1, count := coordinates.shape[axis])
    inner = np.arange(count)[count // 8 : count - count // 8]  # Resizing bends the ends.
    if len(inner) < 2:
        return None
    step, start = np.polyfit(inner, lines[0, inner], 1)
    if np.abs(lines[:, inner] - start - step * inner).max() > max(abs(step), 1.0):
        return None
    low = start - step / 2
    high = start + step * (count - 0.5)
    near = max(AT_THE_EDGE, abs(step) / 2 + 0.05)
    low = 0 if abs(low) < near else low
    return float(low), float(length if abs(high - length) < near else high)
