"""Uses of the rules that the ONNX project's cases leave out: older opsets, joins and ties."""

import numpy as np
import pytest

from onnx_si.ops import movement
from onnx_si.ops.device import Device
from onnx_si.ops.kernels import cpu
from onnx_si.ops.pieces import Pieces
from onnx_si.ops.registry import RULES, Context, NoRule, Varying
from onnx_si.ops.tolerances import CHORD
from tests.graphs import Graph, assert_follows_runtime, program_of

SHAPE = (2, 4, 5, 6)
RNG = np.random.default_rng(0)
CHANNELS = [RNG.uniform(0.5, 2, 4) for _ in range(4)]
HUGE = np.iinfo(np.int64).max

# (op, opset, inputs, attributes). "y" is a second varying tensor, with cuts of its own.
LINES = [
    ("Trilu", 14, ["x", 1], {"upper": 0}),
    ("Trilu", 21, ["x"], {}),
    ("Clip", 9, ["x"], {"min": -0.5, "max": 0.7}),
    ("Clip", 13, ["x", None, 0.3], {}),
    ("Pad", 9, ["x"], {"pads": [0, 0, 1, 2, 0, 1, 2, 0], "value": 1.5}),
    ("Pad", 10, ["x"], {"pads": [0, 0, 1, 2, 0, 0, 2, 3], "mode": "reflect"}),
    ("Pad", 13, ["x", [0, 0, -1, 2, 0, 0, 2, -1]], {"mode": "edge"}),
    ("Pad", 19, ["x", [2, 1, 1, 3], None, [-1, 2]], {"mode": "wrap"}),
    ("Slice", 9, ["x"], {"starts": [1, -4], "ends": [3, 100], "axes": [1, 3]}),
    ("Slice", 13, ["x", [-1, -100], [-HUGE, -HUGE], [3, 2], [-2, -1]], {}),
    ("Split", 11, ["x"], {"axis": -1, "split": [2, 4], "outputs": 2}),
    ("Unsqueeze", 11, ["x"], {"axes": [-1, 1]}),
    ("Upsample", 9, ["x", [1.0, 1.0, 2.0, 3.0]], {"mode": "nearest"}),
    ("Upsample", 9, ["x", [1.0, 1.0, 1.5, 2.0]], {"mode": "linear"}),
    ("Upsample", 7, ["x"], {"scales": [1.0, 1.0, 2.0, 2.0]}),
    ("Resize", 10, ["x", [1.0, 1.0, 0.6, 1.7]], {}),
    ("Resize", 10, ["x", [1.0, 1.0, 0.6, 1.7]], {"mode": "linear"}),
    ("ReduceSum", 11, ["x"], {"axes": [1, -1], "keepdims": 0}),
    ("ReduceMean", 13, ["x"], {"axes": [2]}),
    ("ReduceMax", 13, ["y"], {"axes": [1]}),
    ("ReduceMin", 18, ["y", [0, 3]], {"keepdims": 0}),
    ("ReduceL1", 11, ["y"], {}),
    ("BatchNormalization", 9, ["x", *CHANNELS], {"epsilon": 0.1}),
    ("Dropout", 9, ["x"], {"ratio": 0.9}),
    (
        "Gemm",
        9,
        [RNG.normal(size=(120, 3)), "flat", RNG.normal(size=2)],
        {"transA": 1, "transB": 1},
    ),
    ("Gemm", 13, ["flat", RNG.normal(size=(120, 120)), "flat"], {"alpha": 0.5, "beta": -2.0}),
    ("MatMul", 13, [RNG.normal(size=(3, 5)), "y"], {}),
    ("MatMul", 13, ["y", RNG.normal(size=6)], {}),
    ("MatMul", 13, ["y", "turned"], {}),
    ("Mul", 14, ["x", "y"], {}),
    ("Mul", 14, ["x", "x"], {}),
    ("Add", 14, ["x", "y"], {}),
    ("Add", 14, [RNG.normal(size=(3, 1, 1, 1, 6)), "y"], {}),
    ("Sub", 14, [RNG.normal(size=(5, 1)), "y"], {}),
    ("Sub", 14, ["y", "x"], {}),
    ("Max", 13, ["x", "y", 0.5], {}),
    ("Max", 13, ["x", -np.inf], {}),
    ("Min", 13, [RNG.normal(size=6), "x", "y"], {}),
    ("Mean", 13, ["x", "y", RNG.normal(size=6)], {}),
    ("Where", 16, [RNG.random((5, 6)) < 0.5, "x", "y"], {}),
    ("Where", 16, [RNG.random((5, 6)) < 0.5, 2.0, "y"], {}),
    ("Concat", 13, ["y", RNG.normal(size=(2, 1, 5, 6)), "x"], {"axis": -3}),
    ("Conv", 13, ["y", RNG.normal(size=(8, 1, 1, 3))], {"group": 4, "pads": [0, 1, 0, 1]}),
    ("Conv", 13, ["y", RNG.normal(size=(4, 1, 13, 1))], {"group": 4, "pads": [6, 0, 6, 0]}),
    ("LeakyRelu", 16, ["x"], {"alpha": 3.0}),
    ("Elu", 9, ["x"], {"alpha": -0.5}),
    ("HardSigmoid", 9, ["x"], {"alpha": -1.5}),
]
SMOOTH = [op for op, rule in RULES.items() if rule.kind == "smooth" and op != "Pow"]


