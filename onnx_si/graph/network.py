"""A graph on a device, with its threads, and checked against the user's own files."""

import contextlib
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from onnx_si.base.layout import Layout, Shape
from onnx_si.base.messages import ModelError, RewriteError, VerificationError
from onnx_si.graph import batching, lowering, walk
from onnx_si.graph.head import Head
from onnx_si.graph.model import Model, about
from onnx_si.graph.outputs import WithHead, placed
from onnx_si.graph.program import Program
from onnx_si.graph.runtime import largest
from onnx_si.graph.shaped import Direct, Form, Graph, Run, Shaped
from onnx_si.graph.tiles import Tiled
from onnx_si.ops.device import Array, Device
from onnx_si.ops.registry import NoRule

# Threads gain only when some tensor has more values than this.
WORTH_THREADS = 2**16

# A pass holds about this many bytes for each value of its largest tensor.
PASS_BYTES = 20

# From so many values an image on, preparing a search costs far more than a detection.
LARGE_IMAGE = 2**16

AS_GIVEN = "a rewrite changed the model's output, so its files are run as they are given"

Reconstruct = Callable[[np.ndarray], np.ndarray]


def is_large(model: Model, grid: Shape) -> bool:
    return bool(model.weights) or math.prod(grid) >= LARGE_IMAGE


def graph_for(model: Model, layout: Layout, tile: Shape, searched: bool, threads: int) -> Graph:
    """For images of `layout`, which the model takes in parts of the shape `tile`."""
    axis = layout.model_channel_axis
    with about(model.label):
        direct: Graph | None = None
        if not searched and is_large(model, tile):
            with contextlib.suppress(ModelError):
                direct = Direct(model, tile, axis, threads)
        whole = direct or Shaped(model, tile, axis)
        if model.head != Head():
            whole = WithHead(whole, model.head.wiring(tile, whole.grid, model.planar))
        whole = placed(whole, model, tile, axis) if model.planar else whole
    return whole if tile == layout.grid else Tiled(whole, layout.grid)


