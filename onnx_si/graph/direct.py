"""The user's own graph in one session, for work that needs only its output.

Tracing a large model, and holding a rewrite against its files, take several passes and several
copies of its weights. A graph that we have not changed needs neither.
"""

import math
from functools import cached_property

import numpy as np

from onnx_si.base.layout import Shape, squeezed
from onnx_si.base.messages import ModelError, Notice
from onnx_si.graph import axes, padding, refusals, runtime, walk
from onnx_si.graph.batching import probes
from onnx_si.graph.model import Model
from onnx_si.graph.program import Program
from onnx_si.graph.shaped import Form, Graph, Order, Run, Shaped
from onnx_si.ops.device import Device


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
        if (
            output.type != "tensor(float)"
            or not clear
            or not (model.planar or self.grid == grid or picked)
        ):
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
