"""The user's own files, run as they are. Every rewrite of ours is held against this.

Only what onnxruntime could not run to one value is changed: normal draws become their mean, and
TensorFlow's Erfc and pools that it cannot pad are spelled out.
"""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import onnx
from onnx import ModelProto, NodeProto, TensorProto, helper, numpy_helper

from onnx_si.base.messages import ModelError, reported_as
from onnx_si.graph import compose, convert, padding, runtime, walk, weights
from onnx_si.graph.convert import replace_normals
from onnx_si.graph.weights import Weights
from onnx_si.ops.windows import Axis

Feed = dict[str, Any]

# Where a file computes in a coarse type, it may differ from float32 by this many of its steps.
COARSE_STEPS = 16
EPSILONS: dict[int, float] = {TensorProto.FLOAT16: 2.0**-10, TensorProto.BFLOAT16: 2.0**-7}


@dataclass(frozen=True)
class Files:
    """A model, or an encoder and a decoder, as serialised; and the constants for their inputs.

    A large one's `weights` are kept apart.
    """

    parts: tuple[bytes, ...]
    constants: Mapping[str, np.ndarray]
    latent: compose.Latent | None
    weights: Weights


class Original:
    """Stands in for a session. `pools` has the windows of those to spell out, by output."""

    def __init__(self, files: Files, output: str, pools: Mapping[str, list[Axis]]) -> None:
        self.latent = files.latent
        ends = [(files.latent.name, compose.ENCODER)] if files.latent else []
        ends.append((output, ""))
        self.stages = []
        for content, (name, prefix) in zip(files.parts, ends):
            model = ModelProto.FromString(content)
            padding.spell_out(model.graph, {n.removeprefix(prefix): p for n, p in pools.items()})
            self.stages.append(Stage(model, name, files))
        self.rounding = COARSE_STEPS * max(stage.epsilon for stage in self.stages)

    def run(self, batch: np.ndarray) -> list[np.ndarray]:
        values = self.stages[0](batch)
        if self.latent:
            if self.latent.axis is not None:
                values = np.split(values, 2, self.latent.axis)[self.latent.half]
            size, *rest = declared = self.stages[1].shape or (None,)
            if len(declared) > 1 and None not in rest:
                values = values.reshape(-1, *[n or 1 for n in rest])
            count = len(values)
            if size and count < size and len(declared) == values.ndim > 1:
                return [self.stages[1](np.resize(values, (size, *values.shape[1:])))[:count]]
            values = self.stages[1](values)
        return [values]


class Stage:
    """One file, with no optimisation: whole where onnxruntime can, and else node by node."""

    def __init__(self, model: ModelProto, output: str, files: Files) -> None:
        self.model = model
        self.output = output
        self.weights = files.weights
        graph = model.graph
        constants = files.constants
        kinds = [t.data_type for t in walk.all_tensors(model)]
        kinds += [a.i for n in walk.all_nodes(graph.node) for a in n.attribute if a.name == "to"]
        kinds += [value.type.tensor_type.elem_type for value in graph.input]
        self.epsilon = max(EPSILONS.get(kind, 0.0) for kind in kinds)
        for body in graph, *model.functions:
            replace_normals(body)
            convert.replace_erfc(body)
        walk.put_in_order(graph)
        self.nodes = walk.ancestors(graph, [output])
        stored = {t.name for t in graph.initializer} | {
            t.values.name for t in graph.sparse_initializer
        }
        free = [value for value in graph.input if value.name not in stored]
        self.feed: Feed = {
            v.name: compose.fitted(v, constants) for v in free if v.name in constants
        }
        free = [value for value in free if value.name not in constants]
        read = {output, *(name for node in self.nodes for name in walk.reads(node))}
        self.input = next((value for value in free if value.name in read), free[0])
        self.shape = walk.declared_shape(self.input)
        self.session: runtime.Session | None
        try:
            self.session = runtime.Session(_runnable(model), optimise=False, weights=self.weights)
        except ModelError:
            self.session = None

    def __call__(self, values: np.ndarray) -> np.ndarray:
        kind = helper.tensor_dtype_to_np_dtype(self.input.type.tensor_type.elem_type)
        with np.errstate(all="ignore"):
            feed = self.feed | {self.input.name: values.astype(kind)}
            if self.session:
                try:
                    return self.session.fetch([self.output], feed)[0]
                except ModelError:
                    self.session = None
            feed |= self._stored
            for step in self._steps:
                feed |= step(feed)
        return feed[self.output]

    @functools.cached_property
    def _stored(self) -> Feed:
        sparse = map(walk.dense, self.model.graph.sparse_initializer)
        dense = weights.stored(self.model, self.weights)
        return dense | {tensor.name: numpy_helper.to_array(tensor) for tensor in sparse}

    @functools.cached_property
    def _steps(self) -> list["Node"]:
        return [Node(node, self.model) for node in self.nodes]


