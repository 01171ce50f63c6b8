"""Each refusal is one line that names the node and the remedy, with exit status 1."""

from pathlib import Path

import numpy as np
import onnx
import pytest
from onnx import TensorProto, helper

from tests.graphs import autoencoder, saved

STATISTICS = [np.ones(4)] * 4


def endless(graph, x):
    def values(*names):
        kinds = [TensorProto.INT64, TensorProto.BOOL, TensorProto.FLOAT][-len(names) :]
        return [
            helper.make_tensor_value_info(name, kind, None if name in "ab" else [])
            for name, kind in zip(names, kinds)
        ]

    nodes = [helper.make_node("Identity", ["go"], ["on"]), helper.make_node("Neg", ["a"], ["b"])]
    body = helper.make_graph(nodes, "body", values("i", "go", "a"), values("on", "b"))
    return graph.op("Loop", 2**60, True, x, body=body)


MIDDLES = {
    "batch norm": (
        lambda g, x: g.op(
            "BatchNormalization", x, *STATISTICS, training_mode=1, outputs=3, name="it"
        )[0],
        "'it' (BatchNormalization) is in training mode; call model.eval()",
    ),
    "dropout": (
        lambda g, x: g.op("Dropout", x, 0.5, True, name="it"),
        "'it' (Dropout) is in training mode; call model.eval()",
    ),
    "dropout, computed": (
        lambda g, x: g.op("Dropout", x, 0.5, g.op("Not", False), name="it"),
        "'it' (Dropout) is in training mode",
    ),
    "uniform": (
        lambda g, x: g.op("Add", x, g.op("RandomUniformLike", x, name="it")),
        "'it' (RandomUniformLike) is random, so the image alone does not fix the region; export",
    ),
    "bernoulli": (lambda g, x: g.op("Bernoulli", x, name="it"), "'it' (Bernoulli) is random"),
    "custom": (
        lambda g, x: g.op("Warp", x, domain="my.lab", name="it"),
        "'it' (Warp) is a custom op of the domain 'my.lab', which onnxruntime cannot run; export",
    ),
    "unknown": (lambda g, x: g.op("Warp", x, name="it"), "'it' (Warp) is a custom op"),
    "not finite": (
        lambda g, x: g.op("Log", g.op("Sub", x, 50.0), name="it"),
        "from node 'it' (Log) on; check its weights",
    ),
    "NaN weights": (lambda g, x: g.op("Mul", x, np.nan, name="it"), "is not finite"),
    "other size": (
        lambda g, x: g.op("MaxPool", x, kernel_shape=[2, 2], strides=[2, 2]),
        "no output is of the input's size, 1 x 1 x 8 x 8: 'conv3' is 1 x 1 x 4 x 4; if",
    ),
    "other axes": (lambda g, x: g.op("Reshape", x, [1, 4, 4, 16]), "does not line up"),
    "constant": (lambda g, x: g.op("Mul", x, 0.0), "does not depend on the image"),
    "huge": (
        lambda g, x: g.op("Tile", x, [1, 1, 30_000, 30_000], name="it"),
        "'it' (Tile): 230,400,000,000 is past the limit on elements of one tensor",
    ),
    "no stride": (
        lambda g, x: g.op("MaxPool", x, kernel_shape=[1, 1], strides=[0, 1], name="it"),
        "'it' (MaxPool) has strides=[0, 1]",
    ),
    "endless": (endless, "past the limit on seconds"),
}


@pytest.fixture
def refusal(cli):
    np.save("x.npy", np.random.default_rng(0).standard_normal((8, 8)))

    def refuse(model, *options):
        path = model if isinstance(model, str) else saved(model, "m.onnx")
        line = cli.error("test", path, "x.npy", "--sigma=1", *options)
        assert path in line
        return line

    return refuse


@pytest.mark.parametrize("name", MIDDLES)
def test_a_node(name, refusal):
    middle, expected = MIDDLES[name]
    assert expected in refusal(autoencoder(middle=middle))


