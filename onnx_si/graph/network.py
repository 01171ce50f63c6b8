"""A model prepared for images of one shape, and checked against the user's own files."""

import copy
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar, copy_context
from functools import cached_property
from typing import Any

import numpy as np

from onnx_si.base.errors import ModelError, RewriteError, VerificationError
from onnx_si.base.layout import Shape
from onnx_si.graph import axes, batching, lowering, mixing, runtime, tracing, walk
from onnx_si.graph.model import Model, about
from onnx_si.graph.original import Original
from onnx_si.graph.program import Builder, Program
from onnx_si.graph.runtime import TOLERANCE, largest
from onnx_si.ops import Array, Device, NoRule

# Threads gain only when some tensor has more values than this.
WORTH_THREADS = 2**16

# A pass holds about this many bytes for each value of its largest tensor.
PASS_BYTES = 20

AS_GIVEN = "a rewrite changed the model's output, so its files are run as they are given"

_POOLED = ContextVar("whether this pass runs beside others", default=False)


def _pooled(work: Callable[[np.ndarray], Array], row: np.ndarray) -> Array:
    _POOLED.set(True)
    return work(row)


class Network:
    """Maps flat (channels, *spatial) images to their reconstructions, in that same order.

    `program` is None when some node has no rule, and `reason` then names that node. `rewrites` is
    2 while onnxruntime may fuse ops and take batches, 1 without that, and 0 for the files as given.
    Up to `threads` passes run at once, in a third of the `budget` of bytes. Where that has room
    for fewer, each pass takes several threads. Where it has room for more, a pass that runs alone
    takes them all, in a session of its own.
    """

    def __init__(
        self,
        model: Model,
        grid: Shape,
        channel_axis: int | None,
        device: Device,
        threads: int = 1,
        budget: int = 0,
    ) -> None:
        self.name, self.device, self.size = model.label, device, math.prod(grid)
        self.unfused: Program | None = None
        self.program: Program | None = None
        self.reason: str | None = None
        self.rewrites, self.budget = 2, budget
        with about(self.name):
            own = tracing.own_graph(model, grid, channel_axis)
            self.output, self.batch, self.warnings = own.output, own.batch, own.warnings
            apart = own.batch == 1 or mixing.keeps_apart(own.proto.graph, own.values, own.batch)
            if own.batch > 1:
                batching.check_independent(own.runner())
            original = Original(model.given, own.output, own.pools)
            self._original = runtime.Runner(original, own.shape, own.batch, own.outputs, not apart)
            self._tolerance = max(TOLERANCE, original.rounding)
            traced = tracing.for_one_image(own) if own.batch > 1 else own
            self.pass_bytes = PASS_BYTES * traced.largest
            cores = threads if traced.largest > WORTH_THREADS and device.name == "cpu" else 1
            room = max(budget // (3 * self.pass_bytes), 1)
            self.threads = min(cores, room)
            self.passes_held = self.threads + (1 < self.threads < room)
            self._pool = ThreadPoolExecutor(self.threads)
            self._plain = traced, traced.batch > 1 and not apart
            self._runner = traced.runner(
                self._plain[1], gpu=device.name == "cuda", threads=cores // self.threads
            )
            if model.input.batched and traced.batch == 1:
                self._runner = tracing.widened(traced, self._runner)
            self._proto, self._shape = traced.proto, traced.shape
            self.grid = grid if own.outputs == self.size else (1, *grid[1:])
            shapes = {
                name: (1, *value.shape[1:]) if traced.batch > 1 else value.shape
                for name, value in traced.values.items()
                if isinstance(value, np.ndarray)
            }
            self._feed = axes.in_model_order(grid, channel_axis)
            self._read = np.argsort(
                axes.output_order(traced.proto.graph, shapes, self.grid, channel_axis)
            )
            self._reorders = any((np.diff(order) < 0).any() for order in (self._feed, self._read))
            self._values = traced.values | model.precise
            self._varying, _ = lowering.dependence(traced.proto.graph, traced.values)
            self.nodes, _ = lowering.live_nodes(traced.proto.graph, self._varying)
            try:
                self.unfused, self.program = self._lowered(device)
            except NoRule as reason:
                self.reason = str(reason)

    def checked(self) -> "Network":
        """This network, or a plainer one if a probe image shows that a rewrite changed it."""
        try:
            self.check(batching.probes(1, self.size))
        except RewriteError:
            return self.plainer().checked()
        return self

    def plainer(self) -> "Network":
        """The same model with fewer rewrites."""
        other = copy.copy(self)
        other.rewrites -= 1
        other.surveyor = None
        if other.rewrites:
            with about(self.name):
                other._runner = self._plain[0].runner(self._plain[1], optimise=False)
        else:
            other._runner, other.reason = self._original, AS_GIVEN
            other.program = other.unfused = None
        return other

    def may_explain(self, error: VerificationError) -> bool:
        """Whether a rewrite that is still in use could be the cause."""
        return self.rewrites >= (1 if isinstance(error, RewriteError) else 2)

    @property
    def reserved(self) -> int:
        """What onnxruntime's passes take of the budget. It may have other memory than the rules."""
        shared = self.device.name == "cpu" or self.on_gpu
        return self.passes_held * self.pass_bytes if shared else 0

    def check(self, images: np.ndarray, outputs: np.ndarray | None = None) -> None:
        """Raise unless the user's own files give these images the `outputs` that we do."""
        if not self.rewrites:
            return
        ours = self.reconstruct(images) if outputs is None else outputs
        theirs = self._run(self._original, images)
        # A variance that overflows makes the files' own `0 * variance` NaN, where ours is gone.
        if not (comparable := np.isfinite(theirs)).all():
            theirs, ours = np.where(comparable, theirs, 0.0), np.where(comparable, ours, 0.0)
        with np.errstate(invalid="ignore"):
            if not (largest(ours - theirs) <= self._tolerance * largest(images, theirs)).all():
                raise RewriteError(f"{self.name}: {AS_GIVEN}")

    @property
    def method(self) -> tuple[str, str | None]:
        """The method that this graph allows, and the node that keeps it from being exact."""
        if self.unfused is None:
            return "sampled", self.reason
        smooth = self.unfused.smooth
        return ("approximated", f"{smooth.label} is smooth") if smooth else ("exact", None)

    @property
    def on_gpu(self) -> bool:
        """Whether onnxruntime runs on the GPU."""
        return getattr(self._runner.session, "on_gpu", False)

    @cached_property
    def surveyor(self) -> Program | None:
        """Rules for plain passes, if they should beat onnxruntime. Timing them would not repeat."""
        if self.program is None or self.on_gpu:
            return None
        device = self.device.surveyor(self.program.filters, self.size)
        if device is None:
            return None
        return (self.program if device is self.device else self._lowered(device)[1]).fused(True)

    def reconstruct(self, images: np.ndarray) -> np.ndarray:
        """onnxruntime's output."""
        alone = len(images) == 1 and not _POOLED.get() and self.passes_held > self.threads
        return self._run(self._alone if alone and self.rewrites == 2 else self._runner, images)

    @cached_property
    def _alone(self) -> runtime.Runner:
        with about(self.name):
            return self._plain[0].runner(self._plain[1], threads=self.threads)

    def _run(self, runner: runtime.Runner, images: np.ndarray) -> np.ndarray:
        def run(part: np.ndarray) -> np.ndarray:
            if not self._reorders:
                return runner(part)
            return runner(part.take(self._feed, axis=1)).take(self._read, axis=1)

        with about(self.name):
            return self.by_rows(run, images)

    def by_rows(self, work: Callable[[np.ndarray], Array], rows: np.ndarray) -> Array:
        """`work(rows)`, which makes a pass for each row, with the rows shared among the threads."""
        if self.threads == 1 or len(rows) < 2:
            return work(rows)
        # A copy of the context carries NumPy's error state into the thread.
        pooled = len(rows) - (len(rows) % self.threads == 1)
        parts = [
            self._pool.submit(copy_context().run, _pooled, work, r) for r in rows[:pooled, None]
        ]
        try:
            done = [part.result() for part in parts]
            return np.concatenate([*done, *map(work, rows[pooled:, None])])
        finally:
            for part in parts:
                part.cancel()

    def trace(self, image: np.ndarray) -> dict[str, Any]:
        """onnxruntime's value of every tensor, under its name in the program."""
        with about(self.name), np.errstate(over="ignore"):
            batch = np.resize(image[self._feed], self._shape).astype(np.float32)
            return {lowering.tensor(n): v for n, v in runtime.trace(self._proto, batch).items()}

    def not_finite(self, image: np.ndarray, where: str) -> ModelError:
        """The refusal for an image whose reconstruction is not finite."""
        floats = {
            n: v for n, v in self.trace(image).items() if getattr(v, "dtype", 0) == np.float32
        }
        bad = {name for name, value in floats.items() if not np.isfinite(value).all()}
        first = next((n for n in self.nodes if bad & set(map(lowering.tensor, n.output))), None)
        return ModelError(
            f"{self.name}: its output is not finite {where}"
            + (f", from {walk.describe(first)} on" if first else "")
            + "; check its weights, and that the image is on the scale it was trained on"
        )

    def _lowered(self, device: Device) -> tuple[Program, Program]:
        """The rules for each node, and the same fused."""
        graph, opset = self._proto.graph, walk.opset_of(self._proto)
        builder, image = Builder(device, image=(self.size,)), lowering.tensor(graph.input[0].name)
        builder.gather("image", np.resize(self._feed, self._shape), image)
        with np.errstate(all="ignore"):
            lowering.lower(builder, graph, opset, self._values, self._varying)
            unfused = builder.finish(builder.gather(lowering.tensor(self.output), self._read))
            return unfused, unfused.fused()
