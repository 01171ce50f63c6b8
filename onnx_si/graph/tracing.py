"""Run a model once for an image shape, to learn every tensor's shape and every constant."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from onnx import ModelProto

from onnx_si.base.layout import Shape
from onnx_si.base.messages import ModelError, Notice
from onnx_si.graph import batching, lowering, padding, refusals, runtime, walk, weights
from onnx_si.graph.batching import keeps_apart
from onnx_si.graph.choosing import Outputs
from onnx_si.graph.convert import fold_products
from onnx_si.graph.model import Model
from onnx_si.ops.windows import Axis

# A batch whose largest tensor has about this many values stays in the processor's cache.
BATCH_ELEMENTS = 2**18

ODD_POOL = (
    "onnxruntime may pad a pool otherwise than the standard does: {} is SAME-padded with a "
    "dilation or a stride above its kernel, and is tested as onnxruntime runs it; export it with "
    "explicit pads"
)


@dataclass(frozen=True)
class Traced:
    """A graph, an input shape that holds `batch` images, and a trace of one such input.

    `values` holds the constants, and the shape and type of all else. `pools` are those spelled out.
    A large model's weights are `apart` from its graph.
    """

    proto: ModelProto
    shape: Shape
    batch: int
    values: dict[str, Any]
    apart: weights.Weights
    pools: dict[str, list[Axis]] = field(default_factory=dict)

    @property
    def output(self) -> str:
        return self.proto.graph.output[0].name

    @property
    def outputs(self) -> int:
        """The output's values an image."""
        return self.values[self.output].size // self.batch

    @property
    def largest(self) -> int:
        """The values of the largest tensor that a pass makes."""
        made = [self.values[name] for node in self.proto.graph.node for name in node.output if name]
        return max([math.prod(self.shape), *(getattr(value, "size", 0) for value in made)])

    @property
    def warnings(self) -> list[Notice]:
        odd = padding.odd_pools(self.proto.graph)[:1]
        return [Notice("odd_pool", ODD_POOL.format(walk.describe(node))) for node in odd]

    def runner(
        self, alone: bool = False, optimise: bool = True, gpu: int = 0, threads: int = 1
    ) -> runtime.Runner:
        session = runtime.Session(self.proto, optimise, gpu, threads, self.apart)
        return runtime.Runner(session, self.shape, self.batch, self.outputs, alone)


def _probe(shape: Shape, batch: int) -> np.ndarray:
    return np.resize(batching.probes(1, math.prod(shape) // batch), shape)


def _traced(proto: ModelProto, shape: Shape, batch: int, apart: weights.Weights) -> Traced:
    refusals.check_sizes(proto, shape)
    graph = proto.graph
    probe = _probe(shape, batch)
    stored = weights.stored(proto, apart)
    made = {name for node in graph.node for name in node.output if name}
    reached = lowering.reached(graph)
    values = stored | runtime.trace(proto, probe, made - reached, apart)
    varying, zero = lowering.dependence(graph, values)
    # The image reaches some tensors without changing them. Their values are needed too.
    if any(np.size(values[name]) for name in reached - varying - zero):
        values = stored | runtime.trace(proto, probe, made - varying, apart)
    return Traced(proto, shape, batch, values, apart)


def _first_that_runs(model: Model, grid: Shape, channel_axis: int | None) -> tuple[Traced, str]:
    """The graph at the first batch size that works, and the name of its reconstruction."""
    declared = model.input.batch
    errors = []
    for batch in [declared] if declared else [1, *batching.reshape_batches(model.proto.graph)]:
        shape = model.input.shape(grid, channel_axis, batch)
        for mended in [False, True][: 1 + bool(padding.odd_pools(model.proto.graph))]:
            try:
                proto = walk.copied(model.proto)
                pools = {}
                if mended:
                    pools = padding.standard_windows(proto, _probe(shape, batch), model.weights)
                padding.spell_out(proto.graph, pools)
                traced = replace(_traced(proto, shape, batch, model.weights), pools=pools)
                outputs = {value.name: traced.values[value.name] for value in proto.graph.output}
                return traced, Outputs(outputs, shape, batch, grid).chosen(model)
            except ModelError as error:
                errors.append(error)
    raise errors[0]


def given_graph(model: Model, grid: Shape, channel_axis: int | None) -> Traced:
    """The user's graph at its own batch size, with one output and no sampling."""
    traced, output = _first_that_runs(model, grid, channel_axis)
    graph = traced.proto.graph
    walk.prune(graph, [output])
    varying, zero = lowering.dependence(graph, traced.values) if graph.input else (set(), set())
    refusals.check_nodes(
        graph.node, lambda name: None if name in varying else traced.values.get(name)
    )
    if output not in varying:
        raise ModelError("its output does not depend on the image")
    if not zero:
        return traced
    fold_products(graph, zero)
    return replace(
        _traced(traced.proto, traced.shape, traced.batch, model.weights), pools=traced.pools
    )


def for_one_image(own: Traced) -> Traced:
    """The graph rewritten for a batch of one if that gives the same outputs, or else `own`."""
    varying, _ = lowering.dependence(own.proto.graph, own.values)
    proto = batching.for_one_image(own.proto, own.values, varying, own.batch)
    images = batching.probes(3, math.prod(own.shape[1:]))
    try:
        single = _traced(proto, (1, *own.shape[1:]), 1, own.apart)
        ours = single.runner()(images)
        theirs = own.runner(alone=True)(images)
    except ModelError:
        return own
    return single if ours.shape == theirs.shape and batching.agree(theirs, ours) else own


def widened(traced: Traced, single: runtime.Runner) -> runtime.Runner:
    """A runner of larger batches, if no op mixes them and probes get their own outputs."""
    if traced.largest > BATCH_ELEMENTS // 2:
        return single
    rest = traced.shape[1:]
    wide = replace(single, shape=(-1, *rest), batch=BATCH_ELEMENTS // traced.largest)
    images = batching.probes(3, math.prod(rest))
    try:
        if not keeps_apart(
            traced.proto.graph, _traced(traced.proto, (3, *rest), 3, traced.apart).values, 3
        ):
            return single
        alone = single(images)
        return wide if all(batching.agree(alone[:n], wide(images[:n])) for n in (2, 3)) else single
    except ModelError:
        return single