def test_training_batch_norm_of_an_old_opset(refusal):
    model = autoencoder(
        opset=11, middle=lambda g, x: g.op("BatchNormalization", x, *STATISTICS, outputs=5)[0]
    )
    assert "training mode" in refusal(model)


def test_images_of_a_fixed_batch_that_affect_each_other(refusal):
    model = autoencoder(
        (4, 1, 8, 8), middle=lambda g, x: g.op("Sub", x, g.op("ReduceMean", x, [0]))
    )
    assert "other images of the batch" in refusal(model)


def test_two_possible_reconstructions(refusal, cli):
    model = autoencoder(after=lambda g, x: g.op("Neg", x, name="other"))
    model.graph.output.append(helper.make_tensor_value_info("conv2", TensorProto.FLOAT, None))
    assert "['other', 'conv2'] could be the reconstruction; name it with --model-output" in refusal(
        model
    )
    assert "has no output 'z'" in refusal(model, "--model-output=z")
    assert cli.rows("inspect", "m.onnx", "--model-output=conv2")[0]["reconstruction"] == "conv2"


def test_a_random_op_beside_the_reconstruction_does_no_harm(cli):
    model = autoencoder()
    model.graph.node.append(helper.make_node("RandomUniform", [], ["dice"], shape=[1, 3]))
    model.graph.output.append(helper.make_tensor_value_info("dice", TensorProto.FLOAT, [1, 3]))
    assert cli.rows("inspect", saved(model, "m.onnx"))[0]["method"] == "exact"


def test_external_data_that_is_missing_short_or_elsewhere(refusal):
    Path("in").mkdir()
    onnx.save(
        autoencoder(),
        "in/m.onnx",
        save_as_external_data=True,
        location="m.onnx.data",
        size_threshold=0,
    )
    Path("in/m.onnx.data").rename("m.onnx.data")
    assert "'m.onnx.data', which is missing; copy that file" in refusal("in/m.onnx")
    Path("in/m.onnx.data").write_bytes(b"short")
    assert "cut short" in refusal("in/m.onnx")
    Path("in/m.onnx.data").unlink()
    Path("in/m.onnx.data").symlink_to("../m.onnx.data")
    assert "outside the model's folder" in refusal("in/m.onnx")
    for location in "../m.onnx.data", str(Path("m.onnx.data").absolute()):
        model = onnx.load("in/m.onnx", load_external_data=False)
        model.graph.initializer[0].external_data[0].value = location
        Path("in/other.onnx").write_bytes(model.SerializeToString())
        assert "outside the model's folder" in refusal("in/other.onnx")


def test_a_missing_or_foreign_file(refusal):
    assert "No such file" in refusal("absent.onnx")
    assert "not an ONNX model" in refusal("x.npy")
    Path("empty.onnx").touch()
    assert "not an ONNX model" in refusal("empty.onnx")


def test_an_opset_from_the_future(refusal):
    assert "opset 99 cannot be converted" in refusal(autoencoder(opset=99))


def test_a_function_that_calls_itself(refusal):
    model = autoencoder(middle=lambda g, x: g.op("Again", x, domain="mine"))
    body = [helper.make_node("Again", ["a"], ["b"], domain="mine")]
    model.functions.append(
        helper.make_function("mine", "Again", ["a"], ["b"], body, model.opset_import)
    )
    assert "past the limit on nesting" in refusal(model)


def test_a_weight_that_declares_a_huge_size(refusal):
    model = autoencoder()
    model.graph.initializer[0].dims[0] = 2**40
    assert "past the limit on elements of one tensor" in refusal(model)


def test_an_integer_input(refusal):
    model = autoencoder(before=lambda g, x: g.op("Cast", x, to=TensorProto.FLOAT))
    model.graph.input[0].type.tensor_type.elem_type = TensorProto.UINT8
    assert "export the model with a float input" in refusal(model)
