"""Small ONNX graphs for tests, and ways to run them through the rules."""

import numpy as np
import onnx
import onnxruntime
from onnx import TensorProto, helper, numpy_helper

from onnx_si.graph import lowering, runtime, walk
from onnx_si.graph.program import Builder
from onnx_si.ops.kernels.cpu import CompiledCpu
from onnx_si.ops.pieces import Pieces
from onnx_si.search.propagation import Propagator

# Pinned: onnx's default opset and IR version are newer than onnxruntime accepts.
OPSET, IR_VERSION = 21, 10


class Graph:
    """Builds a model with the input "x". An op's inputs are names, arrays or None."""

    def __init__(self, shape, opset=OPSET, seed=0):
        self.opset, self.rng = opset, np.random.default_rng(seed)
        self.inputs = [helper.make_tensor_value_info("x", TensorProto.FLOAT, shape)]
        self.nodes, self.constants = [], []

    def weights(self, *shape, scale=0.5):
        return (scale * self.rng.standard_normal(shape)).astype(np.float32)

    def op(self, op_type, *inputs, outputs=1, name=None, **attributes):
        name = name or f"{op_type.lower()}{len(self.nodes)}"
        made = [name if i == 0 else f"{name}_{i}" for i in range(outputs)]
        self.nodes.append(
            helper.make_node(op_type, map(self._name, inputs), made, name, **attributes)
        )
        return made[0] if outputs == 1 else made

    def _name(self, value):
        if value is None or isinstance(value, str):
            return value or ""
        array = np.asarray(value)
        array = array.astype(np.float32) if array.dtype == np.float64 else array
        self.constants.append(numpy_helper.from_array(array, f"c{len(self.constants)}"))
        return self.constants[-1].name

    def conv(self, x, before, after, rank=2):
        weights = self.weights(after, before, *[3] * rank, scale=(before * 3**rank) ** -0.5)
        return self.op("Conv", x, weights, self.weights(after, scale=0.1), pads=[1] * 2 * rank)

    def model(self, *outputs):
        names = outputs or [self.nodes[-1].output[0]]
        values = [helper.make_tensor_value_info(name, TensorProto.FLOAT, None) for name in names]
        graph = helper.make_graph(self.nodes, "test", self.inputs, values, self.constants)
        imports = [helper.make_opsetid("", self.opset)]
        imports += [helper.make_opsetid(d, 1) for d in {n.domain for n in self.nodes} - {""}]
        return helper.make_model(graph, opset_imports=imports, ir_version=IR_VERSION)


def autoencoder(shape=("n", 1, 8, 8), middle=None, before=None, after=None, **keywords):
    """Conv, Relu, Conv. The three hooks each map (graph, name) to a name."""
    graph = Graph(keywords.pop("declared", shape), **keywords)
    rank, channels = len(shape) - 2, shape[1]
    x = before(graph, "x") if before else "x"
    x = graph.op("Relu", graph.conv(x, channels, 4, rank), name="bend")
    x = graph.conv(middle(graph, x) if middle else x, 4, channels, rank)
    return graph.model(after(graph, x) if after else x)


def saved(model, path):
    onnx.save(model, path)
    return path


def runtime_function(model, optimise=True):
    """onnxruntime's first output, for each of a batch of inputs."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 4
    if not optimise:
        options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    session = onnxruntime.InferenceSession(model.SerializeToString(), options)
    name = session.get_inputs()[0].name
    return lambda batch: np.array(
        [session.run(None, {name: np.asarray(x, np.float32)})[0] for x in batch]
    )


def program_of(model, shape, device):
    """The rules of a model with one input, whatever the shape of its output."""
    graph = model.graph
    values = {tensor.name: numpy_helper.to_array(tensor) for tensor in graph.initializer}
    values |= runtime.trace(model, np.ones(shape, np.float32))
    builder = Builder(device, image=tuple(shape))
    builder.gather(
        "image", np.arange(np.prod(shape)).reshape(shape), lowering.tensor(graph.input[0].name)
    )
    varying, _ = lowering.dependence(graph, values)
    lowering.lower(builder, graph, walk.opset_of(model), values, varying)
    return builder.finish(lowering.tensor(graph.output[0].name)).fused()


def assert_follows_runtime(model, a, b, device, budget=2**28, tolerance=2e-5):
    """On `a + b z`, pieces tile [-1, 1] and equal onnxruntime inside. Returns their count.

    The float32 rules of a survey must equal it too.
    """
    program = program_of(model, a.shape, device)
    line = Pieces(device.upload([-1.0, 1.0]), device.upload([a - b, a + b]))
    theirs, rng = runtime_function(model), np.random.default_rng(0)
    reached, count = -1.0, 0
    for part in Propagator(program, budget)(image=line):
        z = device.download(part.z)
        assert z[0] == reached
        assert (np.diff(z) > 0).all()
        reached, count = z[-1], count + len(part)
        inside = z[:-1] + np.diff(z) * rng.uniform(0.2, 0.8, len(part))
        at = np.concatenate([rng.permutation(inside)[:40], rng.uniform(z[0], z[-1], 10)])
        expected = theirs([a + b * point for point in at])
        ours = device.download(part.at(device, device.upload(at)))
        assert ours.shape == expected.shape
        allowed = tolerance * max(np.abs(expected).max(), 1)
        np.testing.assert_allclose(ours, expected, rtol=0, atol=allowed)
    assert reached == 1.0
    if isinstance(device, CompiledCpu) and not program.smooth:
        rough = program_of(model, a.shape, device.in_float32()).fused(rectifiers=True)
        ours = rough.forward(image=np.array([a + b * point for point in at]))
        np.testing.assert_allclose(ours, expected, rtol=0, atol=allowed)
    return count
