"""A model for images of one shape: traced, with its rules, or run as it stands."""

import enum
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from onnx import NodeProto

from onnx_si.base.layout import Shape, squeezed
from onnx_si.base.messages import ModelError, Notice
from onnx_si.graph import axes, batching, lowering, padding, refusals, runtime, tracing, walk
from onnx_si.graph.batching import keeps_apart, probes
from onnx_si.graph.model import Model
from onnx_si.graph.original import Original
from onnx_si.graph.program import Builder, Program
from onnx_si.graph.runtime import TOLERANCE
from onnx_si.ops.device import Device


class Form(enum.Enum):
    """How far from the user's files a graph is run."""

    OPTIMISED = "our rewritten graph, which onnxruntime may fuse and run in batches"
    PLAIN = "our rewritten graph, node by node"
    AS_GIVEN = "the files as they are"


@dataclass(frozen=True)
class Run:
    """From flat (channels, *spatial) images to their flat outputs, in that same order."""

    function: Callable[[np.ndarray], np.ndarray]
    on_gpu: bool = False


class Graph(ABC):
    """A function from images of `size` values to outputs of `grid`."""

    size: int
    grid: Shape

    @property
    @abstractmethod
    def shaped(self) -> "Shaped":
        """The traced model within it."""

    @abstractmethod
    def run(self, form: Form, gpu: int = 0, threads: int = 1) -> Run:
        """`gpu` is the bytes that onnxruntime may take on a GPU, or 0 for the CPU."""

    @abstractmethod
    def lowered(self, device: Device) -> Program:
        """A rule for each node. Raises `NoRule`, naming the first that has none."""

    @property
    def largest(self) -> int:
        """The values of the largest tensor that a pass makes."""
        return max(self.shaped.traced.largest, self.size)

    @property
    def rewritten(self) -> bool:
        """Whether it can differ from the user's files, and so must be held against them."""
        return True

    @property
    def warnings(self) -> list[Notice]:
        return self.shaped.given.warnings

    def trace(self, image: np.ndarray) -> dict[str, Any]:
        """onnxruntime's value of each tensor that it can tell, under its name in the program."""
        return {}


@dataclass(frozen=True)
class Order:
    """The index in a flat image of each of the model's inputs, and the other way for its output."""

    feed: np.ndarray
    read: np.ndarray

    def around(self, runner: runtime.Runner) -> Run:
        def reordered(images: np.ndarray) -> np.ndarray:
            return runner(images.take(self.feed, axis=1)).take(self.read, axis=1)

        moves = any((np.diff(order) < 0).any() for order in (self.feed, self.read))
        return Run(reordered if moves else runner, getattr(runner.session, "on_gpu", False))