@dataclass(frozen=True)
class Threads:
    """Up to `passes` run at once, in a third of the budget, with `each` threads of onnxruntime.

    With `spare` room, a pass that has no other beside it takes all, in a session of its own.
    """

    passes: int
    each: int
    spare: bool

    @classmethod
    def of(cls, graph: Graph, device: Device, cores: int, budget: int) -> "Threads":
        cores = cores if graph.largest > WORTH_THREADS else 1
        room = max(budget // (3 * PASS_BYTES * graph.largest), 1)
        passes = min(cores, room) if device.name == "cpu" else 1  # A GPU's arrays take one thread.
        return cls(passes, cores // passes, 1 < passes < room)


@dataclass(frozen=True)
class Rules:
    """A graph's rules, `unfused` and as a `program`; or else the `reason` that it has none."""

    unfused: Program | None = None
    program: Program | None = None
    reason: str | None = None


@dataclass(frozen=True, eq=False)
class Network:
    """Maps flat (channels, *spatial) images to their reconstructions, within a `budget` of bytes.

    Its sessions and its rules are made when they are first used.
    """

    name: str
    graph: Graph
    device: Device
    threads: Threads
    budget: int
    form: Form = Form.OPTIMISED

    @property
    def size(self) -> int:
        return self.graph.size

    @property
    def grid(self) -> Shape:
        return self.graph.grid

    def checked(self) -> "Network":
        """This network, or a less rewritten one if a rewrite changes a probe image's output."""
        inner = self.graph.inner if isinstance(self.graph, Tiled) else self.graph
        try:
            tile = self if inner is self.graph else replace(self, graph=inner)
            tile.check(batching.probes(1, inner.size))
        except RewriteError:
            return self.less_rewritten().checked()
        return self

    def less_rewritten(self) -> "Network":
        return replace(self, form=Form.PLAIN if self.form is Form.OPTIMISED else Form.AS_GIVEN)

    def may_explain(self, error: VerificationError) -> bool:
        """Whether a less rewritten form of the graph could do away with `error`."""
        return self.form is Form.OPTIMISED or (
            self.form is Form.PLAIN and isinstance(error, RewriteError)
        )

    def check(self, images: np.ndarray, outputs: np.ndarray | None = None) -> None:
        """Raise unless the user's own files give these images the `outputs` that we do."""
        if self.form is Form.AS_GIVEN or not self.graph.rewritten:
            return
        ours = self.reconstruct(images) if outputs is None else outputs
        with about(self.name):
            theirs = self._shared(self._original.function, self._original.function, images)
        # A variance that overflows makes the files' own `0 * variance` NaN, where ours is gone.
        if not (comparable := np.isfinite(theirs)).all():
            theirs = np.where(comparable, theirs, 0.0)
            ours = np.where(comparable, ours, 0.0)
        with np.errstate(invalid="ignore"):
            if not (
                largest(ours - theirs) <= self.graph.shaped.tolerance * largest(images, theirs)
            ).all():
                raise RewriteError(f"{self.name}: {AS_GIVEN}")

    @cached_property
    def rules(self) -> Rules:
        if self.form is Form.AS_GIVEN:
            return Rules(reason=AS_GIVEN)
        with about(self.name):
            try:
                unfused = self.graph.lowered(self.device)
            except NoRule as reason:
                return Rules(reason=str(reason))
            with np.errstate(all="ignore"):
                return Rules(unfused, unfused.fused())

    @property
    def method(self) -> tuple[str, str | None]:
        """The method that this graph allows, and the node that keeps it from being exact."""
        if self.rules.unfused is None:
            return "sampled", self.rules.reason
        smooth = self.rules.unfused.smooth
        return ("approximated", f"{smooth.label} is smooth") if smooth else ("exact", None)

    @cached_property
    def surveyor(self) -> Program | None:
        """Rules for plain passes, if they should beat onnxruntime. Timing them would not repeat."""
        program = self.rules.program
        usual = self.form is Form.OPTIMISED and not self.on_gpu
        if program is None or not usual or isinstance(self.graph, Tiled):
            return None
        device = self.device.surveyor(program.filters, self.size)
        if device is None:
            return None
        with np.errstate(all="ignore"):
            return (program if device is self.device else self.graph.lowered(device)).fused(True)

    @property
    def on_gpu(self) -> bool:
        """Whether onnxruntime runs on the GPU."""
        return self._run.on_gpu

    @property
    def reserved(self) -> int:
        """What onnxruntime's passes take of the budget. It may have other memory than the rules."""
        shared = self.device.name == "cpu" or self.on_gpu
        threads = self.threads
        return (threads.passes + threads.spare) * PASS_BYTES * self.graph.largest * shared

    def reconstruct(self, images: np.ndarray) -> np.ndarray:
        """onnxruntime's output."""
        return self.by_rows(lambda rows, run: run(rows), images)

    def by_rows(self, work: Callable[[np.ndarray, Reconstruct], Array], rows: np.ndarray) -> Array:
        """`work(rows, reconstruct)`, which makes a pass for each row, shared among the threads."""
        return self._shared(
            lambda part: work(part, self._beside), lambda part: work(part, self._lone), rows
        )

    def _shared(
        self,
        beside: Callable[[np.ndarray], Array],
        alone: Callable[[np.ndarray], Array],
        rows: np.ndarray,
    ) -> Array:
        passes = self.threads.passes
        if passes == 1 or len(rows) < 2:
            return alone(rows)
        pooled = len(rows) - (len(rows) % passes == 1)
        # A copy of the context carries NumPy's error state into the thread.
        parts = [self._pool.submit(copy_context().run, beside, row) for row in rows[:pooled, None]]
        try:
            return np.concatenate(
                [*(part.result() for part in parts), *map(alone, rows[pooled:, None])]
            )
        finally:
            for part in parts:
                part.cancel()

    def _beside(self, images: np.ndarray) -> np.ndarray:
        run = self._run
        with about(self.name):
            return run.function(images)

    def _lone(self, images: np.ndarray) -> np.ndarray:
        if not self.threads.spare or self.form is not Form.OPTIMISED:
            return self._beside(images)
        with about(self.name):
            return self._on_all_threads.function(images)

    @cached_property
    def _run(self) -> Run:
        gpu = self.budget // 2 if self.device.name == "cuda" and self.form is Form.OPTIMISED else 0
        with about(self.name):
            return self.graph.run(self.form, gpu, self.threads.each)

    @cached_property
    def _on_all_threads(self) -> Run:
        return self.graph.run(self.form, 0, self.threads.passes)

    @cached_property
    def _original(self) -> Run:
        return self.graph.run(Form.AS_GIVEN)

    @cached_property
    def _pool(self) -> ThreadPoolExecutor:
        return ThreadPoolExecutor(self.threads.passes)

    def trace(self, image: np.ndarray) -> dict[str, Any]:
        with about(self.name):
            return self.graph.trace(image)

    def not_finite(self, image: np.ndarray, where: str) -> ModelError:
        """The refusal for an image whose reconstruction is not finite."""
        floats = {
            n: v for n, v in self.trace(image).items() if getattr(v, "dtype", 0) == np.float32
        }
        bad = {name for name, value in floats.items() if not np.isfinite(value).all()}
        nodes = self.graph.shaped.nodes if bad else []
        first = next((n for n in nodes if bad & set(map(lowering.tensor, n.output))), None)
        return ModelError(
            f"{self.name}: its output is not finite {where}"
            + (f", from {walk.describe(first)} on" if first else "")
            + "; check its weights, and that the image is on the scale it was trained on"
        )
