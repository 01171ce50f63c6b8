"""Run a model once for an image shape, to learn every tensor's shape and every constant."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from onnx import ModelProto

from onnx_si.base.layout import Shape, squeezed
from onnx_si.base.messages import ModelError, Notice, describe_shape
from onnx_si.graph import axes, batching, lowering, padding, refusals, runtime, walk, weights
from onnx_si.graph.batching import keeps_apart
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
                return traced, _reconstruction(traced, grid, model.planar, model.head.picks)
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


def _reconstruction(traced: Traced, grid: Shape, planar: bool, picks: bool) -> str:
    """The one output that is of the input's size or, if it may be `planar`, a map of any size.

    Where a head `picks` channels, it may have any number of those.
    """
    outputs = {value.name: traced.values[value.name] for value in traced.proto.graph.output}
    size = math.prod(traced.shape)
    channels = grid[0]

    def of_size(*sizes: int) -> list[str]:
        found = [name for name, value in outputs.items() if getattr(value, "size", 0) in sizes]
        return [name for name in found if outputs[name].dtype == np.float32] or found

    names = of_size(size, size // channels if planar else size)
    maps = of_size(size // channels)
    counts = {name: _planes(value, traced.batch, grid) for name, value in outputs.items()}
    if picks and (layered := [name for name, count in counts.items() if count]):
        # Those of a table's few columns could also be its latent mean and variance.
        names = [name for name in layered if counts[name] >= channels] or layered
    if not names:
        # A graph that resizes or crops gives a map with the image's axes, at other lengths.
        planes = [squeezed(getattr(v, "shape", ())[traced.batch > 1 :]) for v in outputs.values()]
        sized = [name for name, plane in zip(outputs, planes) if len(plane) == len(grid) - 1 > 1]
        names = sized * planar
        maps = maps or sized * (channels > 1)
    if not names and maps:
        raise ModelError(
            f"its output {maps[0]!r} is a map with one channel; if that reconstructs one of the "
            f"image's {channels}, name it with --reconstructs, and if it is a score, test it with "
            "--score output"
        )
    if len(names) > 1 and outputs[names[0]].dtype == np.float32:
        raise ModelError(
            f"any of its outputs {names} could be the reconstruction; name it with --model-output"
        )
    if not names:
        sizes = [f"{n!r} is {describe_shape(getattr(v, 'shape', ()))}" for n, v in outputs.items()]
        raise ModelError(
            f"no output is of the input's size, {describe_shape(traced.shape)}: {', '.join(sizes)}"
            f"; {_channel_advice(traced, grid)}if this is only the encoder give --decoder, or else "
            "use images of a size that the model keeps"
        )
    if outputs[names[0]].dtype != np.float32:
        raise ModelError(
            f"its output {names[0]!r} is not a float tensor; export it without the cast"
        )
    return names[0]


def _planes(output: Any, batch: int, grid: Shape) -> int:
    shape = getattr(output, "shape", ())
    return axes.planes_in(shape[batch > 1 :], grid) if shape else 0


def _channel_advice(traced: Traced, grid: Shape) -> str:
    """For an output with the image's axes, but other channels or columns."""
    for value in traced.proto.graph.output:
        made = getattr(traced.values[value.name], "shape", ())
        ratio = math.prod(made) / math.prod(traced.shape)
        other_axes = sum(a != b for a, b in zip(made, traced.shape))
        like_image = len(made) == len(traced.shape) and other_axes == 1
        if ratio > 1 and (like_image or _planes(traced.values[value.name], traced.batch, grid)):
            channels = "0" if grid[0] == 1 else f"0-{grid[0] - 1}"
            return f"if it holds a mean and a variance, give --output-channels {channels}; "
        if like_image:
            return (
                "if it reconstructs only some channels or columns, name them with --reconstructs; "
            )
    return ""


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
