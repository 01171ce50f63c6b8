"""A user's model, read and checked as far as is possible without an image."""

import contextlib
import functools
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from onnx import GraphProto, ModelProto, TensorProto

from onnx_si.base.messages import LimitError, ModelError, Notice, OptionError, reported_as
from onnx_si.graph import axes, compose, convert, refusals, walk
from onnx_si.graph.convert import replace_normals
from onnx_si.graph.head import Head
from onnx_si.graph.load import ModelSource, flattened, load, name_of
from onnx_si.graph.original import Files
from onnx_si.graph.weights import Weights

ANOMALY_MAP = "anomaly_map"
RECONSTRUCTION = re.compile("recon", re.IGNORECASE)


@dataclass(frozen=True)
class Model:
    """`proto` is the user's graph in float32, with its normal draws replaced by their mean.

    `given` is what the files hold. `label` names the model in messages, with any decoder.
    `converted` says that more was changed than the draws, and what no output needs. The
    further inputs that are `stacked` were given a value for each image, and hold the first.
    `one_score` says that its output is one number for the image. `stretches_maps` is for profiles
    before version 5, which took no account of windows without padding.
    """

    name: str
    label: str
    given: Files
    warnings: list[Notice]
    proto: ModelProto
    input: axes.Input
    precise: dict[str, np.ndarray]
    sha256: str
    decoder_sha256: str | None
    files: list[Path]
    planar: bool
    converted: bool
    latent: str | None
    sampling: list[str]
    opset: int
    precision: str
    ops: dict[str, int]
    outputs: dict[str, tuple[int | None, ...] | None]
    head: Head
    stacked: frozenset[str]
    one_score: bool
    stretches_maps: bool = False

    def having(self, values: Mapping[str, np.ndarray]) -> "Model":
        """With other `values` for some of its further inputs."""
        proto = walk.copied(self.proto)
        replaced = compose.rebind_inputs(proto.graph, values)
        return replace(
            self,
            proto=proto,
            given=replace(self.given, constants={**self.given.constants, **values}),
            precise={name: value for name, value in self.precise.items() if name not in replaced},
        )

    @property
    def weights(self) -> Weights:
        """A large model's, which `proto` holds only by their keys."""
        return self.given.weights


@contextlib.contextmanager
def about(name: str) -> Iterator[None]:
    """Put the model's name before each error about it."""
    try:
        with reported_as(ModelError, "it is not a valid model"):
            yield
    except (ModelError, LimitError) as error:
        raise type(error)(f"{name}: {error}") from error


def read_model(
    source: ModelSource,
    decoder: ModelSource | None = None,
    latent: str | None = None,
    output: str | None = None,
    constants: Mapping[str, np.ndarray] | None = None,
    planar: bool = False,
    head: Head | None = None,
) -> Model:
    """`planar` also admits an output with one value for all the channels of a pixel."""
    apart: Weights = {}
    loaded = [load(part, apart) for part in (source, decoder) if part is not None]
    head = head or Head()
    stacks: dict[str, np.ndarray] = {}
    for proto, _, _ in loaded:
        stacks |= compose.stacks(proto.graph, constants or {})
    constants = {**(constants or {}), **{name: stack[0] for name, stack in stacks.items()}}
    contents = tuple(proto.SerializeToString() for proto, _, _ in loaded)
    names = [name_of(source), *([] if decoder is None else [f"the decoder {name_of(decoder)}"])]
    converted = bool(constants) or decoder is not None or not _is_plain(loaded[0][0])
    parts = []
    ops = Counter[str]()
    inputs = []
    bound = set[str]()
    for name, (proto, _, _) in zip(names, loaded):
        with about(name):
            proto = flattened(proto)
            ops.update(node.op_type for node in walk.all_nodes(proto.graph.node))
            inputs += [value.name for value in proto.graph.input]
            parts.append((walk.opset_of(proto), convert.to_runnable_versions(proto)))
            bound |= compose.bind_inputs(parts[-1][1].graph, constants)
    with about(label := " with ".join(names)):
        if unknown := sorted(constants.keys() - bound):
            raise OptionError(f"--input {unknown[0]}: the model's inputs are {inputs}")
        (opset, proto) = parts[0]
        mean = None
        if decoder is not None:
            proto, mean = compose.join(proto, parts[1][1], latent)
        graph = proto.graph
        outputs = {value.name: walk.declared_shape(value) for value in graph.output}
        walk.prune(graph, _candidates(graph, output, planar, head.picks))
        one_score = planar and bool(graph.input) and _gives_one_number(graph)
        drawn = replace_normals(graph)
        convert.replace_erfc(graph)
        walk.prune(graph, [value.name for value in graph.output])  # The draws' seeds go too.
        refusals.check_nodes(graph.node, functools.partial(walk.literal, graph))
        image = compose.sole_input(graph)
        precision = TensorProto.DataType.Name(image.type.tensor_type.elem_type).lower()
        precise = convert.to_float32(proto)
        found = axes.read_input(graph, image)
        _forget_shapes(graph)
    return Model(
        name=name_of(source),
        label=label,
        given=Files(contents, constants, mean, apart),
        warnings=[] if mean is None or mean.axis is None or latent == str(mean) else [_half(mean)],
        proto=proto,
        input=found,
        precise=precise,
        sha256=loaded[0][1],
        decoder_sha256=None if decoder is None else loaded[1][1],
        files=[file for _, _, files in loaded for file in files],
        planar=planar,
        converted=converted or walk.opset_of(proto) != opset,
        latent=None if mean is None else str(mean),
        sampling=drawn,
        opset=opset,
        precision={"float": "float32", "double": "float64"}.get(precision, precision),
        ops=dict(sorted(ops.items())),
        outputs=outputs,
        head=head,
        stacked=frozenset(stacks),
        one_score=one_score,
    )


