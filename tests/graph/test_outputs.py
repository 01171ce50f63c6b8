"""Outputs that are not plain reconstructions: smaller maps, several outputs, one score."""

import dataclasses
from pathlib import Path

import numpy as np
import onnx
import pytest
from onnx import helper

import onnx_si
from onnx_si import SelectiveTest
from tests.api.test_conformal import plain
from tests.graphs import Graph, autoencoder, runtime_function, saved

SHAPE = 1, 1, 32, 32
NORMAL = plain(60, 0, SHAPE[2:])


def window(graph, x, side, **attributes):
    return graph.op("Conv", x, np.pad([[1.0]], side // 2)[None, None], **attributes)


def padded(graph, x, *pads):
    return graph.op("Pad", x, [0, 0, *pads[:2], 0, 0, *pads[2:]])


MAPS = {
    "no padding": lambda g, x: window(g, x, 11),
    "two windows": lambda g, x: g.op("Relu", window(g, g.op("Abs", window(g, x, 5)), 7)),
    "dilated": lambda g, x: window(g, x, 3, dilations=[4, 6]),
    "half padded": lambda g, x: window(g, padded(g, x, 5, 0, 0, 2), 11),
    "cropped": lambda g, x: g.op("Slice", g.op("Abs", x), [6, 2], [-1, -7], [2, 3]),
    "strided": lambda g, x: g.op(
        "AveragePool", window(g, x, 11), kernel_shape=[2, 2], strides=[2, 2]
    ),
    "channels last": lambda g, x: g.op(
        "ReduceSum", g.op("Transpose", window(g, x, 11), perm=[0, 2, 3, 1]), [3], keepdims=0
    ),
}


def mapper(name):
    graph = Graph(SHAPE)
    return graph.model(MAPS[name](graph, "x"))


@pytest.mark.parametrize("name", MAPS)
def test_a_smaller_map_lies_under_its_windows(name):
    image = np.zeros((32, 32))
    image[7:9, 21:23] = 5
    result = SelectiveTest(mapper(name), score="output", filter="none").detect(image)
    assert np.array_equal(result.region, image > 0)


def test_an_older_profile_keeps_the_stretched_map_that_it_was_fitted_on():
    profile = onnx_si.fit(mapper("no padding"), NORMAL, score="output")
    header = {key: value for key, value in profile.header.items() if key != "statistics"}
    test = SelectiveTest(mapper("no padding"), profile=dataclasses.replace(profile, header=header))
    result = test.detect(np.ones((32, 32)))
    assert result.reconstruction.all() and "stretched_map" in result.to_dict()["warning_codes"]


def test_a_reconstruction_does_not_pass_for_the_map_beside_it(cli):
    graph = Graph(SHAPE)
    logits = graph.op("Conv", graph.op("Mul", "x", "x"), np.reshape([-0.1, 0.1], (2, 1, 1, 1)))
    outputs = graph.op("Mul", "x", 0.5, name="y"), graph.op("Softmax", logits, axis=1, name="map")
    np.save("good", NORMAL)
    words = ["fit", saved(graph.model(*outputs), "m.onnx"), "good.npy", "-op", "--score=output"]
    assert "could be the score; name it with --model-output" in cli.error(*words)
    assert "scores anomalies with --output-channels," in cli.error(*words, "--model-output=map")
    cli(*words, "--model-output=map", "--output-channels=1")
    assert SelectiveTest("m.onnx", profile="p").detect(9 * np.eye(32)).reconstruction[0, 0] > 0.99


@pytest.mark.parametrize("declared", [(), ("n",), (1, 1)])
def test_one_score_gets_its_rank_and_no_place(declared, cli):
    graph = Graph(SHAPE)
    mean = graph.op("ReduceMean", graph.op("Mul", "x", "x"))
    model = graph.model(graph.op("Reshape", mean, np.ones(len(declared), int), name="score"))
    model.graph.output[0].CopyFrom(helper.make_tensor_value_info("score", 1, declared))
    np.save("good", NORMAL), np.save("new", new := plain(3, 1, SHAPE[2:]) * [[[1]], [[2]], [[0.5]]])
    assert "one score, give --score output" in cli.error("test", saved(model, "m.onnx"), "new.npy")
    cli("fit", "m.onnx", "good.npy", "-op", "--score=output")
    found = cli.rows("test", "m.onnx", "new.npy", "--profile=p", "--report=r.html", "--csv=t.csv")
    ours, theirs = (np.square(x).mean(axis=(1, 2)) for x in (new, NORMAL))
    expected = (1 + (theirs >= ours[:, None]).sum(axis=1)) / 61
    assert [row["pvalue_conformal"] for row in found] == pytest.approx(expected)
    assert [found[1][key] for key in ("findings", "anomaly_peak", "core_size")] == [[], None, None]
    assert onnx_si.evaluate("m.onnx", new[2:], new[1:2], profile="p").core is None
    assert onnx_si.Detector("m.onnx", profile="p")(new[1]).findings == []
    onnx_si.export("m.onnx", "d.onnx", profile="p")


@pytest.mark.parametrize(
    ("last", "poor"),
    [
        (lambda g, x: g.op("Mul", x, 0.98), False),
        (lambda g, x: g.op("Div", x, 255.0), True),
        (lambda g, x: g.op("Transpose", x, perm=[0, 1, 3, 2]), True),
    ],
)
def test_an_output_in_other_units_or_another_order_is_named(last, poor, cli):
    graph = Graph(SHAPE)
    np.save("good", NORMAL + np.arange(32))
    (found,) = cli.rows("fit", saved(graph.model(last(graph, "x")), "m.onnx"), "good.npy", "-op")
    assert ("poor_reconstruction" in found["warning_codes"]) == poor


def test_a_model_of_stacked_frames_says_what_it_takes():
    for shape in (12, 16), (30, 12, 16):
        with pytest.raises(onnx_si.InputError, match="takes 8 frames or channels of 12 x 16"):
            SelectiveTest(autoencoder((1, 8, 12, 16))).run(np.ones(shape))


def test_external_data_is_read_as_a_model_cache_links_it(cli):
    for folder in "blobs", "snapshot":
        Path(folder).mkdir()
    options = {"save_as_external_data": True, "size_threshold": 0, "location": "m.data"}
    onnx.save(autoencoder(), "m.onnx", **options)
    for name, blob in ("m.onnx", "a1"), ("m.data", "b2"):
        Path(name).rename(f"blobs/{blob}")
        Path("snapshot", name).symlink_to(f"../blobs/{blob}")
    image = plain(1, 0, (8, 8))
    ours = SelectiveTest("snapshot/m.onnx").detect(image[0]).reconstruction
    np.testing.assert_allclose(
        ours, runtime_function(autoencoder())([image[None]])[0, 0, 0], atol=1e-6
    )