def _runnable(model: ModelProto) -> ModelProto:
    """Without the nodes that no output reads, such as the seed of a draw that is gone."""
    runnable = walk.copied(model)
    outputs = [value.name for value in runnable.graph.output]
    walk.refill(runnable.graph.node, walk.ancestors(runnable.graph, outputs))
    runnable.ir_version = min(runnable.ir_version, convert.SURE_IR)
    return runnable


class Node:
    """One node: in onnxruntime, in float32 if it has no other kernel, or else by the standard."""

    def __init__(self, node: NodeProto, model: ModelProto) -> None:
        self.node = node
        self.model = model
        self.names = list(dict.fromkeys(walk.reads(node)))
        self.outputs = [name for name in node.output if name]
        self.way: Callable[[Feed], list[Any]] | None = None

    def __call__(self, known: Feed) -> Feed:
        feed = {name: known[name] for name in self.names}
        with reported_as(ModelError, f"{walk.describe(self.node)} cannot be run as it is given"):
            for make in () if self.way else (self._in_runtime, self._in_float32):
                try:
                    values = (way := make(feed))(feed)
                except (ModelError, KeyError):
                    continue
                self.way = way
                return dict(zip(self.outputs, values))
            self.way = self.way or self._by_the_standard(feed)
            return dict(zip(self.outputs, self.way(feed)))

    def _alone(self, feed: Feed) -> ModelProto:
        inputs = [
            helper.make_tensor_value_info(name, helper.np_dtype_to_tensor_dtype(value.dtype), None)
            if isinstance(value, np.ndarray | np.generic)
            else helper.make_tensor_sequence_value_info(name, TensorProto.FLOAT, None)
            for name, value in feed.items()
        ]
        outputs = [onnx.ValueInfoProto(name=name) for name in self.outputs]
        graph = helper.make_graph([self.node], "one node", inputs, outputs)
        imports = self.model.opset_import
        functions = self.model.functions
        return helper.make_model(
            graph, opset_imports=imports, functions=functions, ir_version=convert.SURE_IR
        )

    def _in_runtime(self, feed: Feed) -> Callable[[Feed], list[Any]]:
        session = runtime.Session(convert.relabelled(self._alone(feed)), optimise=False)
        return lambda given: session.fetch(self.outputs, {n: _plain(v) for n, v in given.items()})

    def _in_float32(self, feed: Feed) -> Callable[[Feed], list[Any]]:
        kinds = {
            n: v.dtype for n, v in feed.items() if getattr(v, "dtype", "") in convert.OTHER_DTYPES
        }
        if not kinds:
            raise ModelError("it is in float32 already")

        def narrowed(given: Feed) -> Feed:
            return given | {name: given[name].astype(np.float32) for name in kinds}

        run = self._in_runtime(narrowed(feed))
        kind = next(iter(kinds.values()))
        return lambda given: [
            v.astype(kind) if v.dtype == np.float32 else v for v in run(narrowed(given))
        ]

    def _by_the_standard(self, feed: Feed) -> Callable[[Feed], list[Any]]:
        from onnx.reference import ReferenceEvaluator

        evaluator: Any = ReferenceEvaluator(self._alone(feed))
        return lambda given: evaluator.run(None, given)


def _plain(value: Any) -> Any:
    return np.asarray(value) if isinstance(value, np.generic) else value
