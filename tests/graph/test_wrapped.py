"""Graphs around the user's own: tiles, a map's place, and a large model run as it stands."""

import itertools

import numpy as np
import pytest

import onnx_si
from onnx_si import SelectiveTest
from onnx_si.graph import weights
from onnx_si.graph.shaped import Direct
from tests import brute
from tests.graphs import Graph, autoencoder, runtime_function, saved


def by_tiles(model, shape, side):
    """Tiles that overlap by half, the last at the edge, under a Hann window."""
    run, window = runtime_function(model), np.hanning(side + 2)[1:-1]
    for _ in shape[1:]:
        window = np.multiply.outer(window, np.hanning(side + 2)[1:-1])
    starts = [{*range(0, n - side, side // 2), n - side} for n in shape]
    places = [tuple(slice(i, i + side) for i in at) for at in itertools.product(*starts)]

    def reconstruct(image):
        total, weight = np.zeros((2, *shape))
        for at in places:
            total[at] += window * run([image[at][None, None]])[0, 0, 0]
            weight[at] += window
        return total / weight

    return reconstruct


@pytest.mark.parametrize(("shape", "side"), [((21,), 8), ((9, 13), 6), ((4, 5, 6), 4)])
def test_a_tiled_test_equals_brute_force(shape, side):
    model = autoencoder((1, 1, *[side] * len(shape)))
    image = np.random.default_rng(0).standard_normal(shape)
    image[(slice(1, 4),) * len(shape)] += 5
    reconstruct, axes = by_tiles(model, shape, side), range(len(shape))
    expected = brute.pvalue(lambda x: brute.region_of(reconstruct, x, 1.2, axes), image)
    for search in "guided", "exhaustive":
        result = SelectiveTest(model, tile=True, search=search).run(image)
        assert (result.method, result.pvalue) == ("exact", pytest.approx(expected, abs=1e-4))
    np.testing.assert_allclose(result.reconstruction, reconstruct(image), atol=1e-5)


def mapper(cropped):
    """Like anomalib's exports: any size is resized to 32 x 32, and perhaps cropped to 24 x 24."""
    graph = Graph(("n", 3, "h", "w"))
    x = graph.op("Resize", "x", None, None, np.array([32, 32]), axes=[2, 3], mode="linear")
    x = graph.op("Slice", x, [4, 4], [28, 28], [2, 3]) if cropped else x
    x = graph.op("Conv", graph.op("Sub", x, 0.5), np.ones((1, 3, 1, 1)))
    graph.op("ReduceMax", x, name="pred_score", keepdims=0)
    return graph.model("pred_score", graph.op("Relu", x, name="anomaly_map"))


@pytest.mark.parametrize("cropped", [False, True])
@pytest.mark.parametrize("shape", [(32, 32), (64, 96)])
def test_a_map_lies_where_the_graph_took_it_from(cropped, shape):
    image, (rows, columns) = np.zeros((*shape, 3)), np.floor_divide(shape, 32)
    image[7 * rows : 9 * rows, 20 * columns : 23 * columns] = 1
    result = SelectiveTest(mapper(cropped), score="output", search="none").run(image)
    assert (result.region == (image > 0)).all()
    assert ("cropped_map" in result.to_dict()["warning_codes"]) == cropped


def test_inspect_takes_such_a_model_and_a_shape_without_channels(cli):
    words = ["inspect", saved(mapper(True), "m.onnx"), "--score=output", "--shape=64x64"]
    assert cli.rows(*words)[0]["method"] == "exact"


def test_a_large_model_is_run_as_it_stands_until_a_search_needs_its_rules(monkeypatch):
    image = 2 * np.random.default_rng(0).standard_normal((8, 8))
    usual = SelectiveTest(autoencoder()).run(image)
    monkeypatch.setattr(weights, "LARGE", 1)
    monkeypatch.setattr(weights, "APART", 30)
    quick = SelectiveTest(autoencoder(), search="none")
    result, network = (
        quick.run(image),
        quick._pipeline.setup(quick._pipeline.typical_layout()).network,
    )
    assert isinstance(network.graph, Direct) and quick._pipeline.model.weights
    assert "shaped" not in vars(network.graph) and "rules" not in vars(network)
    np.testing.assert_allclose(result.reconstruction, usual.reconstruction, atol=1e-6)
    assert SelectiveTest(autoencoder()).run(image).pvalue == pytest.approx(usual.pvalue)


def test_large_factors_are_kept_as_bytes_and_barely_change_a_variance(monkeypatch, tmp_path):
    rng = np.random.default_rng(0)
    images = rng.standard_normal((40, 8, 8)).cumsum(axis=1) * np.logspace(-3, 0, 8)
    exact = onnx_si.fit(autoencoder(), images, shrinkage=0.1).noise
    monkeypatch.setattr(onnx_si.stats.estimation, "ROUNDED_VALUES", 0)
    onnx_si.fit(autoencoder(), images, shrinkage=0.1).save(tmp_path / "p")
    rounded, eta = onnx_si.Profile.load(tmp_path / "p").noise, rng.standard_normal((1, 8, 8))
    assert rounded.factors.dtype == np.int8
    np.testing.assert_allclose(rounded.variances, exact.variances, rtol=0.01)
    assert np.vdot(eta, rounded.times(eta)) == pytest.approx(np.vdot(eta, exact.times(eta)), 0.01)