class Shaped(Graph):
    """`given` is the graph at the user's batch size, and `traced` the one that we run.

    `apart` says that no op of it mixes the images of a batch.
    """

    def __init__(self, model: Model, grid: Shape, channel_axis: int | None) -> None:
        self.model = model
        self.size = math.prod(grid)
        self.given = given = tracing.given_graph(model, grid, channel_axis)
        self.apart = given.batch == 1 or keeps_apart(given.proto.graph, given.values, given.batch)
        if given.batch > 1:
            batching.check_independent(given.runner())
        self.traced = traced = tracing.for_one_image(given) if given.batch > 1 else given
        shapes = {
            name: (1, *value.shape[1:]) if traced.batch > 1 else value.shape
            for name, value in traced.values.items()
            if isinstance(value, np.ndarray)
        }
        made = shapes[traced.output]
        self.grid = axes.output_grid(made, grid, model.head.picks)
        if len(squeezed(made)) == 1 and self.grid[0] > grid[0]:
            written = axes.in_blocks(grid, channel_axis, self.grid[0] // grid[0])
        else:
            spec = model.input.spec
            has_channels = spec.channel_axis is not None or not spec.known
            written = axes.output_order(
                traced.proto.graph, shapes, self.grid, channel_axis, has_channels
            )
        self.order = Order(axes.in_model_order(grid, channel_axis), np.argsort(written))

    @property
    def shaped(self) -> "Shaped":
        return self

    @cached_property
    def original(self) -> Original:
        return Original(self.model.given, self.given.output, self.given.pools)

    @property
    def tolerance(self) -> float:
        """The share of the values' size by which the user's files may differ from our graph."""
        return max(TOLERANCE, self.original.rounding)

    def run(self, form: Form, gpu: int = 0, threads: int = 1) -> Run:
        given = self.given
        traced = self.traced
        if form is Form.AS_GIVEN:
            runner = runtime.Runner(
                self.original, given.shape, given.batch, given.outputs, not self.apart
            )
            return self.order.around(runner)
        runner = traced.runner(
            traced.batch > 1 and not self.apart, form is Form.OPTIMISED, gpu, threads
        )
        if form is Form.OPTIMISED and self.model.input.batched and traced.batch == 1:
            runner = tracing.widened(traced, runner)
        return self.order.around(runner)

    @cached_property
    def varying(self) -> set[str]:
        return lowering.dependence(self.traced.proto.graph, self.traced.values)[0]

    @property
    def nodes(self) -> list[NodeProto]:
        """Those that carry the image to the output."""
        return lowering.live_nodes(self.traced.proto.graph, self.varying)[0]

    def lowered(self, device: Device) -> Program:
        traced = self.traced
        builder = Builder(device, image=(self.size,))
        graph = traced.proto.graph
        values = traced.values | self.model.precise
        builder.gather(
            "image", np.resize(self.order.feed, traced.shape), lowering.tensor(graph.input[0].name)
        )
        with np.errstate(all="ignore"):
            lowering.lower(builder, graph, walk.opset_of(traced.proto), values, self.varying)
            return builder.finish(builder.gather(lowering.tensor(traced.output), self.order.read))

    def trace(self, image: np.ndarray) -> dict[str, Any]:
        with np.errstate(over="ignore"):
            batch = np.resize(image[self.order.feed], self.traced.shape).astype(np.float32)
        values = runtime.trace(self.traced.proto, batch, weights=self.traced.apart)
        return {lowering.tensor(name): value for name, value in values.items()}


class Wrapped(Graph):
    """A graph that is made of the `inner` one."""

    inner: Graph

    @property
    def shaped(self) -> Shaped:
        return self.inner.shaped

    @property
    def largest(self) -> int:
        return max(self.inner.largest, self.size)

    @property
    def rewritten(self) -> bool:
        return self.inner.rewritten

    @property
    def warnings(self) -> list[Notice]:
        return self.inner.warnings


class Direct(Graph):
    """Raises `ModelError` for any model that it cannot take as it stands."""

    def __init__(self, model: Model, grid: Shape, channel_axis: int | None, threads: int) -> None:
        self._given = (model, grid, channel_axis)
        self.size = math.prod(grid)
        graph = model.proto.graph
        loops = any(node.op_type == "Loop" for node in walk.all_nodes(graph.node))
        odd = loops or len(graph.output) > 1 or padding.odd_pools(graph)
        if odd or model.converted or model.input.batch not in (None, 1):
            raise ModelError("it must be traced")
        shape = model.input.shape(grid, channel_axis, 1)
        proto = walk.copied(model.proto)
        refusals.check_sizes(proto, shape)
        walk.fix_input(proto.graph, shape)
        session = runtime.Session(proto, threads=threads, weights=model.weights)
        output = session.session.get_outputs()[0]
        made = tuple(output.shape)
        if not made or not all(isinstance(length, int) for length in made):
            made = session.run(probes(1, self.size).reshape(shape))[0].shape
        self.grid = axes.output_grid(made, grid, model.head.picks)
        ends = [end for end in (0, -1) if squeezed(made) == axes.with_channels_at(self.grid, end)]
        clear = len(ends) == 1 or (ends and self.grid[0] == 1)
        picked = model.head.picks and self.grid[1:] == grid[1:]
        fits = model.planar or self.grid == grid or picked
        if not (output.type == "tensor(float)" and clear and fits):
            raise ModelError("its output must be traced")
        written = axes.in_model_order(self.grid, ends[0])
        order = Order(axes.in_model_order(grid, channel_axis), np.argsort(written))
        self._run = order.around(runtime.Runner(session, shape, 1, math.prod(made)))

    @cached_property
    def shaped(self) -> Shaped:
        return Shaped(*self._given)

    @property
    def largest(self) -> int:
        return self.size

    @property
    def rewritten(self) -> bool:
        return False

    @property
    def warnings(self) -> list[Notice]:
        return []

    def run(self, form: Form, gpu: int = 0, threads: int = 1) -> Run:
        return Run(self._outputs)

    def _outputs(self, images: np.ndarray) -> np.ndarray:
        """A variance that overflows makes `0 * variance` NaN. The traced graph is rid of that."""
        outputs = self._run.function(images)
        return outputs if np.isfinite(outputs).all() else self._folded.function(images)

    @cached_property
    def _folded(self) -> Run:
        return self.shaped.run(Form.OPTIMISED)

    def lowered(self, device: Device) -> Program:
        return self.shaped.lowered(device)