@pytest.mark.parametrize(
    ("op", "opset", "inputs", "attributes"), LINES, ids=[f"{x[0]}-{x[1]}" for x in LINES]
)
def test_rule_follows_onnxruntime(op, opset, inputs, attributes, device):
    graph = Graph(SHAPE, opset)
    graph.op("Relu", graph.op("Add", "x", graph.weights(*SHAPE)), name="y")
    graph.op("Flatten", "y", name="flat")
    graph.op("Transpose", "x", perm=[0, 1, 3, 2], name="turned")
    graph.op(op, *inputs, **attributes)
    a, b = np.random.default_rng(1).standard_normal((2, *SHAPE))
    assert_follows_runtime(graph.model(), a, b / 3, device)


@pytest.mark.parametrize("op", SMOOTH)
def test_chords_stay_within_the_tolerance_everywhere(op):
    (built,) = RULES[op].build(Context(Device(), 24), [Varying((1,))], {})
    z = np.linspace(-20, 20, 331)  # Short pieces, so that each local bound is put to the test.
    z = np.sort(np.append(z, built.breakpoints(z, z[:, None])))
    for share in 0.25, 0.5, 0.75:
        exact = built.forward(z[:-1] + share * np.diff(z))
        chord = built.forward(z[:-1]) + share * np.diff(built.forward(z))
        size = np.maximum(exact, 1) if op == "Exp" else 1
        assert (np.abs(chord - exact) / size).max() <= 1.001 * CHORD


def test_an_unknown_attribute_is_never_ignored():
    with pytest.raises(NoRule, match="slope"):
        RULES["Relu"].build(Context(Device(), 21), [Varying((3,))], {"slope": 2})


def test_a_varying_input_that_must_be_constant_has_no_rule():
    with pytest.raises(NoRule, match="input 1 depends on the image"):
        RULES["Div"].build(Context(Device(), 21), [Varying((3,)), Varying((3,))], {})


def test_copies_that_bend_together_make_one_cut(device):
    graph = Graph((1, 1, 2, 2))
    copies = graph.op("Resize", "x", None, [1.0, 1.0, 8.0, 8.0])
    scaled = graph.op("Mul", copies, graph.rng.uniform(0.1, 9, (16, 16)))
    graph.op("Relu", scaled)
    a = np.array([0.1, 0.2, 0.3, 0.4]).reshape(1, 1, 2, 2)
    assert assert_follows_runtime(graph.model(), a, np.ones_like(a), device) == 5


def test_dead_and_tied_units_under_a_pool_make_no_cut(device):
    graph = Graph((1, 1, 8, 8))
    graph.op("MaxPool", graph.op("Relu", "x"), kernel_shape=[2, 2])
    a = np.zeros((1, 1, 8, 8))
    a[..., :3, :], a[..., 6:, :] = -5, 5
    assert assert_follows_runtime(graph.model(), a, a / 10, device) == 1


def test_fusing_leaves_one_step_for_a_convolution_and_its_scales():
    graph = Graph((1, 4, 6, 6))
    x = graph.op("Transpose", graph.op("Transpose", "x", perm=[0, 2, 3, 1]), perm=[0, 3, 1, 2])
    x = graph.op("BatchNormalization", graph.conv(x, 4, 4), *CHANNELS)
    graph.op("Sub", 1.0, x)
    a = graph.weights(1, 4, 6, 6)
    assert len(program_of(graph.model(), a.shape, Device()).steps) == 2
    assert_follows_runtime(graph.model(), a, a[..., ::-1], Device())


@pytest.mark.parametrize(
    ("op", "weights", "attributes"),
    [
        ("Conv", (6, 2, 3, 2), {"group": 2, "pads": [2, 0, 1, 1], "dilations": [2, 1]}),
        ("Conv", (3, 4, 4, 4), {"strides": [3, 2], "pads": [1, 1, 1, 1]}),
        ("Conv", (8, 1, 5, 1), {"group": 4, "pads": [2, 0, 2, 0]}),
        ("Conv", (4, 1, 1, 3), {"group": 4, "pads": [0, 1, 0, 1]}),
        ("Conv", (4, 1, 1, 1), {"group": 4}),
        ("ConvTranspose", (4, 3, 4, 3), {"strides": [2, 3], "pads": [1, 0, 2, 1]}),
    ],
)
def test_a_convolution_in_bands_or_along_one_axis_follows_onnxruntime(
    op, weights, attributes, monkeypatch
):
    monkeypatch.setattr(cpu, "BAND_BYTES", 1)
    monkeypatch.setattr(cpu, "FEW_LINES", 1)
    graph = Graph((1, 4, 37, 6))
    graph.op(op, "x", graph.weights(*weights), **attributes)
    a, b = RNG.standard_normal((2, 1, 4, 37, 6))
    assert_follows_runtime(graph.model(), a, b, cpu.CompiledCpu())


@pytest.mark.parametrize("perm", [(0, 1, 3, 2), (1, 0, 2, 3), (0, 2, 1, 3), (0, 1, 2, 3)])
def test_moves_by_planes_follow_onnxruntime(perm, monkeypatch, device):
    monkeypatch.setattr(movement, "SMALL_PLANE", 1)
    graph = Graph(SHAPE)
    graph.op("Transpose", graph.op("Resize", "x", None, [1.0, 1.0, 2.0, 0.5]), perm=perm)
    assert_follows_runtime(graph.model(), *RNG.standard_normal((2, *SHAPE)), device)


def test_pieces_give_the_same_function_on_part_of_their_stretch():
    pieces = Pieces(np.array([0.0, 1, 3]), np.array([[0.0], [2], [0]]))
    part = pieces.within(Device(), np.array([0.5, 2.0]))
    assert part.z.tolist() == [0.5, 1, 2]
    assert part.values.ravel().tolist() == [1, 2, 1]