def _gives_one_number(graph: GraphProto) -> bool:
    """Whether each output has, by its declared shape, one value for each image of a batch."""
    taken = walk.declared_shape(graph.input[0]) or ()
    batches = {1, None, taken[0]} if len(taken) > 1 else {1}
    shapes = map(walk.declared_shape, graph.output)
    return all(s is not None and set(s[:1]) <= batches and set(s[1:]) <= {1} for s in shapes)


def _is_plain(model: ModelProto) -> bool:
    """Whether it has no functions to inline, and no other precision."""
    casts = [a.i for n in walk.all_nodes(model.graph.node) for a in n.attribute if a.name == "to"]
    kinds = {*casts, *(tensor.data_type for tensor in walk.all_tensors(model))}
    kinds |= {value.type.tensor_type.elem_type for value in model.graph.input}
    return not model.functions and kinds.isdisjoint(convert.OTHER_FLOATS)


def _half(mean: compose.Latent) -> Notice:
    return Notice(
        "latent_half",
        f"the encoder's output holds twice what the decoder takes: the first half of {mean.name!r} "
        f"along axis {mean.axis} is taken for the mean, as is usual; confirm that with --latent "
        f"{mean}, or give --latent {mean.name}:second",
    )


def _candidates(graph: GraphProto, asked: str | None, planar: bool, picks: bool) -> list[str]:
    """The outputs that may be the reconstruction, as far as the declared shapes tell."""
    names = [value.name for value in graph.output]
    if ANOMALY_MAP in names and asked in (None, ANOMALY_MAP):
        if planar:
            return [ANOMALY_MAP]
        if not any(RECONSTRUCTION.search(name) for name in names) or asked:
            raise ModelError(
                f"its output {ANOMALY_MAP!r} is a score and no reconstruction, as in an export "
                "from anomalib; test it with --score output"
            )
        return [name for name in names if RECONSTRUCTION.search(name)]
    if asked is not None:
        if asked not in names:
            raise ModelError(f"it has no output {asked!r}; give --model-output one of {names}")
        return [asked]
    sizes = {compose.per_image(value) for value in graph.input}
    whole = {np.prod([n or 1 for n in walk.declared_shape(v) or ()]) for v in graph.input}
    fitting = [
        value.name
        for value in graph.output
        if None in sizes
        or compose.per_image(value) in (None, *sizes)
        or np.prod([n or 1 for n in walk.declared_shape(value) or ()]) in whole
    ]
    return names if planar or picks or not fitting else fitting


def _forget_shapes(graph: GraphProto) -> None:
    """Drop the declared shapes, which exporters often get wrong and which pin the batch size."""
    del graph.value_info[:]
    for value in graph.output:
        if value.type.HasField("tensor_type"):
            value.type.tensor_type.ClearField("shape")
    for axis in graph.input[0].type.tensor_type.shape.dim:
        axis.Clear()
